"""A result of its own for each participant that is set apart for a flag.

Source: FLEXmeter report, Appendix C, VII.B, which has outliers analyzed separately but does not say how.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from drspark.engine.tasks import from_arrays
from drspark.lake import tables
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.events import covered
from drspark.methods.calibrated.meters import half_widths
from drspark.stages.common.baseline_periods import Periods, Weather
from drspark.stages.common.calibrated.meters import StratumFits, some_at_a_time
from drspark.stages.common.calibrated.strata import unfitted_strata
from drspark.stages.common.roster import EventSets, with_events
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import BLOCK_OF_PERIODS, Block, run_on_blocks
from drspark.stages.common.tasks.outputs import Outputs, write_table
from drspark.stages.impacts import ImpactsInputs
from drspark.stages.impacts.cells import in_event_hours


def measure_set_apart(inputs: ImpactsInputs, data: StageData, periods: Periods) -> None:
    """Forecast each from its own readings alone, as `calibrated` does before it learns from the group."""
    lake, table = data.lake, tables.SET_APART_IMPACTS
    if not (inputs.set_apart and inputs.impacts.needs_matches):
        lake.clear(table)
        return
    meters = with_events(data, data.meters()).where(
        F.col("event_ids").isNotNull() & F.col("set_apart").isin(*inputs.set_apart)
    )
    # No model is made for a meter that is still marked as set apart.
    roster = lake.checkpoint(meters.withColumns({"flag": F.col("set_apart"), "set_apart": F.lit(None).cast("string")}))
    if roster.isEmpty():
        lake.write(table, pd.DataFrame(), kept=data.kept_events)
        return
    due = [event_id for batch in data.due for event_id in batch.event_ids]
    weather = Weather.of(data, periods.days.hours)
    plan = unfitted_strata(data, periods, weather, inputs.eligibility.min_coverage, takes_sparse=True)
    hours = periods.of_all([plan.events[event_id] for event_id in due]).hours
    results = run_on_blocks(
        data, roster, hours, _Forecast(plan, due), [table], size=BLOCK_OF_PERIODS, lists_damage=False
    )
    write_table(table, results, kept=data.kept_events)


@dataclass(frozen=True)
class _Forecast:
    plan: StratumFits
    due: list[str]

    def __call__(self, block: Block, out: Outputs) -> None:
        called_in = EventSets.of(block.meters.event_ids, self.plan.events)
        for event_id in self.due:
            called = np.flatnonzero(called_in.include_any([event_id]))
            for some in some_at_a_time(len(called)):
                found = self._results(block, called[some], event_id)
                out.rows(
                    tables.SET_APART_IMPACTS, from_arrays(tables.SET_APART_IMPACTS.schema, found, event_id=event_id)
                )

    def _results(self, block: Block, rows: np.ndarray, event_id: str) -> dict[str, np.ndarray]:
        event = self.plan.events[event_id]
        readings = block.checked(rows, self.plan.periods.of(event).hours)
        own, observed = self.plan.own(block, rows, readings.kwh, event), readings.during(event.day_hours)
        has_weather = np.isfinite(block.during(block.temp_f, event.day_hours))
        expected = np.where(pd.isna(own.reason)[:, None] & has_weather, own.forecasts.kwh, np.nan)
        # Where every reading is the same, nothing shows that the meter is stuck, and any forecast is exact.
        is_constant = np.fmax.reduce(readings.kwh, axis=1) == np.fmin.reduce(readings.kwh, axis=1)
        expected[is_constant] = np.nan
        counted = np.isfinite(expected + observed) & covered([event.hours], event.day_hours)
        expected_kwh, observed_kwh = in_event_hours(expected, observed, positions(event.hours, event.day_hours))
        savings_kwh = expected_kwh - observed_kwh
        half_kwh = half_widths(own.forecasts.errors, own.forecasts.has_errors, counted)
        causes = {
            "constant_readings": is_constant,
            "damaged_readings": readings.hours_in(event.hours) > 0,
            "no_weather": np.isfinite(readings.during(event.hours)).any(axis=1),
        }
        cause = np.select(list(causes.values()), list(causes), "no_event_hour_data")
        return {
            **{name: block.meters[name].to_numpy()[rows] for name in ("meter_id", "stratum", "flag")},
            "measured_event_hours": counted.sum(axis=1),
            "observed_kwh": observed_kwh,
            "counterfactual_kwh": expected_kwh,
            "savings_kwh": savings_kwh,
            "savings_low_kwh": savings_kwh - half_kwh,
            "savings_high_kwh": savings_kwh + half_kwh,
            "reason": np.where(pd.isna(own.reason) & np.isnan(savings_kwh), cause, own.reason),
        }
