"""FLEXmeter: the participants' own TOWT models, corrected by how far their comparison group was from its models."""

import numpy as np
import pandas as pd

from drspark.methods.calendar.clock import positions
from drspark.methods.savings import group_impacts, selection, uncertainty
from drspark.methods.savings.difference import comparison_adjustment
from drspark.methods.savings.group_history import History
from drspark.methods.savings.intervals import Errors
from drspark.methods.savings.method import WHOLE, Arrays, Estimate, GroupSums, MeterHistories, Method


class Flexmeter(Method):
    title = "FLEXmeter"

    def participant_sums(self, meters: MeterHistories, rows: np.ndarray, group: np.ndarray) -> Arrays:
        return History.sums(meters.training_kwh, meters.predicted_kwh, rows, group)

    def comparison_sums(self, meters: MeterHistories, rows: np.ndarray, group: np.ndarray) -> Arrays:
        squares = selection.squared_misses(meters.kwh, meters.predicted_kwh, rows, group)
        return super().comparison_sums(meters, rows, group) | {"squared_misses": squares}

    def estimate(self, group: GroupSums) -> Estimate | None:
        """Adjust the group's models by the percent difference of differences, on the event's days and on all others.

        Source: FLEXmeter report, section III.3, equations 3 and 4. The errors are drspark's own; see docs/accuracy.md.
        """
        if not group.comparison:
            return None
        days, today = group.days, group.today
        whole, comparison = History(**group.participants[WHOLE]), History.of_row(group.comparison)
        loads = whole.whole_kwh[today], comparison.observed_kwh[today], comparison.predicted_kwh[today]
        adjustment_today, _ = comparison_adjustment(*loads, days.day_of_hour[today], group.solar_guard)

        adjustment = uncertainty.flexmeter_adjustment(days, whole, comparison, group.solar_guard)
        errors = {part: _errors(History(**sums), whole, adjustment, group) for part, sums in group.participants.items()}
        residuals = whole.whole_kwh + adjustment - whole.filled_kwh
        persistence = uncertainty.persistence(days.grid(residuals).sum(axis=1))
        bias = selection.bias_per_size(days, group.event, comparison, group.comparison["squared_misses"][0])
        bias_kwh = {part: bias * sums["size"] for part, sums in group.participants.items()}
        expected_kwh = whole.whole_kwh[today] + adjustment_today
        return Estimate(
            expected_kwh, errors, persistence, residuals_kwh=residuals, read_kwh=whole.filled_kwh, bias_kwh=bias_kwh
        )

    def hourly_savings(
        self, hours: pd.DataFrame, comparison: pd.DataFrame, errors: Errors, solar_guard: float
    ) -> pd.DataFrame:
        """The report applies its formula to the meters that are read in each hour."""
        return group_impacts.by_flexmeter(hours, comparison, solar_guard)


def _errors(part: History, whole: History, adjustment: np.ndarray, group: GroupSums) -> np.ndarray:
    """Restate a part's errors on other days for the event's days. The result is kWh, of shape (days, those hours)."""
    days, event = group.days, group.event
    share = np.full(len(adjustment), part.size / whole.size)
    if group.solar_guard is None:
        np.divide(part.whole_kwh, whole.whole_kwh, out=share, where=whole.whole_kwh != 0)
    part_adjustment = share * adjustment
    day_errors, day_adjustments = (
        uncertainty.of_like_days(days, uncertainty.as_if_on(days, hourly, whole.whole_kwh, event), event)
        for hourly in (part.whole_kwh + part_adjustment - part.filled_kwh, part_adjustment)
    )
    during = positions(event.hours, event.day_hours)
    return uncertainty.with_todays_adjustment(day_errors, day_adjustments, part_adjustment[group.today], during)


METHOD = Flexmeter()
