"""The report's first answers: how much was saved, how surely, in which events, and what that was worth."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.calendar.events import DOWN
from drspark.reports.charts import power_unit
from drspark.reports.event_totals import DELIVERY, METHODS
from drspark.reports.headline import Headline, SeasonTotal, in_squares, season_totals
from drspark.reports.text import counted, decimals_for, figure, span

MOST_KINDS = 3
_ABOUT_METHODS = {
    "flexmeter": "FLEXmeter, which compares participants with similar customers",
    "calibrated": "the calibrated method, which forecasts load from other days and the weather",
    "experiment": "comparison with customers who were held out at random",
    "before_after": "comparison with the time before each customer enrolled",
}


@dataclass(frozen=True)
class Answer:
    question: str
    figure: str
    detail: str


@dataclass(frozen=True)
class Units:
    """kW and kWh, or MW and MWh, with as many decimals as the events' savings call for."""

    power: str
    size: int
    decimals: int

    @classmethod
    def of(cls, found: Headline) -> "Units":
        power, size = power_unit(found.events.kw)
        return cls(power, size, max(1, decimals_for(found.events.kw / size)))

    def number(self, value: float) -> str:
        return figure(value / self.size, self.decimals)

    def interval(self, value: float, half: float) -> str:
        return span((value - half) / self.size, (value + half) / self.size, self.decimals)

    def energy(self, kwh: float, half_kwh: float = np.nan) -> str:
        """Give it for a sentence, where a fraction of a large figure would only distract."""
        decimals = 0 if abs(kwh) >= 100 * self.size else self.decimals
        half = f" ± {figure(half_kwh / self.size, decimals)}" if half_kwh >= 0 else ""
        return f"{figure(kwh / self.size, decimals)}{half} {self.power}h"


def method_in_words(found: Headline) -> str:
    first = _ABOUT_METHODS.get(found.methods[0], METHODS[found.methods[0]])
    return f"Measured by {first}{', and in part by the calibrated method' if len(found.methods) > 1 else ''}."


def answers(lake: Lake, found: Headline, stale: Collection[str]) -> list[Answer]:
    if not found.totals:
        return [Answer("How much did we save?", "Not known", "No event could be measured.")]
    units, total = Units.of(found), found.totals[found.direction]
    return [_how_much(found, total, units), _how_sure(found, total, units), _best(found, units), _worth(lake, stale)]


def _share(total: SeasonTotal, sign: int) -> str:
    return f"{figure(100 * sign * total.kwh / total.load_kwh)}% of the expected load" if total.load_kwh else ""


def _mean_kw(total: SeasonTotal, hours: float) -> float:
    return total.mean_kw if np.isfinite(total.mean_kw) else total.kwh / hours


def _how_much(found: Headline, total: SeasonTotal, units: Units) -> Answer:
    sign, events = DELIVERY[found.direction][0], found.main_events
    mean = f"{units.number(sign * _mean_kw(total, events.hours.sum()))} {units.power} on average"
    detail = (
        f"in the hours of {counted(len(events), 'event')}: {', or '.join(filter(None, [mean, _share(total, sign)]))}."
    )
    question = "How much did we save?" if found.direction == DOWN else "How much load did we add?"
    return Answer(question, units.energy(sign * total.kwh), detail)


def _how_sure(found: Headline, total: SeasonTotal, units: Units) -> Answer:
    question, sign, events = "How sure is that?", DELIVERY[found.direction][0], found.main_events
    if not total.half_kwh >= 0:
        return Answer(question, "Not known", "There is too little data for an interval.")
    low, high = (units.energy(sign * total.kwh + side * total.half_kwh) for side in (-1, 1))
    detail = f"The 90% interval is {low} to {high}."
    if abs(total.kwh) <= total.half_kwh:
        detail += " So the total cannot be told from zero."
    elif len(events) > 1:
        clear = (sign * events.savings_kwh > events.half_width_kwh).sum()
        detail += f" {clear:,} of the {len(events):,} events are clearly above zero."
    return Answer(question, f"± {units.energy(total.half_kwh)}", detail)


def _best(found: Headline, units: Units) -> Answer:
    sign, events = DELIVERY[found.direction][0], found.main_events
    best, *others = events.sort_values("kw", ascending=sign < 0, kind="stable")[:3].itertuples()
    detail = f"{units.number(sign * best.kw)} {units.power}"
    detail += "." if best.event_id == best.when else f", on {best.when[:10]}."
    if others:
        detail += f" Next: {' and '.join(each.event_id for each in others)}."
        error_kw = np.hypot(*(each.half_width_kwh / each.hours for each in (best, others[0])))
        detail += " The lead may be chance." if abs(best.kw - others[0].kw) < error_kw else ""
    return Answer("Which event was best?", best.event_id, detail)


def _worth(lake: Lake, stale: Collection[str]) -> Answer:
    question = "What was it worth?"
    if not lake.has(tables.SEASON_VALUES):
        return Answer(question, "Not valued", "That takes prices, and the command drspark value.")
    if "value" in stale:
        return Answer(question, "Out of date", "The savings have not been valued since they changed.")
    season = lake.collect(tables.SEASON_VALUES).to_pandas().iloc[0]
    parts = {"energy": season.value, "capacity": season.capacity_value}
    parts = {name: value for name, value in parts.items() if np.isfinite(value)}
    carbon = f"{figure(season.co2_kg, 0)} kg of CO2" if np.isfinite(season.co2_kg) else None
    if not parts:
        lack = "No event has prices for all its hours."
        return Answer(question, carbon, f"avoided. {lack}") if carbon else Answer(question, "Not known", lack)
    decimals = 0 if abs(sum(parts.values())) >= 100 else 2
    details = [f"in {' and '.join(parts)}, in the prices' currency."]
    if season.events_left_out:
        details.append(f"That lacks {counted(int(season.events_left_out), 'event')}.")
    if np.isfinite(season.benefit_cost_ratio):
        details.append(f"Benefits were {figure(season.benefit_cost_ratio, 2)} times the costs.")
    if carbon:
        details.append(f"It avoided {carbon}.")
    return Answer(question, figure(sum(parts.values()), decimals), " ".join(details))


def other_totals(lake: Lake, found: Headline) -> list[str]:
    """Give each other total that a reader may meet, and say how it differs from the first."""
    if not found.totals:
        return []
    units, total, events = Units.of(found), found.totals[found.direction], found.main_events
    (sign, verb), sentences = DELIVERY[found.direction], []
    has_every_event = found.strata.event_id.isin(found.events.event_id).all()  # or the results are stale
    if has_every_event and units.number(events.savings_kwh.sum()) != units.number(total.kwh):
        sentences.append(
            f"The events add up to {units.energy(sign * events.savings_kwh.sum())}. The total differs, since an "
            "hour that events share counts once, and the measured hours of an event without a figure count too."
        )
    if found.direction in found.nets:
        kwh, half_kwh = found.nets[found.direction]
        sentences.append(
            f"With the hours before and after the events, the net {verb} is {units.energy(sign * kwh, half_kwh)}."
        )
    else:
        whole_days = units.energy(sign * total.whole_days_kwh, total.whole_days_half_kwh)
        sentences.append(f"Over whole event days, with any load that moved to other hours, {whole_days} were {verb}.")
    for direction, other in list(found.totals.items())[1:]:
        asked = found.events[(found.events.direction == direction) & found.events.savings_kwh.notna()]
        sentences.append(
            f"Apart from those, {counted(len(asked), 'event')} asked for more load, and added "
            f"{units.energy(-other.kwh, other.half_kwh)}, or {_share(other, -1)}."
        )
    for method in (name for name in found.of_methods.method.unique() if name not in found.methods):
        if by_it := season_totals(lake, [method]).get(found.direction):
            meters = found.of_methods.meters[found.of_methods.method == method].max()
            sentences.append(
                f"The method “{METHODS[method]}” finds {units.energy(sign * by_it.kwh, by_it.half_kwh)} in event "
                f"hours, for up to {counted(meters, 'participant')}."
            )
    return [*sentences, *_by_kind(lake, found, units)]


def _by_kind(lake: Lake, found: Headline, units: Units) -> list[str]:
    """Events of different kinds, such as high and low prices, may cancel out."""
    rows = lake.collect(tables.PROGRAM_SUMMARIES).to_pandas().fillna({"direction": DOWN})
    rows = rows[rows.method.isin(found.methods) & (rows.group_by == "event_name") & (rows.direction == found.direction)]
    kinds, (sign, verb) = rows.dropna(subset="event_savings_kwh").groupby("group"), DELIVERY[found.direction]
    if not 1 < kinds.ngroups <= MOST_KINDS:
        return []
    figures = []
    for name, part in kinds:
        half_kwh = in_squares(part.event_savings_high_kwh - part.event_savings_kwh)
        figures.append(f"“{name}” {units.energy(sign * part.event_savings_kwh.sum(), half_kwh)}")
    return [f"By kind of event, the energy {verb} is: {'; '.join(figures)}."]
