"""Each participant's part of its event's headline saving, which is known only once its stratum has been adjusted."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from drspark.engine.base import Batches
from drspark.engine.tasks import from_arrays
from drspark.lake import tables
from drspark.methods.savings.group_impacts import GROUP
from drspark.methods.savings.method import CALIBRATED, Arrays
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.outputs import Outputs, TaskResults, run_on_partitions, write_table
from drspark.stages.impacts.meters import PARTICIPANTS


@dataclass(frozen=True)
class _Adjustment:
    """What a meter adds to its own model in each hour of the event's days. With `calibrated` it has had its share."""

    method: str
    is_event_hour: np.ndarray
    per_meter_kwh: np.ndarray
    per_modelled_kwh: np.ndarray

    @classmethod
    def of(cls, method: str, hours: pd.DataFrame) -> "_Adjustment":
        kwh = hours.savings_kwh - hours.unadjusted_savings_kwh
        by_meters = hours.shared_by_meters | (hours.model_kwh == 0)
        per_meter, per_kwh = (kwh / hours.meters).where(by_meters, 0), (kwh / hours.model_kwh).where(~by_meters, 0)
        return cls(method, hours.is_event_hour.to_numpy(), per_meter.to_numpy(), per_kwh.to_numpy())

    def columns(self, meters: pa.RecordBatch) -> Arrays:
        if self.method == CALIBRATED:
            expected_kwh = _matrix(meters["hourly_calibrated_kwh"])
        else:
            expected_kwh = (
                _matrix(meters["hourly_counterfactual_kwh"]) * (1 + self.per_modelled_kwh) + self.per_meter_kwh
            )
        hourly_kwh = (expected_kwh - _matrix(meters["hourly_observed_kwh"]))[:, self.is_event_hour]
        is_measured = np.isfinite(hourly_kwh).any(axis=1)
        return {
            "adjusted_savings_kwh": np.where(is_measured, np.nansum(hourly_kwh, axis=1), np.nan),
            "adjusted_by": np.where(is_measured, self.method, np.array(None)),
            "hourly_adjusted_counterfactual_kwh": expected_kwh,
        }


def _matrix(lists: pa.Array) -> np.ndarray:
    return np.asarray(lists.flatten().to_numpy(zero_copy_only=False).reshape(len(lists), -1))


def write_meter_impacts(data: StageData, results: TaskResults, hourly_of: Mapping[str, pd.DataFrame]) -> None:
    """Write the participants' rows, with the savings of the first of those methods that measures their stratum."""
    due = {event_id for batch in data.due for event_id in batch.event_ids}
    seen, adjustments = set(), {}
    for method, hourly in hourly_of.items():
        for key, hours in hourly[hourly.event_id.isin(due)].groupby(GROUP):
            if key not in seen and hours.savings_kwh[hours.is_event_hour].notna().all():
                adjustments[key] = _Adjustment.of(method, hours)
            seen.add(key)
    work = _AddSavings(adjustments)
    rows = run_on_partitions(data.lake, results.frame(PARTICIPANTS), work, [tables.METER_IMPACTS])
    write_table(tables.METER_IMPACTS, rows, kept=data.kept_events)


@dataclass(frozen=True)
class _AddSavings:
    adjustments: Mapping[tuple[str, str], _Adjustment]  # for each event and stratum that has a figure

    def __call__(self, batches: Batches, out: Outputs) -> None:
        schema = tables.METER_IMPACTS.schema
        for batch in batches:
            for key, rows in batch.select(GROUP).to_pandas().groupby(GROUP).indices.items():
                meters = batch.take(rows)
                adjusted = self.adjustments[key].columns(meters) if key in self.adjustments else {}
                others = {name: meters[name] for name in schema.names if name not in adjusted}
                out.rows(
                    tables.METER_IMPACTS, from_arrays(schema, adjusted, **others) if adjusted else meters.cast(schema)
                )
