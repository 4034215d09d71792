"""Writing the pages in tasks, each under a name that no other customer's can have."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from hashlib import sha256
from pathlib import Path

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.engine.files import Files, LocalFiles, files_of
from drspark.engine.object_store import ObjectFiles
from drspark.engine.tasks import to_arrow
from drspark.errors import InputError
from drspark.lake import tables
from drspark.methods.before_after.relation import YEAR_DAYS
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Phases
from drspark.methods.experiment.usual_load import usual_days
from drspark.reports.customers.estimates import Estimator
from drspark.reports.customers.page import MARK, Pages
from drspark.reports.customers.records import with_records
from drspark.reports.export import refuse_to_write_among_data
from drspark.reports.table_rows import require_meters
from drspark.reports.text import counted
from drspark.settings.paths import is_url, local_path, resolve_path
from drspark.stages.common.context import Context
from drspark.stages.common.resources import is_withheld, meter_kind
from drspark.stages.common.roster import calendar_of, with_events
from drspark.stages.common.stage import if_methods_do
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import Block, run_on_blocks
from drspark.stages.common.tasks.outputs import Output, Outputs

LONGEST_NAME = 100
# A task holds the results of this many meters and events at most.
RESULTS_IN_BLOCK = 10_000
_PLAIN_NAME = re.compile(r"[A-Za-z0-9_]([A-Za-z0-9_. -]*[A-Za-z0-9_-])?")
_RESERVED_BY_WINDOWS = re.compile(r"(?i)(con|prn|aux|nul|com\d|lpt\d) *(\..*)?")
# `content` is there only if the task could not write the page itself.
_PAGES = Output(
    "pages", tables.columns(meter_id=tables.TEXT, name=tables.TEXT, content=tables.BYTES, is_blocked=tables.FLAG)
)


def page_folder(context: Context, out: str) -> str:
    """Check where the pages are to go, before any work is done."""
    folder = resolve_path(out)
    folder = (local_path(folder) or folder).rstrip("/")
    refuse_to_write_among_data(context.study, context.lake, folder)
    if not is_url(folder) and Path(folder).exists() and not Path(folder).is_dir():
        raise InputError(f"{folder}: this is a file. Give --out a folder.")
    return folder


def stages_needed(context: Context) -> list[str]:
    """List the stages whose results the pages show. A meter with no baseline of its own gets the estimate of `run`."""
    study, catalog = context.study, context.catalog
    if not catalog.settles(study):
        return ["impacts"]
    has_own_baselines = study.settlement.each_meter_alone or study.settlement.per_meter
    can_measure = catalog.has_input("weather") or not if_methods_do(study)
    if catalog.has_table("meter_impacts") or (can_measure and not has_own_baselines):
        return ["impacts", "settle"]
    return ["settle"]


def file_name(meter_id: str, has_twin: bool) -> str:
    """Name a page by its meter's id. An id that any file system would refuse, or confuse, is changed and marked.

    A twin is an id that differs only in case, which Windows and macOS would take for the same file.
    """
    is_plain = _PLAIN_NAME.fullmatch(meter_id) and not _RESERVED_BY_WINDOWS.fullmatch(meter_id)
    if is_plain and len(meter_id) <= LONGEST_NAME and not has_twin:
        return f"{meter_id}.html"
    stem = re.sub(r"[^A-Za-z0-9_]", "_", meter_id)[:LONGEST_NAME]
    return f"{stem}~{sha256(meter_id.encode()).hexdigest()[:12]}.html"


def write_pages(context: Context, data: StageData, folder: str, meter_ids: Sequence[str]) -> list[str]:
    """Write the pages of those participants, or of all. Returns what to tell the user."""
    study, lake, stages = context.study, context.lake, stages_needed(context)
    lake.start()
    settings, files = data.impacts_of(study), files_of(folder, lake.engine)
    with lake.scratch():
        everyone = lake.checkpoint(_participants(data, meter_kind(study.settlement)))
        measured = replace(data, phases=Phases(*settings.phases))
        days = _days_shown(context, measured, stages)
        estimator = Estimator(settings, calendar_of(measured, everyone), days, context.batches(), measured.event_days)
        pages = Pages(study, data.events_by_id(), days, estimator, "settle" in stages)
        dispatched = everyone.where(~is_withheld(study.settlement, study.seed))
        roster = lake.checkpoint(with_records(study, data, _only(data, dispatched, meter_ids), stages))
        if roster.isEmpty():
            raise InputError("No meter took part in any event, so there is no page to write.")

        tasks_reach_it = isinstance(files, ObjectFiles) or (isinstance(files, LocalFiles) and lake.engine.local_folder)
        work = _WritePages(pages, files if tasks_reach_it else None)
        size = max(1, RESULTS_IN_BLOCK // len(pages.events)), 4_000_000
        try:
            if not is_url(folder):
                Path(folder).mkdir(parents=True, exist_ok=True)
            files.write(probe := ".drspark-probe", b"")
            files.delete(probe)
        except OSError as error:
            raise InputError(f"{folder}: cannot be written: {error.strerror}.") from None
        results = run_on_blocks(data, roster, days.hours, work, [_PAGES], size=size, lists_damage=False)
        return _finish(data, lake.checkpoint(results.frame(_PAGES)), files, folder)


def _participants(data: StageData, kind: Column) -> DataFrame:
    has_dates = "enrolled_on" in data.lake.column_names(tables.METERS)
    enrolled_on = (F.col("enrolled_on") if has_dates else F.lit(None)).cast("string").alias("enrolled_on")
    meters = data.meters(kind, enrolled_on, F.lower("meter_id").alias("folded"))
    twins = meters.groupBy("folded").agg((F.count("*") > 1).alias("has_twin"))
    return with_events(data, meters.join(twins, "folded").drop("folded")).where(F.col("event_ids").isNotNull())


def _only(data: StageData, participants: DataFrame, meter_ids: Sequence[str]) -> DataFrame:
    if not meter_ids:
        return participants
    require_meters(data.lake, meter_ids)
    chosen = participants.where(F.col("meter_id").isin(*meter_ids))
    for meter_id in sorted(set(meter_ids) - {row[0] for row in chosen.select("meter_id").collect()}):
        raise InputError(f"The meter {meter_id!r} took part in no event, so it has no page.")
    return chosen


def _days_shown(context: Context, data: StageData, stages: list[str]) -> Days:
    """Find the days that any baseline may rest on."""
    settings, events, read = data.impacts_of(context.study), data.events(), data.reading_days()
    first = events[0].first_day - timedelta(settings.days_before)
    if "settle" in stages:
        first = min(first, events[0].first_day - timedelta(context.study.settlement.lookback_days + 1))
    if "experiment" in settings.methods:
        first = min([first, *usual_days(events[0], data.event_days, settings.days_before)])
    if "before_after" in settings.methods:
        earliest = data.lake.read(tables.METERS).agg(F.min(F.col("enrolled_on").cast("date"))).collect()[0][0]
        first = min(first, (earliest or first) - timedelta(YEAR_DAYS))
    last = max(event.last_day for event in events)
    last = max(last, min(last + timedelta(settings.days_after), read.last))
    return data.days(min(max(first, read.first), events[0].first_day), last)


@dataclass(frozen=True)
class _WritePages:
    pages: Pages
    files: Files | None

    def __call__(self, block: Block, out: Outputs) -> None:
        rows = []
        for meter, content in self.pages.of_block(block):
            row = {"meter_id": meter["meter_id"], "name": file_name(meter["meter_id"], meter["has_twin"])}
            rows.append(
                row
                | ({"is_blocked": not _put(self.files, row["name"], content)} if self.files else {"content": content})
            )
        out.rows(_PAGES, pa.RecordBatch.from_pylist(rows, _PAGES.schema))


def _put(files: Files, name: str, content: bytes) -> bool:
    """Write a page, unless a file that drspark did not write has its name. Says whether it did."""
    earlier = files.read(name)
    if earlier is not None and MARK.encode() not in earlier:
        return False
    if earlier != content:
        files.write(name, content)
    return True


def _finish(data: StageData, pages: DataFrame, files: Files, folder: str) -> list[str]:
    blocked = [row.name for row in pages.where("is_blocked").select("name").sort("name").take(1)]
    for batch in data.lake.engine.in_order(pages.where(F.col("content").isNotNull()), ["name"]):
        blocked += [row["name"] for row in batch.to_pylist() if not _put(files, row["name"], row["content"])]
    if blocked:
        raise InputError(
            f"{folder}/{blocked[0]}: this file is not a page that drspark wrote, and is left as it is. So that "
            "customer has no page yet. Move the file, or choose another --out."
        )
    count, renamed = pages.count(), pages.where(F.col("name").contains("~")).select("meter_id", "name")
    sentences = [f"Wrote {counted(count, 'page')} to {folder}"]
    for example in to_arrow(renamed.sort("meter_id").limit(1)).to_pylist():
        sentences.append(
            f"The ids of {renamed.count():,} would not be safe as a file's name. For example, the page of "
            f"{example['meter_id']!r} is {example['name']}. Each page shows its meter's id at the top."
        )
    return sentences
