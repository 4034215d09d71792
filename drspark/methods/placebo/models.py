"""The model-based methods on one placebo day. Each meter is fitted once, and every draw reuses its fit."""

from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.calibrated import METHOD as CALIBRATED
from drspark.methods.matching.cells import Cells, draw_group
from drspark.methods.matching.group_size import size_group
from drspark.methods.matching.groupings import FROM_POOL_ALONE, find_cells
from drspark.methods.matching.search import MatchPlan, match_shapes
from drspark.methods.placebo.sample import PlaceboSettings, Sample
from drspark.methods.savings.group_history import left_out_predictions, weighted_mean
from drspark.methods.savings.method import WHOLE, Arrays, Estimate, GroupSums, MeterHistories, Method
from drspark.methods.towt.eligibility import JudgedFit, fit_and_judge
from drspark.methods.towt.model import fit_towt

# LBNL's TOWT variants: working days of training, and the time scale of their weights in days.
LBNL_TOWT = {"lbnl_towt_7": (7, None), "lbnl_towt_70_14": (70, 14), "lbnl_towt_70_10": (70, 10)}


@dataclass(frozen=True)
class _MeterAddends:
    """What each meter of the sample would add to one method's sums. It is worked out once, for all groups."""

    is_member: np.ndarray
    as_participant: Arrays
    as_comparison: Arrays
    labels: np.ndarray


class DayModels:
    """Every meter's TOWT model for one placebo day, and the estimates that methods make from those models.

    `blackout` (meters, days) flags the days that each meter's model may not train on, besides the placebo day itself.
    In the methods, `group` and `comparison` hold rows of `sample`.

    Source: FLEXmeter report, section VI, which blacks out dummy events to measure out-of-sample error.
    """

    def __init__(self, sample: Sample, event: Event, blackout: np.ndarray, study: PlaceboSettings) -> None:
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
        # A method may see the placebo day: as after a notice, it takes no more of it than it should.
        seen = self._kwh.copy()
        seen[:, self._today] = self._observed
        temp_f = sample.temp_f[sample.station, self._span]
        self._meters = MeterHistories(self.period, seen, temp_f, self._blackout[:, self._span], True, self._predicted)
        self._pool_cells: dict[str, tuple[Cells, np.ndarray]] = {}
        self._addends: dict[Method, _MeterAddends] = {}
        self._whole_pool_sums: dict[Method, Arrays] = {}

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

    def _pool(self, group: np.ndarray) -> np.ndarray:
        return np.setdiff1d(np.flatnonzero(self.sample.is_pool), group)

    def towt(self, group: np.ndarray) -> Estimate:
        """The sum of the group's TOWT predictions, with no comparison group.

        Source: FLEXmeter report, Appendix C, IV.B and IV.C.
        """
        return Estimate(self._predicted[group, self._today].sum(axis=0), {})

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
        if grouping in FROM_POOL_ALONE:
            cells, cell = self._cells_of_pool(grouping)
            pool_cell = cell[is_free]
        else:
            cells = find_cells(grouping, treatment, self._shapes[pool], settings.bins, self.study.seed)
            pool_cell = cells.of_pool(self._shapes[pool])
        return pool[draw_group(cells, cells.of_participants(treatment), pool_cell, settings.max_comparison_meters)]

    @cached_property
    def _shuffled_pool(self) -> np.ndarray:
        return np.random.default_rng(self.study.seed).permutation(np.flatnonzero(self.sample.is_pool & self._eligible))

    def _cells_of_pool(self, grouping: str) -> tuple[Cells, np.ndarray]:
        """Find once, for all groups, the cells and each pool meter's cell."""
        if grouping not in self._pool_cells:
            shapes = self._shapes[self._shuffled_pool]
            cells = find_cells(grouping, shapes[:0], shapes, self.study.matching.bins, self.study.seed)
            self._pool_cells[grouping] = cells, cells.of_pool(shapes)
        return self._pool_cells[grouping]

    def control_kwh(self, group: np.ndarray, comparison: np.ndarray) -> np.ndarray:
        """The comparison meters' mean load times the size of the group, of shape (hours of the day,).

        Source: BAWG proposal, Table 3-2, step 9.
        """
        return len(group) * weighted_mean(np.ones(len(comparison)), self._observed[comparison])

    def estimate(self, method: Method, group: np.ndarray, comparison: np.ndarray) -> Estimate | None:
        """Take a method's steps for a group, as `run` does. None if the method has no estimate."""
        members, sums = self.sums(method, group, comparison)
        estimate = method.estimate(sums) if sums else None
        return self._scaled(estimate, members, group) if estimate else None

    def after_notices(self, group: np.ndarray, notified_hours: list[int]) -> list[Estimate] | None:
        """Give the calibrated method's estimate for each hour of notification, or None if it has none."""
        members, sums = self.sums(CALIBRATED, group, group[:0])
        estimates = CALIBRATED.estimates(sums, notified_hours) if sums else None
        return [self._scaled(estimate, members, group) for estimate in estimates] if estimates else None

    def sums(self, method: Method, group: np.ndarray, comparison: np.ndarray) -> tuple[np.ndarray, GroupSums | None]:
        """Find those of a group that are the method's members, and if there are any, what the method knows of them."""
        sample, addends = self.sample, self._addends_of(method)
        members = group[addends.is_member[group]]
        if not len(members):
            return members, None
        compared = self._pool_sums(method, group) if method.learns_from_pool else self._compared(method, comparison)
        whole = {name: values[members].sum(axis=0) for name, values in addends.as_participant.items()}
        stations = np.bincount(sample.station[members], minlength=len(sample.temp_f))
        temp_f, sun = (weighted_mean(stations, values[:, self._span]) for values in (sample.temp_f, sample.irradiance))
        guard = self.study.impacts.solar_guard if sample.is_solar else None
        return members, GroupSums(self.period, self.event, {WHOLE: whole}, compared, temp_f, sun, guard)

    def _pool_sums(self, method: Method, group: np.ndarray) -> Arrays:
        """Groups of participants all have the whole pool, so its sums are kept."""
        if self.sample.is_pool[group].any():
            return self._compared(method, self._pool(group))
        if method not in self._whole_pool_sums:
            self._whole_pool_sums[method] = self._compared(method, self._pool(group))
        return self._whole_pool_sums[method]

    def _compared(self, method: Method, comparison: np.ndarray) -> Arrays:
        if not len(comparison):
            return {}
        addends = self._addends_of(method)
        label = np.unique(addends.labels[comparison], return_inverse=True)[1]
        of_label = csr_array((np.ones(len(label)), (label, comparison)), (label.max() + 1, len(self.sample.kwh)))
        return {name: of_label @ values for name, values in addends.as_comparison.items()}

    def _addends_of(self, method: Method) -> "_MeterAddends":
        if method not in self._addends:
            meters, rows = self._meters, np.arange(len(self.sample.kwh))
            as_comparison = method.comparison_sums(meters, rows, rows)
            self._addends[method] = _MeterAddends(
                is_member=method.members(meters, self._eligible, self.study.eligibility.min_coverage),
                as_participant=method.participant_sums(meters, rows, rows),
                # A sparse product would otherwise copy each whole array, for every group.
                as_comparison={name: np.ascontiguousarray(values) for name, values in as_comparison.items()},
                labels=self._labels(method),
            )
        return self._addends[method]

    def _labels(self, method: Method) -> np.ndarray:
        """Label the meters that are added up into one to compare with. Matched meters are all one group."""
        sample = self.sample
        if not method.learns_from_pool:
            return np.zeros(len(sample.kwh))
        labels = method.comparison_labels(self._meters, sample.is_pool.sum())
        return np.arange(len(sample.kwh)) if labels is None else (labels.max() + 1) * sample.station + labels

    def _scaled(self, estimate: Estimate, members: np.ndarray, group: np.ndarray) -> Estimate:
        """Give the meters that are not members the mean error of those that are, as in scaled savings."""
        scale = len(group) / len(members)
        error_kwh = scale * (estimate.kwh - self._observed[members].sum(axis=0))
        errors = {part: scale * values for part, values in estimate.errors.items()}
        bias_kwh = {part: scale * values for part, values in estimate.bias_kwh.items()}
        return replace(estimate, kwh=self._observed[group].sum(axis=0) + error_kwh, errors=errors, bias_kwh=bias_kwh)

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
