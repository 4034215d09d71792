"""The parameters of a baseline rule, and how a definition builds on another."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from math import inf
from typing import Annotated, Any, Literal

from pydantic import Field

from drspark.errors import suggestion
from drspark.settings.calendar import Holidays
from drspark.settings.markets.candidates import CANDIDATES
from drspark.settings.markets.presets import LONGEST_LOOKBACK, PUBLISHED, SECTORS
from drspark.settings.section import Count, Positive, Section, Share

# They say which load a rule reads, so they cannot differ between weekdays and weekends.
_OF_EVERY_DAY = ("interval_minutes", "allow_coarser", "holidays", "floor_exports", "loss_factor", "add_back")


class DayRule(Section):
    """A rule as it stands on one kind of day: weekdays, or weekends and holidays."""

    method: Literal["days", "meter_before", "meter_before_after", "control_group", "firm_level", "none"] = "days"
    """Where the baseline comes from: earlier `"days"`, the hour before the event held level (`"meter_before"`), a line
    from that hour to the hour after the event (`"meter_before_after"`), a `"control_group"`, or each meter's
    contracted kW (`"firm_level"`). `"none"` gives no baseline.
    """
    control_window: Literal["bawg", "most_recent"] | None = None
    """The days that its control group is validated on, in place of `settlement.control.window`."""
    # Which load it reads.
    interval_minutes: Literal[5, 15, 30, 60] = 60
    """The length of the intervals that each get a baseline of their own."""
    allow_coarser: bool = True
    """Whether a resource whose readings are longer than that is settled on the finest intervals that they make up.
    Otherwise it stops the run. It is false in a rule of yours that sets `interval_minutes`.
    """
    holidays: Holidays = None
    """The rule's own holidays. A market's preset brings its calendar, unless the study names `holidays`."""
    floor_exports: bool = False
    """Count an interval in which the resource as a whole exports as 0 kWh."""
    loss_factor: Annotated[float, Field(gt=0, lt=inf)] = 1
    """What to multiply the metered load by, for losses on the way to it."""
    add_back: bool = False
    """Keep earlier event days as eligible, with the savings that this rule settled on them added back to their load."""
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
    lookback_like_days: Positive | None = None
    """Search only this many days of the event day's type, such as 30 weekdays, within `lookback_days`."""
    skip_days: Count = 0
    """How many calendar days just before the event day to pass over. With 1, the day before is never used."""
    skip_day_before_events: bool = False
    """Pass over the calendar day before this event, and the day before each of the resource's earlier events."""
    skip_clock_changes: bool = False
    """Pass over the days on which the clocks change."""
    day_types: Literal[1, 2, 3, 5] = 2
    """1 takes all days as alike, and applies the weekday rule on all. 2 tells weekdays from weekends. 3 tells apart
    weekdays, Saturdays and Sundays, and 5 also Monday, Tuesday to Thursday, and Friday. A holiday counts as a Sunday.
    """
    skip_holidays: bool = False
    """Never use a holiday as a baseline day. Otherwise it is eligible as a weekend day."""
    low_usage_share: Share = 0
    """A day gives way to an earlier one if its load in the event's hours is under this share of the mean over the most
    recent `days` eligible days. 0 turns this off.
    """
    low_usage_of: Literal["mean", "peak"] = "mean"
    """With `"peak"`, that share is of the highest load in the event's hours on any day of the look-back."""
    min_mean_temp_f: float = -inf
    """A day whose mean temperature is under this, in °F, is not eligible."""
    top_up_with_event_days: bool = False
    """If too few days are eligible, make up the number with the earlier event days that had the highest load in the
    event's hours.
    """
    top_up_to: Positive | None = None
    """Top up in that way, but only to this number of days."""
    when_too_few: Literal["no_result", "metered"] = "no_result"
    """With too few days there is no baseline, or it is the `"metered"` load, so that nothing is saved."""
    # Which of them are chosen.
    rank_by: Literal["event_hours", "day", "interval"] = "event_hours"
    """What makes a day high or low: its load in the event's hours, or over the whole `"day"`. With `"interval"`, each
    interval keeps and drops days by its own load.
    """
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
    minutes_before: Annotated[list[Annotated[int, Field(ge=0, le=1380)]], Field(min_length=2, max_length=2)] | None = (
        None
    )
    """In place of `hours_before`, where the intervals are short enough: `[25, 10]` is from 25 to 10 minutes before the
    event.
    """
    adjust_from: Literal["this_event", "first_event"] = "this_event"
    """With `"first_event"`, the hours before are counted from the resource's first event of the day."""
    adjust_across_midnight: bool = False
    """Whether adjustment hours on the day before or after count, against that day's own baseline."""
    adjust_despite_gaps: bool = True
    """Whether to adjust on the remaining hours if some lack a reading or a baseline. Otherwise there is no adjustment.
    """
    limits: Annotated[list[float], Field(min_length=2, max_length=2)] = [-inf, inf]
    """The least and the greatest ratio, such as `[0.8, 1.2]`. For the other adjustments, those limits would allow a
    change of a fifth of the baseline's size either way.
    """
    floor_kwh: Annotated[float, Field(lt=inf)] = -inf
    """The least adjusted baseline, in kWh an hour. It applies to each interval."""

    @property
    def needed_days(self) -> int:
        if self.min_days:
            return self.min_days
        return self.days if self.days != "all" else self.keep or (3 if self.combine == "regression" else 1)

    @property
    def uses_temperature(self) -> bool:
        """Whether it needs temperatures to rank days, combine them or adjust."""
        return self.select != "highest" or self.combine == "regression" or self.adjustment == "weather"

    def contradiction(self) -> str | None:
        most = self.lookback_days if self.days == "all" else self.days
        kept = self.keep or (None if self.days == "all" else most - self.drop_high - self.drop_low)
        weighted, (opens, closes) = bool(self.weights or self.smoothing), self.minutes_before or (60, 0)
        is_plain = self.select == "highest" and self.combine != "regression" and not weighted
        faults = {
            "it keeps and drops more days than it has": (self.keep or 1) + self.drop_high + self.drop_low > most,
            "it needs more days than it may look at": self.needed_days > min(most, self.lookback_days),
            "select = 'nearest' needs keep": self.select == "nearest" and not self.keep,
            "it needs one weight for each day that it keeps": bool(self.weights) and len(self.weights) != kept,
            "it has both weights and smoothing": bool(self.weights and self.smoothing),
            "only a mean can be weighted": weighted and self.combine != "mean",
            "its limits must lie on either side of 1, as in [0.8, 1.2]": not self.limits[0] <= 1 <= self.limits[1],
            "a weather adjustment needs method = 'days'": self.adjustment == "weather" and self.method != "days",
            "top_up_to is more than its days": (self.top_up_to or 0) > most,
            "lookback_like_days is more than lookback_days": (self.lookback_like_days or 0) > self.lookback_days,
            "rank_by = 'interval' rules out weights, weather matching and regression": (
                self.rank_by == "interval" and not is_plain
            ),
            "minutes_before should be an earlier and then a later multiple of interval_minutes, as in [30, 15]": (
                opens <= closes or bool(opens % self.interval_minutes or closes % self.interval_minutes)
            ),
            "add_back keeps event days, so there are none to top up with": (
                self.add_back and bool(self.top_up_to or self.top_up_with_event_days)
            ),
            "a control group is settled by the hour, on its load as metered": self.method == "control_group"
            and (self.interval_minutes < 60 or self.floor_exports or self.loss_factor != 1 or self.add_back),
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
    except `based_on`, `weekend` and the four that follow here.
    """
    residential: str | None = None
    """The rule for a resource's residential meters, if sectors are settled apart and added up. It needs
    `non_residential`, and rules out `based_on`.
    """
    non_residential: str | None = None
    """The rule for the resource's other meters. It needs `residential`."""
    named_in: str | None = None
    """The column of `meters` that names each meter's own rule, if customers choose theirs. The meters that share a rule
    are settled apart from the others and added up. It needs `options`, and rules out `based_on`.
    """
    options: list[str] = []
    """The rules that this column may name. A meter with a blank gets the first."""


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

    @property
    def has_firm_level(self) -> bool:
        return "firm_level" in (self.weekday.method, self.weekend.method)

    def changed(self, **changes: Any) -> "Rule":
        return Rule(self.weekday.model_copy(update=changes), self.weekend.model_copy(update=changes))


# A rule for the whole resource, under the key "all"; or one for each sector; or one for each option, as "rule=NAME".
Parts = dict[str, Rule]
WHOLE, _OPTION = "all", "rule="

PRESETS = {name: Definition(**preset.keys) for name, preset in PUBLISHED.items()}


def options_of(parts: Parts) -> dict[str, Rule]:
    """Give the rules that meters choose among, by name. There are none if the rule is not of that kind."""
    return {part.removeprefix(_OPTION): rule for part, rule in parts.items() if part.startswith(_OPTION)}


def named_options(name: str, parts: Parts) -> dict[str, Rule]:
    """Give a rule's options, each under a name of the form "RULE: OPTION"."""
    return {f"{name}: {option}": rule for option, rule in options_of(parts).items()}


def part_for(parts: Parts, kind: str) -> str:
    """Find the part of a rule that settles a meter. Its `kind` is its sector, with any option after a slash."""
    sector, _, option = kind.partition("/")
    for part in (WHOLE, sector, _OPTION + option):
        if part in parts:
            return part
    return next(iter(parts))


def parts_of(
    name: str, defined: Mapping[str, Definition], overruled: Collection[str] = (), _through: tuple[str, ...] = ()
) -> Parts:
    """`overruled` are the presets' keys that the study decides. Raises ValueError for a rule that cannot work."""
    if name in _through:
        raise ValueError(f"the rule '{name}' is defined by itself.")
    definition, through = _definition(name, defined), (*_through, name)
    base = _base(name, definition, lambda other: parts_of(other, defined, overruled, through))
    keys = definition.model_dump(include=set(DayRule.model_fields), exclude_unset=True, warnings=False)
    if name not in defined:
        keys = {key: value for key, value in keys.items() if key not in overruled}
    elif "interval_minutes" in keys:
        keys = {"allow_coarser": False} | keys
    of_weekends = definition.weekend.model_dump(exclude_unset=True, warnings=False)
    if shared := [key for key in of_weekends if key in _OF_EVERY_DAY]:
        raise ValueError(f"the rule '{name}' cannot have its own {shared[0]} on weekends. Give it outside of weekend.")
    parts = {}
    for part, rule in base.items():
        rule = rule.changed(**keys)
        weekend = (rule.weekday if keys.get("day_types") == 1 else rule.weekend).model_copy(update=of_weekends)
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
                f"the rule '{name}' cannot have a control group for only some meters. Use settlement.control.within."
            )
    return parts


def _definition(name: str, defined: Mapping[str, Definition]) -> Definition:
    known = {**PRESETS, **defined}
    if name in known:
        return known[name]
    if name in CANDIDATES:
        return Definition(**CANDIDATES[name].keys)
    hint = suggestion(name, [*known, *CANDIDATES]) or f" Known: {', '.join(known)}."
    raise ValueError(f"there is no rule '{name}'.{hint}")


def _base(name: str, definition: Definition, parts_named: Callable[[str], Parts]) -> Parts:
    """Find the parts that a definition's own keys then change."""
    by_sector = {sector: getattr(definition, sector) for sector in SECTORS if getattr(definition, sector)}
    if definition.named_in or definition.options:
        if not (definition.named_in and definition.options) or definition.based_on or by_sector:
            raise ValueError(f"the rule '{name}' must have both named_in and options, and no based_on or sectors.")
        options = {option: parts_named(option) for option in definition.options}
        if split := [option for option, parts in options.items() if WHOLE not in parts]:
            raise ValueError(f"the rule '{name}' cannot have the option '{split[0]}', which differs between meters.")
        return {_OPTION + option: parts[WHOLE] for option, parts in options.items()}
    if by_sector:
        if len(by_sector) < len(SECTORS) or definition.based_on:
            raise ValueError(
                f"the rule '{name}' must name a rule for each of {' and '.join(SECTORS)}, and no based_on."
            )
        named = {sector: parts_named(other) for sector, other in by_sector.items()}
        if any(map(options_of, named.values())):
            raise ValueError(f"the rule '{name}' cannot give a sector a rule with options.")
        return {sector: parts[part_for(parts, sector)] for sector, parts in named.items()}
    if definition.based_on:
        return parts_named(definition.based_on)
    return {WHOLE: Rule(DayRule(), DayRule())}
