"""The commands that compute, as sequences of steps."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

from pyspark.sql import SparkSession

from drspark.lake import tables
from drspark.lake.session import get_session
from drspark.lake.store import Lake
from drspark.reports.workbooks import write_ex_ante, write_ex_post
from drspark.stages.assess import assess
from drspark.stages.context import Context
from drspark.stages.control_groups import control_source
from drspark.stages.evaluate import evaluate
from drspark.stages.forecast import forecast
from drspark.stages.impacts import impacts
from drspark.stages.ingest import ingest
from drspark.stages.match import match
from drspark.stages.match_quality import match_quality
from drspark.stages.settle import settle
from drspark.stages.shapes import shapes
from drspark.study import Study

STAGES: dict[str, tuple[Callable[[Context], None], ...]] = {
    "ingest": (ingest,),
    "shapes": (shapes,),
    "match": (match, match_quality),
    "impacts": (impacts,),
    "settle": (settle,),
    "evaluate": (evaluate, lambda context: write_ex_post(context.study, context.lake)),
    "forecast": (forecast, lambda context: write_ex_ante(context.study, context.lake)),
    "assess": (assess,),
}
RUN = ("ingest", "shapes", "match", "impacts")
Watcher = Callable[[str], AbstractContextManager[object]]


def open_study(study: Study, spark: SparkSession | None = None, frames: Mapping[str, Any] | None = None) -> Context:
    return Context(study, Lake(study.lake, partial(get_session, study.spark, spark)), frames or {})


def run_stages(context: Context, names: Iterable[str] = RUN, watch: Watcher = nullcontext) -> None:
    """`watch` is entered around each stage, with its name."""
    context.lake.check_writable()
    for name in _with_what_they_lack(context, list(names)):
        with watch(name):
            for step in STAGES[name]:
                step(context)


def _with_what_they_lack(context: Context, names: list[str]) -> list[str]:
    needed = set(names)
    if needed - set(RUN) and not context.lake.has(tables.INGEST_COUNTS):
        needed.add("ingest")
    if "forecast" in needed and not context.lake.has(tables.EX_POST_CUSTOMERS):
        needed.add("evaluate")
    is_matched = (
        "settle" in needed and context.study.settlement.has_control_group and control_source(context) == "matched"
    )
    if is_matched and not context.lake.has(tables.MATCHES):
        needed |= {"shapes", "match"}
    return [name for name in STAGES if name in needed]
