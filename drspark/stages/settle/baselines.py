"""What tasks do to settle: apply the rules to single meters, or to the sums of resources."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd
import pyarrow as pa

from drspark.lake import tables
from drspark.methods.baselines.baseline import baseline, first_day_needed
from drspark.methods.baselines.loads import SIZE_DAYS, Loads
from drspark.methods.baselines.validation import LONGEST_DAYS_BACK
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.events import Event
from drspark.methods.cleaning.sub_hourly import INTERVALS
from drspark.methods.savings.method import Arrays
from drspark.settings.rules import WHOLE, Parts, Rule, part_for
from drspark.settings.settlement import Settlement
from drspark.stages.common.catalog import Catalog
from drspark.stages.common.resources import MeterLoads, Plan, at_a_time, read_share, scale_of, summed_loads
from drspark.stages.common.roster import EventSets
from drspark.stages.common.tasks.blocks import Block
from drspark.stages.common.tasks.outputs import Output, Outputs
from drspark.stages.common.tasks.sums import Sums
from drspark.stages.settle.rows import Settled, TimingSigns, as_settled, meter_rows, result_rows, working_rows

# Sums by event, whose owner is the resource. The parts of LOADS are kinds of meter, and those of
# SUMMED_BASELINES are rules.
LOADS, SUMMED_BASELINES = Output("loads"), Output("meter baselines")


def hours_needed(settings: Settlement, events: list[Event], catalog: Catalog) -> range:
    """Find the hours whose readings may bear on the results of those events."""
    days_back = max(settings.lookback_days, SIZE_DAYS)
    if settings.has_control_group:
        days_back = max(days_back, LONGEST_DAYS_BACK)
    added_back = catalog.events() if settings.adds_back else []
    first_day = min(
        min([events[0].first_day, *settings.control.validated_on]) - timedelta(days_back),
        first_day_needed(events[0], added_back, days_back),
    )
    last_day = max(event.last_day for event in events) + timedelta(1)
    return catalog.clock.hours_of_days(first_day, last_day)


@dataclass(frozen=True)
class Settle:
    """A step that settles puts out its workings, and yields rows of RESULTS."""

    plan: Plan
    rules: dict[str, Parts]

    def sum_loads(self, block: Block, out: Outputs, only: str | None = None) -> None:
        for event, meters in self._called(block, only):
            resource_id, kind = (block.meters[name].to_numpy()[meters.rows] for name in ("resource_id", "kind"))
            out.sums(LOADS, event.event_id, Sums.of(resource_id, kind, meters.addends()))

    def resources(self, totals: dict[str, Sums], out: Outputs) -> Iterator[pa.RecordBatch]:
        """Settle the totals of LOADS."""
        for event_id, by_kind in totals.items():
            event = self.plan.events[event_id]
            whole = Sums.of(by_kind.owner, WHOLE, by_kind.arrays)
            whole_loads = summed_loads(whole, event, self.plan)
            share = read_share(whole, whole_loads, event, self.plan.settings)
            for name, parts in self.rules.items():
                settled = []
                for part, rule in parts.items():
                    sums = whole if part == WHOLE else sums_of_part(by_kind, parts, part)
                    if not len(sums.part):
                        continue
                    loads = whole_loads if part == WHOLE else summed_loads(sums, event, self.plan)
                    for rows, alike in loads.in_intervals(rule.weekday.interval_minutes):
                        baselines, ids = baseline(alike, event, rule), sums.owner[rows]
                        out.rows(tables.BASELINE_WORKINGS, working_rows(name, baselines, ids, part))
                        settled.append(as_settled(ids, baselines, rule, {"unevenness": sums["unevenness"][rows]}))
                yield result_rows(
                    name, event, _added(settled, whole, share), self.plan, TimingSigns.of(whole_loads, event, parts)
                )

    def meters(self, block: Block, out: Outputs) -> Iterator[pa.RecordBatch]:
        """Settle each meter. With `per_meter` it has no result of its own, and adds to SUMMED_BASELINES instead."""
        for event, meters in self._called(block):
            meter_id, resource_id, kind = (
                block.meters[name].to_numpy()[meters.rows] for name in ("meter_id", "resource_id", "kind")
            )
            for name, part, rule, rows, loads in self._cases(meters.loads, kind):
                baselines, ids = baseline(loads, event, rule), resource_id[rows]
                sums = {key: values[rows] for key, values in meters.in_event.items()} | {"meters": np.ones((1, 1))}
                settled = as_settled(ids, baselines, rule, sums)
                if self.plan.settings.each_meter_alone:
                    out.rows(tables.BASELINE_WORKINGS, working_rows(name, baselines, ids, part))
                    yield result_rows(name, event, settled, self.plan)
                else:
                    out.rows(tables.BASELINE_WORKINGS, working_rows(name, baselines, ids, meter_id[rows]))
                    out.rows(tables.METER_BASELINES, meter_rows(name, event, settled, meter_id[rows], self.plan))
                    addends = _addends(settled, {key: values[rows] for key, values in meters.sizes.items()}, event)
                    out.sums(SUMMED_BASELINES, event.event_id, Sums.of(ids, name, addends))

    def _cases(self, loads: Loads, kind: np.ndarray) -> Iterator[tuple[str, str, Rule, np.ndarray, Loads]]:
        """Each rule's name and part, with some of the rows that it applies to, and their loads."""
        for name, parts in self.rules.items():
            for part, rule in parts.items():
                if len(rows := np.flatnonzero(_is_of_part(kind, parts, part))):
                    for some, split in loads.take(rows).in_intervals(rule.weekday.interval_minutes):
                        yield name, part, rule, rows[some], split

    def summed_meters(self, totals: dict[str, Sums], out: Outputs) -> Iterator[pa.RecordBatch]:
        """Settle the totals of SUMMED_BASELINES. A meter without a baseline is scaled for, as if it had no reading."""
        for event_id, all_rules in totals.items():
            event = self.plan.events[event_id]
            for name in self.rules:
                sums = all_rules.where(all_rules.part == name)
                scale = scale_of(sums, self.plan.settings)
                share = 1 / scale[:, positions(event.hours, event.day_hours)]
                reason = np.where(np.isnan(share).any(axis=1), "too_few_meters_settled", np.array(None))
                kwh = (sums["baseline"] * scale, sums["observed"] * scale)
                unevenness = sums["unevenness"].reshape(len(share), 2, -1)
                settled = Settled(sums.owner, *kwh, sums["in_other"] > 0, sums.arrays, {}, reason, unevenness, share)
                yield result_rows(name, event, settled, self.plan)

    def _called(self, block: Block, only: str | None = None) -> Iterator[tuple[Event, MeterLoads]]:
        called_in = EventSets.of(block.meters.event_ids, self.plan.events)
        for event in (self.plan.events[each] for each in self.plan.due if only in (None, each)):
            if len(rows := np.flatnonzero(called_in.include_any([event.event_id]))):
                for some in at_a_time(block, rows, self.plan):
                    yield event, MeterLoads(block, some, event, self.plan)


def _is_of_part(kind: np.ndarray, parts: Parts, part: str) -> np.ndarray:
    of_row, kinds = pd.factorize(kind)
    return np.array([part_for(parts, each) == part for each in kinds], dtype=bool)[of_row]


def sums_of_part(by_kind: Sums, parts: Parts, part: str) -> Sums:
    """Add up, for each resource, the kinds of meter that one part of a rule settles."""
    kept = by_kind.where(_is_of_part(by_kind.part, parts, part))
    return Sums.of(kept.owner, part, kept.arrays)


def _addends(settled: Settled, sizes: Arrays, event: Event) -> Arrays:
    read = np.isfinite(settled.baseline_kwh + settled.observed_kwh)
    in_event = read[:, positions(event.hours, event.day_hours)]
    return {
        **settled.sums,
        **sizes,
        "measured": in_event.any(axis=1, keepdims=True),
        "unevenness": settled.unevenness * in_event.repeat(INTERVALS, axis=1)[:, None],
        "baseline": np.where(read, settled.baseline_kwh, 0),
        "observed": np.where(read, settled.observed_kwh, 0),
        "read": read,
        "read_size": read * sizes["size"],
        "in_other": settled.in_other,
    }


def _added(parts: list[Settled], whole: Sums, share: np.ndarray) -> Settled:
    """A resource is settled only if each of its parts is."""
    baseline_kwh, observed_kwh = np.zeros((2, *whole["read"].shape))
    in_other = np.zeros((len(whole.part), parts[0].in_other.shape[1]), dtype=bool)
    reason, unevenness = np.full(len(whole.part), None), np.zeros((len(whole.part), *parts[0].unevenness.shape[1:]))
    flags = {name: np.zeros(len(reason), dtype=bool) for part in parts for name in part.flags}
    for part in parts:
        rows = np.searchsorted(whole.owner, part.resource_id)
        baseline_kwh[rows] += part.baseline_kwh
        observed_kwh[rows] += part.observed_kwh
        unevenness[rows] += part.unevenness
        in_other[rows] |= part.in_other
        reason[rows] = np.where(part.reason == None, reason[rows], part.reason)  # noqa: E711
        for name, applies in part.flags.items():
            flags[name][rows] |= applies
    return Settled(whole.owner, baseline_kwh, observed_kwh, in_other, whole.arrays, flags, reason, unevenness, share)
