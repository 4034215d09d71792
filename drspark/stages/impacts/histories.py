"""Sums over each event's baseline period, from which intervals and the `calibrated` method are worked out."""

import json
from collections.abc import Iterator
from datetime import date

import numpy as np
import pandas as pd
from pyspark.sql import Column
from pyspark.sql import functions as F

from drspark.lake import tables
from drspark.methods.calendar.days import Days
from drspark.methods.calibrated.group import MAX_SINGLE_DONORS, anomalies, donor_labels
from drspark.methods.calibrated.group_errors import WHOLE
from drspark.methods.savings.group_history import History
from drspark.stages.common.blocks import Block
from drspark.stages.common.context import Context
from drspark.stages.common.sums import Arrays, Sums

# More of a stratum's pool would add little but time.
DONOR_METERS = 2500
# In these sums `resource_id` is the stratum, and `part` says whose they are. Donors serve a batch of events.
DONORS_OF, COMPARISON = " donors of ", "(comparison)"  # no event's id starts with a space


def part_of(*names: str) -> str:
    return json.dumps(names)


def history_sums(method: str, meters: pd.DataFrame, kwh: np.ndarray, predicted: np.ndarray) -> Sums:
    """Of the comparison group, of all participants, and of each group of them. The arrays are (meters, hours)."""
    treated = meters.event_ids.notna().to_numpy()
    rows, parts = (
        [np.arange(len(meters))],
        [np.where(treated, part_of(method, WHOLE, WHOLE), part_of(method, COMPARISON, WHOLE))],
    )
    for pairs in zip(*meters.groups[treated], strict=True):
        labels = {key: part_of(method, *key) for key in {(pair["group_by"], pair["group"]) for pair in pairs}}
        rows.append(np.flatnonzero(treated))
        parts.append(np.array([labels[pair["group_by"], pair["group"]] for pair in pairs]))
    members = np.concatenate(rows)
    return Sums.of(meters.stratum.to_numpy()[members], np.concatenate(parts), History.addends(kwh, predicted), members)


def station_sums(meters: pd.DataFrame, measured: np.ndarray, predicted: np.ndarray) -> Sums:
    """How many participants a station has, and the size of those `measured` in each hour of the event's days."""
    size = np.nanmean(np.abs(predicted), axis=1, keepdims=True)
    arrays: Arrays = {"meters": np.ones((1, 1)), "measured_size": size * measured}
    return Sums.of(meters.stratum.to_numpy(), meters.station_id.to_numpy(), arrays)


def donor_kind(context: Context) -> Column:
    """`single` in a pool so small that each meter is a donor, `kind` for a sample of a larger one, else null."""
    sizes = context.lake.collect(tables.MATCH_GROUPS).to_pandas().groupby("stratum").pool_meters.max()
    pool = F.try_element_at(F.create_map(*(F.lit(each) for pair in sizes.items() for each in pair)), F.col("stratum"))
    drawn = F.pmod(F.xxhash64(F.lit(context.study.seed), "meter_id"), F.greatest(pool, F.lit(1))) < DONOR_METERS
    in_pool = F.col("event_ids").isNull() & F.col("set_apart").isNull() & pool.isNotNull()
    return F.when(in_pool & drawn, F.when(pool <= MAX_SINGLE_DONORS, "single").otherwise("kind"))


def donor_sums(block: Block, days: Days, sampling_start: date) -> Iterator[Sums]:
    if len(rows := np.flatnonzero(block.meters.donor.notna())):
        meters, kwh = block.meters.iloc[rows], block.checked(rows, days.hours, sampling_start).kwh
        kinds = meters.station_id + " " + donor_labels(kwh, block.during(block.temp_f, days.hours)).astype(str)
        apart = anomalies(kwh, days)
        arrays = {"meters": np.ones((1, 1)), "kwh": np.nan_to_num(apart), "read": np.isfinite(apart)}
        yield Sums.of(
            meters.stratum.to_numpy(), kinds.where(meters.donor == "kind", meters.meter_id).to_numpy(), arrays
        )
