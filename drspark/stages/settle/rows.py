"""Baselines as rows: one for each resource's result, and one for the workings of each of its parts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from drspark.engine.tasks import from_arrays, with_schema
from drspark.lake import tables
from drspark.lake.readings.packing import binary_rows
from drspark.lake.tables import BYTES, TEXT, columns
from drspark.methods.baselines.baseline import Baseline
from drspark.methods.baselines.choice import Choice, DayVerdict
from drspark.methods.baselines.loads import Loads
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.cautions import codes
from drspark.methods.cautions.day_type import is_unlike_in_loads
from drspark.methods.cautions.wrong_clock import drop_shift_in_loads
from drspark.methods.cleaning.sub_hourly import INTERVALS
from drspark.methods.payments.five_minutes import FiveMinutes, five_minutes, unevenness_of
from drspark.methods.savings.method import Arrays
from drspark.settings.rules import Parts, Rule
from drspark.stages.common.resources import Plan
from drspark.stages.common.tasks.outputs import Output

EVENT_HOURS = ("savings_kwh", "baseline_kwh", "observed_kwh", "excess_kwh", "in_other", "read_share")
# A resource's row of `settlements`, before any payment, with its hours packed. `hourly` holds the baseline and then the
# observed load, `unevenness` the same two, and `event_hours` has each of EVENT_HOURS in turn.
RESULTS = Output(
    "results", pa.unify_schemas([tables.SETTLEMENTS.schema, columns(hourly=BYTES, unevenness=BYTES, event_hours=BYTES)])
)
_IS_LISTED = np.array([each not in (DayVerdict.NOT_REACHED, DayVerdict.OTHER_DAY_TYPE) for each in DayVerdict])


@dataclass(frozen=True)
class Settled:
    """One rule and event. Arrays have a row for each resource."""

    resource_id: np.ndarray
    baseline_kwh: np.ndarray  # (resources, hours of the event's days)
    observed_kwh: np.ndarray
    in_other: np.ndarray  # (resources, event hours)
    sums: Arrays  # `meters`, and those of MeterLoads.in_event
    flags: dict[str, np.ndarray]
    reason: np.ndarray
    # Each five minutes' kWh less its hour's mean: (resources, 2, 12 × event hours), of the load and of the baseline.
    unevenness: np.ndarray
    read_share: np.ndarray | float = 1.0  # (resources, event hours)


@dataclass(frozen=True)
class TimingSigns:
    """What each resource's summed load says of the clock and the calendar. Arrays are (resources,)."""

    drop_shift: np.ndarray
    is_unlike_day_type: np.ndarray

    @classmethod
    def of(cls, loads: Loads, event: Event, parts: Parts) -> "TimingSigns":
        """Judge the loads by a rule's calendar. Rules that share one share the work."""
        calendar = next(iter(parts.values())).weekday.holidays
        if (key := (cls, str(calendar))) not in loads.derived:
            as_ruled = loads.with_holidays(calendar)
            loads.derived[key] = cls(drop_shift_in_loads(as_ruled, event), is_unlike_in_loads(as_ruled, event))
        signs: TimingSigns = loads.derived[key]
        return signs


def as_settled(resource_id: np.ndarray, baseline: Baseline, rule: Rule, sums: Arrays) -> Settled:
    loads, event = baseline.loads, baseline.event
    in_other = np.broadcast_to(loads.during(loads.in_other, event.hours), (len(loads), len(event.hours)))
    unevenness = np.zeros((len(loads), 2, INTERVALS * len(event.hours)))
    if not rule.weekday.floor_exports:
        unevenness[:, 0] = sums["unevenness"] * rule.weekday.loss_factor
    elif loads.steps > 1:
        unevenness[:, 0] = unevenness_of(loads.during(loads.kwh, event.hours), loads.steps)
    if loads.steps > 1:
        unevenness[:, 1] = unevenness_of(
            baseline.within(baseline.interval_kwh, loads.columns(event.hours)), loads.steps
        )
    is_metered = baseline.remarks["metered_as_baseline"]
    unevenness[is_metered, 1] = unevenness[is_metered, 0]
    return Settled(
        resource_id, baseline.kwh, baseline.observed_kwh, in_other, sums, baseline.flags, baseline.reason, unevenness
    )


def result_rows(
    rule: str, event: Event, settled: Settled, plan: Plan, timing: TimingSigns | None = None
) -> pa.RecordBatch:
    """Make rows of RESULTS."""
    sums, real_time = settled.sums, plan.settings.real_time
    intervals = five_minutes(
        plan.days.clock, event, settled.baseline_kwh, settled.observed_kwh, *settled.unevenness.swapaxes(0, 1)
    )
    is_real_time = np.isin(settled.resource_id, real_time) if isinstance(real_time, list) else real_time
    observed_kwh, savings_kwh = intervals.observed_kwh.sum(axis=1), intervals.unfloored_kwh
    during, meters = positions(event.hours, event.day_hours), sums["meters"][:, 0]
    unread = meters * len(event.hours) - sums["read"][:, during].sum(axis=1)
    flags = settled.flags | {
        "scaled_for_gaps": (unread > 0) & np.isfinite(observed_kwh),
        "coarse_data": (sums["coarse"][:, 0] > 0) & is_real_time,
    }
    unexplained = np.isnan(observed_kwh) & pd.isna(settled.reason)
    is_damaged = np.isnan(observed_kwh) & (unread > 0) & (2 * sums["hours_left_out"][:, 0] >= unread)
    reason = np.where(is_damaged, "damaged_readings", np.where(unexplained, "no_event_data", settled.reason))
    signs = codes.Signs(
        savings_kwh=savings_kwh.sum(axis=1),
        load_kwh=codes.load_size_kwh(settled.baseline_kwh, during),
        observed_kwh=settled.observed_kwh[:, during],
        participants=meters,
        meter_hours=sums["read"][:, during].sum(axis=1),
        drop_shift=timing.drop_shift if timing else 0,
        is_unlike_day_type=timing.is_unlike_day_type if timing else False,
        **{name: sums[name][:, 0] for name in ("measured", *codes.SIGNS)},
    )
    cautions = codes.find_cautions(signs)
    # Without a figure, only damage is worth a word: it may be why there are too few days.
    for row in np.flatnonzero(pd.notna(reason) & pd.notna(cautions)):
        cautions[row] = "damage_left_out" if "damage_left_out" in cautions[row] else None
    keeps_intervals = plan.settings.keeps_five_minutes or plan.overlaps_another(event)
    totals = {
        "baseline_kwh": intervals.baseline_kwh.sum(axis=1),
        "observed_kwh": observed_kwh,
        "savings_kwh": savings_kwh.sum(axis=1),
        "settled_kwh": intervals.settled_kwh.sum(axis=1),
    }
    return with_schema(
        RESULTS.schema,
        len(observed_kwh),
        rule=rule,
        event_id=event.event_id,
        resource_id=settled.resource_id,
        meters=np.broadcast_to(meters, len(observed_kwh)).astype(np.int64),
        coarse_meters=sums["coarse"][:, 0].astype(np.int64),
        **{name: pa.array(values, from_pandas=True) for name, values in totals.items()},
        hourly=_packed(settled.baseline_kwh, settled.observed_kwh),
        unevenness=_packed(*settled.unevenness.swapaxes(0, 1)) if keeps_intervals else None,
        event_hours=_event_hours(settled, intervals) if plan.keeps_event_hours else None,
        flags=_names(flags, len(observed_kwh)),
        reason=reason,
        cautions=cautions,
    )


def meter_rows(rule: str, event: Event, settled: Settled, meter_id: np.ndarray, plan: Plan) -> pa.RecordBatch:
    """Make rows of `meter_baselines`, from meters that were each settled as a resource."""
    clock = plan.days.clock
    intervals = five_minutes(
        clock, event, settled.baseline_kwh, settled.observed_kwh, *settled.unevenness.swapaxes(0, 1)
    )
    of_meters = {
        "resource_id": settled.resource_id,
        "meter_id": meter_id,
        "baseline_kwh": intervals.baseline_kwh.sum(axis=1),
        "observed_kwh": intervals.observed_kwh.sum(axis=1),
        "savings_kwh": intervals.unfloored_kwh.sum(axis=1),
        "hourly_baseline_kwh": settled.baseline_kwh,
        "hourly_observed_kwh": settled.observed_kwh,
    }
    first_hour = pd.Timestamp(clock.start_of(event.day_hours.start), unit="s", tz="UTC")
    return from_arrays(
        tables.METER_BASELINES.schema, of_meters, rule=rule, event_id=event.event_id, first_hour=first_hour
    )


def _event_hours(settled: Settled, intervals: FiveMinutes) -> pa.Array:
    """In the order of EVENT_HOURS."""
    excess_kwh = np.maximum(-intervals.unfloored_kwh, 0)
    energies = (intervals.unfloored_kwh, intervals.baseline_kwh, intervals.observed_kwh, excess_kwh)
    others = settled.in_other, np.broadcast_to(settled.read_share, settled.in_other.shape)
    return _packed(*map(intervals.by_hour, energies), *others)


def working_rows(rule: str, baseline: Baseline, resource_id: np.ndarray, part: np.ndarray | str) -> pa.RecordBatch:
    """Make rows of `baseline_workings`."""
    adjusted, days = baseline.adjustment, baseline.loads.days
    settled = baseline.reason == None  # noqa: E711
    used = np.flatnonzero(adjusted.hours.any(axis=0))
    labels = np.array(
        [f"{days.clock.local(at):%H:%M}" for at in baseline.loads.start_of(baseline.span.start + used).tolist()]
    )
    patterns, which = _distinct(adjusted.hours[:, used] & settled[:, None])
    return with_schema(
        tables.BASELINE_WORKINGS.schema,
        len(settled),
        rule=rule,
        event_id=baseline.event.event_id,
        resource_id=resource_id,
        part=part,
        days=_days(baseline.choices, days) if baseline.choices else None,
        adjustment=adjusted.kind,
        adjustment_hours=pa.array([" ".join(labels[hours]) or None for hours in patterns], TEXT).take(which),
        raw_adjustment=pa.array(np.where(settled, adjusted.raw, np.nan), from_pandas=True),
        capped_adjustment=pa.array(np.where(settled, adjusted.capped, np.nan), from_pandas=True),
        flags=_names(baseline.flags, len(settled)),
        reason=baseline.reason,
    )


def _days(choices: list[Choice], days: Days) -> pa.Array:
    """Such as `2024-08-13=0.1 2024-08-12=event_day`, with a bar between the event's days."""
    signatures = np.hstack([part for each in choices for part in (each.verdict, *_uneven_weights(each))])
    _, firsts, which = np.unique(_as_keys(signatures), return_index=True, return_inverse=True)
    texts = []
    for choice in choices:
        verdict, weight = choice.verdict[firsts], choice.weight[firsts]
        row, day = np.nonzero(_IS_LISTED[verdict])
        weights, number = np.unique(weight[row, day], return_inverse=True)
        words = pa.array([*(each.name.lower() for each in DayVerdict), *(f"{each:.6g}" for each in weights)], TEXT)
        dates = pa.array([str(days.date(each)) for each in choice.looked_at], TEXT)
        word = np.where(weight[row, day] > 0, len(DayVerdict) + number, verdict[row, day])
        entries = pc.binary_join_element_wise(dates.take(day), words.take(word), "=")
        offsets = np.searchsorted(row, np.arange(len(firsts) + 1)).astype(np.int32)
        texts.append(pc.binary_join(pa.ListArray.from_arrays(offsets, entries), " "))
    return pc.binary_join_element_wise(*texts, " | ").take(which)


def _uneven_weights(choice: Choice) -> list[np.ndarray]:
    """As bytes. Equal weights follow from the verdicts."""
    weight = choice.weight[:, choice.weight.any(axis=0)]
    is_even = ((weight == weight.max(axis=1, keepdims=True, initial=0)) | (weight == 0)).all()
    return [] if is_even else [np.ascontiguousarray(weight, np.float16).view(np.uint8)]


def _names(flags: dict[str, np.ndarray], rows: int) -> pa.Array:
    bits = sum((each * (1 << bit) for bit, each in enumerate(flags.values())), np.zeros(rows, np.int64))
    patterns, which = np.unique(bits, return_inverse=True)
    texts = (" ".join(name for bit, name in enumerate(flags) if pattern >> bit & 1) for pattern in patterns.tolist())
    return pa.array([text or None for text in texts], TEXT).take(which)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    _, firsts, which = np.unique(_as_keys(rows), return_index=True, return_inverse=True)
    return rows[firsts], which


def _as_keys(rows: np.ndarray) -> np.ndarray:
    """Sorting rows as strings of bytes is many times faster than `np.unique(axis=0)`."""
    padded = np.hstack([rows.view(np.uint8), np.ones((len(rows), 1), np.uint8)])
    return np.ascontiguousarray(padded).view(f"S{padded.shape[1]}")[:, 0]


def _packed(*arrays: np.ndarray) -> pa.Array:
    matrix = np.hstack(arrays, dtype=np.float64)
    return binary_rows(matrix.ravel(), np.full(len(matrix), matrix.shape[1]))
