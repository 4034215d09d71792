"""The meters of one stratum that placebo tests run on, and the days and groups that are drawn from them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from drspark.methods.calendar.days import Days
from drspark.methods.copies.verdicts import repeats_another
from drspark.methods.savings.group_history import weighted_mean
from drspark.settings.assessment import Assess
from drspark.settings.measurement import Eligibility, Impacts, Matching
from drspark.settings.settlement import Settlement

# A meter with fewer readings than this around a placebo day is not drawn for it.
MIN_COVERAGE = 0.85
SPELL_DAYS, MILD_F = 3, 60


class PlaceboSettings(Protocol):
    """The parts of a study that placebo tests use."""

    @property
    def assess(self) -> Assess: ...
    @property
    def eligibility(self) -> Eligibility: ...
    @property
    def matching(self) -> Matching: ...
    @property
    def impacts(self) -> Impacts: ...
    @property
    def settlement(self) -> Settlement: ...
    @property
    def history_days(self) -> int: ...
    @property
    def seed(self) -> int: ...


@dataclass(frozen=True)
class Sample:
    """The hourly load, weather and events of the meters that one stratum's placebo tests use."""

    days: Days
    kwh: np.ndarray  # (meters, hours)
    station: np.ndarray  # (meters,) a row of the next two
    temp_f: np.ndarray  # (stations, hours)
    irradiance: np.ndarray
    in_event: np.ndarray  # (meters, hours)
    in_other: np.ndarray
    is_drawn: np.ndarray  # (meters,) may stand in for a participant
    is_pool: np.ndarray
    is_solar: bool

    @cached_property
    def event_days(self) -> np.ndarray:
        """Whether a meter had an event on a day, of shape (meters, days)."""
        return self.days.any_hour(self.in_event)

    @cached_property
    def mean_temp_f(self) -> np.ndarray:
        """The temperature (days, 24), with stations weighted by the load of the meters that may be drawn.

        Source: DBP evaluation, section A.1.1.
        """
        size = np.nansum(np.abs(self.kwh), axis=1) * self.is_drawn
        return self.days.grid(weighted_mean(np.bincount(self.station, size, len(self.temp_f)), self.temp_f))

    @cached_property
    def without_exports(self) -> "Sample":
        return replace(self, kwh=np.maximum(self.kwh, 0))

    def without_copies(self) -> "Sample":
        """Take out of the pool any meter that repeats the load of one that may be drawn."""
        temp_f = weighted_mean(np.bincount(self.station, minlength=len(self.temp_f)), self.temp_f)
        return replace(self, is_pool=self.is_pool & ~repeats_another(self.kwh, self.days.slots, temp_f, self.is_drawn))

    def drawable(self, day: int, history_days: int) -> np.ndarray:
        """The rows of the meters that may be drawn for a day.

        They have readings in 85% of the `history_days` before it, and in all of the day, with no event of any program.

        Source: drspark's own.
        """
        first_hours = self.days.first_hours
        before = slice(first_hours[max(day - history_days, 0)], first_hours[day])
        today = slice(first_hours[day], first_hours[day + 1])
        covered = np.isfinite(self.kwh[:, before]).mean(axis=1) >= MIN_COVERAGE
        undisturbed = np.isfinite(self.kwh[:, today]) & ~self.in_event[:, today] & ~self.in_other[:, today]
        return np.flatnonzero(self.is_drawn & covered & undisturbed.all(axis=1))


def candidate_days(sample: Sample, settings: Assess, history_days: int) -> np.ndarray:
    """The positions of the days that may serve as placebo days.

    Such a day has weather, `history_days` before it, and no event for any meter that may be drawn. Over a quarter of
    those meters have all its readings, and under half are in another program's event.

    Source: LBNL assessment, "Data Preparation", for the history; the thresholds are drspark's own.
    """
    days, drawn = sample.days, sample.is_drawn
    event_free = ~sample.event_days[drawn].any(axis=0) & (days.any_hour(sample.in_other[drawn]).mean(axis=0) < 0.5)
    read = (~days.any_hour(np.isnan(sample.kwh[drawn]))).mean(axis=0) > 0.25
    of_type = days.is_off if settings.weekends == "only" else ~days.is_off | bool(settings.weekends)
    wanted = of_type & (np.isin(days.month, settings.months) | (not settings.months))
    has_weather = np.isfinite(sample.mean_temp_f).all(axis=1)
    return np.flatnonzero(event_free & read & wanted & has_weather & (np.arange(len(days)) >= history_days))


def most_alike(measure: np.ndarray, candidates: np.ndarray, target_days: np.ndarray, count: int) -> np.ndarray:
    """Choose up to `count` candidate days that resemble `target_days` in `measure`, such as temperature.

    `measure` is (days,); the other arrays and the result hold positions of days. Targets are spread evenly over those
    days, from the highest down, and each takes the nearest candidate that is still free.

    Source: DBP evaluation, section A.1.1, for matching on temperature; the procedure is drspark's own.
    """
    wanted = np.sort(measure[target_days][np.isfinite(measure[target_days])])[::-1]
    free, chosen = list(candidates), []
    for target in wanted[np.arange(count) * len(wanted) // count][: len(free)] if len(wanted) else ():
        chosen.append(free.pop(int(np.abs(measure[free] - target).argmin())))
    return np.array(sorted(chosen), dtype=int)


def placebo_days(
    sample: Sample, candidates: np.ndarray, real_days: np.ndarray, window: range, settings: Assess
) -> np.ndarray:
    """Choose placebo days among the candidates: all, the event-like, the hottest, the coldest, or those of peak load.

    Arrays hold positions of days. Days are compared by their mean temperature in the clock hours of `window`.

    Source: DBP evaluation, section A.1.1; LBNL assessment, "Data Preparation", for peak days; the rest is drspark's.
    """
    temp_f = sample.mean_temp_f[:, window].mean(axis=1)
    if settings.days == "all":
        return candidates
    if settings.days == "event_like":
        return most_alike(temp_f, candidates, real_days, settings.day_count)
    if settings.days == "meter_peaks":
        return _highest(
            sample.days.grid(np.nansum(sample.kwh[sample.is_drawn], axis=0)).max(axis=1), candidates, settings.day_count
        )
    return _highest(temp_f if settings.days == "hottest" else -temp_f, candidates, settings.day_count)


def _highest(measure: np.ndarray, candidates: np.ndarray, count: int) -> np.ndarray:
    return np.sort(candidates[np.argsort(-np.nan_to_num(measure[candidates], nan=-np.inf), kind="stable")[:count]])


def draws(
    sample: Sample,
    candidates: np.ndarray,
    chosen: np.ndarray,
    size: int,
    count: int,
    settings: Assess,
    history_days: int,
    seed: int,
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield pairs of a placebo day and the rows of `size` meters, drawn at random without replacement.

    The `chosen` days take turns, for up to `count` pairs. Under "meter_peaks", a group of one is tested on all of that
    meter's own peak days among the `candidates`, and under `by_site` on all the `chosen`. Then `count` is rounded up to
    whole meters.

    Source: BAWG proposal, section 2; LBNL assessment, "Data Preparation", for each meter's peak days.
    """
    random = np.random.default_rng([seed, size])
    if size == 1 and settings.days == "meter_peaks":
        for meter in random.permutation(np.flatnonzero(sample.is_drawn))[: -(-count // settings.day_count)]:
            for day in _highest(sample.days.grid(sample.kwh[meter]).max(axis=1), candidates, settings.day_count):
                if meter in sample.drawable(day, history_days):
                    yield int(day), np.array([meter])
        return
    available = {
        int(day): rows for day in random.permutation(chosen) if len(rows := sample.drawable(day, history_days)) >= size
    }
    if size == 1 and settings.by_site and available:
        meters = random.permutation(np.unique(np.concatenate(list(available.values()))))
        for meter in meters[: -(-count // len(available))]:
            yield from ((day, np.array([meter])) for day, rows in available.items() if meter in rows)
        return
    for day in np.resize(list(available), count if available else 0).tolist():
        yield day, np.sort(random.choice(available[day], size, replace=False))


def is_winter(sample: Sample, real_days: np.ndarray, window: range, settings: Assess) -> bool:
    """Whether the harsh days are the coldest: if the settings say so, or the events were colder than most days.

    Source: drspark's own; see docs/accuracy.md.
    """
    if settings.days in ("hottest", "coldest"):
        return settings.days == "coldest"
    temp_f = pd.Series(sample.mean_temp_f[:, window].mean(axis=1))
    # A winter's data are all cold, and its events need not be the coldest of them.
    return bool(temp_f.iloc[real_days].mean() < min(MILD_F, temp_f.median() + 5))


def harsh_days(harshness: np.ndarray, candidates: np.ndarray, count: int) -> np.ndarray:
    """The `count` harshest candidates, or a third of them if that is fewer. `harshness` is (days,).

    Source: drspark's own; see docs/accuracy.md.
    """
    return _highest(harshness, candidates, min(count, len(candidates) // 3))


def harsh_spells(harshness: np.ndarray, candidates: np.ndarray, count: int) -> np.ndarray:
    """The harshest runs of three consecutive candidates, with at most as many days as `harsh_days` has.

    Source: drspark's own; see docs/accuracy.md.
    """
    free = np.where(np.isin(np.arange(len(harshness)), candidates), harshness, -np.inf)
    chosen: list[int] = []
    for _ in range(min(count, len(candidates) // 3) // SPELL_DAYS):
        runs = np.lib.stride_tricks.sliding_window_view(free, SPELL_DAYS).sum(axis=1)
        if np.isfinite(runs[first := int(runs.argmax())]):
            chosen += range(first, first + SPELL_DAYS)
            free[first : first + SPELL_DAYS] = -np.inf
    return np.array(sorted(chosen), dtype=int)
