"""The rows of resources' results, unpacked into hours, five-minute intervals and payments."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.engine.base import one_batch
from drspark.engine.tasks import with_schema
from drspark.lake import tables
from drspark.lake.readings.packing import binary_rows, instants_of, matrix_of
from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.calendar.events import Event
from drspark.methods.cautions.codes import SENTENCES
from drspark.methods.cleaning.sub_hourly import INTERVAL_SECONDS, INTERVALS
from drspark.methods.payments.bids import pay
from drspark.methods.payments.five_minutes import FiveMinutes, five_minutes
from drspark.methods.segments import segment_lengths, segment_starts
from drspark.stages.common.resources import Plan
from drspark.stages.common.tasks.outputs import Output, Outputs
from drspark.stages.settle.rows import EVENT_HOURS

KEY = ["rule", "event_id", "resource_id"]
RESULTS_AT_ONCE = 2000
# Rows of `settlement_totals`, apart for each set of cautions.
TOTALS = Output("totals", pa.unify_schemas([tables.SETTLEMENT_TOTALS.schema, tables.SETTLEMENT_CAUTIONS.schema]))
_TOTALS_KEY = [*tables.SETTLEMENT_TOTALS.order, "cautions"]
ALL_TABLES = (
    tables.SETTLEMENTS,
    tables.BASELINES,
    tables.FIVE_MINUTE_SETTLEMENTS,
    tables.CALLED_HOURS,
    tables.PAYMENTS,
)


@dataclass(frozen=True)
class DetailTables:
    """Unpacks rows of RESULTS into the tables that the study asks for."""

    plan: Plan
    keeps_called_hours: bool
    has_bids: bool  # then each row must have its resource's `bids`

    @property
    def tables_written(self) -> list[tables.Table]:
        is_wanted = {
            tables.FIVE_MINUTE_SETTLEMENTS: self.plan.settings.keeps_five_minutes,
            tables.CALLED_HOURS: self.keeps_called_hours,
            tables.PAYMENTS: self.has_bids,
        }
        return [table for table in ALL_TABLES if is_wanted.get(table, True)]

    def __call__(self, batches: Iterable[pa.RecordBatch], out: Outputs) -> None:
        plan, settlements = self.plan, []
        for event, rows in _by_event(batches, plan):
            out.rows(tables.BASELINES, _hours(rows, event, plan))
            if plan.settings.keeps_five_minutes:
                out.rows(tables.FIVE_MINUTE_SETTLEMENTS, _intervals(rows, event, plan))
            if self.keeps_called_hours:
                out.rows(tables.CALLED_HOURS, _called_hours(rows, event, plan))
            columns = {name: rows[name] for name in tables.SETTLEMENTS.schema.names}
            if self.has_bids:
                payments, paid = _payments(rows, event, plan)
                out.rows(tables.PAYMENTS, payments)
                columns |= paid
            settlements.append(with_schema(tables.SETTLEMENTS.schema, len(rows), **columns))
            out.rows(tables.SETTLEMENTS, settlements[-1])
        if settlements:
            out.rows(TOTALS, _totals(pa.Table.from_batches(settlements)))


def _hours(rows: pa.RecordBatch, event: Event, plan: Plan) -> pa.RecordBatch:
    baseline_kwh, observed_kwh = np.hsplit(matrix_of(rows["hourly"]), 2)
    hour = np.array(event.day_hours)
    times = {"hour_start": plan.days.clock.start_of(hour), "is_event_hour": np.isin(hour, event.hours)}
    return _unpacked(tables.BASELINES, rows, times, baseline_kwh=baseline_kwh, observed_kwh=observed_kwh)


def _five_minutes(rows: pa.RecordBatch, event: Event, plan: Plan) -> FiveMinutes:
    baseline_kwh, observed_kwh = np.hsplit(matrix_of(rows["hourly"]), 2)
    unevenness = np.hsplit(matrix_of(rows["unevenness"]), 2)
    return five_minutes(plan.days.clock, event, baseline_kwh, observed_kwh, *unevenness)


def _intervals(rows: pa.RecordBatch, event: Event, plan: Plan) -> pa.RecordBatch:
    intervals = _five_minutes(rows, event, plan)
    return _unpacked(
        tables.FIVE_MINUTE_SETTLEMENTS,
        rows,
        {"interval_start": intervals.start, "event_seconds": intervals.seconds},
        baseline_kwh=intervals.baseline_kwh,
        observed_kwh=intervals.observed_kwh,
        savings_kwh=intervals.unfloored_kwh,
        settled_kwh=intervals.settled_kwh,
    )


def _called_hours(rows: pa.RecordBatch, event: Event, plan: Plan) -> pa.RecordBatch:
    times = {"hour_start": plan.days.clock.start_of(np.array(event.hours))}
    called = _unpacked(tables.CALLED_HOURS, rows, times, ("reason", "cautions"), **_event_hours(rows))
    if not plan.overlaps_another(event):
        return called
    intervals = _five_minutes(rows, event, plan)
    place = (intervals.start - times["hour_start"][0]) // INTERVAL_SECONDS
    for name, kwh in (("baseline_intervals", intervals.baseline_kwh), ("observed_intervals", intervals.observed_kwh)):
        whole_hours = np.zeros((len(rows), INTERVALS * len(event.hours)))
        whole_hours[:, place] = kwh
        packed = binary_rows(whole_hours.ravel(), np.full(len(called), INTERVALS))
        called = called.set_column(called.schema.get_field_index(name), name, packed)
    return called


def _event_hours(rows: pa.RecordBatch) -> dict[str, np.ndarray]:
    return dict(zip(EVENT_HOURS, np.hsplit(matrix_of(rows["event_hours"]), len(EVENT_HOURS)), strict=True))


def _payments(rows: pa.RecordBatch, event: Event, plan: Plan) -> tuple[pa.RecordBatch, dict[str, pa.Array]]:
    """Pay for each hour with a bid. Also returns each resource's totals, as columns of `settlements`."""
    terms, hours = plan.settings.payments, _event_hours(rows)
    savings_kwh, start = hours["savings_kwh"], plan.days.clock.start_of(np.array(event.hours))
    bid_kw, prices = _bids_by_hour(rows["bids"], start, terms.term("price_per_kwh"))
    length = (np.minimum(start + HOUR_SECONDS, event.end) - np.maximum(start, event.start)) / HOUR_SECONDS
    paid = pay(bid_kw, length, event.sign * savings_kwh, hours["in_other"] > 0, terms)
    amounts = {"bid_kwh": paid.bid_kwh, "paid_kwh": paid.paid_kwh, "payment": paid.paid_kwh * prices}
    payments = _unpacked(
        tables.PAYMENTS,
        rows,
        {"hour_start": start},
        (),
        **amounts,
        savings_kwh=savings_kwh,
        price_per_kwh=prices,
        realization_rate=_realization_rate(event.sign * savings_kwh, paid.bid_kwh),
        reason=paid.reason,
    )
    has_bid = np.isfinite(bid_kw)

    def total(values: np.ndarray) -> np.ndarray:
        """A total that lacks an hour would pass for a small one, so it is NaN."""
        return np.where(has_bid.any(axis=1), np.where(has_bid, values, 0).sum(axis=1), np.nan)

    totals = {name: total(values) for name, values in amounts.items()}
    totals["realization_rate"] = _realization_rate(event.sign * total(savings_kwh), totals["bid_kwh"])
    return payments.filter(has_bid.ravel()), {name: pa.array(totals[name], from_pandas=True) for name in totals}


def _bids_by_hour(bids: pa.Array, hour_starts: np.ndarray, usual_price: float) -> tuple[np.ndarray, np.ndarray]:
    """Lay each resource's bids over the event hours that they touch: the kW and the price, or NaN without a bid."""
    listed, resource = bids.flatten(), pc.list_parent_indices(bids).to_numpy()
    start, end, kw, price = (
        listed.field(name).to_numpy(zero_copy_only=False) for name in ("start", "end", "bid_kw", "price")
    )
    # A bid without times has NaN for them, and covers every hour.
    bid, hour = np.nonzero(~(start[:, None] >= hour_starts + HOUR_SECONDS) & ~(end[:, None] <= hour_starts))
    bid_kw, prices = np.full((2, len(bids), len(hour_starts)), np.nan)
    bid_kw[resource[bid], hour] = kw[bid]
    prices[resource[bid], hour] = np.where(np.isnan(price), usual_price, price)[bid]
    return bid_kw, prices


def _realization_rate(delivered_kwh: np.ndarray, bid_kwh: np.ndarray) -> np.ndarray:
    return np.asarray(delivered_kwh / np.where(bid_kwh > 0, bid_kwh, np.nan))


def _totals(rows: pa.Table) -> pa.RecordBatch:
    """Add rows of `settlements` up to rows of TOTALS."""
    rows = rows.append_column("resources", pa.repeat(1, len(rows)))
    for name, flag in (("coarse_resources", "coarse_data"), ("capped_resources", "adjustment_capped")):
        rows = rows.append_column(name, pc.match_substring(rows["flags"], flag).fill_null(False).cast(pa.int64()))
    return one_batch(_added(rows, _TOTALS_KEY).select(TOTALS.schema.names).cast(TOTALS.schema))


def totals_and_cautions(rows: pa.Table) -> dict[tables.Table, pa.Table]:
    """Add rows of TOTALS up. A total has the cautions of any of its resources."""
    key = list(tables.SETTLEMENT_TOTALS.order)
    added = _added(rows, key, ("cautions", "distinct"))
    found = [{code for each in sets for code in each.split()} for sets in added["cautions_distinct"].to_pylist()]
    cautions = pa.array([" ".join(code for code in SENTENCES if code in each) or None for each in found], tables.TEXT)
    return {
        tables.SETTLEMENT_TOTALS: added.append_column("cautions", cautions),
        tables.SETTLEMENT_CAUTIONS: _added(rows, list(tables.SETTLEMENT_CAUTIONS.order)),
    }


def _added(rows: pa.Table, key: list[str], *others: tuple[str, str]) -> pa.Table:
    names = [name for name in TOTALS.schema.names if name not in _TOTALS_KEY]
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
    **grids: np.ndarray,
) -> pa.RecordBatch:
    """`times` have a value for each column of the `grids`, which have a row for each of `rows`."""
    row, column = np.indices(next(iter(grids.values())).shape).reshape(2, -1)
    # As dictionaries, Parquet need not encode the key's columns again for each hour.
    values = {name: rows[name].dictionary_encode().take(row) for name in KEY}
    values |= {name: rows[name].take(row) for name in kept}
    schema = pa.schema(each.with_type(values[each.name].type) if each.name in values else each for each in table.schema)
    values |= {
        name: instants_of(each[column]) if name.endswith("_start") else each[column] for name, each in times.items()
    }
    values |= {
        name: pa.array(each.ravel(), table.schema.field(name).type, from_pandas=True) for name, each in grids.items()
    }
    return with_schema(schema, len(row), **values)
