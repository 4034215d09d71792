"""What stratified and clustered comparison groups share: meters fall into cells, and the pool is drawn cell by cell.

Every drawn meter counts once, so the rest of FLEXmeter treats such a group as it does one of nearest meters.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from drspark.methods.segments import rank_in_segment

# FLEXmeter's least advised group. Under it, a group's noise costs more than a wrong mix of cells does.
LEAST_GROUP = 150


class Cells(Protocol):
    """Shapes are (meters, 168) kWh."""

    @property
    def count(self) -> int: ...

    @property
    def is_coarse(self) -> bool:
        """Whether there are fewer than usual, for want of meters."""

    @property
    def shortfall(self) -> float:
        """The share of a group by which cells may fall short of their part, so that a thin one does not shrink it."""

    def of_pool(self, shapes: np.ndarray) -> np.ndarray:
        """Each meter's cell, or -1 for none."""

    def of_participants(self, shapes: np.ndarray) -> "Mix": ...


@dataclass(frozen=True)
class Mix:
    """How much of each participant belongs to each cell, where any does. Arrays are (pairs,)."""

    participant: np.ndarray
    cell: np.ndarray
    weight: np.ndarray

    def shares(self, cells: int) -> np.ndarray:
        return np.bincount(self.cell, self.weight, cells) / self.weight.sum()


def quotas(shares: np.ndarray, counts: np.ndarray, most: float, shortfall: float = 0) -> np.ndarray:
    """How many meters to draw from each cell: the largest group, of up to `most`, that has the participants' shares.

    `shares` and the pool's `counts` are (cells,). A cell without pool meters is passed over.

    Source: OpenDSM 1.2.7's stratified sampling. The shortfall, the least size and passing over an empty cell are
    drspark's own.
    """
    wanted = np.flatnonzero((shares > 0) & (counts > 0))
    drawn = np.zeros(len(shares), np.int64)
    if len(wanted):
        share, count = shares[wanted] / shares[wanted].sum(), counts[wanted]
        order = np.argsort(count / share)
        sizes, spent_share, spent = (count / share)[order], np.cumsum(share[order]), np.cumsum(count[order])
        # At each of those sizes one more cell is used up.
        last = np.flatnonzero(spent_share - spent / sizes <= shortfall + 1e-9)[-1]
        size = spent[last] / (spent_share[last] - shortfall) if spent_share[last] > shortfall else sizes[-1]
        drawn[wanted] = np.minimum(count, np.floor(share * min(max(size, LEAST_GROUP), most) + 1e-6))
    return drawn


def drawn_from(cell: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The positions of the first `wanted` (cells,) meters of each cell, in order of cell. `cell` is in random order."""
    order = np.argsort(cell.astype(np.int16), kind="stable")  # a radix sort
    order = order[cell[order] >= 0]
    return order[rank_in_segment(cell[order]) < wanted[cell[order]]]


def stand_ins(mix: Mix, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The participant that each drawn meter stands for, and its round from 1. `cell` (drawn,) is in order.

    A cell's meters are dealt evenly over its participants' weights, so an event that calls only some participants gets
    the meters of their cells.

    Source: drspark's own; see docs/groupings.md.
    """
    order = np.lexsort((mix.participant, mix.cell))
    totals = np.bincount(mix.cell, mix.weight)
    place = (np.cumsum(totals) - totals)[cell] + totals[cell] * (rank_in_segment(cell) + 0.5) / np.bincount(cell)[cell]
    participant = mix.participant[order][np.searchsorted(np.cumsum(mix.weight[order]), place).clip(max=len(order) - 1)]
    by_participant, rounds = np.argsort(participant, kind="stable"), np.empty(len(cell), np.int64)
    rounds[by_participant] = 1 + rank_in_segment(participant[by_participant])
    return participant, rounds


def draw_group(cells: Cells, mix: Mix, pool_cell: np.ndarray, most: int) -> np.ndarray:
    """The positions of the comparison meters, in order of cell. `pool_cell` is in random order.

    Source: see `quotas`.
    """
    counts = np.bincount(pool_cell[pool_cell >= 0], minlength=cells.count)
    return drawn_from(pool_cell, quotas(mix.shares(cells.count), counts, most, cells.shortfall))
