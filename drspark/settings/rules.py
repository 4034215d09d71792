"""The parameters of a baseline rule, and the published rules. docs/settlement.md says what each parameter does."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from typing import Annotated, Any, Literal

from pydantic import Field

from drspark.errors import suggestion
from drspark.settings.section import Count, Positive, Section, Share

LONGEST_LOOKBACK = 366
SECTORS = ("residential", "non_residential")


class DayRule(Section):
    """A rule as it stands on one kind of day."""

    method: Literal["days", "meter_before", "meter_before_after", "control_group", "none"] = "days"
    # Which days are eligible.
    days: Positive | Literal["all"] = 10
    min_days: Positive | None = None
    lookback_days: Annotated[int, Field(ge=1, le=LONGEST_LOOKBACK)] = 90
    skip_days: Count = 0
    day_types: Literal[2, 5] = 2
    skip_holidays: bool = False
    low_usage_share: Share = 0
    min_mean_temp_f: float = -inf
    top_up_with_event_days: bool = False
    # Which of them are chosen.
    select: Literal["highest", "nearest", "same_bin"] = "highest"
    keep: Positive | None = None
    drop_high: Count = 0
    drop_low: Count = 0
    match_on: Literal["max_temp", "mean_temp", "cdd", "cdh"] = "max_temp"
    degree_base_f: float = 65
    bins: Positive = 3
    bin_above_f: float = 80
    # How they are combined.
    combine: Literal["mean", "median", "regression"] = "mean"
    weights: list[Annotated[float, Field(gt=0, lt=inf)]] = []
    weight_by: Literal["load", "recency"] = "load"
    smoothing: Annotated[float, Field(ge=0, lt=1)] = 0
    uplift: Annotated[float, Field(gt=-1, lt=inf)] = 0
    # How the result is adjusted.
    adjustment: Literal["none", "ratio", "additive", "weather"] = "none"
    hours_before: list[Annotated[int, Field(ge=1, le=23)]] = [4, 3, 2]
    hours_after: list[Annotated[int, Field(ge=0, le=23)]] = []
    limits: Annotated[list[float], Field(min_length=2, max_length=2)] = [-inf, inf]

    @property
    def needed_days(self) -> int:
        if self.min_days:
            return self.min_days
        return self.days if self.days != "all" else self.keep or (3 if self.combine == "regression" else 1)

    def contradiction(self) -> str | None:
        most = self.lookback_days if self.days == "all" else self.days
        kept = self.keep or (None if self.days == "all" else most - self.drop_high - self.drop_low)
        weighted = bool(self.weights or self.smoothing)
        faults = {
            "it keeps and drops more days than it has": (self.keep or 1) + self.drop_high + self.drop_low > most,
            "it needs more days than it may look at": self.needed_days > min(most, self.lookback_days),
            "select = 'nearest' needs keep": self.select == "nearest" and not self.keep,
            "it needs one weight for each day that it keeps": bool(self.weights) and len(self.weights) != kept,
            "it has both weights and smoothing": bool(self.weights and self.smoothing),
            "only a mean can be weighted": weighted and self.combine != "mean",
            "its limits must lie on either side of 1, as in [0.8, 1.2]": not self.limits[0] <= 1 <= self.limits[1],
            "a weather adjustment needs method = 'days'": self.adjustment == "weather" and self.method != "days",
        }
        return next((fault for fault, applies in faults.items() if applies), None)


class Definition(DayRule):
    """A rule as a study writes it: only the keys that are given count."""

    based_on: str | None = None
    weekend: DayRule = DayRule()
    residential: str | None = None
    non_residential: str | None = None


@dataclass(frozen=True)
class Rule:
    weekday: DayRule
    weekend: DayRule  # and holiday

    @property
    def lookback_days(self) -> int:
        return max((each.lookback_days for each in (self.weekday, self.weekend) if each.method == "days"), default=0)

    @property
    def has_control_group(self) -> bool:
        return self.weekday.method == "control_group"

    def changed(self, **changes: Any) -> "Rule":
        return Rule(self.weekday.model_copy(update=changes), self.weekend.model_copy(update=changes))


# A rule for the whole resource, under the key "all", or one for each sector.
Parts = dict[str, Rule]
WHOLE = "all"


def _around(cap: float) -> dict[str, Any]:
    return {"adjustment": "ratio", "hours_before": [4, 3], "hours_after": [2, 3], "limits": [1 / cap, cap]}


def _pjm(weekend: dict[str, Any], **weekday: Any) -> dict[str, Any]:
    off_peak = {"days": 3, "lookback_days": 60, "skip_days": 0, "drop_high": 0, "drop_low": 1}
    return {"low_usage_share": 0.25, "skip_holidays": True, **weekday, "weekend": off_peak | weekend}


_PRESETS: dict[str, dict[str, Any]] = {
    "caiso_10_in_10": {
        "lookback_days": 45,
        "top_up_with_event_days": True,
        "adjustment": "ratio",
        "limits": [0.8, 1.2],
        "weekend": {"days": 4, "top_up_with_event_days": False},
    },
    "bawg_non_residential_day_matching": {**_around(1.2), "weekend": {"days": 4}},
    "bawg_residential_day_matching": {
        **_around(1.4),
        "keep": 5,
        "weekend": {"days": 5, "keep": 3, "weights": [0.5, 0.3, 0.2], "limits": [0.5, 2.0]},
    },
    "bawg_day_matching": {sector: f"bawg_{sector}_day_matching" for sector in SECTORS},
    "bawg_weather_matching": {**_around(1.4), "days": "all", "select": "nearest", "keep": 4},
    "bawg_control_group": {**_around(1.4), "method": "control_group"},
    "dbp_10_in_10": {"lookback_days": LONGEST_LOOKBACK, "limits": [0.8, 1.2], "weekend": {"method": "none"}},
    "dbp_10_in_10_adjusted": {"based_on": "dbp_10_in_10", "adjustment": "ratio"},
    "dbp_1_in_1": {
        "days": 1,
        "lookback_days": LONGEST_LOOKBACK,
        "adjustment": "ratio",
        "hours_before": [4, 3],
        "limits": [0.6, 1.4],
    },
    "pjm_high_5_of_10": _pjm(
        {"low_usage_share": 0.0}, drop_low=5, lookback_days=LONGEST_LOOKBACK, skip_days=1, low_usage_share=0.75
    ),
    "pjm_high_5_of_7": _pjm({}, days=7, drop_low=2, lookback_days=45),
    "pjm_high_4_of_5": _pjm({"lookback_days": 45, "drop_low": 0}, days=5, drop_low=1, lookback_days=30),
    "pjm_mid_6_of_10": _pjm(
        {"low_usage_share": 0.0, "drop_low": 0}, drop_high=2, drop_low=2, lookback_days=45, adjustment="additive"
    ),
}
PRESETS = {name: Definition(**keys) for name, keys in _PRESETS.items()}


def parts_of(name: str, defined: Mapping[str, Definition], _through: tuple[str, ...] = ()) -> Parts:
    """Raises ValueError for a rule that is unknown or contradicts itself."""
    known = {**PRESETS, **defined}
    if name not in known:
        raise ValueError(f"there is no rule '{name}'.{suggestion(name, known) or ' Known: ' + ', '.join(known) + '.'}")
    if name in _through:
        raise ValueError(f"the rule '{name}' is defined by itself.")
    definition, through = known[name], (*_through, name)
    if definition.residential or definition.non_residential:
        if not (definition.residential and definition.non_residential) or definition.based_on:
            raise ValueError(
                f"the rule '{name}' must name a rule for each of {' and '.join(SECTORS)}, and no based_on."
            )
        named = {sector: parts_of(getattr(definition, sector), defined, through) for sector in SECTORS}
        base = {sector: parts.get(sector) or parts[WHOLE] for sector, parts in named.items()}
    elif definition.based_on:
        base = parts_of(definition.based_on, defined, through)
    else:
        base = {WHOLE: Rule(DayRule(), DayRule())}

    keys = definition.model_dump(include=set(DayRule.model_fields), exclude_unset=True)
    parts = {}
    for part, rule in base.items():
        rule = rule.changed(**keys)
        weekend = rule.weekend.model_copy(update=definition.weekend.model_dump(exclude_unset=True))
        for kind, day_rule in (("weekdays", rule.weekday), ("weekends", weekend)):
            if fault := day_rule.contradiction():
                raise ValueError(f"the rule '{name}' cannot work on {kind}: {fault}.")
        parts[part] = rule = Rule(rule.weekday, weekend)
        if (
            weekend.method not in ("none", "control_group")
            if rule.has_control_group
            else weekend.method == "control_group"
        ):
            raise ValueError(f"the rule '{name}' must use a control group on all days or on none.")
        if rule.has_control_group and part != WHOLE:
            raise ValueError(
                f"the rule '{name}' cannot split a control group by sector. Use settlement.control.within."
            )
    return parts
