"""From the sums of `histories`: each method's possible errors, and `calibrated`'s check of FLEXmeter."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame

from drspark.engine.tasks import to_arrow
from drspark.lake.tables import BYTES, NUMBER, TEXT, columns
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.calibrated.group import Surroundings, counterfactual, fit_group
from drspark.methods.savings.flexmeter_errors import WHOLE, GroupErrors, flexmeter_errors
from drspark.methods.savings.group_history import FIELDS, History
from drspark.methods.savings.intervals import CELL, Errors
from drspark.stages.common.baseline_periods import Periods, Weather
from drspark.stages.common.calibrated_meters import StratumFit
from drspark.stages.common.context import Context
from drspark.stages.common.sums import Sums, added_up, by_stratum_and_batch
from drspark.stages.impacts.histories import COMPARISON, ERRORS_OF, STATIONS_OF, part_of
from drspark.stages.impacts.meters import CALIBRATED, FLEXMETER

# In place of a method: `calibrated` with the comparison group as its one donor. Its adjustment is to FLEXmeter's
# figure.
CHECK = "check"
_FOUND = columns(
    method=TEXT,
    event_id=TEXT,
    stratum=TEXT,
    group_by=TEXT,
    group=TEXT,
    persistence=NUMBER,
    shared=NUMBER,
    errors=BYTES,
    adjustment=BYTES,
    residuals=BYTES,
)


def find_errors(
    context: Context,
    sums: DataFrame,
    periods: Periods,
    strata: pd.DataFrame,
    fits: Mapping[tuple[str, str], StratumFit],
) -> pa.Table:
    """Rows of `_FOUND`."""
    names = [
        [prefix + event_id for event_id in batch.event_ids for prefix in ("", STATIONS_OF, ERRORS_OF)]
        for batch in context.due_batches()
    ]
    settings, events = context.study.impacts, {event.event_id: event for event in context.events()}
    weather = None if CALIBRATED in settings.methods else Weather.of(context, periods.days.hours)
    described = {key: (fit.persistence, fit.residuals_kwh, fit.shared) for key, fit in fits.items()}
    work = _Find(events, periods, set(strata.stratum[strata.solar]), settings.solar_guard, weather, described)
    return to_arrow(by_stratum_and_batch(context, sums, names, len(strata), work, _FOUND))


@dataclass(frozen=True)
class _Find:
    events: dict[str, Event]
    periods: Periods
    solar_strata: set[str]
    solar_guard: float
    weather: Weather | None  # if FLEXmeter is to be checked
    fits: dict[tuple[str, str], tuple[float, np.ndarray, float]]  # parts of a StratumFit

    def __call__(self, _: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        totals = added_up(batches)
        for name, sums in totals.items():
            if name.startswith(ERRORS_OF):
                yield self._calibrated(self.events[name.removeprefix(ERRORS_OF)], sums)
            elif name in self.events:
                yield from self._flexmeter(self.events[name], sums, totals.get(STATIONS_OF + name))

    def _calibrated(self, event: Event, sums: Sums) -> pa.RecordBatch:
        persistence, residuals, shared = self.fits[event.event_id, stratum := sums.resource_id[0]]
        errors = dict(zip(_parts(sums), sums["errors"].reshape(len(sums.part), -1, len(event.day_hours)), strict=True))
        found = GroupErrors(errors, persistence, np.zeros(len(event.day_hours)), residuals, shared)
        return _rows(CALIBRATED, event.event_id, stratum, found)

    def _flexmeter(self, event: Event, sums: Sums, stations: Sums | None) -> Iterator[pa.RecordBatch]:
        treatment = {part: History(*(sums[name][row] for name in FIELDS)) for row, part in enumerate(_parts(sums))}
        comparison, stratum = treatment.pop(part_of(COMPARISON, WHOLE), None), sums.resource_id[0]
        if comparison and treatment:
            days, guard = self.periods.of(event), self.solar_guard if stratum in self.solar_strata else None
            found = flexmeter_errors(days, event, treatment, comparison, guard)
            yield _rows(FLEXMETER, event.event_id, stratum, found)
            if self.weather and stations:
                around = Surroundings(*self.weather.mean(stations, days.hours), comparison.filled_kwh[None], np.ones(1))
                for check in _checked(days, event, treatment[WHOLE], around, found):
                    yield _rows(CHECK, event.event_id, stratum, check)


def _checked(
    days: Days, event: Event, whole: History, around: Surroundings, found: GroupErrors
) -> Iterator[GroupErrors]:
    # Where every other day is fitted exactly, they cannot show how far the participants follow the comparison group.
    has_errors = (np.abs(found.errors[WHOLE]) > 1e-6 * np.nanmean(np.abs(whole.whole_kwh))).any()
    if has_errors and (fit := fit_group(days, whole.filled_kwh, event, around)):
        kwh, errors = counterfactual(fit, event, np.full(24, np.nan))
        gap_kwh = kwh - whole.whole_kwh[positions(event.day_hours, days.hours)] - found.adjustment_kwh
        yield GroupErrors({WHOLE: errors}, fit.persistence, gap_kwh, np.empty(0), fit.shared)


def _parts(sums: Sums) -> list[str]:
    return [WHOLE if part == part_of(WHOLE, WHOLE) else part for part in sums.part]


def _rows(method: str, event_id: str, stratum: str, found: GroupErrors) -> pa.RecordBatch:
    rows = []
    for part, errors in found.errors.items():
        group_by, group = (WHOLE, WHOLE) if part == WHOLE else json.loads(part)
        residuals = found.residuals_kwh.astype(np.float32).tobytes() if part == WHOLE else None
        values = (errors.T.astype(np.float32).tobytes(), found.adjustment_kwh.tobytes(), residuals)
        key = method, event_id, stratum, group_by, group
        rows.append(dict(zip(_FOUND.names, (*key, found.persistence, found.shared, *values), strict=True)))
    return pa.RecordBatch.from_pylist(rows, _FOUND)


def as_errors(found: pd.DataFrame, events: list[Event]) -> Errors:
    """`found` holds one method's rows. Its adjustment comes along as a column of the cells."""
    by_id, found = {event.event_id: event for event in events}, found.sort_values(CELL[:-1], ignore_index=True)
    hours = np.array([len(by_id[event_id].day_hours) for event_id in found.event_id], dtype=np.int64)
    cells = (
        found[[*CELL[:-1], "persistence", "shared"]].take(np.arange(len(found)).repeat(hours)).reset_index(drop=True)
    )
    days = max((len(each) // 4 // count for each, count in zip(found.errors, hours, strict=True)), default=1)
    values, at = np.full((len(cells), days), np.nan, np.float32), 0
    for errors, count in zip(found.errors, hours, strict=True):
        matrix = np.frombuffer(errors, np.float32).reshape(count, -1)
        values[at : at + count, : matrix.shape[1]] = matrix
        at += count
    first_day = cells.event_id.map({event.event_id: event.first_day.toordinal() for event in events})
    adjustment_kwh = np.frombuffer(b"".join(found.adjustment))
    return Errors(
        cells.assign(position=cells.groupby(CELL[:-1]).cumcount(), first_day=first_day, adjustment_kwh=adjustment_kwh),
        values,
    )
