"""Each participant's record over its events, and how much of it is noise.

A meter's measured saving errs in three ways: anew each day, alike through one week, and alike in every event. All three
are taken to be in proportion to how much the meter's load varies on ordinary days.
"""

from dataclasses import dataclass, replace

import numpy as np

# A meter's own scatter counts beside that of the others as if they had this many of its events.
PRIOR_EVENTS = 8
# In squares of a meter's noise, where no comparison meters show them: the whole error of one event, the error that
# all events of a single week share, and that which events of different weeks share.
ONE_EVENT, ONE_WEEK, LASTING = 1.5, 0.3, 0.05
FEWEST_METERS, MOST_SQUARES = 10, 50
# A meter that does not respond passes this many of its standard deviations in one event of ten.
CLEAR_RESPONSE = 1.2816
DAYS_A_MONTH = 30


@dataclass(frozen=True)
class EventDates:
    """Arrays are (events,), in order of time."""

    day: np.ndarray
    follows_an_event: np.ndarray  # there was one the day before

    @property
    def week(self) -> np.ndarray:
        """Number the events by week. One opens with the first event that is not in an earlier one."""
        numbers, opened = [], -np.inf
        for day in self.day.tolist():
            opened = day if day - opened >= 7 else opened
            numbers.append(opened)
        return np.unique(numbers, return_inverse=True)[1]


@dataclass(frozen=True)
class Records:
    kw: np.ndarray  # (meters, events), NaN where a meter was not measured
    size_kw: np.ndarray  # (meters,)
    noise_kw: np.ndarray  # (meters,)
    dates: EventDates

    def take(self, rows: np.ndarray) -> "Records":
        return Records(self.kw[rows], self.size_kw[rows], self.noise_kw[rows], self.dates)

    def only_events(self, is_kept: np.ndarray) -> "Records":
        return replace(self, kw=np.where(is_kept, self.kw, np.nan))

    @property
    def events(self) -> np.ndarray:
        return np.asarray(np.isfinite(self.kw).sum(axis=1))

    def per_size(self, kw: np.ndarray) -> np.ndarray:
        """Each event's sum of some figures over the size of the meters that have one."""
        return np.asarray(np.nansum(kw, axis=0) / (self.size_kw @ np.isfinite(kw)).clip(1e-9))

    def without(self, per_size: np.ndarray) -> "Records":
        return replace(self, kw=self.kw - self.size_kw[:, None] * per_size)


@dataclass(frozen=True)
class Measure:
    """A figure for each meter, and the variance of its error. Both are (meters,), and NaN where there is none."""

    kw: np.ndarray
    variance: np.ndarray


def _mean(kw: np.ndarray) -> np.ndarray:
    count = np.isfinite(kw).sum(axis=1)
    return np.asarray(np.nansum(kw, axis=1) / np.where(count > 0, count, np.nan))


def _pair_means(records: Records, of_differences: bool) -> tuple[float, float]:
    """Average over the pairs of a meter's events in one week, and in different weeks, in squares of its noise.

    The average is of their product, or of half their squared difference. It is NaN without such pairs.
    """
    values, is_read = np.nan_to_num(records.kw) / records.noise_kw[:, None], np.isfinite(records.kw)
    in_week = np.equal.outer(records.dates.week, np.unique(records.dates.week)).astype(float)

    def over_pairs(together: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, total, squares = is_read @ together, values @ together, values**2 @ together
        sums = count * squares - total**2 if of_differences else total**2 - squares
        return sums.sum(axis=1), (count * (count - 1)).sum(axis=1)

    (same, same_pairs), (every, every_pairs) = over_pairs(in_week), over_pairs(np.ones((len(in_week), 1)))
    means = []
    for sums, pairs in ((same, same_pairs), (every - same, every_pairs - same_pairs)):
        of_meters = sums[pairs > 0] / pairs[pairs > 0]
        most = max(MOST_SQUARES, 5 * np.median(np.abs(of_meters))) if len(of_meters) else 0
        is_enough = len(of_meters) >= (1 if of_differences else FEWEST_METERS)
        means.append(float(of_meters.clip(-most, most).mean()) if is_enough else np.nan)
    return means[0], means[1]


@dataclass(frozen=True)
class NoiseModel:
    """The variances of the three errors, in squares of a meter's noise, and how strong each event was.

    Source: drspark's own, by the method of moments; see docs/target.md.
    """

    daily: float
    weekly: float
    lasting: float
    of_a_non_responder: float  # in one event
    event_effects: np.ndarray  # (events,) kW for each kW of size, above the meters' own means

    @classmethod
    def fit(cls, participants: Records, comparison: Records) -> "NoiseModel":
        """`comparison` has the savings that the method finds for meters that were not called."""
        effects = participants.per_size(participants.kw - _mean(participants.kw)[:, None])
        in_a_week, across_weeks = _pair_means(participants.without(effects), of_differences=True)
        comparison = comparison.without(comparison.per_size(comparison.kw))
        shared_in_a_week, shared_across = _pair_means(comparison, of_differences=False)
        squares = _mean((comparison.kw / comparison.noise_kw[:, None]) ** 2)[comparison.events > 0]
        one_event = float(squares.clip(0, MOST_SQUARES).mean()) if len(squares) >= FEWEST_METERS else ONE_EVENT
        if np.isfinite(across_weeks):
            daily = min(across_weeks, np.nan_to_num(in_a_week, nan=np.inf))
            weekly, lasting = across_weeks - daily, np.nan_to_num(shared_across, nan=LASTING)
        elif np.isfinite(in_a_week):
            daily, weekly, lasting = in_a_week, 0.0, np.nan_to_num(shared_in_a_week, nan=ONE_WEEK)
        else:
            daily, weekly, lasting = one_event, 0.0, 0.0
        return cls(max(daily, 1e-6), weekly, max(lasting, 0), one_event, effects)

    def _event_variance(self, records: Records) -> np.ndarray:
        """Estimate the variance of each meter's saving from one event to the next, in kW²."""
        kw, count = records.without(self.event_effects).kw, records.events
        own = np.nansum((kw - _mean(kw)[:, None]) ** 2, axis=1)
        usual = (self.daily + self.weekly) * records.noise_kw**2
        return np.asarray((PRIOR_EVENTS * usual + own) / (PRIOR_EVENTS + (count - 1).clip(0)))

    def mean_saving(self, records: Records) -> Measure:
        """Each meter's mean kW, as if it had been called to events of the usual strength."""
        count = np.where(records.events > 0, records.events, np.nan)
        week = records.dates.week
        by_week = np.isfinite(records.kw) @ np.equal.outer(week, np.unique(week)).astype(float)
        share = (self.daily / count + self.weekly * (by_week**2).sum(axis=1) / count**2) / (self.daily + self.weekly)
        variance = share * self._event_variance(records) + self.lasting * records.noise_kw**2
        return Measure(_mean(records.without(self.event_effects).kw), variance)

    def trend(self, records: Records) -> Measure:
        """The slope of each meter's saving over time, in kW a month."""
        return self._slope(records, records.dates.day / DAYS_A_MONTH)

    def next_day(self, records: Records) -> Measure:
        """How many more kW each meter saves on the day after an event than on other days."""
        return self._slope(records, records.dates.follows_an_event.astype(float))

    def _slope(self, records: Records, along: np.ndarray) -> Measure:
        along = np.where(np.isfinite(records.kw), along, np.nan)
        apart = along - _mean(along)[:, None]
        spread = np.nansum(apart**2, axis=1)
        spread = np.where((spread > 1e-9) & (records.events >= 3), spread, np.nan)
        return Measure(np.nansum(apart * records.kw, axis=1) / spread, self._event_variance(records) / spread)

    def clear_responses(self, records: Records) -> np.ndarray:
        """Count the events in which each meter saved more than its noise would in nine of ten."""
        threshold_kw = CLEAR_RESPONSE * np.sqrt(self.of_a_non_responder) * records.noise_kw
        return np.asarray((records.kw > threshold_kw[:, None]).sum(axis=1))
