"""[settlement]"""

from math import inf, isfinite
from typing import Annotated, Literal

from pydantic import Field, PrivateAttr, model_validator

from drspark.settings.calendar import Day
from drspark.settings.markets.capacity import Capacity
from drspark.settings.markets.presets import PUBLISHED, REVIEWED
from drspark.settings.rules import PRESETS, WHOLE, Definition, Parts, Rule, named_options, options_of, parts_of
from drspark.settings.section import Positive, Section, Share

EACH_METER = "meter_id"
Amount = Annotated[float, Field(ge=0)]


class Control(Section):
    """The control group of a rule with `method = "control_group"`. Before it is settled on, drspark validates the group
    by comparing its mean load with the participants', from noon to 9 pm on days without an event.
    """

    source: Literal["auto", "matched", "random", "list"] = "auto"
    """Who is in the group: the `control_group` input (`"list"`), FLEXmeter's comparison group (`"matched"`), or
    participants withheld at `"random"`. `"auto"` is the list if there is one, and otherwise the matched group, which
    stays the same for a whole month.
    """
    share: Annotated[float, Field(gt=0, lt=1)] = 0.1
    """With `source = "random"`, the share of participants to withhold. `seed` decides who they are, and every rule then
    leaves them out.
    """
    within: list[str] = []
    """Columns of `meters` whose values each get a control group of their own."""
    sub_lap: str | None = None
    """The column of `meters` that holds the sub-LAP, each of which is validated separately. By default it is `sub_lap`
    or `sublap`, if there is one.
    """
    window: Literal["bawg", "most_recent"] = "bawg"
    """The days to validate on. `"bawg"` is days 75 to 31 before the validation, going back as far as 180 to reach
    `min_days`; `"most_recent"` is the latest `min_days` usable days of the last 75. If you give it, it overrules a
    preset's own.
    """
    days: Literal["auto", "weekdays", "all"] = "auto"
    """Whether to validate on weekdays alone or on all days. `"auto"` is all days if any event falls on a weekend or
    holiday.
    """
    validated_on: list[Day] = []
    """The dates of validation, of which each event uses the latest on or before its day. By default the group is
    validated on each event's day.
    """
    min_days: Positive = 20
    """The fewest days that a validation needs."""
    min_meters: Positive = 150
    """The fewest meters that a control group needs."""
    max_bias: Share = 0.05
    """How far from 1 the slope of the participants' mean load on the control group's may be. 0.05 allows 0.95 to
    1.05.
    """
    max_error: Share = 0.1
    """The error at 90% confidence, 1.645 × CVRMSE, must be under this share of the participants' mean load."""
    min_overlap: Share = 0.9
    """The share of each group's meters that must have readings in the event, and have had some by the first day of the
    validation.
    """


class Payments(Section):
    """What each hour's saving earns, if the study has a `bids` input. `terms` picks a set of values for the other keys,
    and any that you give overrides its value. docs/settlement.md lists the sets.
    """

    terms: Literal["plain", "pge_dbp", "sce_dbp"] = "plain"
    """`"plain"` pays for every kWh saved in an hour with a bid. The others are the terms of PG&E's and SCE's Demand
    Bidding Program.
    """
    price_per_kwh: Amount | None = None
    """The payment for each kWh, where the bid has no price of its own."""
    min_paid_share: Amount | None = None
    """An hour earns nothing if its saving is under this share of the bid."""
    max_paid_share: Amount | None = None
    """The most that is paid for in an hour, as a multiple of the bid. With 1.5, savings beyond 150% of the bid earn
    nothing more.
    """
    min_bid_kw: Amount | None = None
    """An hour earns nothing if its bid is under this many kW."""
    min_bid_hours: Positive | None = None
    """A bid earns nothing unless it covers at least this many hours of the event in a row."""

    def term(self, name: str) -> float:
        given = getattr(self, name)
        return _TERMS[self.terms][name] if given is None else given


_DBP = {"price_per_kwh": 0.5, "min_paid_share": 0.5, "min_bid_hours": 2}
_TERMS: dict[str, dict[str, float]] = {
    "plain": {
        "price_per_kwh": float("nan"),
        "min_paid_share": 0,
        "max_paid_share": inf,
        "min_bid_kw": 0,
        "min_bid_hours": 0,
    },
    "pge_dbp": _DBP | {"max_paid_share": 1.5, "min_bid_kw": 10},
    "sce_dbp": _DBP | {"max_paid_share": 2.0, "min_bid_kw": 1},
}


class Settlement(Section):
    """How `drspark settle` works out tariff baselines and payments. It settles each resource, a group of an event's
    participants whose loads are added up. See docs/settlement.md.
    """

    rules: Annotated[list[str], Field(min_length=1)] = ["caiso_10_in_10"]
    """The baseline rules to settle by. Each is a preset, or a name under `define`."""
    define: dict[str, Definition] = {}
    """Baseline rules of your own, by name."""
    resource_by: str | None = None
    """The column of `meters` whose values are the resources, or `"meter_id"` to settle each meter alone. By default an
    event's participants are one resource, named `all`.
    """
    per_meter: bool = False
    """Apply the rule to each meter and add up the baselines. Otherwise it applies to the resource's summed load."""
    floor_exports: bool = False
    """Count an hour in which a meter exports more than it uses as 0 kWh."""
    max_missing_share: Annotated[float, Field(ge=0, lt=1)] = 0.2
    """A resource's load is scaled up for meters without a reading, each weighted by its recent mean use. If more than
    this share is missing, the hour counts as missing.
    """
    five_minute: bool | None = None
    """Whether to write the table `five_minute_settlements`. By default it is written, unless each meter is settled
    alone and none is real-time.
    """
    real_time: bool | list[str] = False
    """The resources that are in the real-time market: `true` for all, or a list of their names. They get the flag
    `coarse_data` if a meter is read less often than every 15 minutes.
    """
    firm_level_by: str = "firm_kw"
    """The column of `meters` that holds each meter's contracted kW, for a rule with `method = "firm_level"`."""
    control: Control = Control()
    payments: Payments = Payments()
    capacity: Capacity | None = None
    """The terms of monthly statements. Without them there are none."""
    _study_names_holidays: bool = PrivateAttr(False)

    @model_validator(mode="after")
    def _rules_can_work(self) -> "Settlement":
        for name in self.define:
            # Studies had rules with the names of REVIEWED before those were presets.
            if name in PRESETS and name not in REVIEWED:
                raise ValueError(f"'{name}' is a preset. Give your rule another name, with based_on = \"{name}\".")
            parts_of(name, self.define)
        if len(columns := {each.named_in for each in self.define.values() if each.named_in}) > 1:
            raise ValueError(f"all rules with options need the same named_in, not {' and '.join(sorted(columns))}.")
        if self.has_control_group and self.each_meter_alone:
            raise ValueError("a control group cannot settle each meter alone. Change resource_by or the rules.")
        if self.capacity and self.capacity.method == "firm_level" and not self.has_firm_level:
            raise ValueError('capacity terms with a firm service level need rules = ["firm_service_level"].')
        return self

    @property
    def each_meter_alone(self) -> bool:
        return self.resource_by == EACH_METER

    @property
    def sums_meters_baselines(self) -> bool:
        return self.per_meter and not self.each_meter_alone

    @property
    def is_by_meter(self) -> bool:
        """Whether the rules are applied to single meters."""
        return self.per_meter or self.each_meter_alone

    def parts(self) -> dict[str, Parts]:
        return {name: self.parts_of(name) for name in self.rules}

    def parts_of(self, name: str) -> Parts:
        return parts_of(name, self.define, self.overruled_keys)

    def rules_to_choose_from(self) -> dict[str, Parts]:
        """Give the same as `parts`, but with each rule that has options replaced by them."""
        found: dict[str, Parts] = {}
        for name, parts in self.parts().items():
            options = {option: {WHOLE: rule} for option, rule in named_options(name, parts).items()}
            found |= options or {name: parts}
        return found

    @property
    def option_column(self) -> str | None:
        """The column of the meters that names their own rules, if one of `rules` needs it."""
        if not any(map(options_of, self.parts().values())):
            return None
        return next(each.named_in for each in self.define.values() if each.named_in)

    @property
    def overruled_keys(self) -> list[str]:
        """The keys of the presets for which the study's own settings count instead."""
        is_given = {"holidays": self._study_names_holidays, "control_window": "window" in self.control.model_fields_set}
        return [key for key in is_given if is_given[key]]

    def market_of(self, name: str) -> str | None:
        """That of the preset which the rule is, or is based on."""
        if name not in self.define:
            name = name.rpartition(": ")[2]  # an option, as `named_options` names it
        while name in self.define:
            name = self.define[name].based_on or ""
        return PUBLISHED[name].market if name in PUBLISHED else None

    @property
    def every_rule(self) -> list[Rule]:
        return [rule for parts in self.parts().values() for rule in parts.values()]

    @property
    def intervals_an_hour(self) -> int:
        """The most that any rule has. Those of the others are made up of them."""
        return max(60 // rule.weekday.interval_minutes for rule in self.every_rule)

    @property
    def adds_back(self) -> bool:
        return any(rule.weekday.add_back for rule in self.every_rule)

    @property
    def has_firm_level(self) -> bool:
        return any(rule.has_firm_level for rule in self.every_rule)

    @property
    def keeps_five_minutes(self) -> bool:
        return (not self.each_meter_alone or bool(self.real_time)) if self.five_minute is None else self.five_minute

    @property
    def lookback_days(self) -> int:
        return max(rule.lookback_days + rule.weekday.adjust_across_midnight for rule in self.every_rule)

    @property
    def needs_weather(self) -> bool:
        day_rules = (each for rule in self.every_rule for each in (rule.weekday, rule.weekend))
        return any(each.uses_temperature or isfinite(each.min_mean_temp_f) for each in day_rules)

    @property
    def has_control_group(self) -> bool:
        return any(map(parts_have_control, self.parts().values()))


def parts_have_control(parts: Parts) -> bool:
    return any(rule.has_control_group for rule in parts.values())
