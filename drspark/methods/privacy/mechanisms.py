"""Differential privacy, by OpenDP. Costs are zero-concentrated (rho), and so add up over steps."""

from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq

from drspark.errors import SetupError

MINIMUM_METERS = {"residential": 100, "non_residential": 50}
# Shares of a release's cost. The rest goes to the sums.
FOR_COUNTS, FOR_BOUND = 0.04, 0.1
# What an estimated bound may be: from a tenth of a kWh to a gigawatt-hour, in steps of 19%.
BOUNDS_WH = np.rint(100 * 2 ** (np.arange(93) / 4)).astype(np.int64)
# The chance, for each bound that lies above every meter, of being chosen all the same.
WILD_BOUND_CHANCE = 1e-5
Z_95 = 1.959964
LARGEST_RHO = 1e4  # OpenDP overflows not far above it


@cache
def _opendp() -> Any:
    try:
        import opendp.prelude as dp
    except ImportError:
        raise SetupError("Publishing needs OpenDP. Install it with: pip install 'drspark[privacy]'") from None
    dp.enable_features("contrib")
    return dp


def _gaussian(scale: float) -> Any:
    dp = _opendp()
    return dp.m.make_gaussian(dp.vector_domain(dp.atom_domain(T="i64")), dp.l2_distance(T=float), scale)


def scale_for(sensitivity: float, rho: float) -> float:
    return float(sensitivity / np.sqrt(2 * rho) * (1 + 1e-9))


def epsilon_of(rho: float, delta: float) -> float:
    return _opendp().c.make_zCDP_to_approxDP(_gaussian(scale_for(1, rho))).map(1.0).epsilon(delta)


def rho_of(epsilon: float, delta: float) -> float:
    """The most that stays within (epsilon, delta)."""
    return float(
        np.exp(brentq(lambda log: epsilon_of(np.exp(log), delta) - epsilon, -40, np.log(epsilon))) * (1 - 1e-6)
    )


def sensitivity_wh(bounds_wh: tuple[int, int], hours: int) -> float:
    """How far one meter can move all the sums together: it has an observed and a counterfactual value in each hour."""
    return max(map(abs, bounds_wh)) * float(np.sqrt(2 * hours))


def with_noise(values: np.ndarray, sensitivity: float, rho: float) -> np.ndarray:
    """Whole numbers, so that no rounding can leak. Each gets its own draw from the discrete Gaussian."""
    measurement = _gaussian(scale_for(sensitivity, rho))
    if measurement.map(float(sensitivity)) > rho:
        raise RuntimeError("OpenDP finds that this noise costs more than was allowed")
    return np.array(measurement(values.ravel().tolist()), dtype=np.int64).reshape(values.shape)


def private_bound(meters_in_bin: np.ndarray, clamped: int, rho: float) -> int:
    """The bound that about `clamped` meters exceed, by the exponential mechanism.

    Bin i counts the meters whose largest value needs BOUNDS_WH[i]. `clamped` must come from a noised count.
    """
    dp, scale = _opendp(), scale_for(1, rho)
    space = dp.vector_domain(dp.atom_domain(T="i64")), dp.linf_distance(T="i64")
    measurement = dp.m.make_noisy_max(*space, dp.zero_concentrated_divergence(), scale)
    if measurement.map(1) > rho:
        raise RuntimeError("OpenDP finds that this choice costs more than was allowed")
    return int(BOUNDS_WH[measurement(bound_scores(meters_in_bin, clamped).tolist())])


def meters_to_clamp(meters: float, cutoff: float, rho: float) -> int:
    """In a small group more than the cut-off says, because a few meters above the bound could not be told from none."""
    return int(max((1 - cutoff) * meters, min(-scale_for(1, rho) * np.log(WILD_BOUND_CHANCE), meters / 2)))


def bound_scores(meters_in_bin: np.ndarray, clamped: int) -> np.ndarray:
    """Less the number of meters that would have to come or go for each bound to be the right one."""
    at_least = np.cumsum(meters_in_bin[::-1])[::-1]
    return -(at_least - meters_in_bin - clamped).clip(0) - (clamped + 1 - at_least).clip(0)
