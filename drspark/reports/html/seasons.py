"""This season beside those of `forecast.past_lakes`, for the mean participant."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from drspark.errors import InputError, SetupError
from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.evaluation.groups import ALL
from drspark.methods.savings.seasons import WeatherEffect, weather_effect
from drspark.reports.charts import Chart, Series, numbers
from drspark.reports.event_totals import DELIVERY, METHODS, events_in_order
from drspark.reports.headline import Headline, leading_methods, season_totals, summary_rows
from drspark.reports.html.section import PageSection
from drspark.reports.text import Listing, decimals_for, figure, span
from drspark.settings.secrets import without_secrets
from drspark.settings.study import Study

_EVALUATION = "ex post evaluation"
_ABOUT = (
    "The weather's part is how much more a participant saves on harsher days, as the events within each season show, "
    "times the difference in temperature. The rest is everything else, such as who took part and how they responded."
)


@dataclass(frozen=True)
class _Season:
    method: str
    events: pd.DataFrame  # `when`, `meters`, `hours`, `temp_f` and the mean participant's `kw`
    kw: float
    half_kw: float

    @property
    def label(self) -> str:
        first, last = (f"{pd.Timestamp(when):%b %Y}" for when in (self.events.when.min(), self.events.when.max()))
        return first if first == last else f"{first} to {last}"

    @property
    def temp_f(self) -> float:
        return float(np.average(self.events.temp_f, weights=self.events.hours))


def _by_run(study: Study, lake: Lake, found: Headline) -> _Season | None:
    if not lake.has(tables.EVENT_SUMMARIES):
        return None
    methods, sign = leading_methods(lake, found.methods), DELIVERY[found.direction][0]
    if not (total := season_totals(lake, methods).get(found.direction)):
        return None
    rows = summary_rows(lake, tables.EVENT_SUMMARIES, methods)
    rows = rows[rows.is_event_hour & (rows.meter_hours > 0) & (rows.direction == found.direction)]
    rows = rows.assign(degree_hours=rows.mean_temp_f * rows.meter_hours)
    sums = rows.groupby("event_id")[["meters", "meter_hours", "savings_kwh", "degree_hours"]].sum(min_count=1)
    events = events_in_order(study, lake)[["event_id", "when"]].join(sums, "event_id", "inner")
    hours = events.meter_hours
    events = events.assign(hours=hours, temp_f=events.degree_hours / hours, kw=sign * events.savings_kwh / hours)
    return _Season(
        METHODS[methods[0]], events, sign * total.kwh / total.meter_hours, total.half_kwh / total.meter_hours
    )


def _by_evaluation(study: Study, lake: Lake, found: Headline | None) -> _Season | None:
    if not lake.has(tables.EX_POST_EVENTS):
        return None
    rows = lake.collect(tables.EX_POST_EVENTS).to_pandas().dropna(subset="savings_kwh")
    events = events_in_order(study, lake)[["event_id", "when", "direction"]].merge(
        rows[(rows.group == ALL) & rows.in_average][["event_id", "customers", "temp_f", "savings_per_customer_kwh"]]
    )
    average = lake.collect(tables.EX_POST_AVERAGE_EVENT).to_pandas().query("group == @ALL")
    if events.empty or average.empty or (found and events.direction[0] != found.direction):
        return None
    whole, sign = average.iloc[0], DELIVERY[events.direction[0]][0]
    events = events.assign(meters=events.customers, hours=events.customers, kw=sign * events.savings_per_customer_kwh)
    half_kw = (whole.placebo_high_kwh - whole.savings_kwh) / whole.customers
    return _Season(_EVALUATION, events, sign * whole.savings_per_customer_kwh, half_kw)


def seasons_section(study: Study, lake: Lake, found: Headline | None) -> list[PageSection]:
    """Compare the results of `run`, or those of `evaluate` if more of the lakes have them."""
    if not study.forecast.past_lakes:
        return []
    paths = [path for path in dict.fromkeys(study.forecast.past_lakes) if lake.other(path).path != lake.path]
    by_run, by_evaluation, faults = {}, {}, {}
    for path in (*paths, lake.path):
        try:
            of_season = lake if path == lake.path else lake.other(path)
            if not of_season.state.versions:
                faults[path] = "There is no lake there. Check its path in forecast.past_lakes."
            by_run[path] = found and _by_run(study, of_season, found)
            by_evaluation[path] = _by_evaluation(study, of_season, found)
        except (InputError, SetupError, OSError) as error:  # last year's lake must not stop this year's report
            faults[path] = f"It cannot be read: {error}"
    choices = [{path: each for path, each in by.items() if each} for by in (by_run, by_evaluation) if by.get(lake.path)]
    seasons = max(choices, key=len, default={})
    lack = "It has no results, or none of the same kind as this season's."
    warnings = [
        without_secrets(f"The lake '{path}' is left out. {faults.get(path, lack)}")
        for path in paths
        if path not in seasons
    ]
    title = "This season and earlier ones"
    if len(seasons) < 2:
        return [PageSection("seasons", title, warnings=warnings)]
    now = seasons.pop(lake.path)
    ordered = [*sorted(seasons.values(), key=lambda season: season.events.when.min()), now]
    if len({season.method for season in ordered}) > 1:
        warnings.append("The seasons were measured by different methods, which may explain a part of the change.")
    events = pd.concat([season.events.assign(season=number) for number, season in enumerate(ordered)])
    effect = weather_effect(
        events.season.to_numpy(), *(events[name].to_numpy(float) for name in ("temp_f", "kw", "hours"))
    )
    notes = [
        _in_a_sentence(ordered, effect),
        _ABOUT if effect else "The events are too few, or too alike in temperature, to show the weather's part.",
    ]
    return [
        PageSection("seasons", title, notes, _charts(ordered), [_listing(ordered), _changes(ordered, effect)], warnings)
    ]


def _decimals(seasons: list[_Season]) -> int:
    return decimals_for(season.kw for season in seasons)


def _in_a_sentence(seasons: list[_Season], effect: WeatherEffect | None) -> str:
    (*_, last, now), decimals = seasons, _decimals(seasons)
    change, half_kw = now.kw - last.kw, np.hypot(now.half_kw, last.half_kw)
    sentence = f"The mean participant delivered {figure(now.kw, decimals)} kW, "
    sentence += f"against {figure(last.kw, decimals)} in {last.label}."
    if abs(change) <= half_kw:
        sentence += " That change cannot be told from chance."
    if effect:
        weather = f"{figure(effect.kw[-2], decimals)} ± {figure(effect.half_kw[-2], decimals)}"
        sentence += f" Of the change of {figure(change, decimals)} kW, the weather explains {weather}."
    return sentence


def _listing(seasons: list[_Season]) -> Listing:
    decimals = _decimals(seasons)
    rows = [
        [
            *(season.label, season.method, f"{len(season.events):,}", figure(season.events.meters.mean(), 0)),
            *(figure(season.temp_f), figure(season.kw, decimals)),
            span(season.kw - season.half_kw, season.kw + season.half_kw, decimals),
        ]
        for season in seasons
    ]
    headers = ["Season", "Method", "Events", "Participants measured", "°F", "kW a participant", "90% interval"]
    return Listing("The mean event hour of each season", headers, rows)


def _changes(seasons: list[_Season], effect: WeatherEffect | None) -> Listing:
    now, decimals, rows = seasons[-1], _decimals(seasons), []
    for number, season in enumerate(seasons[:-1]):
        parts = [(now.kw - season.kw, np.hypot(now.half_kw, season.half_kw))]
        if effect:
            weather = effect.kw[number], effect.half_kw[number]
            parts += [weather, (parts[0][0] - weather[0], np.hypot(parts[0][1], weather[1]))]
        cells = [cell for kw, half in parts for cell in (figure(kw, decimals), span(kw - half, kw + half, decimals))]
        rows.append([season.label, *cells])
    names = ["Change", "The weather's part", "The rest"] if effect else ["Change"]
    headers = ["Against", *(header for name in names for header in (name, "90% interval"))]
    return Listing("This season's change, in kW a participant", headers, rows)


def _charts(seasons: list[_Season]) -> list[Chart]:
    means, halves = numbers([each.kw for each in seasons]), numbers([each.half_kw for each in seasons])
    bars = Series("Saving", [each.label for each in seasons], means, "bar", halves)
    dots = [Series(each.label, numbers(each.events.temp_f), numbers(each.events.kw), "dots") for each in seasons]
    axis = "kW a participant"
    return [
        Chart("Each season, with 90% intervals", "Season", axis, [bars]),
        Chart("Each event against its temperature", "Temperature (°F)", axis, dots),
    ]
