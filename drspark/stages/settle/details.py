"""The rows of resources' results, unpacked into hours, five-minute intervals and payments."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.engine.tasks import with_schema
from drspark.lake import tables
from drspark.lake.packing import instants_of, matrix_of
from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.calendar.events import Event
from drspark.methods.cautions.codes import SENTENCES
from drspark.methods.payments.bids import pay
from drspark.methods.payments.five_minutes import five_minutes
from drspark.methods.segments import segment_lengths, segment_starts
from drspark.stages.common.resources import Plan
from drspark.stages.settle.rows import EVENT_HOURS

KEY = ["rule", "event_id", "resource_id"]
RESULTS_AT_ONCE = 2000
# Rows of `settlement_totals`, apart for each set of cautions.
TOTALS = pa.unify_schemas([tables.SETTLEMENT_TOTALS.schema, tables.SETTLEMENT_CAUTIONS.schema])
_TOTALS_KEY = [*tables.SETTLEMENT_TOTALS.order, "cautions"]


def hours(batches: Iterable[pa.RecordBatch], plan: Plan, coded: bool = False) -> Iterator[pa.RecordBatch]:
    """With `coded`, the key's columns are dictionaries, which Parquet need not encode again for each hour."""
    for event, rows in _by_event(batches, plan):
        baseline_kwh, observed_kwh = np.hsplit(matrix_of(rows["hourly"]), 2)
        hour = np.array(event.day_hours)
        times = {"hour_start": plan.days.clock.start_of(hour), "is_event_hour": np.isin(hour, event.hours)}
        yield _unpacked(
            tables.BASELINES, rows, times, coded=coded, baseline_kwh=baseline_kwh, observed_kwh=observed_kwh
        )


def intervals(batches: Iterable[pa.RecordBatch], plan: Plan) -> Iterator[pa.RecordBatch]:
    for event, rows in _by_event(batches, plan):
        baseline_kwh, observed_kwh = np.hsplit(matrix_of(rows["hourly"]), 2)
        unevenness = np.hsplit(matrix_of(rows["unevenness"]), 2)
        found = five_minutes(plan.days.clock, event, baseline_kwh, observed_kwh, *unevenness)
        yield _unpacked(
            tables.FIVE_MINUTE_SETTLEMENTS,
            rows,
            {"interval_start": found.start, "event_seconds": found.seconds},
            baseline_kwh=found.baseline_kwh,
            observed_kwh=found.observed_kwh,
            savings_kwh=found.unfloored_kwh,
            settled_kwh=found.settled_kwh,
        )


def called_hours(batches: Iterable[pa.RecordBatch], plan: Plan) -> Iterator[pa.RecordBatch]:
    for event, rows in _by_event(batches, plan):
        times = {"hour_start": plan.days.clock.start_of(np.array(event.hours))}
        yield _unpacked(tables.CALLED_HOURS, rows, times, ("reason", "cautions"), False, **_event_hours(rows))


def _event_hours(rows: pa.RecordBatch) -> dict[str, np.ndarray]:
    return dict(zip(EVENT_HOURS, np.hsplit(matrix_of(rows["event_hours"]), len(EVENT_HOURS)), strict=True))


def payments(batches: Iterable[pa.RecordBatch], plan: Plan) -> Iterator[pa.RecordBatch]:
    """Each row has its resource's `bids`, with times in seconds. A bid covers the event hours that it touches."""
    terms = plan.settings.payments
    for event, rows in _by_event(batches, plan):
        savings_kwh, in_other = map(_event_hours(rows).__getitem__, ("savings_kwh", "in_other"))
        start = plan.days.clock.start_of(np.array(event.hours))
        bids, owner = rows["bids"].flatten(), pc.list_parent_indices(rows["bids"]).to_numpy()
        first, last, kw, price = (
            bids.field(name).to_numpy(zero_copy_only=False) for name in ("start", "end", "bid_kw", "price")
        )
        bid, hour = np.nonzero(~(first[:, None] >= start + HOUR_SECONDS) & ~(last[:, None] <= start))
        bid_kw, prices = np.full((2, *savings_kwh.shape), np.nan)
        bid_kw[owner[bid], hour] = kw[bid]
        prices[owner[bid], hour] = np.where(np.isnan(price), terms.term("price_per_kwh"), price)[bid]
        length = (np.minimum(start + HOUR_SECONDS, event.end) - np.maximum(start, event.start)) / HOUR_SECONDS
        paid = pay(bid_kw, length, savings_kwh, in_other > 0, terms)
        yield _unpacked(
            tables.PAYMENTS,
            rows,
            {"hour_start": start},
            bid_kwh=paid.bid_kwh,
            savings_kwh=savings_kwh,
            paid_kwh=paid.paid_kwh,
            price_per_kwh=prices,
            payment=paid.paid_kwh * prices,
            realization_rate=savings_kwh / np.where(paid.bid_kwh > 0, paid.bid_kwh, np.nan),
            reason=paid.reason,
        ).filter(np.isfinite(bid_kw).ravel())


def totals(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Rows of `settlements` to rows of TOTALS, which are still to be added up."""
    if held := list(batches):
        rows = pa.Table.from_batches(held)
        rows = rows.append_column("resources", pa.repeat(1, len(rows)))
        for name, flag in (("coarse_resources", "coarse_data"), ("capped_resources", "adjustment_capped")):
            rows = rows.append_column(name, pc.match_substring(rows["flags"], flag).fill_null(False).cast(pa.int64()))
        yield from _added(rows, _TOTALS_KEY).select(TOTALS.names).cast(TOTALS).to_batches()


def totals_and_cautions(rows: pa.Table) -> dict[tables.Table, pa.Table]:
    """From rows of TOTALS. A total has the cautions of any of its resources."""
    key = list(tables.SETTLEMENT_TOTALS.order)
    added = _added(rows, key, ("cautions", "distinct"))
    found = [{code for each in sets for code in each.split()} for sets in added["cautions_distinct"].to_pylist()]
    cautions = pa.array([" ".join(code for code in SENTENCES if code in each) or None for each in found], tables.TEXT)
    return {
        tables.SETTLEMENT_TOTALS: added.append_column("cautions", cautions),
        tables.SETTLEMENT_CAUTIONS: _added(rows, list(tables.SETTLEMENT_CAUTIONS.order)),
    }


def _added(rows: pa.Table, key: list[str], *others: tuple[str, str]) -> pa.Table:
    names = [name for name in TOTALS.names if name not in _TOTALS_KEY]
    added = rows.group_by(key).aggregate([*((name, "sum") for name in names), *others])
    return added.rename_columns({f"{name}_sum": name for name in names})


def _by_event(batches: Iterable[pa.RecordBatch], plan: Plan) -> Iterator[tuple[Event, pa.RecordBatch]]:
    for batch in batches:
        number = batch["event_id"].dictionary_encode().indices.to_numpy()
        starts = segment_starts(number, np.arange(len(number)) // RESULTS_AT_ONCE)
        for start, length in zip(starts, segment_lengths(starts, len(number)), strict=True):
            yield plan.events[batch["event_id"][start].as_py()], batch.take(np.arange(start, start + length))


def _unpacked(
    table: tables.Table,
    rows: pa.RecordBatch,
    times: dict[str, np.ndarray],
    kept: Sequence[str] = (),
    coded: bool = False,
    **grids: np.ndarray,
) -> pa.RecordBatch:
    """`times` have a value for each column of the `grids`, which have a row for each of `rows`."""
    row, column = np.indices(next(iter(grids.values())).shape).reshape(2, -1)
    values = {name: (rows[name].dictionary_encode() if coded else rows[name]).take(row) for name in (*KEY, *kept)}
    schema = pa.schema(each.with_type(values[each.name].type) if each.name in values else each for each in table.schema)
    values |= {
        name: instants_of(each[column]) if name.endswith("_start") else each[column] for name, each in times.items()
    }
    values |= {
        name: pa.array(each.ravel(), table.schema.field(name).type, from_pandas=True) for name, each in grids.items()
    }
    return with_schema(schema, len(row), **values)
