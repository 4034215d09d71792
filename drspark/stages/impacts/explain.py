"""The steps by which `calibrated` came to one stratum's counterfactual in one event, or to one meter's."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from drspark.engine.tasks import from_arrays, to_arrow
from drspark.errors import InputError, suggestion
from drspark.lake import tables
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.calibrated import METHOD
from drspark.methods.calibrated.group import GroupFit
from drspark.methods.savings.method import CALIBRATED
from drspark.stages.common.baseline_periods import Periods
from drspark.stages.common.calibrated.meters import StratumFits
from drspark.stages.common.calibrated.strata import SummedStrata, sum_strata
from drspark.stages.common.copies import stored_copies
from drspark.stages.common.roster import with_events
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import Block, run_on_blocks
from drspark.stages.common.tasks.outputs import Output, Outputs
from drspark.stages.impacts import ImpactsInputs

_OWN = Output("own", tables.columns(kwh=tables.NUMBERS, is_used=tables.NUMBERS))


@dataclass(frozen=True)
class Forecasts:
    """Ever better forecasts of one load, of which the last is the counterfactual. Hours are the event's days'."""

    is_used: np.ndarray  # (days of the baseline period,)
    steps_kwh: dict[str, np.ndarray]


@dataclass(frozen=True)
class CalibratedSteps:
    event: Event
    days: Days  # its baseline period
    is_event_day: np.ndarray
    strata: pd.DataFrame  # the event's rows of `event_impacts`, of which the first is the one explained
    hours: pd.DataFrame  # that one's rows of `hourly_impacts`, in order
    donors: np.ndarray  # how many meters each has
    of_stratum: Forecasts | None
    meter: dict[str, Any] | None  # its row of `meter_impacts`
    of_meter: Forecasts | None


def calibrated_steps(
    inputs: ImpactsInputs, data: StageData, event_id: str, stratum: str | None, meter_id: str | None
) -> CalibratedSteps:
    """Fit the stratum again as `impacts` did. By default it is the meter's, or else the largest."""
    lake, event = data.lake, data.event_named(event_id)
    strata = lake.collect(tables.EVENT_IMPACTS).to_pandas()
    if event_id not in set(strata.event_id):
        raise InputError(f"The event {event_id!r} has no participants, so there is nothing to explain.")
    strata = strata[(strata.method == CALIBRATED) & (strata.event_id == event_id)]
    if strata.empty:
        raise InputError(
            f"The calibrated method has no results for the event {event_id!r}. Add it to impacts.methods, and then "
            "run `drspark run`."
        )
    lake.start()
    meter = None if meter_id is None else _meter_row(data, event_id, meter_id)
    stratum = meter["stratum"] if meter else stratum or strata.stratum[strata.participants.idxmax()]
    if stratum not in set(strata.stratum):
        hint = suggestion(stratum, strata.stratum) or f" It measured: {', '.join(sorted(strata.stratum))}."
        if meter:
            hint = " Add it to impacts.methods to have it measure every meter."
        raise InputError(f"The calibrated method did not measure the stratum {stratum!r} in {event_id!r}.{hint}")
    strata = strata.sort_values("stratum", key=lambda names: names != stratum, kind="stable")

    periods, batches = Periods.around(data, inputs.impacts), [each for each in data.due if event_id in each.event_ids]
    with lake.scratch():
        min_coverage = inputs.eligibility.min_coverage
        summed = sum_strata(data, periods, batches, min_coverage, inputs.seed, stored_copies(lake), [stratum])
        donors, of_stratum = _of_stratum(summed, event)
        is_measured = meter is not None and meter["calibrated_savings_kwh"] is not None
        of_meter = _of_meter(data, summed.unfitted, event, meter) if meter and is_measured else None
    days = periods.of(event)
    hours = lake.collect(tables.HOURLY_IMPACTS).to_pandas().merge(strata[["method", "event_id", "stratum"]][:1])
    hours = hours.sort_values("hour_start")
    return CalibratedSteps(event, days, days.touched(data.events()), strata, hours, donors, of_stratum, meter, of_meter)


def _meter_row(data: StageData, event_id: str, meter_id: str) -> dict[str, Any]:
    rows = data.lake.read(tables.METER_IMPACTS).where((F.col("event_id") == event_id) & (F.col("meter_id") == meter_id))
    for row in to_arrow(rows).to_pylist():
        return dict(row)
    raise InputError(f"The meter {meter_id!r} is no participant of the event {event_id!r}.")


def _of_stratum(summed: SummedStrata, event: Event) -> tuple[np.ndarray, Forecasts | None]:
    group = summed.of_only_stratum(event.event_id)
    if group is None or not (fit := METHOD.fit(group)):
        return np.zeros(0), None

    def on_hours(found: GroupFit, kwh: np.ndarray) -> np.ndarray:
        no_errors = np.zeros((1, len(found.forecast.targets), len(found.forecast.used), 24))
        return np.asarray(found.forecast.on_hours(event, kwh, no_errors)[0][0])

    without_pool, estimate = METHOD.fit(replace(group, comparison={})), METHOD.estimate(group)
    assert without_pool and estimate
    steps_kwh = {
        "Usual": on_hours(fit, fit.forecast.usual_kwh),
        "+ weather, drift": on_hours(without_pool, without_pool.forecast.kwh),
        "+ pool": on_hours(fit, fit.forecast.kwh),
        "+ the day so far": estimate.kwh,
    }
    is_used = np.isin(np.arange(len(group.days)), fit.forecast.used)
    donors = group.comparison["meters"][:, 0] if group.comparison else np.zeros(0)
    return donors, Forecasts(is_used, steps_kwh)


def _of_meter(data: StageData, fits: StratumFits, event: Event, meter: dict[str, Any]) -> Forecasts:
    def forecast(block: Block, out: Outputs) -> None:
        own = fits.own(block, np.arange(1), block.kwh, event).forecasts
        out.rows(_OWN, from_arrays(_OWN.schema, {"kwh": own.kwh, "is_used": 1.0 * own.has_errors}))

    roster = with_events(data, data.meters()).where(F.col("meter_id") == meter["meter_id"])
    results = run_on_blocks(data, roster, fits.periods.of(event).hours, forecast, [_OWN], lists_damage=False)
    own = to_arrow(results.frame(_OWN)).to_pylist()[0]
    steps_kwh = {"Its own forecast": own["kwh"], "+ its share": meter["hourly_calibrated_kwh"]}
    return Forecasts(np.array(own["is_used"], bool), {name: np.array(kwh, float) for name, kwh in steps_kwh.items()})
