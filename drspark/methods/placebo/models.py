"""The model-based methods on one placebo day. Each meter is fitted once, and every draw reuses its fit."""

from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property

import numpy as np

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.calibrated.group import (
    MAX_SINGLE_DONORS,
    GroupFit,
    Surroundings,
    anomalies,
    counterfactual,
    donor_labels,
    fit_group,
    known_hours,
)
from drspark.methods.matching.cells import Cells, draw_group
from drspark.methods.matching.clusters import Clusters, find_clusters
from drspark.methods.matching.group_size import size_group
from drspark.methods.matching.search import MatchPlan, match_shapes
from drspark.methods.matching.strata_bins import choose_bins
from drspark.methods.placebo.sample import Sample
from drspark.methods.savings.difference import comparison_adjustment
from drspark.methods.savings.flexmeter_errors import WHOLE, flexmeter_errors
from drspark.methods.savings.group_history import History, left_out_predictions, weighted_mean, with_stand_ins
from drspark.methods.towt.eligibility import JudgedFit, fit_and_judge
from drspark.methods.towt.model import fit_towt
from drspark.settings.study import Study

# LBNL's TOWT variants: working days of training, and the time scale of their weights in days.
LBNL_TOWT = {"lbnl_towt_7": (7, None), "lbnl_towt_70_14": (70, 14), "lbnl_towt_70_10": (70, 10)}


@dataclass(frozen=True)
class Estimate:
    """A method's estimate of a group's load on the placebo day, and its errors in kWh on other days, if it has any."""

    kwh: np.ndarray  # (hours of the day,)
    errors: np.ndarray | None = None  # (days, hours of the day)


class DayModels:
    """Every meter's TOWT model for one placebo day, and the estimates that methods make from those models.

    `blackout` (meters, days) flags the days that each meter's model may not train on, besides the placebo day itself.
    In the methods, `group` and `comparison` hold rows of `sample`.

    Source: FLEXmeter report, section VI, which blacks out dummy events to measure out-of-sample error.
    """

    def __init__(self, sample: Sample, event: Event, blackout: np.ndarray, study: Study) -> None:
        self.sample, self.event, self.study = sample, event, study
        self._blackout = (blackout | sample.days.touched([event]))[:, sample.days.day_of_hour]
        self.period = self._days(study.impacts.days_before, study.impacts.days_after)
        self._span, self._today = (
            positions(self.period.hours, sample.days.hours),
            positions(event.day_hours, self.period.hours),
        )
        self._kwh = np.where(self._blackout, np.nan, sample.kwh)[:, self._span]
        self._observed = sample.kwh[:, positions(event.day_hours, sample.days.hours)]

        self._predicted, self._eligible = np.empty(self._kwh.shape), np.empty(len(blackout), dtype=bool)
        self._shapes = np.empty((len(blackout), 168))
        sampling = self._days(study.matching.sampling_days, -1)
        before = positions(sampling.hours, sample.days.hours)
        for rows, temp_f in self._stations():
            sampling_fit, baseline_fit = (self._fit(rows, span, temp_f) for span in (before, self._span))
            self._shapes[rows] = sampling_fit.fit.load_shape(sampling.slots, temp_f[before])
            self._predicted[rows] = baseline_fit.fit.predict(self.period.slots, temp_f[self._span])
            self._eligible[rows] = sampling_fit.eligible & baseline_fit.eligible
        self._predicted = left_out_predictions(self._kwh, self._predicted, self.period.slots)
        self._addends = History.addends(self._kwh, self._predicted)

    def _days(self, before: int, after: int) -> Days:
        return self.sample.days.part(self.event.first_day - timedelta(before), self.event.first_day + timedelta(after))

    def _stations(self, among: np.ndarray | bool = True) -> list[tuple[np.ndarray, np.ndarray]]:
        found = (
            (np.flatnonzero((self.sample.station == at) & among), each) for at, each in enumerate(self.sample.temp_f)
        )
        return [(rows, temp_f) for rows, temp_f in found if len(rows)]

    def _fit(self, rows: np.ndarray, span: slice, temp_f: np.ndarray) -> JudgedFit:
        sample = self.sample
        return fit_and_judge(
            sample.kwh[rows, span],
            self._blackout[rows, span],
            sample.days.slots[span],
            temp_f[span],
            self.study.eligibility,
        )

    def _history(self, rows: np.ndarray, addends: dict[str, np.ndarray] | None = None) -> History:
        return History(**{name: each[rows].sum(axis=0) for name, each in (addends or self._addends).items()})

    def _pool(self, group: np.ndarray) -> np.ndarray:
        return np.setdiff1d(np.flatnonzero(self.sample.is_pool), group)

    def towt(self, group: np.ndarray) -> Estimate:
        """The sum of the group's TOWT predictions, with no comparison group.

        Source: FLEXmeter report, Appendix C, IV.B and IV.C.
        """
        return Estimate(self._predicted[group, self._today].sum(axis=0))

    def comparison_group(self, group: np.ndarray) -> np.ndarray:
        """The rows of the pool meters that are matched to a group by load shape. Empty if none can be matched.

        Source: FLEXmeter report, Appendix C, III.C.
        """
        treated, pool = group[self._eligible[group]], self._pool(group)
        pool = pool[self._eligible[pool]]
        size = size_group(len(treated), len(pool), self.study.matching)
        if not size.rounds:
            return pool[:0]
        matched = np.sort(np.random.default_rng(self.study.seed).permutation(treated)[: size.matched_participants])
        return pool[match_shapes(self._shapes[matched], self._shapes[pool], MatchPlan(size.rounds)).taken]

    def drawn_group(self, group: np.ndarray, grouping: str) -> np.ndarray:
        """The rows of a "stratified" or "clustered" comparison group. Empty if there can be none.

        Source: OpenDSM 1.2.7's comparison groups; see docs/groupings.md.
        """
        treatment, is_free = self._shapes[group[self._eligible[group]]], ~np.isin(self._shuffled_pool, group)
        pool, settings = self._shuffled_pool[is_free], self.study.matching
        if not (len(treatment) and len(pool)):
            return pool[:0]
        cells: Cells
        if grouping == "clustered":
            cells, pool_cell = self._clusters[0], self._clusters[1][is_free]
        else:
            cells = choose_bins(treatment, self._shapes[pool], settings.bins)
            pool_cell = cells.of_pool(self._shapes[pool])
        return pool[draw_group(cells, cells.of_participants(treatment), pool_cell, settings.max_comparison_meters)]

    @cached_property
    def _shuffled_pool(self) -> np.ndarray:
        return np.random.default_rng(self.study.seed).permutation(np.flatnonzero(self.sample.is_pool & self._eligible))

    @cached_property
    def _clusters(self) -> tuple[Clusters, np.ndarray]:
        clusters = find_clusters(shapes := self._shapes[self._shuffled_pool], self.study.seed)
        return clusters, clusters.of_pool(shapes)

    def control_kwh(self, group: np.ndarray, comparison: np.ndarray) -> np.ndarray:
        """The comparison meters' mean load times the size of the group, of shape (hours of the day,).

        Source: BAWG proposal, Table 3-2, step 9.
        """
        return len(group) * weighted_mean(np.ones(len(comparison)), self._observed[comparison])

    def flexmeter(self, group: np.ndarray, comparison: np.ndarray) -> Estimate | None:
        """The group's TOWT prediction, adjusted by its comparison group; None without a comparison group.

        Meters that are not eligible are given the mean error of those that are, as in scaled savings.

        Source: FLEXmeter report, Appendix C, IV to VI; the errors on other days are drspark's own (docs/accuracy.md).
        """
        if not len(comparison):
            return None
        treated = group[self._eligible[group]]
        guard = self.study.impacts.solar_guard if self.sample.is_solar else None
        predicted, observed = self._predicted[:, self._today], self._observed
        both = np.isfinite(predicted + observed)[comparison]
        sums = (np.sum(each[comparison], axis=0, where=both) for each in (observed, predicted))
        model = predicted[treated].sum(axis=0)
        adjustment, _ = comparison_adjustment(model, next(sums), next(sums), np.zeros(len(model), dtype=int), guard)

        found = flexmeter_errors(
            self.period,
            self.event,
            {WHOLE: self._history(treated)},
            self._history(comparison, self._all_day_addends),
            guard,
        )
        scale = len(group) / len(treated)
        error = scale * (model + adjustment - observed[treated].sum(axis=0))
        return Estimate(observed[group].sum(axis=0) + error, scale * found.errors[WHOLE])

    @cached_property
    def _donors(self) -> tuple[np.ndarray, np.ndarray]:
        sample = self.sample
        kwh, labels = sample.kwh[:, self._span], np.arange(len(sample.kwh))
        if sample.is_pool.sum() > MAX_SINGLE_DONORS:
            labels = 1000 * sample.station + donor_labels(kwh, sample.temp_f[sample.station, self._span])
        return anomalies(np.where(sample.in_event[:, self._span], np.nan, kwh), self.period), labels

    @cached_property
    def _all_day_addends(self) -> dict[str, np.ndarray]:
        kwh = self._kwh.copy()
        kwh[:, self._today] = self._observed
        return History.addends(kwh, with_stand_ins(self._predicted, self._kwh, self.period))

    def calibrated_fit(self, group: np.ndarray) -> tuple[GroupFit | None, np.ndarray]:
        """The calibrated method's fit, if the group has enough days, and the group's load over the baseline period.

        Source: drspark's own; see docs/calibrated.md.
        """
        sample, pool, (donor_kwh, labels) = self.sample, self._pool(group), self._donors
        members = (np.unique(labels[pool])[:, None] == labels[pool]).astype(float)
        stations = np.bincount(sample.station[group], minlength=len(sample.temp_f))
        weather = (weighted_mean(stations, each[:, self._span]) for each in (sample.temp_f, sample.irradiance))
        surroundings = Surroundings(
            next(weather), next(weather), weighted_mean(members, donor_kwh[pool]), members.sum(axis=1)
        )
        kwh = self._history(group, self._all_day_addends).filled_kwh
        return fit_group(self.period, kwh, self.event, surroundings), kwh

    def calibrated(self, group: np.ndarray, notified_hours: list[int]) -> list[Estimate] | None:
        """The calibrated method's estimate for each hour of notification, or None if the group cannot be fitted.

        Source: drspark's own; see docs/calibrated.md.
        """
        fit, kwh = self.calibrated_fit(group)
        known = (known_hours(self.period, kwh, replace(self.event, notified_hour=hour)) for hour in notified_hours)
        return [Estimate(*counterfactual(fit, self.event, each)) for each in known] if fit else None

    @cached_property
    def lbnl_towt(self) -> dict[str, np.ndarray]:
        """The predictions of each of LBNL's TOWT variants, in kWh of shape (meters, hours of the day).

        An hour d days from the placebo day's noon has weight τ² / (τ² + d²), for the variant's time scale τ.

        Source: LBNL assessment, "Regression Method" and Table 1; it gives no formula for the weights.
        """
        days, today = self.sample.days, positions(self.event.day_hours, self.sample.days.hours)
        day, found = days.index(self.event.first_day), {}
        mostly_blackout = days.any_hour(self._blackout[self.sample.is_drawn]).mean(axis=0) > 0.5
        earlier = np.flatnonzero((days.is_off == days.is_off[day])[:day] & ~mostly_blackout[:day])
        for name, (count, scale) in LBNL_TOWT.items():
            # Where an event or a holiday took last week's, the same weekday of an earlier week stands in.
            trained = np.r_[earlier[-count:], earlier[days.weekday[earlier] == days.weekday[day]][-1:]]
            hours = np.flatnonzero(np.isin(days.day_of_hour, trained))
            weights = scale**2 / (scale**2 + ((today.start + 12 - hours) / 24) ** 2) if scale else None
            found[name] = np.full(self._observed.shape, np.nan)
            for rows, temp_f in self._stations(self.sample.is_drawn) if len(hours) else ():
                kwh = np.where(self._blackout[rows][:, hours], np.nan, self.sample.kwh[rows][:, hours])
                fit = fit_towt(kwh, days.slots[hours], temp_f[hours], weights)
                found[name][rows] = fit.predict(days.slots[today], temp_f[today])
        return found
