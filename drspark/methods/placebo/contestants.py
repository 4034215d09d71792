"""Every method's estimate of the load of groups on a placebo day."""

from collections.abc import Iterator, Mapping
from math import isinf

import numpy as np

from drspark.methods.baselines.baseline import baseline
from drspark.methods.baselines.loads import Loads, gap_scale, meter_sizes
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.events import Event
from drspark.methods.placebo.sample import PlaceboSettings, Sample
from drspark.methods.savings.group_history import weighted_mean
from drspark.settings.rules import PRESETS, WHOLE, Definition, Rule, parts_of


def _lbnl(cap: float, **keys: object) -> Rule:
    definition = Definition.model_validate(
        {"adjustment": "ratio", "hours_before": [4, 3], "limits": [1 / cap, cap], **keys}
    )
    return parts_of("lbnl", {"lbnl": definition})[WHOLE]


LBNL_AVERAGES = {
    "lbnl_day_matching": _lbnl(1.2, weekend={"days": 4}),
    "lbnl_weather_matching": _lbnl(1.4, days="all", select="nearest", keep=4),
}
# The engine adjusts any profile that it is handed as it would a control group's.
LBNL_ADJUSTED_MODEL = _lbnl(1.4, method="control_group")


def rules_for(study: PlaceboSettings, sector: str) -> dict[str, Rule]:
    """The settlement rules to test on a sector, by name: the presets and those that the study defines.

    A preset for mixed resources is left out, since it would only repeat one of its parts. So is a firm service level,
    which estimates nothing. Metered load never stands in for a baseline here, since it would have no error.
    """
    defined = study.settlement.define
    parts = {name: study.settlement.parts_of(name) for name in (*PRESETS, *defined)}
    rules = {name: each.get(WHOLE) or each[sector] for name, each in parts.items() if WHOLE in each or name in defined}
    return {
        name: rule.changed(when_too_few="no_result", allow_coarser=True)
        for name, rule in rules.items()
        if not rule.has_firm_level
    }


def group_loads(
    sample: Sample, groups: list[np.ndarray], event: Event, extra_days: np.ndarray, max_missing_share: float
) -> Loads:
    """Sum each group's meters into one resource, as `settle` would, with the placebo event marked as its event.

    Each of `groups` holds rows of `sample`. `extra_days` (days,) flags days that count as event days for all groups.

    Source: BAWG proposal, Table 3-3 and Appendix B.2; scaling for gaps is drspark's own (docs/settlement.md).
    """
    members, used = np.zeros((len(groups), len(sample.kwh))), np.unique(np.concatenate(groups))
    for row, group in zip(members, groups, strict=True):
        row[group] = 1
    members, kwh = members[:, used], sample.kwh[used]
    size = meter_sizes(kwh, sample.days, event)
    scale = gap_scale(
        (members * size) @ np.isfinite(kwh),
        members @ size,
        members @ (size > 0),
        members.sum(axis=1),
        max_missing_share,
    )
    in_event = (members @ sample.in_event[used] > 0) | extra_days[sample.days.day_of_hour]
    in_event[:, positions(event.hours, sample.days.hours)] = True
    temp_f = weighted_mean(members, sample.temp_f[sample.station[used]])
    return Loads(
        sample.days, members @ np.nan_to_num(kwh) * scale, temp_f, in_event, members @ sample.in_other[used] > 0
    )


def by_rules(
    loads: Loads, event: Event, rules: Mapping[str, Rule], caps: list[float], control_kwh: np.ndarray | None
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each rule's name and its baseline, in kWh of shape (groups, hours of the day).

    A rule with a ratio adjustment is also yielded unadjusted and at each of `caps`. A rule that needs a control group
    is skipped without `control_kwh`, which is shaped as a baseline.

    Source: BAWG proposal, section 2.2.2; DBP evaluation, section 5.1.
    """
    for name, rule in rules.items():
        if rule.has_control_group and control_kwh is None:
            continue
        found = baseline(loads, event, rule, control_kwh)
        yield name, found.kwh
        if found.adjustment.kind == "ratio":
            yield f"{name} unadjusted", found.unadjusted_kwh
            low, high = rule.weekday.limits
            for cap in caps:
                if cap != high:
                    least = 1 / cap if np.isclose(low * high, 1) else 2 - cap
                    ratio = found.adjustment.raw.clip(least, cap)[:, None]
                    yield f"{name} uncapped" if isinf(cap) else f"{name} cap {cap:g}", found.unadjusted_kwh * ratio


def by_lbnl(loads: Loads, event: Event, towt_kwh: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and the estimate of each of LBNL's eight methods, in kWh of shape (groups, hours of the day).

    `towt_kwh` holds the unadjusted estimates of the three TOWT variants, in the same shape.

    Source: LBNL assessment, Table 1 and equation 1.
    """
    for name, rule in LBNL_AVERAGES.items():
        found = baseline(loads, event, rule)
        yield name, found.unadjusted_kwh
        yield f"{name}_adjusted", found.kwh
    yield from towt_kwh.items()
    yield "lbnl_towt_7_adjusted", baseline(loads, event, LBNL_ADJUSTED_MODEL, towt_kwh["lbnl_towt_7"]).kwh
