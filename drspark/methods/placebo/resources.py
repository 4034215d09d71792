"""Groups of meters as resources: their loads, and what the settlement rules make of them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from math import isclose, isinf

import numpy as np

from drspark.methods.baselines.baseline import Baseline, baseline
from drspark.methods.baselines.loads import Loads, gap_scale, meter_sizes
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.events import Event
from drspark.methods.placebo.sample import PlaceboSettings, Sample
from drspark.methods.savings.group_history import weighted_mean
from drspark.settings.rules import Rule

# What follows a rule's name where it is applied in the other way than the study's.
PER_METER, AGGREGATE = "per meter", "aggregate"


@dataclass(frozen=True)
class Resources:
    """Some groups on one placebo day, read as `settle` would read them.

    Source: 2009 review, "Christensen Findings", for the sum of customers' baselines beside the aggregate one.
    """

    event: Event
    study: PlaceboSettings
    members: np.ndarray  # (groups, meters): 1 where the meter is in the group
    metered: Loads  # of each group
    summed: Loads  # the same, without each meter's exports if the study floors them
    of_meters: Loads | None  # likewise for each meter, if the rules are applied to those

    @classmethod
    def of(
        cls, sample: Sample, groups: list[np.ndarray], event: Event, extra_days: np.ndarray, study: PlaceboSettings
    ) -> "Resources":
        """Each of `groups` holds rows of `sample`. `extra_days` (days,) flags more event days, for all groups."""
        settlement, used = study.settlement, np.unique(np.concatenate(groups))
        members = np.array([np.isin(used, group) for group in groups], dtype=float)
        as_settled = sample.without_exports if settlement.floor_exports else sample

        def loads_of(read: Sample, members: np.ndarray) -> Loads:
            return _group_loads(read, used, members, event, extra_days, settlement.max_missing_share)

        metered = loads_of(sample, members)
        summed = loads_of(as_settled, members) if settlement.floor_exports else metered
        needs_meters = len(groups[0]) > 1 and (settlement.is_by_meter or study.assess.compare_per_meter)
        of_meters = loads_of(as_settled, np.eye(len(used))) if needs_meters else None
        return cls(event, study, members, metered, summed, of_meters)

    def changed(self, change: Callable[[Loads], Loads]) -> "Resources":
        metered = change(self.metered)
        summed = metered if self.summed is self.metered else change(self.summed)
        return replace(
            self, metered=metered, summed=summed, of_meters=None if self.of_meters is None else change(self.of_meters)
        )

    def by_rules(self, rules: Mapping[str, Rule], control_kwh: np.ndarray | None) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each rule's name and its estimate, in kWh of shape (groups, hours of the day).

        The estimate is the metered load plus the saving that the rule finds, so its error is that of the saving. A rule
        that needs a control group is skipped without `control_kwh`, which has the same shape.
        """
        is_by_meter, compares = self.study.settlement.is_by_meter, self.study.assess.compare_per_meter
        for name, rule in rules.items():
            if rule.has_control_group and control_kwh is None:
                continue
            if rule.has_control_group or self.of_meters is None:
                yield from self._aggregate(name, rule, control_kwh)
                continue
            by_meter, aggregate = self._sum_of_meters(name, rule, self.of_meters), self._aggregate(name, rule, None)
            yield from by_meter if is_by_meter else aggregate
            if compares:  # without its variants
                yield (
                    f"{name} {AGGREGATE if is_by_meter else PER_METER}",
                    next(aggregate if is_by_meter else by_meter)[1],
                )

    def _aggregate(self, name: str, rule: Rule, control_kwh: np.ndarray | None) -> Iterator[tuple[str, np.ndarray]]:
        found = baseline(self.summed, self.event, rule, control_kwh)
        unread_kwh = np.nan_to_num(self._metered_kwh - found.observed_kwh)
        for label, kwh in _variants(name, found, rule, self.study.assess.caps):
            yield label, kwh + unread_kwh

    def _sum_of_meters(self, name: str, rule: Rule, loads: Loads) -> Iterator[tuple[str, np.ndarray]]:
        """A meter without a baseline is scaled for, as if it had no reading."""
        found, size = baseline(loads, self.event, rule), meter_sizes(loads.kwh, loads.days, self.event)
        is_settled = np.isfinite(found.kwh + found.observed_kwh)
        scale = _scale(self.members, size, is_settled, self.study.settlement.max_missing_share)
        for label, kwh in _variants(name, found, rule, self.study.assess.caps):
            yield label, self._metered_kwh + scale * (self.members @ np.where(is_settled, kwh - found.observed_kwh, 0))

    @property
    def _metered_kwh(self) -> np.ndarray:
        return self.metered.during(self.metered.kwh, self.event.day_hours)


def _variants(name: str, found: Baseline, rule: Rule, caps: list[float]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield a rule's baseline, and if it has a ratio adjustment, the same without it and at each of `caps`.

    Source: BAWG proposal, section 2.2.2; DBP evaluation, section 5.1.
    """
    yield name, found.kwh
    if found.adjustment.kind != "ratio":
        return
    yield f"{name} unadjusted", found.unadjusted_kwh
    low, high = rule.weekday.limits
    for cap in caps:
        if cap != high:
            least = 1 / cap if isclose(low * high, 1, rel_tol=1e-5) else 2 - cap
            ratio = found.adjustment.raw.clip(least, cap)[:, None]
            yield f"{name} uncapped" if isinf(cap) else f"{name} cap {cap:g}", found.unadjusted_kwh * ratio


def _scale(members: np.ndarray, size: np.ndarray, is_read: np.ndarray, max_missing_share: float) -> np.ndarray:
    sized, meters = members @ (size > 0), members.sum(axis=1)
    return gap_scale((members * size) @ is_read, members @ size, sized, meters, max_missing_share)


def _group_loads(
    sample: Sample,
    used: np.ndarray,
    members: np.ndarray,
    event: Event,
    extra_days: np.ndarray,
    max_missing_share: float,
) -> Loads:
    """Sum each group's meters into one resource, with the placebo event marked as its event.

    `members` is (groups, meters), of the sample's rows `used`.

    Source: BAWG proposal, Table 3-3 and Appendix B.2; scaling for gaps is drspark's own (docs/settlement.md).
    """
    kwh = sample.kwh[used]
    scale = _scale(members, meter_sizes(kwh, sample.days, event), np.isfinite(kwh), max_missing_share)
    in_event = (members @ sample.in_event[used] > 0) | extra_days[sample.days.day_of_hour]
    in_event[:, positions(event.hours, sample.days.hours)] = True
    temp_f = weighted_mean(members, sample.temp_f[sample.station[used]])
    return Loads(
        sample.days, members @ np.nan_to_num(kwh) * scale, temp_f, in_event, members @ sample.in_other[used] > 0
    )
