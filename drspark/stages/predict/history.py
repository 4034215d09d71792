"""What was measured of each group in the past events, and what the settlement rules credited it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.inputs.columns.layout import plain_name
from drspark.lake import tables
from drspark.methods.calendar.events import Event
from drspark.methods.evaluation.groups import ALL, group_name
from drspark.methods.prediction.response import Call, Measurement, Spread
from drspark.stages.common.columns import is_among
from drspark.stages.common.measured.meter_savings import elasticities, meter_savings
from drspark.stages.common.measured.savings import headline_savings
from drspark.stages.common.stage_data import StageData
from drspark.stages.predict import PredictInputs
from drspark.stages.predict.participants import Roster

KEY = ["event_id", "group"]
# An event teaches nothing of a group if a smaller share of it has a figure, or of its resources was settled.
LEAST_MEASURED, LEAST_SETTLED = 0.5, 0.8
# The error of a saving that has no interval, as a share of it.
UNKNOWN_ERROR = 0.3


@dataclass(frozen=True)
class EventHistory:
    """Each dictionary but the first has an entry for each event and group that was measured."""

    # By group and sector, in each numbered hour of the events' days.
    saved_per_meter: dict[tuple[str, str], pd.Series] = field(default_factory=dict)
    # Of the strata that have a figure, scaled for their participants who were not measured.
    savings_kwh: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)
    errors: dict[tuple[str, str], Spread] = field(default_factory=dict)
    participants: dict[tuple[str, str], dict[str, float]] = field(default_factory=dict)  # of those strata, by sector
    elasticities: dict[tuple[str, ...], tuple[float, float]] = field(default_factory=dict)
    credits_kwh: dict[tuple[str, str], dict[str, np.ndarray]] = field(default_factory=dict)  # by rule

    def outcome(self, key: tuple[str, str], call: Call) -> Measurement | None:
        """Give what a whole group saved, by taking its strata that have no figure to be like those that have."""
        if key not in self.savings_kwh:
            return None
        counted = self.participants[key]
        sizes_kw = (each.size_kw * counted.get(sector, 0) / each.participants for sector, each in call.sectors.items())
        share = sum(sizes_kw) / call.size_kw
        if not share >= LEAST_MEASURED:
            return None
        error = self.errors[key].times(1 / share, 1 / share)
        return Measurement(self.savings_kwh[key] / share, error, self.elasticities.get(key, (np.nan, np.nan)))


def resource_column(inputs: PredictInputs) -> str | None:
    """Name the column whose groups are the settlement's resources, if the savings are summed by it."""
    column = plain_name(inputs.settlement.resource_by or "")
    return column if column in map(plain_name, inputs.impacts.summarize_by) else None


def event_history(inputs: PredictInputs, data: StageData, roster: Roster, past: Sequence[Event]) -> EventHistory:
    if not past or not (measured := headline_savings(data, inputs.impacts)):
        return EventHistory()
    columns = [ALL, *map(plain_name, inputs.impacts.summarize_by)]
    parts, hourly_variances, total_variances = [], [], []
    for savings in measured:
        shares = savings.measured_shares
        shares = shares[shares.group_by.isin(columns) & shares.event_id.isin([event.event_id for event in past])]
        group = (shares.group_by + "=" + shares.group).where(shares.group_by != ALL, ALL)
        parts.append(shares := shares.assign(group=group, own=shares.scale * data.own_shares(shares)))
        during = shares[shares.is_event_hour].assign(weight=lambda rows: rows.weight * rows.own)
        hourly_variances.append(savings.errors.of_sums(during, [*KEY, "position"]).se_kwh ** 2)
        total_variances.append(savings.errors.of_sums(during, KEY).se_kwh ** 2)
    if (shares := pd.concat(parts, ignore_index=True)).empty:
        return EventHistory()
    during = shares[shares.is_event_hour]
    hourly = (during.savings_kwh * during.own).groupby([during[name] for name in (*KEY, "position")]).sum()
    hourly_se, total_se = (_added(each) for each in (hourly_variances, total_variances))
    hourly_se = hourly_se.reindex(hourly.index).fillna(UNKNOWN_ERROR * hourly.abs())
    savings_kwh = {key: kwh.to_numpy() for key, kwh in hourly.groupby(level=KEY)}
    errors = {}
    for key, se in hourly_se.groupby(level=KEY):
        total = total_se.get(key, np.nan)
        errors[key] = Spread(se.to_numpy(), total if np.isfinite(total) else se.sum())
    counts = during.groupby([*KEY, "sector", "position"]).participants.sum().groupby(level=[*KEY, "sector"]).max()
    participants = {key: count.droplevel(KEY).to_dict() for key, count in counts.groupby(level=KEY)}
    return EventHistory(
        _saved_per_meter(data, shares),
        savings_kwh,
        errors,
        participants,
        _elasticities(data, roster, past),
        _credits(inputs, data, past),
    )


def _added(variances: list[pd.Series]) -> pd.Series:
    """Add up the variances of methods that measured different strata, and give the standard errors."""
    both = pd.concat(variances)
    levels = list(both.index.names)
    return np.sqrt(both.groupby(level=levels).sum().mask(both.isna().groupby(level=levels).any()))


def _saved_per_meter(data: StageData, shares: pd.DataFrame) -> dict[tuple[str, str], pd.Series]:
    counted = shares[shares.counted & (shares.meters > 0)]
    hour = data.clock.hour_of(counted.hour_start.dt.as_unit("s").astype("int64").to_numpy())
    scaled = counted.assign(hour=hour, kwh=counted.savings_kwh * counted.scale)
    sums = scaled.groupby(["group", "sector", "hour"])[["kwh", "participants"]].sum()
    return {key: (part.kwh / part.participants).droplevel([0, 1]) for key, part in sums.groupby(level=[0, 1])}


def _elasticities(data: StageData, roster: Roster, past: Sequence[Event]) -> dict[tuple[str, ...], tuple[float, float]]:
    """Leave out meters with solar panels, whose usual load does not show their size."""
    meters = roster.meters.where(~F.col("solar")).select("meter_id", "sector", F.explode("groups").alias("group"))
    rows = meter_savings(data, (event.event_id for event in past)).where(F.col("usual_kw") > 0).join(meters, "meter_id")
    return elasticities(rows, KEY, "saved_kwh", "usual_kw")


def _credits(
    inputs: PredictInputs, data: StageData, past: Sequence[Event]
) -> dict[tuple[str, str], dict[str, np.ndarray]]:
    """Add up the resources' hourly savings. A rule counts only in an event in which it settled nearly all of them."""
    events, groups = {event.event_id: event for event in past}, [F.lit(ALL)]
    if column := resource_column(inputs):
        groups.append(F.concat(F.lit(group_name(column, "")), "resource_id"))

    def by_group(table: tables.Table) -> DataFrame:
        rows = data.lake.read(table).where(is_among("event_id", events))
        return rows.withColumn("group", F.explode(F.array(*groups)))

    saved, key = F.col("baseline_kwh") - F.col("observed_kwh"), [*KEY, "rule"]
    hours = by_group(tables.BASELINES).where("is_event_hour").groupBy(*key, "hour_start").agg(F.sum(saved).alias("kwh"))
    resources = by_group(tables.SETTLEMENTS).groupBy(*key)
    totals = resources.agg(
        F.sum("savings_kwh").alias("total"), (F.count("savings_kwh") / F.count("*")).alias("settled")
    )
    rows = to_arrow(hours.join(totals.where(F.col("settled") >= LEAST_SETTLED), key)).to_pandas()
    credits: dict[tuple[str, str], dict[str, np.ndarray]] = {}
    for (event_id, group, rule), part in rows.sort_values("hour_start").groupby(key):
        kwh, outside = part.kwh.to_numpy(float), 1 - events[event_id].shares_of_hours(data.clock)
        if len(kwh) == len(outside) and np.isfinite(kwh).all():
            if outside.any():  # a rule credits only the part of an hour that lies in the event
                kwh = kwh + (part.total.iloc[0] - kwh.sum()) * outside / outside.sum()
            credits.setdefault((event_id, group), {})[rule] = kwh
    return credits
