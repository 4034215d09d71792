"""[settlement]"""

from math import inf
from typing import Annotated, Literal

from pydantic import Field, model_validator

from drspark.settings.calendar import Day
from drspark.settings.rules import PRESETS, Definition, Parts, parts_of
from drspark.settings.section import Positive, Section, Share

EACH_METER = "meter_id"
Amount = Annotated[float, Field(ge=0)]


class Control(Section):
    source: Literal["auto", "matched", "random", "list"] = "auto"
    share: Annotated[float, Field(gt=0, lt=1)] = 0.1
    within: list[str] = []
    sub_lap: str | None = None
    window: Literal["bawg", "most_recent"] = "bawg"
    days: Literal["auto", "weekdays", "all"] = "auto"
    validated_on: list[Day] = []
    min_days: Positive = 20
    min_meters: Positive = 150
    max_bias: Share = 0.05
    max_error: Share = 0.1
    min_overlap: Share = 0.9


class Payments(Section):
    terms: Literal["plain", "pge_dbp", "sce_dbp"] = "plain"
    price_per_kwh: Amount | None = None
    min_paid_share: Amount | None = None
    max_paid_share: Amount | None = None
    min_bid_kw: Amount | None = None
    min_bid_hours: Positive | None = None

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
    rules: Annotated[list[str], Field(min_length=1)] = ["caiso_10_in_10"]
    define: dict[str, Definition] = {}
    resource_by: str | None = None
    per_meter: bool = False
    floor_exports: bool = False
    max_missing_share: Annotated[float, Field(ge=0, lt=1)] = 0.2
    five_minute: bool | None = None
    real_time: bool | list[str] = False
    control: Control = Control()
    payments: Payments = Payments()

    @model_validator(mode="after")
    def _rules_can_work(self) -> "Settlement":
        for name in self.define:
            if name in PRESETS:
                raise ValueError(f"'{name}' is a preset. Give your rule another name, with based_on = \"{name}\".")
            parts_of(name, self.define)
        if self.has_control_group and self.each_meter_alone:
            raise ValueError("a control group cannot settle each meter alone. Change resource_by or the rules.")
        return self

    @property
    def each_meter_alone(self) -> bool:
        return self.resource_by == EACH_METER

    def parts(self) -> dict[str, Parts]:
        return {name: parts_of(name, self.define) for name in self.rules}

    @property
    def keeps_five_minutes(self) -> bool:
        return (not self.each_meter_alone or bool(self.real_time)) if self.five_minute is None else self.five_minute

    @property
    def lookback_days(self) -> int:
        return max(rule.lookback_days for parts in self.parts().values() for rule in parts.values())

    @property
    def has_control_group(self) -> bool:
        return any(map(parts_have_control, self.parts().values()))


def parts_have_control(parts: Parts) -> bool:
    return any(rule.has_control_group for rule in parts.values())
