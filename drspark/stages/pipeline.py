"""The commands that compute, as sequences of steps."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

from pyspark.sql import SparkSession

from drspark.lake.session import get_session
from drspark.lake.store import Lake
from drspark.stages.context import Context
from drspark.stages.impacts import impacts
from drspark.stages.ingest import ingest
from drspark.stages.match import match
from drspark.stages.match_quality import match_quality
from drspark.stages.shapes import shapes
from drspark.study import Study

STAGES: dict[str, tuple[Callable[[Context], None], ...]] = {
    "ingest": (ingest,),
    "shapes": (shapes,),
    "match": (match, match_quality),
    "impacts": (impacts,),
}
Watcher = Callable[[str], AbstractContextManager[object]]


def open_study(study: Study, spark: SparkSession | None = None, frames: Mapping[str, Any] | None = None) -> Context:
    return Context(study, Lake(study.lake, partial(get_session, study.spark, spark)), frames or {})


def run_stages(context: Context, names: Iterable[str] = STAGES, watch: Watcher = nullcontext) -> None:
    """`watch` is entered around each stage, with its name."""
    context.lake.check_writable()
    for name in names:
        with watch(name):
            for step in STAGES[name]:
                step(context)
