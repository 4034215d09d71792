"""Which settlement rules are tested, and LBNL's methods."""

from collections.abc import Iterator, Mapping

import numpy as np

from drspark.methods.baselines.baseline import baseline
from drspark.methods.baselines.loads import Loads
from drspark.methods.calendar.events import Event
from drspark.methods.placebo.sample import PlaceboSettings
from drspark.settings.markets.candidates import BAWG_WEEKDAY, BAWG_WEEKEND
from drspark.settings.markets.presets import REVIEWED
from drspark.settings.rules import PRESETS, WHOLE, Definition, Rule, named_options, part_for, parts_of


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
    """The settlement rules to test on a sector, by name: the presets, the study's own, and the candidates it asks for.

    A preset for mixed resources is left out, since it would only repeat one of its parts, and a rule with options is
    replaced by them. A firm service level estimates nothing. Metered load never stands in for a baseline here, since it
    would have no error.
    """
    settlement, wanted = study.settlement, study.assess.candidates
    names = [name for name in PRESETS if name not in REVIEWED or "review_2009" in wanted]
    if "bawg" in wanted:
        names += BAWG_WEEKEND if study.assess.weekends == "only" else BAWG_WEEKDAY
    rules: dict[str, Rule] = {}
    for name in dict.fromkeys([*names, *settlement.define, *settlement.rules]):
        parts = settlement.parts_of(name)
        if options := named_options(name, parts):
            rules |= options
        elif WHOLE in parts or name in settlement.define:
            rules[name] = parts[part_for(parts, sector)]
    return {
        name: rule.changed(when_too_few="no_result", allow_coarser=True)
        for name, rule in rules.items()
        if not rule.has_firm_level
    }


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
