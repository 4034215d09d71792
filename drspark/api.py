"""The Python API."""

import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any, Literal

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from drspark.engine.apache import has_jvm_session
from drspark.engine.connect_mode import restoring_connect_mode
from drspark.engine.session import engine_for_program
from drspark.errors import InputError, suggestion
from drspark.lake.tables import table_named
from drspark.pipeline.run import RUN, STAGES, open_study, run_stages
from drspark.reports.export import export_table
from drspark.settings.inputs import Inputs
from drspark.settings.study import load_study
from drspark.stages.common.context import Context

Path = str | os.PathLike[str]


class Results:
    """The tables in a study's lake. `run` and `open_results` make one."""

    def __init__(self, context: Context) -> None:
        self._context = context

    def table(self, name: str) -> DataFrame:
        """A table as a DataFrame of the engine that opened it."""
        # PySpark is left set to this engine, so that its functions work on the table. A session in a JVM goes first.
        with restoring_connect_mode() if has_jvm_session() else nullcontext():
            return self._context.lake.read(table_named(name))

    def export(self, name: str, out: Path) -> None:
        """Write a table to a .csv, .parquet or .xlsx file."""
        with restoring_connect_mode(), self._context.lake.engine.working():
            export_table(self._context.study, self._context.lake, table_named(name), out)


def run(
    study: Path | dict[str, Any],
    *,
    lake: Path | None = None,
    spark: SparkSession | None = None,
    inputs: Mapping[str, DataFrame | pd.DataFrame] | None = None,
    stages: Sequence[str] | None = None,
    force: bool = False,
    engine: Literal["embedded", "spark"] | None = None,
) -> Results:
    """Measure a study's events, bringing the results in its lake up to date.

    `study` is a study file, or a dictionary with the same keys. `lake` overrides the study's. `spark` is a session
    with Delta Lake; without one, the active session is used or a local one is started. `inputs` maps input names
    to Spark or pandas DataFrames, which stand in for their files. `stages` names the commands to run, such
    as ["settle"]. By default they are those of `drspark run`. `force` redoes them even if they are current.
    `engine="embedded"` needs no Java. By default the engine is the study's, or else Spark.
    """
    chosen = list(RUN) if stages is None else [stages] if isinstance(stages, str) else list(stages)
    for kind, names, known in (("stage", chosen, STAGES), ("input", inputs or {}, Inputs.model_fields)):
        for name in names:
            if name not in known:
                raise InputError(f"There is no {kind} '{name}'.{suggestion(name, known)} Known: {', '.join(known)}.")
    for name, frame in (inputs or {}).items():
        if not isinstance(frame, DataFrame | pd.DataFrame):
            raise InputError(f"inputs['{name}'] should be a Spark or pandas DataFrame, not {type(frame).__name__}.")
    with restoring_connect_mode():
        context = _open(study, lake, spark, engine, inputs or {}, force)
        run_stages(context, chosen)
    return Results(context)


def open_results(
    study: Path | dict[str, Any],
    *,
    lake: Path | None = None,
    spark: SparkSession | None = None,
    engine: Literal["embedded", "spark"] | None = None,
) -> Results:
    """The results of an earlier run, whichever engine made it. The arguments are those of `run`."""
    return Results(_open(study, lake, spark, engine, {}))


def _open(
    study: Path | dict[str, Any],
    lake: Path | None,
    spark: SparkSession | None,
    engine: str | None,
    frames: Mapping[str, Any],
    force: bool = False,
) -> Context:
    settings = load_study(study, lake)
    return open_study(settings, engine_for_program(engine, settings, spark, frames), frames, force)
