"""Whose response a forecast counts on, and whether the past events bear out the kind of response that it assumes."""

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.errors import InputError
from drspark.inputs.columns.values import FLAGS
from drspark.lake import tables
from drspark.methods.evaluation.groups import ALL
from drspark.methods.prediction.cautions import contradiction
from drspark.methods.prediction.response import Call, Learner, Measurement, Spread
from drspark.methods.targeting.scores import NON_PERFORMER
from drspark.settings.evaluation import Forecast
from drspark.stages.common.columns import BLANK, meter_value
from drspark.stages.common.measured.meter_savings import elasticities
from drspark.stages.common.stage_data import StageData


def without_non_performers(data: StageData, settings: Forecast, roster: DataFrame) -> DataFrame:
    """Source: DBP evaluation, section 6.2.1, where the utility lists them."""
    if not settings.leave_out_non_performers:
        return roster
    if column := settings.non_performers_column:
        marked = data.meters(F.lower(F.trim(meter_value(column))).alias("mark"))
        for row in marked.where(~F.col("mark").isin(BLANK, "", *FLAGS)).sort("meter_id").take(1):
            raise InputError(
                f"{data.labels['meters']}: column '{column}', which forecast.leave_out_non_performers names, should be "
                f"true, false or blank. Meter {row.meter_id!r} has {row.mark!r}."
            )
        listed = marked.where(F.col("mark").isin(*(word for word, meaning in FLAGS.items() if meaning)))
    else:
        listed = data.lake.read(tables.METER_SCORES).where(F.col("verdict") == NON_PERFORMER)
    kept = roster.join(listed.select("meter_id"), "meter_id", "left_anti")
    if kept.isEmpty():
        raise InputError("forecast.leave_out_non_performers leaves out every participant, so there is no forecast.")
    return kept


def response_caution(data: StageData, settings: Forecast) -> str | None:
    """Let `predict`'s learner judge, from this lake's ex post results, whether the saving follows the load."""
    customers = data.lake.read(tables.EX_POST_CUSTOMERS).where(F.col("in_forecast") & F.col("reason").isNull())
    by_event = elasticities(customers, ["event_id"], "savings_kwh", "mean_kw")
    rows = data.lake.collect(tables.EX_POST_IMPACTS).to_pandas().sort_values("hour_start")
    rows, learner = rows[(rows.group == ALL) & rows.is_event_hour].dropna(subset="savings_kwh"), Learner()
    for event in (event for event in data.events() if (event.event_id,) in by_event):
        if len(hours := rows[rows.event_id == event.event_id]) == len(event.hours):
            load_kw, count = hours.reference_kwh.to_numpy(), hours.customers.max()
            call = Call(
                clock_hour=data.clock.slots(event.hours) % 24,
                called_share=event.shares_of_hours(data.clock),
                temp_f=hours.temp_f.to_numpy(float),
                load_kw=load_kw,
                weather_kw=load_kw,
                size_kw=count,
                participants=round(count),
                days_in_a_row=0,
                is_off=False,
            )
            error = Spread.shared(np.nan_to_num(hours.savings_se_kwh.to_numpy(float)))
            learner.learn(call, Measurement(hours.savings_kwh.to_numpy(), error, by_event[(event.event_id,)]))
    return contradiction(settings.response, learner.share_chance) if learner.events else None
