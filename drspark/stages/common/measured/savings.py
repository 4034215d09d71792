"""Each method's hourly savings and their errors, from the stored sums."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from drspark.lake import tables
from drspark.methods.calendar.events import Event, Phases
from drspark.methods.contrast.method import contrast_named
from drspark.methods.savings import group_impacts, summaries
from drspark.methods.savings.intervals import CELL, DayErrors, Errors
from drspark.methods.savings.method import CALIBRATED, METHOD_NAMES, method_named, models_of
from drspark.settings.measurement import Impacts
from drspark.stages.common.columns import BLANK
from drspark.stages.common.measured.deviations import contrast_errors
from drspark.stages.common.measured.stored_sums import stored_sums
from drspark.stages.common.stage_data import StageData

_ORDER = ["method", "event_id", "stratum", "position", "group_by", "group", "in_other_event", "counted"]


@dataclass(frozen=True)
class MethodSavings:
    """What one method has measured."""

    events: Sequence[Event]
    cells: pd.DataFrame  # the participants' sums
    hourly: pd.DataFrame  # a row for each event, stratum and hour
    errors: Errors

    @cached_property
    def shares(self) -> pd.DataFrame:
        """The same hours for each group that results are rolled up by; see `summaries.group_shares`."""
        return summaries.group_shares(self.cells, self.hourly, self.events, BLANK, self.errors)

    @cached_property
    def measured_shares(self) -> pd.DataFrame:
        """The `shares` of the strata that have a figure for their event.

        Each has the `scale` that would allow for its stratum's participants who were not measured in that hour.
        """
        hours = self.hourly
        lacks_a_figure = (hours.is_event_hour & hours.savings_kwh.isna()).groupby([hours.event_id, hours.stratum])
        hours = hours[~lacks_a_figure.transform("any")]
        scale = hours.scaled_savings_kwh / hours.savings_kwh.where(hours.savings_kwh != 0)
        return self.shares.merge(hours[group_impacts.HOUR].assign(scale=scale.fillna(1)))


def savings_by_method(data: StageData, settings: Impacts, methods: Sequence[str]) -> dict[str, MethodSavings]:
    """Work out the savings of those methods, in their order, and of `calibrated` where it stood in for one."""
    events, found = data.events(), {}
    participants = _in_order(stored_sums(data, "participants"))
    strata = stored_sums(data, "strata").drop(columns="event_id").drop_duplicates().sort_values("stratum")
    for method in dict.fromkeys([*methods, CALIBRATED] if settings.fall_back else methods):
        cells = participants[participants.method == models_of(method)]
        if cells.empty:
            continue
        hourly = group_impacts.hourly_sums(cells, strata, events, data.clock, data.reading_hours().stop)
        errors: Errors
        if method in METHOD_NAMES:
            errors, comparison = day_errors(data, method), _in_order(stored_sums(data, "comparison"))
            hourly = method_named(method).hourly_savings(hourly, comparison, errors, settings.solar_guard)
        else:
            compared = stored_sums(data, "compared", method=method)
            errors = contrast_errors(method, data.lake, cells, compared)
            hourly = group_impacts.by_contrast(hourly, compared, contrast_named(method).lack_of_units)
        found[method] = MethodSavings(events, cells, hourly, errors)
    return found


def headline_savings(data: StageData, settings: Impacts) -> list[MethodSavings]:
    """Work out the savings by the study's first method, and by any that stood in for it. No stratum is in two."""
    if not data.lake.collect(tables.IMPACT_SUMS).num_rows:
        return []
    with_phases, first = replace(data, phases=Phases(*settings.phases)), settings.methods[0]
    if first not in METHOD_NAMES or CALIBRATED in settings.methods:  # then `calibrated` has the first's strata too
        settings = settings.model_copy(update={"fall_back": False})
    return list(savings_by_method(with_phases, settings, [first]).values())


def _in_order(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.sort_values([name for name in _ORDER if name in rows], ignore_index=True)


def day_errors(data: StageData, method: str) -> DayErrors:
    """Lay one method's stored estimates out by hour. Its adjustment comes along as a column of the cells."""
    events, estimates = data.events(), stored_sums(data, "estimates", method=method)
    by_id, part = {event.event_id: event for event in events}, CELL[:-1]
    estimates = estimates.sort_values(part, ignore_index=True)
    hours = np.array([len(by_id[event_id].day_hours) for event_id in estimates.event_id], dtype=np.int64)
    matrices = [
        np.frombuffer(errors, np.float32).reshape(count, -1)
        for errors, count in zip(estimates.errors, hours, strict=True)
    ]
    values = np.full((hours.sum(), max((matrix.shape[1] for matrix in matrices), default=1)), np.nan, np.float32)
    for first, matrix in zip(hours.cumsum() - hours, matrices, strict=True):
        values[first : first + len(matrix), : matrix.shape[1]] = matrix

    cells = estimates[[*part, "persistence", "shared", "members"]].take(estimates.index.repeat(hours))
    cells = cells.reset_index(drop=True)
    cells = cells.assign(
        position=cells.groupby(part).cumcount(),
        first_day=cells.event_id.map({event.event_id: event.first_day.toordinal() for event in events}),
        adjustment_kwh=np.frombuffer(b"".join(estimates.adjustment)),
        model_kwh=np.frombuffer(b"".join(estimates.model)),
        bias_kwh=np.frombuffer(b"".join(estimates.bias)),
    )
    return DayErrors(cells, values)
