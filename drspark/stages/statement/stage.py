"""Monthly statements, from the hours that were settled."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime
from math import isfinite, nan
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import task_count
from drspark.errors import InputError
from drspark.lake import tables
from drspark.methods.calendar.clock import HOUR_SECONDS, Clock
from drspark.methods.calendar.events import UP, Event, main_direction
from drspark.methods.cautions.codes import SENTENCES
from drspark.methods.payments.statements import CAPACITY, ENERGY, EXCESS, CalledHour, Offer, Statement, statements
from drspark.settings.markets.capacity import Capacity
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.outputs import Outputs, run_on_groups, write_table
from drspark.stages.statement import StatementInputs
from drspark.stages.statement.offers import last_day_of, nominations, peak_loads

_log = logging.getLogger(__name__)
ROWS_PER_BUCKET = 20_000
Row = dict[str, Any]


def statement(inputs: StatementInputs, data: StageData) -> None:
    lake, settings = data.lake, inputs.settlement
    if not (terms := settings.capacity):
        if not lake.has(tables.STATEMENTS):
            raise InputError('Statements need a section [settlement.capacity], with terms such as "pge_cbp".')
        if data.has_input("nominations"):
            _log.warning("The study has nominations, but no longer a section [settlement.capacity], so no statements.")
        lake.clear(tables.STATEMENTS, tables.STATEMENT_LINES)
        return
    is_firm = terms.method == "firm_level"
    rules = [
        name
        for name, parts in settings.parts().items()
        if not is_firm or all(each.has_firm_level for each in parts.values())
    ]
    rows = lake.read(tables.CALLED_HOURS).withColumn("hour_start", F.unix_seconds("hour_start"))
    if terms.method != "energy":
        months = peak_loads(inputs, data, terms) if is_firm else nominations(inputs, data, terms)
        rows = _with_columns_of(months, rows).unionByName(_with_columns_of(rows, months))
    rows = lake.checkpoint(rows)
    buckets = 1 + rows.count() // ROWS_PER_BUCKET
    rows = rows.withColumn("bucket", F.pmod(lake.engine.hashed("resource_id"), F.lit(buckets)))
    direction = terms.direction or main_direction(data.events())
    work = _Statements(terms, direction, rules, data.events_by_id(), data.clock, data.reading_hours())
    outputs = [tables.STATEMENTS, tables.STATEMENT_LINES]
    results = run_on_groups(lake, rows, "bucket", task_count(buckets, 4, lake.cores, 1), work, outputs)
    for table in outputs:
        write_table(table, results)


def _with_columns_of(other: DataFrame, rows: DataFrame) -> DataFrame:
    """Sail would give the columns that a union fills in no type."""
    lacking = [each for each in other.schema if each.name not in rows.columns]
    return rows.withColumns({each.name: F.lit(None).cast(each.dataType.simpleString()) for each in lacking})


@dataclass(frozen=True)
class _Statements:
    terms: Capacity
    direction: str
    rules: list[str]
    events: dict[str, Event]
    clock: Clock
    data_hours: range

    def __call__(self, _: int, batches: Iterator[pa.RecordBatch], out: Outputs) -> None:
        by_resource: dict[str, list[Row]] = defaultdict(list)
        for row in (row for batch in batches for row in batch.to_pylist()):
            by_resource[row["resource_id"]].append(row)
        summaries, lines = [], []
        for resource_id, rows in sorted(by_resource.items()):
            for summary, of_summary in self._of_resource(resource_id, rows):
                summaries.append(summary)
                lines += of_summary
        out.rows(tables.STATEMENTS, pa.RecordBatch.from_pylist(summaries, tables.STATEMENTS.schema))
        out.rows(tables.STATEMENT_LINES, pa.RecordBatch.from_pylist(lines, tables.STATEMENT_LINES.schema))

    def _of_resource(self, resource_id: str, rows: list[Row]) -> Iterator[tuple[Row, list[Row]]]:
        """Yield each statement's row and its lines. `rows` are called hours, which have a rule, and offers."""
        months = {row["month"]: row for row in rows if row["rule"] is None}
        offers = {month: self._offer(row) for month, row in months.items()}
        for rule in self.rules:
            called = [row for row in rows if row["rule"] == rule]
            cautions = {row["event_id"]: (row["cautions"] or "").split() for row in called}
            for monthly in statements([self._hour(row) for row in called], offers, self.terms, self.direction):
                key = {"rule": rule, "resource_id": resource_id, "month": monthly.month}
                codes = {code for hour in monthly.counted for code in cautions[hour.event_id]}
                summary = self._summary(monthly, codes, months.get(monthly.month, {}))
                yield key | summary, [key | line for line in _lines(monthly)]

    def _offer(self, row: Row) -> Offer:
        if self.terms.needs_nominations:
            return Offer(row["nominated_kw"], row["price_per_kw_month"])
        note = f"a mean peak load of {row['peak_kw']:,.3f} kW, less a firm level of {row['firm_kw']:,.3f} kW"
        return Offer(max(row["peak_kw"] - row["firm_kw"], 0), self.terms.price_per_kw_month or 0, note)

    def _hour(self, row: Row) -> CalledHour:
        event, start = self.events[row["event_id"]], row["hour_start"]
        local, is_to_come = self.clock.local(start), self.clock.hour_of(start) >= self.data_hours.stop
        figures: Row = {
            name: nan if row[name] is None else row[name]
            for name in ("baseline_kwh", "observed_kwh", "excess_kwh", "read_share")
        }
        intervals_kwh = None
        if row["baseline_intervals"] is not None:
            intervals_kwh = np.array([np.frombuffer(row[f"{name}_intervals"]) for name in ("baseline", "observed")])
        return CalledHour(
            event.event_id,
            start,
            max(start, event.start),
            min(start + HOUR_SECONDS, event.end),
            date(local.year, local.month, 1),
            local.hour,
            **figures,
            excuse="after_last_reading" if is_to_come else "other_program" if row["in_other"] else None,
            reason=row["reason"],
            intervals_kwh=intervals_kwh,
            direction=event.direction,
        )

    def _summary(self, monthly: Statement, cautions: set[str], of_month: Row) -> Row:
        month_hours = self.clock.hours_of_days(monthly.month, last_day_of(monthly.month))
        unread = sum(hour.known_share < 1 for hour in monthly.counted)
        unmeasured = of_month.get("meters", 0) - of_month.get("measured", 0)
        is_open = self.data_hours.stop < month_hours.stop
        notes = ["The readings end before the month does."] if is_open else []
        if unread:
            notes.append(
                f"Readings or baselines are lacking in {unread:,} of its event hours, and count as no reduction."
            )
        if unmeasured:
            notes.append(f"{unmeasured:,} of its meters lack half of the peak hours, and are not paid for.")
        if excuses := sorted({line.hour.excuse for line in monthly.lines if line.hour and line.hour.excuse}):
            notes.append(f"Some event hours do not count: {', '.join(excuses)}.")
        # The totals never mix less load with more.
        listed = [hour for hour in monthly.counted if hour.direction == self.direction] or monthly.counted
        if others := [hour for hour in monthly.counted if hour.direction != self.direction]:
            asked, kwh = "more" if others[0].direction == UP else "less", sum(hour.delivered_kwh for hour in others)
            notes.append(
                f"Events that asked for {asked} load delivered {float(kwh):,.1f} kWh, and earn no capacity payment."
            )
        notes += [sentence for code, sentence in SENTENCES.items() if code in cautions]
        return {
            "capacity_kw": monthly.offer and monthly.offer.kw,
            "events": len({hour.event_id for hour in listed}),
            "event_hours": float(sum(hour.length for hour in listed)),
            "delivered_kwh": float(sum(hour.delivered_kwh for hour in listed)),
            "performance_factor": None if monthly.performance_factor is None else float(monthly.performance_factor),
            "capacity_payment": monthly.total(CAPACITY),
            "energy_payment": monthly.total(ENERGY),
            "excess_charge": monthly.total(EXCESS),
            "total": monthly.total(),
            "status": "provisional" if is_open else "incomplete" if unread or unmeasured else "final",
            "notes": " ".join(notes) or None,
        }


def _lines(monthly: Statement) -> Iterator[Row]:
    for number, line in enumerate(monthly.lines, 1):
        row: Row = {"line": number, "kind": line.kind, "amount": line.amount, "note": line.note}
        row |= {
            name: float(value)
            for name in ("ratio", "quantity", "price", "factor")
            if (value := getattr(line, name)) is not None
        }
        if hour := line.hour:
            row |= {"event_id": hour.event_id, "hour_start": datetime.fromtimestamp(hour.hour_start, UTC)}
            row |= {"hours": float(hour.length), "delivered_kwh": float(hour.delivered_kwh)}
            row |= {name: value for name in ("baseline_kwh", "observed_kwh") if isfinite(value := getattr(hour, name))}
        yield row
