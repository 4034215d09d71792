"""Sums over each event's baseline period, from which the methods make their estimates."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drspark.methods.savings.method import WHOLE, MeterHistories, Method
from drspark.stages.common.tasks.outputs import Output
from drspark.stages.common.tasks.sums import Sums, numbered

# Sums by event, whose owner is the stratum. The parts of MEMBERS are stations, and those of METER_ERRORS are groups.
MEMBERS, METER_ERRORS = Output("members"), Output("meter errors")


def sums_for(method: str) -> tuple[Output, Output]:
    """Name a method's sums: of the participants, whose parts are groups, and of their comparison meters."""
    return Output(f"participants for {method}"), Output(f"comparison for {method}")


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

    def parts(self, numbers: np.ndarray) -> np.ndarray:
        return np.array([part_of(*name) for name in self.names], dtype=object)[numbers]


def participant_sums(
    method: Method, meters: MeterHistories, stratum: np.ndarray, groups: Groups, rows: np.ndarray, members: np.ndarray
) -> Sums:
    """Add up all the `members` of each stratum, and each group of them. They are places in the block's `rows`."""
    place, group = groups.members(rows[members])
    number, strata, parts = numbered(stratum[members[place]], groups.parts(group))
    return Sums(strata, parts, method.participant_sums(meters, members[place], number))


def comparison_sums(method: Method, meters: MeterHistories, stratum: np.ndarray, compared: np.ndarray) -> Sums:
    number, strata, parts = numbered(stratum[compared], WHOLE)
    return Sums(strata, parts, method.comparison_sums(meters, compared, number))


def error_sums(meters: pd.DataFrame, groups: Groups, rows: np.ndarray, errors: np.ndarray) -> Sums:
    """Add up the (rows, days, hours) `errors`, for all those participants and for each group of them."""
    place, group = groups.members(rows)
    return Sums.of(meters.stratum.to_numpy()[rows[place]], groups.parts(group), {"errors": errors}, place)
