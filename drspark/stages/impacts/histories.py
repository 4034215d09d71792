"""Sums over each event's baseline period, from which intervals are worked out."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drspark.methods.savings.flexmeter_errors import WHOLE
from drspark.methods.savings.group_history import History
from drspark.stages.common.sums import Sums, numbered

# In these sums `resource_id` is the stratum, and `part` says whose they are.
COMPARISON = "(comparison)"
# What comes before the event's id in the counts of participants by station, and in the sums of `calibrated`'s errors.
STATIONS_OF, ERRORS_OF = " stations of ", " errors of "  # no event's id starts with a space


def part_of(*names: str) -> str:
    return json.dumps(names)


@dataclass(frozen=True)
class Groups:
    """The (group_by, group) pairs that a block's participants are summed under. The first is everyone's."""

    names: list[tuple[str, str]]
    of_meter: np.ndarray  # (meters, 1 + groupings) places in `names`; 0 for the pool

    @classmethod
    def of(cls, meters: pd.DataFrame) -> "Groups":
        numbers, treated = {(WHOLE, WHOLE): 0}, np.flatnonzero(meters.event_ids.notna())
        of_meter = np.zeros((len(meters), 1 + len(meters.groups[0])), dtype=np.int64)
        for row, pairs in zip(treated, meters.groups.to_numpy()[treated], strict=True):
            of_meter[row, 1:] = [numbers.setdefault((each["group_by"], each["group"]), len(numbers)) for each in pairs]
        return cls(list(numbers), of_meter)

    def members(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each pair of one of those participants and one of its groups: its place in `rows`, and the group."""
        return np.arange(len(rows)).repeat(self.of_meter.shape[1]), self.of_meter[rows].ravel()


def history_sums(
    meters: pd.DataFrame,
    groups: Groups,
    rows: np.ndarray,
    summed: np.ndarray,
    kwh: np.ndarray,
    predicted: np.ndarray,
) -> Sums:
    """Of the comparison group, of all participants, and of each group of them.

    The arrays are (rows, hours) for the `meters` in `rows`, and `summed` marks those that count.
    """
    is_treated = meters.event_ids.notna().to_numpy()[rows]
    treated, compared = np.flatnonzero(summed & is_treated), np.flatnonzero(summed & ~is_treated)
    place, group = groups.members(rows[treated])
    parts = np.array([part_of(*each) for each in (*groups.names, (COMPARISON, WHOLE))], dtype=object)
    members, group = np.r_[treated[place], compared], np.r_[group, np.full(len(compared), len(groups.names))]
    number, *keys = numbered(meters.stratum.to_numpy()[rows[members]], parts[group])
    return Sums(keys[0], keys[1], History.sums(kwh, predicted, members, number))


def error_sums(meters: pd.DataFrame, groups: Groups, rows: np.ndarray, errors: np.ndarray) -> Sums:
    """Of the (rows, days, hours) `errors`, for all those participants and for each group of them."""
    place, group = groups.members(rows)
    parts = np.array([part_of(*each) for each in groups.names], dtype=object)
    return Sums.of(meters.stratum.to_numpy()[rows[place]], parts[group], {"errors": errors}, place)
