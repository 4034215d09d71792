"""Every method on every draw of one stratum, as rows of estimate beside truth."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, time
from functools import cached_property, partial
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from drspark.methods.baselines.loads import Loads
from drspark.methods.calendar.clock import HOUR_SECONDS, positions
from drspark.methods.calendar.events import Event
from drspark.methods.experiment import EXPERIMENT
from drspark.methods.experiment.design import residual_variance
from drspark.methods.matching.groupings import BY_CELLS
from drspark.methods.placebo.contestants import by_lbnl, rules_for
from drspark.methods.placebo.hold_outs import DayHoldOuts
from drspark.methods.placebo.models import DayModels
from drspark.methods.placebo.resources import Resources
from drspark.methods.placebo.sample import (
    PlaceboSettings,
    Sample,
    candidate_days,
    draws,
    harsh_days,
    harsh_spells,
    is_winter,
    placebo_days,
)
from drspark.methods.savings.method import METHOD_NAMES, Estimate, method_named
from drspark.settings.rules import Rule

PLAIN, HARSH_DAYS, REAL_EVENTS = "placebo", "harsh_days", "real_events"
HARSH = {HARSH_DAYS: harsh_days, "harsh_spells": harsh_spells}
# The change in load, in units of `behaviour_share`, by hours before the event's start (negative) or after its end.
BEHAVIOURS = {
    "pre_cooling": {-3: 0.25, -2: 0.75, -1: 1.0},
    "rebound": {0: 1.0, 1: 0.5, 2: 0.25},
    "gaming": {-4: 1.0, -3: 1.0, -2: 1.0, -1: 1.0, 2: 1.0, 3: 1.0},
}


def with_notice(hours: int) -> str:
    """The name under which the calibrated method is listed when it is notified `hours` before the event."""
    return f"calibrated {hours} h notice"


@dataclass(frozen=True)
class Tournament:
    """The placebo tests of one stratum: every method estimates the same groups' load on the same days.

    Source: BAWG proposal, section 2.
    """

    sample: Sample
    sector: str
    study: PlaceboSettings
    windows: list[range]  # clock hours
    real_days: np.ndarray  # of the study's events, which event-like days are like
    draws: int  # for each group size

    @cached_property
    def _candidates(self) -> np.ndarray:
        return candidate_days(self.sample, self.study.assess, self.study.history_days)

    @cached_property
    def _harshness(self) -> np.ndarray:
        temp_f = self.sample.mean_temp_f[:, self.windows[0]].mean(axis=1)
        return -temp_f if is_winter(self.sample, self.real_days, self.windows[0], self.study.assess) else temp_f

    def days_of(self, scenario: str) -> np.ndarray:
        """The positions of a scenario's placebo days."""
        if scenario in HARSH:
            return HARSH[scenario](self._harshness, self._candidates, self.study.assess.harsh_day_count)
        return placebo_days(self.sample, self._candidates, self.real_days, self.windows[0], self.study.assess)

    @cached_property
    def _rules(self) -> dict[str, Rule]:
        return rules_for(self.study, self.sector)

    def cases(self, scenario: str = PLAIN) -> dict[int, dict[int, list[np.ndarray]]]:
        """The groups to test, by placebo day and group size. A group holds rows of the sample."""
        sample, settings, chosen = self.sample, self.study.assess, self.days_of(scenario)
        if scenario in HARSH:
            settings = settings.model_copy(update={"days": "all"})
        found: dict[int, dict[int, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
        for size in sorted(set(settings.group_sizes)):
            for day, group in draws(
                sample, self._candidates, chosen, size, self.draws, settings, self.study.history_days, self.study.seed
            ):
                found[day][size].append(group)
        return dict(sorted(found.items()))

    def play(self, share: int = 0, shares: int = 1) -> Iterator[pd.DataFrame]:
        """Yield rows of estimated and true kWh in the event window, for each method, draw and scenario.

        It takes every `shares`-th placebo day, from number `share`. All but the harsh ones use the same draws.

        Source: BAWG proposal, section 2; the harsh days, pre-cooling, rebound and gaming are drspark's own.
        """
        for scenario in (PLAIN, *HARSH):
            yield from self.play_scenario(scenario, share, shares)
        for count in self.study.assess.events_per_year:
            dispatched = self._dispatch_days(count)
            for day, sizes in list(self.cases().items())[share::shares]:
                yield from self._day(day, sizes, dispatched, f"{count} events a year")

    def play_scenario(self, scenario: str, share: int = 0, shares: int = 1) -> Iterator[pd.DataFrame]:
        """As `play`, for PLAIN and its behaviours, or for one of HARSH, whose days are all blacked out together.

        Source: drspark's own; see docs/accuracy.md.
        """
        blackout = np.isin(np.arange(len(self.sample.days)), self.days_of(scenario)) & (scenario in HARSH)
        for day, sizes in list(self.cases(scenario).items())[share::shares]:
            yield from self._day(day, sizes, blackout, scenario)

    def _dispatch_days(self, events_per_year: int) -> np.ndarray:
        """The days on which a program that is called so often would be: the hottest working days, or the coldest."""
        days = self.sample.days
        harshness = np.where(days.is_off | np.isnan(self._harshness), -np.inf, self._harshness)
        return np.isin(np.arange(len(days)), np.argsort(-harshness)[: round(events_per_year * len(days) / 365)])

    def event(self, day: int, window: range) -> Event:
        """A placebo event in those clock hours."""
        days = self.sample.days
        first, last = (
            datetime.combine(days.date(day), time(hour), ZoneInfo(days.clock.timezone))
            for hour in (window[0], window[-1])
        )
        return Event.on(days.clock, "placebo", int(first.timestamp()), int(last.timestamp()) + HOUR_SECONDS)

    def _day(
        self, day: int, sizes: dict[int, list[np.ndarray]], extra_days: np.ndarray, scenario: str
    ) -> Iterator[pd.DataFrame]:
        study, events = self.study, [self.event(day, window) for window in self.windows]
        extra_days = extra_days & (np.arange(len(extra_days)) != day)
        models = DayModels(self.sample, events[0], self.sample.event_days | extra_days, study)
        notified = [events[0].day_hours.start, *(event.hours.start - study.assess.notice_hours for event in events)]
        hold_outs = DayHoldOuts(self.sample, day, extra_days, study)
        for size, groups in sizes.items():
            matched = [models.comparison_group(group) for group in groups]
            control_kwh = np.array(
                [models.control_kwh(group, each) for group, each in zip(groups, matched, strict=True)]
            )
            towt_kwh = {
                name: np.array([kwh[group].sum(axis=0) for group in groups]) for name, kwh in models.lbnl_towt.items()
            }
            calibrated = [models.after_notices(group, notified) for group in groups]
            behaviour_blind = _by_models(models, groups, matched) | {
                "calibrated": [each and each[0] for each in calibrated]
            }
            for number, (window, event) in enumerate(zip(self.windows, events, strict=True), 1):
                resources = Resources.of(self.sample, groups, event, extra_days, study)
                true_kwh = resources.metered.during(resources.metered.kwh, event.hours)
                notified_late: dict[str, list] = {
                    with_notice(study.assess.notice_hours): [each and each[number] for each in calibrated]
                }
                behaviour_blind[EXPERIMENT] = hold_outs.estimates(event, groups)
                for name in (scenario, *(BEHAVIOURS if scenario == PLAIN else ())):
                    tested, modelled = resources, behaviour_blind | notified_late
                    if name != scenario:
                        tested = resources.changed(partial(_with_behaviour, event, name, study.assess.behaviour_share))
                        modelled = behaviour_blind
                    estimates = dict(tested.by_rules(self._rules, control_kwh))
                    estimates |= by_lbnl(tested.metered, event, towt_kwh)
                    sites = np.concatenate(groups) if size == 1 and name == PLAIN else None
                    rows = _rows(event, true_kwh, estimates, modelled, sites)
                    yield rows.assign(scenario=name, window=label(window), group_size=size, day=event.first_day)

    def spread_among_meters(self) -> tuple[float, float] | None:
        """What the size of an experiment depends on: a meter's `residual_variance` and mean kW, on the placebo days."""
        found, no_days = [], np.zeros(len(self.sample.days), dtype=bool)
        for day in self.days_of(PLAIN):
            hold_outs = DayHoldOuts(self.sample, day, no_days, self.study)
            if len(hold_outs.drawable) > 1:
                meters = hold_outs.arm(self.event(day, self.windows[0]), hold_outs.drawable)
                found.append((residual_variance(meters), np.abs(meters.observed_kwh.mean())))
        return tuple(np.mean(found, axis=0)) if found else None

    def on_real_event(self, event: Event, meters: np.ndarray, reference_kwh: np.ndarray) -> pd.DataFrame:
        """Test the rules on single participants in a real event, taking the regression's reference load as the truth.

        `reference_kwh` is (meters, event hours). The rows are as those of `play`.

        Source: DBP evaluation, section 5.1.
        """
        groups, no_days = list(meters[:, None]), np.zeros(len(self.sample.days), dtype=bool)
        estimates = dict(Resources.of(self.sample, groups, event, no_days, self.study).by_rules(self._rules, None))
        return _rows(event, reference_kwh, estimates, {}).assign(
            scenario=REAL_EVENTS, window="event", group_size=1, day=event.first_day
        )


def _by_models(models: DayModels, groups: list[np.ndarray], matched: list[np.ndarray]) -> dict[str, list]:
    """Estimate each group's load by the methods that do not see it on the placebo day, so no behaviour moves them."""
    flexmeter = method_named("flexmeter")
    estimates: dict[str, list] = {"towt": [models.towt(group) for group in groups]}
    for name in METHOD_NAMES:
        if name != "calibrated":  # which is estimated together with its later notices
            estimates[name] = [models.estimate(method_named(name), *pair) for pair in zip(groups, matched, strict=True)]
    for grouping in BY_CELLS:
        drawn = [models.drawn_group(group, grouping) for group in groups]
        estimates[f"flexmeter {grouping}"] = [
            models.estimate(flexmeter, *pair) for pair in zip(groups, drawn, strict=True)
        ]
    return estimates


def label(window: range) -> str:
    """A window of clock hours as text, such as "16:00-20:00"."""
    return f"{window.start:02d}:00-{window.stop:02d}:00"


def _with_behaviour(event: Event, behaviour: str, share: float, loads: Loads) -> Loads:
    kwh = loads.kwh.copy()
    for offset, change in BEHAVIOURS[behaviour].items():
        if (hour := offset + (event.hours.start if offset < 0 else event.hours.stop)) in event.day_hours:
            at = hour - loads.days.hours.start
            kwh[:, at] += share * change * np.abs(kwh[:, at])
    return replace(loads, kwh=kwh)


def _rows(
    event: Event,
    true_kwh: np.ndarray,
    by_day: dict[str, np.ndarray],
    modelled: dict[str, list],
    sites: np.ndarray | None = None,
) -> pd.DataFrame:
    """Make a row for each method and draw. With `sites`, each draw's row of the sample, the rows keep their hours."""
    during, count = positions(event.hours, event.day_hours), len(true_kwh)
    nothing = Estimate(np.full(len(event.day_hours), np.nan), {})
    by_day = by_day | {name: np.array([(each or nothing).kwh for each in found]) for name, found in modelled.items()}
    estimate = np.array([kwh[:, during] for kwh in by_day.values()])
    rows = pd.DataFrame(
        {
            "method": np.repeat(list(by_day), count),
            "draw": np.tile(np.arange(count), len(by_day)),
            "true_kwh": np.tile(true_kwh.sum(axis=1), len(by_day)),
            "estimate_kwh": estimate.sum(axis=2).ravel(),
            "hourly_rmse_kwh": np.sqrt(((estimate - true_kwh) ** 2).mean(axis=2)).ravel(),
            "hours": len(event.hours),
            "half_width_kwh": [
                (each or nothing).half_width_kwh(during)
                for name in by_day
                for each in modelled.get(name, [None] * count)
            ],
        }
    )
    if sites is None:
        return rows
    return rows.assign(
        site=np.tile(sites, len(by_day)),
        hourly_true_kwh=list(true_kwh) * len(by_day),
        hourly_estimate_kwh=list(estimate.reshape(len(rows), -1)),
    )
