"""What a first pass puts out: a row for each meter in each event, and the method's sums of both arms."""

import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from drspark.engine.tasks import from_arrays
from drspark.lake import tables
from drspark.lake.readings.packing import binary_rows
from drspark.lake.tables import BYTES, FLAG, NUMBER, TEXT, columns
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.events import Event
from drspark.methods.cautions.codes import SIGNS
from drspark.methods.contrast.method import Arm, Contrast
from drspark.methods.savings.method import Arrays
from drspark.methods.towt.eligibility import Exclusion
from drspark.settings.measurement import BASE_STRATA
from drspark.stages.common.damage import CheckedReadings
from drspark.stages.common.roster import EventSets
from drspark.stages.common.tasks.blocks import Block
from drspark.stages.common.tasks.outputs import Output, Outputs
from drspark.stages.common.tasks.sums import Sums
from drspark.stages.impacts.cells import claims_of
from drspark.stages.impacts.histories import Groups

LOADS = Output(
    "loads",
    columns(
        **dict.fromkeys(("event_id", "meter_id", "stratum", "sector", "climate_zone", "station_id"), TEXT),
        solar=FLAG,
        unit=TEXT,  # the cluster that it was drawn in, or else itself
        treated=FLAG,
        complied=FLAG,
        is_called_nearby=FLAG,  # to another event on these days
        groups=TEXT,  # the pairs that a participant is summed under, as JSON
        claims=TEXT,
        reason=TEXT,
        excluded_in=TEXT,
        has_faulty_weather=FLAG,
        **dict.fromkeys(("usual_kwh", "predicted_kw", "beyond_fit_f", *SIGNS), NUMBER),
        observed=BYTES,
        predicted=BYTES,
    ),
)
# By event. The owner is the stratum, and the part is the arm's role.
ARM_SUMS = Output("arm sums")


@dataclass(frozen=True)
class LoadWriter:
    """Puts out the loads of one block's meters. Its roster must have `unit`."""

    method: Contrast
    block: Block
    called_in: EventSets  # which share out each meter's hours
    out: Outputs

    @cached_property
    def _labels(self) -> Arrays:
        groups = Groups.of(self.block.meters)
        distinct, which = np.unique(groups.of_meter, axis=0, return_inverse=True)
        texts = np.array([json.dumps([groups.names[number] for number in row]) for row in distinct], dtype=object)
        names = ("meter_id", "stratum", "station_id", "unit", *BASE_STRATA)
        return {name: self.block.meters[name].to_numpy() for name in names} | {"groups": texts[which.ravel()]}

    def put(
        self, event: Event, rows: np.ndarray, readings: CheckedReadings, predicted_kwh: np.ndarray, known: Arrays
    ) -> None:
        """Put out those of the block's `rows` that `known` marks as `listed`. All arrays have a row for each of `rows`.

        `known` has columns of LOADS: `treated`, `usual_kwh`, `has_faulty_weather`, any `reason`, and perhaps more.
        """
        if not (listed := known["listed"]).any():
            return
        during, observed_kwh = positions(event.hours, event.day_hours), readings.during(event.day_hours)
        is_eligible = pd.isna(known["reason"])
        predicted_kwh = np.where(is_eligible[:, None], predicted_kwh, np.nan)
        is_unmeasured = is_eligible & np.isnan(observed_kwh + predicted_kwh)[:, during].all(axis=1)
        reason = np.where(is_unmeasured, "no_event_hour_data", known["reason"])
        reason[is_unmeasured & (readings.hours_in(event.hours) > 0)] = Exclusion.DAMAGED_READINGS.value
        reason[is_unmeasured & known["has_faulty_weather"] & np.isfinite(observed_kwh[:, during]).any(axis=1)] = (
            Exclusion.NO_WEATHER.value
        )
        sets, of_meter = np.unique(self.called_in.of_meter[rows], return_inverse=True)
        claims = [claims_of(event, {event, *self.called_in.sets[number]}) for number in sets]
        described = {
            **{name: values[rows] for name, values in self._labels.items()},
            **known,
            **readings.signs(event),
            "reason": reason,
            "excluded_in": np.where(is_eligible, np.array(None), "baseline_period"),
            "claims": np.array(claims, dtype=object)[of_meter],
        }
        described = {name: values[listed] for name, values in described.items()}
        arm = Arm(observed_kwh[listed], predicted_kwh[listed], described["usual_kwh"])
        lengths = np.full(len(arm), len(event.day_hours))
        packed = {"observed": arm.observed_kwh, "predicted": arm.predicted_kwh}
        packed = {name: binary_rows(kwh.ravel(), lengths) for name, kwh in packed.items()}
        self.out.rows(LOADS, from_arrays(LOADS.schema, described, event_id=event.event_id, **packed))

        addends = self.method.addends(arm)
        addends |= {
            "observed_kwh": arm.where_read(arm.observed_kwh),
            "counterfactual_kwh": arm.where_read(arm.predicted_kwh),
        }
        role = np.where(described["treated"], tables.TREATMENT, tables.COMPARISON)
        self.out.sums(ARM_SUMS, event.event_id, Sums.of(described["stratum"], role, addends))
