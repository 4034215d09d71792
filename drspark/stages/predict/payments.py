"""What each resource can expect to be paid for its nomination, and for some others."""

from collections.abc import Iterator

import numpy as np
from pyspark.sql import functions as F

from drspark.lake import tables
from drspark.methods.calendar.events import Event, main_direction
from drspark.methods.evaluation.groups import ALL, group_name
from drspark.methods.payments.statements import Offer
from drspark.methods.prediction.backtest import Prospect
from drspark.methods.prediction.nominations import month_of, payments
from drspark.stages.common.stage_data import StageData
from drspark.stages.predict import PredictInputs
from drspark.stages.predict.history import resource_column

# A month without events pays in full, which must not pass for a reason to nominate more than can be delivered.
_TRIED = {"10th percentile": 0.1, "25th percentile": 0.25, "expected": 0.5, "75th percentile": 0.75}


class Nominations:
    """The study's nominations, for those of its groups that are the resources of its settlement."""

    def __init__(self, inputs: PredictInputs, data: StageData, upcoming: list[Event]) -> None:
        self._clock, self._terms = data.clock, inputs.settlement.capacity
        self._direction = (self._terms and self._terms.direction) or main_direction([*data.events(), *upcoming])
        column = resource_column(inputs)
        self._prefix = ALL if not inputs.settlement.resource_by else column and group_name(column, "")
        self._listed = {}
        if self._terms and self._prefix and data.has_input("nominations"):
            rows = data.lake.read(tables.NOMINATIONS).where(F.col("month").isin(*set(map(month_of, upcoming))))
            for row in rows.collect():
                self._listed[group_name(column, row.resource_id) if column else row.resource_id, row.month] = row

    def rows(self, event: Event, group: str, credit: Prospect, hours: float) -> Iterator[dict[str, object]]:
        """Yield a row of NOMINATION_PAYMENTS for each nomination, if that group nominates for that event."""
        terms, listed = self._terms, self._listed.get((group, month_of(event)))
        is_resource = group == ALL if self._prefix == ALL else bool(self._prefix and group.startswith(self._prefix))
        if not (terms and terms.needs_nominations and is_resource):
            return
        price = (
            terms.price_per_kw_month if not listed or listed.price_per_kw_month is None else listed.price_per_kw_month
        )
        if price is None or event.first_day.month not in terms.months or event.direction != self._direction:
            return
        nominated_kw = {
            name: event.sign * credit.total_kwh(0.5 + event.sign * (share - 0.5)) / hours
            for name, share in _TRIED.items()
        }
        if listed:
            nominated_kw["yours"] = listed.nominated_kw
        for name, kw in nominated_kw.items():
            if (kw := round(kw, 3)) > 0:
                paid = payments(event, self._clock, credit, Offer(kw, price), terms)
                low, high = np.quantile(paid, [0.1, 0.9])
                figures = {"expected_payment": paid.mean(), "p10_payment": low, "p90_payment": high}
                yield {"nomination": name, "nominated_kw": kw, "full_payment": kw * price, **figures}
