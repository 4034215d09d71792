"""The Python API."""

import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from drspark.engine.apache import has_jvm_session
from drspark.engine.base import is_frame
from drspark.engine.connect_mode import restoring_connect_mode
from drspark.engine.session import engine_for_program
from drspark.errors import InputError, suggestion
from drspark.lake.tables import TABLES, Table, table_named
from drspark.pipeline.run import RUN, STAGES, open_study, run_stages
from drspark.pipeline.status import stale_stages, warn_if_table_is_out_of_date
from drspark.pipeline.verify import warn_about_the_lake
from drspark.reports.export import export_table
from drspark.reports.table_rows import WantedRows, rows_in_order
from drspark.settings.inputs import Inputs
from drspark.settings.secrets import raising_no_secrets
from drspark.settings.study import load_study
from drspark.stages.common.context import Context

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

Path = str | os.PathLike[str]
Ids = str | Sequence[str]


class Results:
    """The tables in a study's lake. Get one from `run` or `open_results`. docs/tables.md lists the tables.

    In a notebook it shows as a summary of the savings. The first time that you take a stage's table,
    a warning goes to the logger `drspark` if it is stale or provisional. Taking a table that is damaged raises
    `SetupError`.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._checked_stages: set[str] = set()

    def _table_named(self, name: str) -> Table:
        """Find the table, and warn if it is stale or provisional. Once is enough for the tables of one stage."""
        table = table_named(name)
        if not self._checked_stages:
            warn_about_the_lake(self._context)
        if table.stage not in self._checked_stages and not table.is_journal:
            warn_if_table_is_out_of_date(self._context, table)
            self._checked_stages.add(table.stage)
        return table

    @property
    def tables(self) -> list[str]:
        """The names of the tables that the lake holds."""
        return [name for name, table in TABLES.items() if self._context.lake.has(table)]

    def __repr__(self) -> str:
        return f"<drspark.Results of {self._context.study.name!r}: {len(self.tables)} tables>"

    @raising_no_secrets
    def _repr_html_(self) -> str:
        from drspark.reports.html.page import notebook_summary

        with restoring_connect_mode(), self._context.lake.working():
            return notebook_summary(self._context, stale_stages(self._context), self.tables)

    @raising_no_secrets
    def plot(self, event_id: str, *, method: str | None = None) -> "Figure":
        """A Plotly figure of one event's days: the participants' load against its counterfactual, and the saving.

        Args:
            event_id: The event's id.
            method: One of the study's methods, such as `"calibrated"`. By default it is that of the report's headline.

        Raises:
            InputError: The lake has no savings for that event or method.
        """
        from drspark.reports.event_figure import event_figure

        with restoring_connect_mode(), self._context.lake.working():
            self._table_named("hourly_totals")
            return event_figure(self._context, event_id, method)

    @raising_no_secrets
    def table(self, name: str) -> DataFrame:
        """One table, as a PySpark DataFrame.

        With the embedded engine it is a Spark Connect DataFrame, and taking it sets PySpark to Spark Connect for the
        rest of the program. If you also want a Spark session of your own, start that first.

        Args:
            name: The table's name, such as `"event_impacts"`.

        Raises:
            InputError: No table has that name, or the lake does not hold it yet.
        """
        # PySpark is left set to this engine, so that its functions work on the table. A session in a JVM goes first.
        with restoring_connect_mode() if has_jvm_session() else nullcontext():
            return self._context.lake.read(self._table_named(name))

    @raising_no_secrets
    def to_pandas(self, name: str, *, meters: Ids = (), events: Ids = (), hourly: bool = False) -> pd.DataFrame:
        """One table, as a pandas DataFrame, with the rows and columns that `export` writes. It must fit in memory.

        Its times are on the study's clock, and money is `Decimal`.

        Args:
            name: The table's name, such as `"event_impacts"`.
            meters: The id of a meter, or several, to narrow the rows to.
            events: The same for events. Readings and weather are then those of the events' days.
            hourly: Give each hour of a table's arrays, or of the load shapes, a row of its own.

        Raises:
            InputError: No table has that name, or the lake does not hold it yet.
        """
        with restoring_connect_mode(), self._context.lake.working():
            schema, batches = rows_in_order(self._context, self._table_named(name), _wanted(meters, events, hourly))
            rows = pa.Table.from_batches([batch.cast(schema) for batch in batches], schema).to_pandas()
        times = rows.select_dtypes("datetimetz")
        return rows.assign(**{name: each.dt.tz_convert(self._context.study.timezone) for name, each in times.items()})

    @raising_no_secrets
    def export(self, name: str, out: Path, *, meters: Ids = (), events: Ids = (), hourly: bool = False) -> None:
        """Write one table to a single file, on this machine or at a URL. The table need not fit in memory.

        Args:
            name: The table's name, such as `"hourly_impacts"`.
            out: The file to write or replace. Its ending sets the format: `.csv`, `.parquet` or `.xlsx`.
            meters: As for `to_pandas`.
            events: As for `to_pandas`.
            hourly: As for `to_pandas`.

        Raises:
            InputError: The table is not there, or the file cannot be written or would change one of the study's inputs.
        """
        with restoring_connect_mode(), self._context.lake.working():
            export_table(self._context, self._table_named(name), out, _wanted(meters, events, hourly))


def _wanted(meters: Ids, events: Ids, hourly: bool) -> WantedRows:
    meter_ids, event_ids = ([ids] if isinstance(ids, str) else list(map(str, ids)) for ids in (meters, events))
    return WantedRows(meter_ids, event_ids, hourly)


@raising_no_secrets
def run(
    study: Path | dict[str, Any],
    *,
    lake: Path | None = None,
    spark: SparkSession | None = None,
    inputs: Mapping[str, DataFrame | pd.DataFrame | pd.Series] | None = None,
    stages: Sequence[str] | None = None,
    force: bool = False,
    engine: Literal["embedded", "spark"] | None = None,
) -> Results:
    """Measure a study's events, and bring the results in its lake up to date. Work that is current is not done again.

    Args:
        study: The path of a study file, or a dictionary with the same keys (docs/settings.md). Relative paths start
            from the file's folder, or for a dictionary from the working directory.
        lake: The folder or URL to keep the results in, in place of the study's `lake`.
        spark: A Spark session of your own, which must have Delta Lake. Without one, the Spark engine uses the active
            session, or starts one as the study's `[spark]` section says.
        inputs: Spark or pandas DataFrames to read in place of the study's files, by the input's name, as in
            `{"readings": frame}`. Readings and weather may also be as `fit_towt` takes them: a Series, or a column for
            each meter or station, with the times as the index.
        stages: The stages to run, such as `["settle"]`. By default they are those of `drspark run`: `"ingest"`,
            `"shapes"`, `"match"`, `"impacts"` and `"report"`. The others are `"settle"`, `"statement"`, `"qualify"`,
            `"predict"`, `"target"`, `"value"`, `"assess"`, `"evaluate"` and `"forecast"`.
        force: Run those stages again even if their results are current. With `"ingest"`, this drops the readings of
            files that are no longer in the input.
        engine: `"embedded"` runs inside this process, needs no Java, and reads no catalog tables. `"spark"`
            runs on Apache Spark. By default it is the study's `spark.engine`, or else Spark. If you pass a Spark
            session or its DataFrames, Spark runs whatever the study says, and `"embedded"` here is an error. See
            docs/engines.md.

    Returns:
        The lake's tables, as `Results`.

    Raises:
        InputError: The study, an input or an argument has a fault.
        SetupError: The machine lacks something that the engine needs.
    """
    chosen = list(RUN) if stages is None else [stages] if isinstance(stages, str) else list(stages)
    for kind, names, known in (("stage", chosen, STAGES), ("input", inputs or {}, Inputs.model_fields)):
        for name in names:
            if name not in known:
                raise InputError(f"There is no {kind} '{name}'.{suggestion(name, known)} Known: {', '.join(known)}.")
    for name, frame in (inputs or {}).items():
        if not (is_frame(frame) or isinstance(frame, pd.DataFrame | pd.Series)):
            raise InputError(f"inputs['{name}'] should be a Spark or pandas DataFrame, not {type(frame).__name__}.")
    with restoring_connect_mode():
        context = _open(study, lake, spark, engine, inputs or {}, force)
        run_stages(context, chosen)
    return Results(context)


@raising_no_secrets
def open_results(
    study: Path | dict[str, Any],
    *,
    lake: Path | None = None,
    spark: SparkSession | None = None,
    engine: Literal["embedded", "spark"] | None = None,
) -> Results:
    """Open the results of an earlier run, without computing anything.

    Args:
        study: The path of a study file, or a dictionary with the same keys.
        lake: The folder or URL that holds the results, in place of the study's `lake`.
        spark: A Spark session of your own to read the tables with, which must have Delta Lake.
        engine: The engine that reads the tables, chosen as for `run`. It need not be the one that wrote them.

    Returns:
        The lake's tables, as `Results`.
    """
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
