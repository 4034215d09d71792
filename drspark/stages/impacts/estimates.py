"""From the sums of `histories`: each method's estimate and its errors, and `calibrated`'s check of FLEXmeter."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from drspark.lake.tables import BYTES, NUMBER, TEXT, columns
from drspark.methods import calibrated
from drspark.methods.calendar.events import Event
from drspark.methods.savings import uncertainty
from drspark.methods.savings.group_history import History
from drspark.methods.savings.method import CALIBRATED, FLEXMETER, WHOLE, Arrays, Estimate, GroupSums, method_named
from drspark.settings.measurement import Impacts
from drspark.stages.common.baseline_periods import Periods, Weather
from drspark.stages.common.calibrated.meters import StratumFit
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.outputs import Output, Outputs, TaskResults
from drspark.stages.common.tasks.sums import Sums
from drspark.stages.common.tasks.totals import Totals, run_on_strata
from drspark.stages.impacts.histories import MEMBERS, METER_ERRORS, part_of, sums_for
from drspark.stages.impacts.meters import history_outputs, methods_on_models

# In place of a method: `calibrated` with the comparison group as its one donor. Its adjustment is to FLEXmeter's
# figure.
CHECK = "check"
# A row for each part of a stratum. `adjustment` is what the estimate adds to the `model`, its members' TOWT models.
ESTIMATES = Output(
    "estimates",
    columns(
        **dict.fromkeys(("method", "event_id", "stratum", "group_by", "group"), TEXT),
        **dict.fromkeys(("persistence", "shared", "members"), NUMBER),
        **dict.fromkeys(("errors", "adjustment", "model", "residuals", "read", "bias"), BYTES),
    ),
)


def find_estimates(
    data: StageData,
    settings: Impacts,
    results: TaskResults,
    periods: Periods,
    strata: pd.DataFrame,
    fits: Mapping[tuple[str, str], StratumFit],
) -> pa.Table:
    """Have a task for each stratum and event give its rows of ESTIMATES."""
    # The tasks need none of the remainders, which are most of the fits.
    described = {key: (fit.persistence, fit.shared, fit.residuals_kwh, fit.read_kwh) for key, fit in fits.items()}
    weather, solar = Weather.of(data, periods.days.hours), set(strata.stratum[strata.solar])
    work = _EstimateStratum(settings, data.events_by_id(), periods, weather, solar, described)
    each_alone = [[event_id] for batch in data.due for event_id in batch.event_ids]
    return run_on_strata(results, history_outputs(settings), each_alone, len(strata), work, ESTIMATES)


@dataclass(frozen=True)
class _EstimateStratum:
    settings: Impacts
    events: dict[str, Event]
    periods: Periods
    weather: Weather
    solar_strata: set[str]
    fits: dict[tuple[str, str], tuple[float, float, np.ndarray, np.ndarray]]

    def __call__(self, totals: Totals, out: Outputs) -> None:
        for event_id, sums in totals[METER_ERRORS].items():
            out.rows(ESTIMATES, self._of_meters(self.events[event_id], sums))
        for event_id, stations in totals[MEMBERS].items():
            event, stratum = self.events[event_id], stations.owner[0]
            groups = {name: self._group(name, event, stations, totals) for name in methods_on_models(self.settings)}
            of_flexmeter = groups[FLEXMETER]
            model_kwh = of_flexmeter.participants[WHOLE]["whole_kwh"][of_flexmeter.today]
            for name, group in groups.items():
                if estimate := method_named(name).estimate(group):
                    out.rows(ESTIMATES, _rows(name, event, stratum, estimate, model_kwh, stations["meters"].sum()))
                    if name == FLEXMETER and CALIBRATED not in self.settings.methods:
                        _check(group, estimate, stratum, out)

    def _group(self, method: str, event: Event, stations: Sums, totals: Totals) -> GroupSums:
        participants, comparison = (totals[output].get(event.event_id) for output in sums_for(method))
        assert participants is not None
        days = self.periods.of(event)
        guard = self.settings.solar_guard if stations.owner[0] in self.solar_strata else None
        compared = {} if comparison is None else comparison.arrays
        return GroupSums(days, event, _by_part(participants), compared, *self.weather.mean(stations, days.hours), guard)

    def _of_meters(self, event: Event, sums: Sums) -> pa.RecordBatch:
        """Give `calibrated`'s errors, which are those of its meters added up. So is its counterfactual."""
        stratum, nothing = sums.owner[0], np.zeros(len(event.day_hours))
        errors = {part: arrays["errors"].reshape(-1, len(nothing)) for part, arrays in _by_part(sums).items()}
        return _rows(
            CALIBRATED, event, stratum, Estimate(nothing, errors, *self.fits[event.event_id, stratum]), nothing
        )


def _check(group: GroupSums, flexmeter: Estimate, stratum: str, out: Outputs) -> None:
    whole, comparison = History(**group.participants[WHOLE]), History.of_row(group.comparison)
    # Where every other day is fitted exactly, they cannot show how far the participants follow the comparison group.
    if not (np.abs(flexmeter.errors[WHOLE]) > 1e-6 * np.nanmean(np.abs(whole.whole_kwh))).any():
        return
    with_donor = replace(group, comparison=calibrated.METHOD.one_donor(comparison.filled_kwh))
    # FLEXmeter sees nothing of the event's days, so neither does its check.
    if estimates := calibrated.METHOD.estimates(with_donor, [group.event.day_hours.start]):
        adjustment = uncertainty.flexmeter_adjustment(group.days, whole, comparison, group.solar_guard)
        by_flexmeter = (whole.whole_kwh + adjustment)[group.today]
        out.rows(
            ESTIMATES,
            _rows(CHECK, group.event, stratum, replace(estimates[0], residuals_kwh=None, read_kwh=None), by_flexmeter),
        )


def _by_part(sums: Sums) -> dict[str, Arrays]:
    names = [WHOLE if part == part_of(WHOLE, WHOLE) else part for part in sums.part]
    return {part: {name: values[row] for name, values in sums.arrays.items()} for row, part in enumerate(names)}


def _rows(
    method: str, event: Event, stratum: str, estimate: Estimate, model_kwh: np.ndarray, members: float | None = None
) -> pa.RecordBatch:
    shared_by_parts = {
        "method": method,
        "event_id": event.event_id,
        "stratum": stratum,
        "persistence": estimate.persistence,
        "shared": estimate.shared,
        "members": members,
        "adjustment": (estimate.kwh - model_kwh).tobytes(),
        "model": model_kwh.tobytes(),
    }
    rows = []
    for part, errors in ({WHOLE: np.full((1, len(model_kwh)), np.nan)} | dict(estimate.errors)).items():
        group_by, group = (WHOLE, WHOLE) if part == WHOLE else json.loads(part)
        row = shared_by_parts | {"group_by": group_by, "group": group, "errors": errors.T.astype(np.float32).tobytes()}
        row["bias"] = estimate.bias_kwh.get(part, np.zeros(len(model_kwh))).tobytes()
        for name, kwh in (("residuals", estimate.residuals_kwh), ("read", estimate.read_kwh)):
            if part == WHOLE and kwh is not None:
                row[name] = kwh.astype(np.float32).tobytes()
        rows.append(row)
    return pa.RecordBatch.from_pylist(rows, ESTIMATES.schema)
