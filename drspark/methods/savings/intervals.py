"""The standard error and interval of any sum of hourly savings."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from drspark.methods.savings import uncertainty
from drspark.methods.segments import segment_starts

CELL = ["event_id", "stratum", "group_by", "group", "position"]
CELLS_AT_ONCE = 20_000


@dataclass(frozen=True)
class Errors(ABC):
    """What one method knows of its errors in each cell. A cell is one hour of one group, in one event and stratum."""

    cells: pd.DataFrame  # CELL, and what else the method needs of each

    def rows_of(self, cells: pd.DataFrame) -> np.ndarray:
        """The row of `self.cells` for each of `cells`, or -1 where there is none."""
        return pd.MultiIndex.from_frame(self.cells[CELL]).get_indexer(pd.MultiIndex.from_frame(cells[CELL]))

    @abstractmethod
    def of_sums(self, parts: pd.DataFrame, key: list[str]) -> pd.DataFrame:
        """The standard error and the 90% interval's half width of each sum of hourly savings.

        Each row of `parts` adds `weight` times the cell at `error_row` to the sum that its `key` columns name. The
        result has `se_kwh` and `half_width_kwh`, indexed by `key`.
        """


@dataclass(frozen=True)
class DayErrors(Errors):
    """The errors in kWh that a method makes on days without an event.

    The cells have their event's `first_day` as a number, and the `persistence`, `shared` and `bias_kwh` of their
    `Estimate`.

    Source: drspark's own; see docs/accuracy.md.
    """

    values: np.ndarray  # (cells, days), with the days counted from the start of the event's baseline period

    def of_sums(self, parts: pd.DataFrame, key: list[str]) -> pd.DataFrame:
        parts = parts.loc[parts.weight.abs() > 0, list(dict.fromkeys([*key, "stratum", "error_row", "weight"]))]
        groups = parts.groupby(key)
        index, total = groups.size().index, groups.ngroup().to_numpy()
        se_and_days = np.full((len(index), 2), np.nan)
        if len(parts) and len(self.cells):
            row = parts.error_row.to_numpy()
            day, stratum = self.cells.first_day.to_numpy()[row], pd.factorize(parts.stratum)[0]
            order = np.lexsort((stratum, day, total))
            total, day, stratum, row = total[order], day[order], stratum[order], row[order]
            weight, links = parts.weight.to_numpy()[order], self.cells[["persistence", "shared"]].to_numpy()
            for span in _whole_totals(total):
                starts = segment_starts(total[span], day[span], stratum[span])
                sums, firsts = self._added(row[span], weight[span], starts), span.start + starts
                se_and_days[np.unique(total[span])] = _combined(sums, total[firsts], day[firsts], links[row[firsts]])
            bias_kwh = np.bincount(total, self.cells.bias_kwh.to_numpy()[row] * weight)
            se_and_days[:, 0] = np.hypot(se_and_days[:, 0], bias_kwh)
        return pd.DataFrame(
            {"se_kwh": se_and_days[:, 0], "half_width_kwh": uncertainty.half_width(*se_and_days.T)}, index
        )

    def _added(self, row: np.ndarray, weight: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Add up the weighted errors of each stretch of cells. One that has no errors (row -1) makes its sum NaN."""
        weighted = self.values[row] * np.where(row >= 0, weight, np.nan)[:, None].astype(np.float32)
        return np.add.reduceat(weighted, starts, dtype=np.float64)


def _whole_totals(total: np.ndarray) -> list[slice]:
    """Cut rows that are in order of `total` into spans of about CELLS_AT_ONCE, never inside a total."""
    firsts = np.unique(np.searchsorted(total, total[::CELLS_AT_ONCE])).tolist()
    return [slice(first, stop) for first, stop in pairwise([*firsts, len(total)])]


def _combined(sums: np.ndarray, total: np.ndarray, day: np.ndarray, links: np.ndarray) -> np.ndarray:
    """`sums` and `links` have a row for each total, day and stratum. Returns each total's standard error and days."""
    daily, starts = np.array(uncertainty.spread(sums.T)).T, segment_starts(total, day)
    for start, stop in zip(starts, [*starts[1:], len(sums)], strict=True):
        if stop - start > 1:
            daily[start] = uncertainty.joint_spread(sums[start:stop])
    daily, day, links, firsts = daily[starts], day[starts], links[starts], segment_starts(total[starts])
    for first, stop in zip(firsts, [*firsts[1:], len(daily)], strict=True):
        if stop - first > 1:
            spreads, counts = daily[first:stop].T
            daily[first] = (
                uncertainty.across_days(spreads, day[first:stop], *links[first:stop].mean(axis=0)),
                counts.mean(),
            )
    return daily[firsts]


def interval_columns(savings_kwh: pd.Series, widths: pd.DataFrame, prefix: str = "savings") -> dict[str, pd.Series]:
    """A table's columns for the standard error and 90% interval in kWh, and for whether the interval excludes zero.

    `widths` comes from `Errors.of_sums`, and has the same index as `savings_kwh`.

    Source: drspark's own; see docs/accuracy.md.
    """
    widths = widths.reindex(savings_kwh.index).where(savings_kwh.notna())
    half = widths.half_width_kwh
    return {
        f"{prefix}_se_kwh": widths.se_kwh,
        f"{prefix}_low_kwh": savings_kwh - half,
        f"{prefix}_high_kwh": savings_kwh + half,
        "differs_from_zero": (savings_kwh.abs() > half + 1e-9).astype("boolean").where(half.notna()),
    }
