"""Each participant's part of its event's headline saving, which is known only once its stratum has been adjusted."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from drspark.engine.base import Batches
from drspark.lake import tables
from drspark.methods.savings.group_impacts import GROUP
from drspark.methods.savings.method import CALIBRATED
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.outputs import Outputs, TaskResults, run_on_partitions, write_table
from drspark.stages.impacts.meters import PARTICIPANTS

_SAVINGS = "adjusted_savings_kwh"


@dataclass(frozen=True)
class _Adjustment:
    """What a meter adds to its own model's saving in each hour of the event's days, if it was measured in that hour."""

    is_event_hour: np.ndarray
    per_meter_kwh: np.ndarray
    per_modelled_kwh: np.ndarray

    @classmethod
    def of(cls, hours: pd.DataFrame) -> "_Adjustment":
        kwh = hours.savings_kwh - hours.unadjusted_savings_kwh
        by_meters = hours.shared_by_meters | (hours.model_kwh == 0)
        per_meter, per_kwh = (kwh / hours.meters).where(by_meters, 0), (kwh / hours.model_kwh).where(~by_meters, 0)
        return cls(hours.is_event_hour.to_numpy(), per_meter.to_numpy(), per_kwh.to_numpy())

    def savings_kwh(self, observed_kwh: np.ndarray, model_kwh: np.ndarray) -> np.ndarray:
        hourly_kwh = model_kwh * (1 + self.per_modelled_kwh) + self.per_meter_kwh - observed_kwh
        hourly_kwh = hourly_kwh[:, self.is_event_hour]
        return np.where(np.isfinite(hourly_kwh).any(axis=1), np.nansum(hourly_kwh, axis=1), np.nan)


def write_meter_impacts(data: StageData, results: TaskResults, hourly_of: Mapping[str, pd.DataFrame]) -> None:
    """Write the participants' rows, with the savings of the first of those methods that measures their stratum."""
    due = {event_id for batch in data.due for event_id in batch.event_ids}
    seen, adjustments = set(), dict[tuple[str, str], _Adjustment | None]()
    for method, hourly in hourly_of.items():
        for key, hours in hourly[hourly.event_id.isin(due)].groupby(GROUP):
            if key not in seen and hours.savings_kwh[hours.is_event_hour].notna().all():
                adjustments[key] = None if method == CALIBRATED else _Adjustment.of(hours)
            seen.add(key)
    work = _AddSavings(adjustments)
    rows = run_on_partitions(data.lake, results.frame(PARTICIPANTS), work, [tables.METER_IMPACTS])
    write_table(tables.METER_IMPACTS, rows, kept=data.kept_events)


@dataclass(frozen=True)
class _AddSavings:
    # For each event and stratum that has a figure. With `calibrated`, each meter has had its share already.
    adjustments: Mapping[tuple[str, str], _Adjustment | None]

    def __call__(self, batches: Batches, out: Outputs) -> None:
        for batch in batches:
            savings_kwh = np.full(len(batch), np.nan)
            for key, rows in batch.select(GROUP).to_pandas().groupby(GROUP).indices.items():
                if key in self.adjustments:
                    savings_kwh[rows] = _savings_kwh(batch, rows, self.adjustments[key])
            columns = [*batch.drop_columns(_SAVINGS).columns, pa.array(savings_kwh, from_pandas=True)]
            out.rows(
                tables.METER_IMPACTS, pa.record_batch(columns, batch.schema.names).cast(tables.METER_IMPACTS.schema)
            )


def _savings_kwh(batch: pa.RecordBatch, rows: np.ndarray, adjustment: _Adjustment | None) -> np.ndarray:
    if adjustment is None:
        return np.asarray(batch["calibrated_savings_kwh"].take(rows).to_numpy(zero_copy_only=False))
    observed_kwh, model_kwh = (
        batch[name].take(rows).flatten().to_numpy(zero_copy_only=False).reshape(len(rows), -1)
        for name in ("hourly_observed_kwh", "hourly_counterfactual_kwh")
    )
    return adjustment.savings_kwh(observed_kwh, model_kwh)
