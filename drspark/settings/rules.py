"""The parameters of a baseline rule, and the published rules."""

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
    """A rule as it stands on one kind of day: weekdays, or weekends and holidays."""

    method: Literal["days", "meter_before", "meter_before_after", "control_group", "none"] = "days"
    """Where the baseline comes from: earlier `"days"`, the hour before the event held level (`"meter_before"`), a line
    from that hour to the hour after the event (`"meter_before_after"`), or a `"control_group"`. `"none"` gives no
    baseline.
    """
    # Which days are eligible.
    days: Positive | Literal["all"] = 10
    """How many of the most recent eligible days to choose among, which is the 10 of "highest 5 of 10". An eligible day
    is of the event day's type, and has no event, outage or missing hour.
    """
    min_days: Positive | None = None
    """With fewer eligible days than this, there is no baseline. By default all of `days` are needed; with
    `days = "all"`, `keep` are, or else one (three for a regression).
    """
    lookback_days: Annotated[int, Field(ge=1, le=LONGEST_LOOKBACK)] = 90
    """How many calendar days before the event day to search for eligible days."""
    skip_days: Count = 0
    """How many calendar days just before the event day to pass over. With 1, the day before is never used."""
    day_types: Literal[2, 5] = 2
    """2 tells weekdays from weekends. 5 tells apart Monday, Tuesday to Thursday, Friday, Saturday and Sunday, and
    counts a holiday as a Sunday.
    """
    skip_holidays: bool = False
    """Never use a holiday as a baseline day. Otherwise it is eligible as a weekend day."""
    low_usage_share: Share = 0
    """A day gives way to an earlier one if its load in the event's hours is under this share of the mean over the most
    recent `days` eligible days. 0 turns this off.
    """
    min_mean_temp_f: float = -inf
    """A day whose mean temperature is under this, in °F, is not eligible."""
    top_up_with_event_days: bool = False
    """If too few days are eligible, make up the number with the earlier event days that had the highest load in the
    event's hours.
    """
    # Which of them are chosen.
    select: Literal["highest", "nearest", "same_bin"] = "highest"
    """Which eligible days to choose: those with the `"highest"` load in the event's hours, those `"nearest"` to the
    event day in weather, or those in the `"same_bin"` of weather as it.
    """
    keep: Positive | None = None
    """How many days to choose, which is the 5 of "highest 5 of 10". By default all that are not dropped are kept, but
    `select = "nearest"` needs a number.
    """
    drop_high: Count = 0
    """How many of the days with the highest load in the event's hours to drop, before `keep` applies.
    `select = "nearest"` ignores it.
    """
    drop_low: Count = 0
    """How many of the days with the lowest load in the event's hours to drop. `select = "nearest"` ignores it."""
    match_on: Literal["max_temp", "mean_temp", "cdd", "cdh"] = "max_temp"
    """The measure of a day's weather for `"nearest"` and `"same_bin"`: its maximum or mean temperature, its cooling
    degree days (`"cdd"`), or its cooling degree hours (`"cdh"`).
    """
    degree_base_f: float = 65
    """The temperature in °F above which cooling degrees count."""
    bins: Positive = 3
    """For `"same_bin"`, the number of bins that the hot days share equally, in order of `match_on`. All other days form
    one more bin.
    """
    bin_above_f: float = 80
    """For `"same_bin"`, a day is hot if its maximum temperature is above this, in °F."""
    # How they are combined.
    combine: Literal["mean", "median", "regression"] = "mean"
    """How the chosen days become one value for each hour: their mean, their median, or a regression of their load on
    temperature, read at the event day's temperature.
    """
    weights: list[Annotated[float, Field(gt=0, lt=inf)]] = []
    """A weight for each chosen day in a mean, such as `[0.5, 0.3, 0.2]`, scaled to add up to 1. By default the days
    count equally.
    """
    weight_by: Literal["load", "recency"] = "load"
    """Which day gets the first of `weights`: the one with the highest `"load"` in the event's hours, or by `"recency"`
    the latest.
    """
    smoothing: Annotated[float, Field(ge=0, lt=1)] = 0
    """In place of `weights`, take a running average from the oldest chosen day to the newest, in which each new day has
    this weight. 0 turns this off.
    """
    uplift: Annotated[float, Field(gt=-1, lt=inf)] = 0
    """A share to add to the baseline before it is adjusted. 0.05 raises it by 5%."""
    # How the result is adjusted.
    adjustment: Literal["none", "ratio", "additive", "weather"] = "none"
    """How the baseline is fitted to the event day. `"ratio"` multiplies it by observed load over baseline in the
    adjustment hours, `"additive"` adds their mean difference, and `"weather"` adds the load expected from the day being
    warmer or cooler than the chosen ones.
    """
    hours_before: list[Annotated[int, Field(ge=1, le=23)]] = [4, 3, 2]
    """The adjustment hours before the event, each as how many hours before it they start. For an event at 16:00,
    `[4, 3, 2]` is 12:00 to 15:00.
    """
    hours_after: list[Annotated[int, Field(ge=0, le=23)]] = []
    """The adjustment hours after the event, each as how many hours after its end they start. For an event that ends at
    20:00, `[2, 3]` is 22:00 to midnight.
    """
    limits: Annotated[list[float], Field(min_length=2, max_length=2)] = [-inf, inf]
    """The least and the greatest ratio, such as `[0.8, 1.2]`. For the other adjustments, those limits would allow a
    change of a fifth of the baseline's size either way.
    """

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
    """A baseline rule of your own, under a name that `settlement.rules` can list. The name may not be a preset's.

    A rule finds the eligible days before an event, chooses among them, combines them and adjusts the result. It starts
    from the rule that it is based on, and only the keys that you give change that. The defaults are for a rule that is
    based on none, and make a plain 10-in-10 with no adjustment. docs/settlement.md has an example.
    """

    based_on: str | None = None
    """The preset, or other rule of yours, to start from."""
    weekend: DayRule = DayRule()
    """Keys that apply only to events on weekends and holidays, as in `{ days = 4 }`. It takes every key of a rule
    except `based_on`, `weekend`, `residential` and `non_residential`.
    """
    residential: str | None = None
    """The rule for a resource's residential meters, if sectors are settled apart and added up. It needs
    `non_residential`, and rules out `based_on`.
    """
    non_residential: str | None = None
    """The rule for the resource's other meters. It needs `residential`."""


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
