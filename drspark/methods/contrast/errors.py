"""Standard errors from the spread among units: meters, or the clusters in which meters were drawn.

A unit's deviations are added up over all the hours, strata and events of a sum before they are squared. So a meter that
is held out again and again, or a feeder that spans strata, counts as the one draw that it is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from drspark.methods.savings import uncertainty
from drspark.methods.savings.intervals import Errors


@dataclass(frozen=True)
class UnitDeviations:
    """Some whole units' deviations in kWh. Both are (units, cells)."""

    own: csr_array  # of participants, in the cells of each group that they are in
    comparison: csr_array  # of comparison meters, in the cells of their whole stratum


@dataclass(frozen=True)
class UnitErrors(Errors):
    """Each cell has the `whole_row` of its stratum's cell for that hour, and its `comparison_weight` of that one.

    Its `bias_share` is the part of its variance that stands for a bias.

    Source: Neyman's variance, as in Imbens and Rubin, Causal Inference, 2015, chapter 6.
    """

    # Applies a function to all units, some at a time, and adds up the vectors that it gives.
    add_over_units: Callable[[Callable[[UnitDeviations], np.ndarray]], np.ndarray | float]

    def of_sums(self, parts: pd.DataFrame, key: list[str]) -> pd.DataFrame:
        parts = parts[parts.weight.abs() > 0]
        if (self.cells.bias_share > 0).any():
            moments = self._with_common_bias(parts, key)
        else:
            moments = self._moments_of(parts, key)
        half_width_kwh = half_width_of(moments.squares, moments.fourths, moments.units)
        return pd.DataFrame({"se_kwh": np.sqrt(moments.squares), "half_width_kwh": half_width_kwh}, moments.index)

    def _moments_of(self, parts: pd.DataFrame, key: list[str]) -> pd.DataFrame:
        groups = parts.groupby(key)
        index, total = groups.size().index, groups.ngroup().to_numpy()
        row, weight = parts.error_row.to_numpy(), parts.weight.to_numpy(float)
        is_known = row >= 0
        lacks_a_cell = np.bincount(total, ~is_known, len(index)) > 0
        moments = np.zeros(3 * len(index))
        if is_known.any():
            row, total, weight, shape = row[is_known], total[is_known], weight[is_known], (len(self.cells), len(index))
            whole_row, share = (self.cells[name].to_numpy()[row] for name in ("whole_row", "comparison_weight"))
            own, comparison = (
                csr_array((weight, (row, total)), shape),
                csr_array((weight * share, (whole_row, total)), shape),
            )
            moments += self.add_over_units(partial(_moments, own=own, comparison=comparison))
        return pd.DataFrame(
            np.where(lacks_a_cell, np.nan, moments.reshape(3, -1)).T, index, ["squares", "fourths", "units"]
        )

    def _with_common_bias(self, parts: pd.DataFrame, key: list[str]) -> pd.DataFrame:
        """Add up the strata's moments, which must share no unit. A bias has one sign in all, so it adds in full."""
        by_stratum = list(dict.fromkeys([*key, "stratum"]))
        strata = self._moments_of(parts, by_stratum)
        bias_share = (
            parts.assign(share=self.cells.bias_share.to_numpy()[parts.error_row]).groupby(by_stratum).share.mean()
        )
        strata["bias_squares"] = bias_share * strata.squares
        strata["bias"] = np.sqrt(strata.bias_squares)
        sums = strata.groupby(key).sum().mask(strata.squares.isna().groupby(key).any(), axis=0)
        widening = 1 + (sums.bias**2 - sums.bias_squares) / sums.squares.where(sums.squares > 0, np.inf)
        return sums.assign(squares=sums.squares * widening, fourths=sums.fourths * widening**2)


def parts_of_variance(share: pd.Series, of_strata: pd.DataFrame) -> dict[str, pd.Series]:
    """Give the `comparison_weight` and `bias_share` of cells that have that `share` of their stratum's participants.

    `of_strata` has their strata's `variance_shares`. A shared error grows as the group does, and any other as its root.
    """
    variance = of_strata.shared_variance * share**2 + (1 - of_strata.shared_variance) * share
    bias_share = of_strata.bias_variance * share**2 / variance
    return {"comparison_weight": np.sqrt(variance).fillna(0), "bias_share": bias_share.fillna(0)}


def _moments(deviations: UnitDeviations, own: csr_array, comparison: csr_array) -> np.ndarray:
    """Add up the units' squares and fourth powers in each sum, and count its comparison units: (3 × sums,)."""
    compared = deviations.comparison @ comparison
    totals, sums = compared + deviations.own @ own, own.shape[1]
    squares = totals.data**2
    powers = (np.bincount(totals.indices, each, sums) for each in (squares, squares**2))
    return np.concatenate([*powers, np.bincount(compared.indices, minlength=sums)])


def half_width_of(squares: np.ndarray, fourths: np.ndarray, comparison_units: np.ndarray | int) -> np.ndarray:
    """Half the 90% interval, from the sums of the squares and of the fourth powers of the units' deviations.

    A variance that a few large units make is itself unsure, so it gets fewer degrees of freedom than there are units.

    Source: Satterthwaite, Biometrics Bulletin 2, 1946, with the variance of each square taken from the fourth powers.
    """
    by_spread = 3 * squares**2 / np.where(fourths > 0, fourths, np.inf) - 2
    return uncertainty.half_width(np.sqrt(squares), np.minimum(by_spread, comparison_units - 1))
