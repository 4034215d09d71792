"""What the two arms are like: their sizes and losses, and for an experiment their balance and take-up."""

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.inputs.layouts.participation import CONTROL
from drspark.lake import tables
from drspark.lake.tables import FLAG, NUMBER, TEXT, columns
from drspark.methods.experiment import EXPERIMENT
from drspark.methods.experiment.balance import MOMENTS, difference_p_values, is_drawn_together
from drspark.methods.savings.group_impacts import GROUP
from drspark.methods.savings.intervals import Errors
from drspark.stages.common.stage_data import StageData
from drspark.stages.impacts import ImpactsInputs
from drspark.stages.impacts.contrasts.hold_outs import NOT_ASSIGNED, TREATED_ELSEWHERE

_TESTED = ("usual", "lost", "nearby")
_COUNTS = ["units", "measured_units", "meters", "meter_squares", "complied"]
_COUNTS += [f"{name}_{moment}" for name in _TESTED for moment in MOMENTS]
ARMS = columns(method=TEXT, event_id=TEXT, stratum=TEXT, treated=FLAG, drawn_by=TEXT, **dict.fromkeys(_COUNTS, NUMBER))


def arm_counts(name: str, inputs: ImpactsInputs, data: StageData, loads: DataFrame) -> pa.Table:
    """Make the rows of ARMS from those of LOADS. `complied` counts only meters that were measured."""
    is_measured, key, meters = F.col("reason").isNull(), [*GROUP, "treated"], F.col("meters")
    units = (
        loads.where(is_measured | ~F.col("reason").isin(NOT_ASSIGNED, TREATED_ELSEWHERE))
        .groupBy(*key, "unit")
        .agg(
            F.count("*").alias("meters"),
            F.count_if(~is_measured).alias("lost"),
            F.count_if(is_measured & F.col("complied")).alias("complied"),
            F.count_if("is_called_nearby").alias("nearby"),
            F.sum("predicted_kw").alias("usual"),
        )
    )
    moments = [
        F.sum(F.col(tested) * factor).alias(f"{tested}_{moment}")
        for tested in _TESTED
        for moment, factor in zip(MOMENTS, (F.lit(1), F.col(tested), meters), strict=True)
    ]
    arms = units.groupBy(*key).agg(
        F.count("*").alias("units"),
        F.count_if(F.col("lost") < meters).alias("measured_units"),
        F.sum(meters).alias("meters"),
        F.sum(meters * meters).alias("meter_squares"),
        F.sum("complied").alias("complied"),
        *moments,
    )
    rows = to_arrow(arms).to_pandas()
    drawn_by = _unnamed_clusters(data) if name == EXPERIMENT and inputs.experiment.cluster_by is None else {}
    rows = rows.assign(method=name, drawn_by=[drawn_by.get(event_id) for event_id in rows.event_id])
    return pa.Table.from_pandas(
        rows.astype(dict.fromkeys(_COUNTS, float)), ARMS, preserve_index=False
    ).replace_schema_metadata()


def _unnamed_clusters(data: StageData) -> dict[str, str]:
    """For each event whose meters were plainly drawn in clusters, name a column of the meters that gives those."""
    lake = data.lake
    names = [
        "station_id",
        *(name for name in lake.column_names(tables.METERS) if name not in tables.METERS.schema.names),
    ]
    values = (F.struct(F.lit(name).alias("name"), F.col(name).cast("string").alias("value")) for name in names)
    meters = lake.read(tables.METERS).select("meter_id", F.array(*values).alias("values"))
    due = [event_id for batch in data.due for event_id in batch.event_ids]
    assigned = lake.read(tables.ASSIGNMENTS).where(F.col("event_id").isin(*due)).join(meters, "meter_id")
    clusters = (
        assigned.select("event_id", "assignment", F.inline("values"))
        .where(F.col("value") != "")
        .groupBy("event_id", "name", "value")
        .agg(F.count("*").alias("meters"), F.count_if(F.col("assignment") == CONTROL).alias("controls"))
    )
    is_split = (F.col("controls") > 0) & (F.col("controls") < F.col("meters"))
    by_column = clusters.groupBy("event_id", "name").agg(
        F.sum("meters").alias("meters"),
        F.sum("controls").alias("controls"),
        F.count("*").alias("clusters"),
        F.count_if(is_split).alias("split"),
    )
    found = to_arrow(by_column).to_pandas()
    coarsest_first = found[is_drawn_together(found)].sort_values(["clusters", "name"])
    return dict(coarsest_first.groupby("event_id")["name"].first())


def experiment_groups(arms: pd.DataFrame, hourly: pd.DataFrame, errors: Errors) -> pd.DataFrame:
    """Make the rows of `experiment_groups`, from the experiment's rows of ARMS and its hourly savings.

    The effect on those who complied is the effect of assignment over the difference in take-up (Angrist, Imbens and
    Rubin, Journal of the American Statistical Association 91, 1996).
    """
    arms = arms.assign(measured=arms.meters - arms.lost_total).set_index(GROUP)
    treated, controls = (arms.loc[arms.treated == is_treated, [*_COUNTS, "measured"]] for is_treated in (True, False))
    rows = pd.DataFrame({"drawn_by": arms.drawn_by.groupby("event_id").first()})
    for group, arm in (("treated", treated), ("control", controls)):
        sums = arm.groupby("event_id").sum().reindex(rows.index, fill_value=0)
        rows[f"{group}_meters"], rows[f"{group}_lost"] = sums.meters.astype(int), sums.lost_total.astype(int)
        rows[f"{group}_called_nearby"] = sums.nearby_total / sums.meters
        rows[f"{group}_take_up"] = sums.complied / sums.measured
        # The controls' strata are weighted as the treated meters' are, so that unequal shares make no gap.
        weights = treated.meters[treated.index.isin(arm.index)]
        if len(controls):
            weights = weights[weights.index.isin(controls.index)]
        weighted_kw = (weights * arm.usual_total / arm.meters).groupby("event_id").sum()
        rows[f"{group}_usual_kw"] = weighted_kw / weights.groupby("event_id").sum()
    rows["balance_p_value"] = difference_p_values(treated, controls, "usual")
    rows["loss_p_value"] = difference_p_values(treated, controls, "lost")
    rows["nearby_p_value"] = difference_p_values(treated, controls, "nearby")

    during = hourly[hourly.is_event_hour]
    during = during[during.savings_kwh.notna().groupby([during.event_id, during.stratum]).transform("all")]
    compliers = treated.complied - treated.measured * controls.complied / controls.measured
    compliers = compliers[compliers.index.isin(pd.MultiIndex.from_frame(during[GROUP]))].groupby("event_id").sum()
    savings_kwh = during.groupby("event_id").savings_kwh.sum()
    half_kwh, each = errors.of_sums(during, ["event_id"]).half_width_kwh, compliers.where(compliers > 0)
    return rows.assign(
        compliers=compliers,
        complier_savings_kwh=savings_kwh / each,
        complier_savings_low_kwh=(savings_kwh - half_kwh) / each,
        complier_savings_high_kwh=(savings_kwh + half_kwh) / each,
    ).reset_index()
