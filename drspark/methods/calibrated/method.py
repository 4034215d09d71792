"""The `calibrated` method's steps, as every command takes them."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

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
from drspark.methods.savings import group_impacts
from drspark.methods.savings.group_history import History, with_stand_ins
from drspark.methods.savings.intervals import Errors
from drspark.methods.savings.method import WHOLE, Arrays, Estimate, GroupSums, MeterHistories, Method


def stand_ins(meters: MeterHistories) -> np.ndarray:
    """Find what stands in for a missing reading: the TOWT prediction, or without one the mean of that clock hour."""
    return with_stand_ins(meters.predicted_kwh, meters.training_kwh, meters.days)


def is_covered(meters: MeterHistories, min_coverage: float) -> np.ndarray:
    """Say which meters have that share of the readings that they should have to train on."""
    return np.asarray(np.isfinite(meters.training_kwh).sum(axis=1) >= min_coverage * meters.due_hours.sum(axis=1))


class Calibrated(Method):
    """Source: drspark's own; see docs/calibrated.md."""

    title = "calibrated"
    learns_from_pool = True

    def members(self, meters: MeterHistories, is_eligible: np.ndarray, min_coverage: float) -> np.ndarray:
        """A meter needs enough readings, and a stand-in for each gap. Its TOWT model need not fit well."""
        return np.asarray(is_covered(meters, min_coverage) & np.isfinite(stand_ins(meters)).all(axis=1))

    def participant_sums(self, meters: MeterHistories, rows: np.ndarray, group: np.ndarray) -> Arrays:
        return History.sums(meters.kwh, stand_ins(meters), rows, group)

    def comparison_labels(self, meters: MeterHistories, pool_meters: int) -> np.ndarray | None:
        """Each meter of a small pool is a donor. In a large one, like meters are pooled into one."""
        return donor_labels(meters.kwh, meters.temp_f, meters.days) if pool_meters > MAX_SINGLE_DONORS else None

    def comparison_sums(self, meters: MeterHistories, rows: np.ndarray, group: np.ndarray) -> Arrays:
        unusual_kwh = anomalies(meters.kwh, meters.days)
        members = csr_array((np.ones(len(rows)), (group, rows)), (group.max() + 1, len(unusual_kwh)))
        return {
            "meters": np.bincount(group)[:, None].astype(float),
            "kwh": members @ np.nan_to_num(unusual_kwh),
            "read": members @ np.isfinite(unusual_kwh),
        }

    def one_donor(self, kwh: np.ndarray) -> Arrays:
        """Make comparison sums of a single load, of shape (hours,)."""
        return {"meters": np.ones((1, 1)), "kwh": np.nan_to_num(kwh)[None], "read": 1.0 * np.isfinite(kwh)[None]}

    def estimate(self, group: GroupSums) -> Estimate | None:
        """Forecast the group's load from its other days, the weather, the donors and its hours before the notice."""
        estimates = self.estimates(group, [group.event.notified_hour])
        return estimates[0] if estimates else None

    def estimates(self, group: GroupSums, notified_hours: list[int]) -> list[Estimate] | None:
        """As `estimate`, from one fit, if the group had been told of the event in each of those hours of its day."""
        if not (fit := self.fit(group)):
            return None
        history, estimates = History(**group.participants[WHOLE]), []
        for hour in notified_hours:
            known_kwh = known_hours(group.days, history.filled_kwh, replace(group.event, notified_hour=hour))
            kwh, errors = counterfactual(fit, group.event, known_kwh)
            residuals = history.whole_kwh - history.filled_kwh
            estimates.append(Estimate(kwh, {WHOLE: errors}, fit.persistence, fit.shared, residuals, history.filled_kwh))
        return estimates

    def fit(self, group: GroupSums) -> GroupFit | None:
        donor_kwh, donor_meters = np.empty((0, len(group.days.hours))), np.empty(0)
        if donors := group.comparison:
            donor_kwh = donors["kwh"] / np.where(donors["read"] > 0, donors["read"], np.nan)
            donor_meters = donors["meters"][:, 0]
        around = Surroundings(group.temp_f, group.irradiance, donor_kwh, donor_meters)
        return fit_group(group.days, History(**group.participants[WHOLE]).filled_kwh, group.event, around)

    def hourly_savings(
        self, hours: pd.DataFrame, comparison: pd.DataFrame, errors: Errors, solar_guard: float
    ) -> pd.DataFrame:
        """Each meter has had its share of the estimate already; see `meters`."""
        return group_impacts.by_calibration(hours, errors)
