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
        raise SetupError("Publishing needs OpenDP. In drspark's folder, run: pip install '.[privacy]'") from None
    dp.enable_features("contrib")
    return dp


def _gaussian(scale: float) -> Any:
    dp = _opendp()
    return dp.m.make_gaussian(dp.vector_domain(dp.atom_domain(T="i64")), dp.l2_distance(T=float), scale)


def scale_for(sensitivity: float, rho: float) -> float:
    """The standard deviation of Gaussian noise that costs `rho`: sensitivity / √(2 rho), in the sensitivity's units.

    Source: the Gaussian mechanism under zero-concentrated privacy, as in OpenDP's `make_gaussian`.
    """
    return float(sensitivity / np.sqrt(2 * rho) * (1 + 1e-9))


def epsilon_of(rho: float, delta: float) -> float:
    """The epsilon that a zero-concentrated cost `rho` amounts to at a given `delta`.

    Source: OpenDP's `make_zCDP_to_approxDP`.
    """
    return _opendp().c.make_zCDP_to_approxDP(_gaussian(scale_for(1, rho))).map(1.0).epsilon(delta)


def rho_of(epsilon: float, delta: float) -> float:
    """The largest zero-concentrated cost that stays within (epsilon, delta).

    Source: drspark's own; inverts `epsilon_of` numerically.
    """
    return float(
        np.exp(brentq(lambda log: epsilon_of(np.exp(log), delta) - epsilon, -40, np.log(epsilon))) * (1 - 1e-6)
    )


def sensitivity_wh(bounds_wh: tuple[int, int], hours: int) -> float:
    """How far one meter can move all of a release's sums together, as a Euclidean distance in Wh.

    The meter has an observed and a counterfactual value in each of `hours`, and each is clamped to `bounds_wh`.

    Source: drspark's own; see docs/privacy.md.
    """
    return max(map(abs, bounds_wh)) * float(np.sqrt(2 * hours))


def with_noise(values: np.ndarray, sensitivity: float, rho: float) -> np.ndarray:
    """Add an independent draw of discrete Gaussian noise to each value, at a total cost of `rho`.

    `values` may have any shape, and are in the units of `sensitivity`. They are integers, so that no rounding can leak.

    Source: FLEXmeter report, section III.4, for noising results; the mechanism is drspark's choice (docs/privacy.md).
    """
    measurement = _gaussian(scale_for(sensitivity, rho))
    if measurement.map(float(sensitivity)) > rho:
        raise RuntimeError("OpenDP finds that this noise costs more than was allowed")
    return np.array(measurement(values.ravel().tolist()), dtype=np.int64).reshape(values.shape)


def private_bound(meters_in_bin: np.ndarray, clamped: int, rho: float) -> int:
    """A clamping bound, in Wh, that about `clamped` meters exceed, chosen by the exponential mechanism.

    `meters_in_bin` (bounds,) counts, for each of BOUNDS_WH, the meters whose largest value needs that bound. `clamped`
    must come from a noised count.

    Source: FLEXmeter report, section II.iii, for percentile cut-offs; finding them privately is drspark's own.
    """
    dp, scale = _opendp(), scale_for(1, rho)
    space = dp.vector_domain(dp.atom_domain(T="i64")), dp.linf_distance(T="i64")
    measurement = dp.m.make_noisy_max(*space, dp.zero_concentrated_divergence(), scale)
    if measurement.map(1) > rho:
        raise RuntimeError("OpenDP finds that this choice costs more than was allowed")
    return int(BOUNDS_WH[measurement(bound_scores(meters_in_bin, clamped).tolist())])


def meters_to_clamp(meters: float, cutoff: float, rho: float) -> int:
    """How many meters an estimated bound should clamp: the share of them above the quantile `cutoff`.

    A small group gets more, up to half, because noise at cost `rho` could not tell a few meters from none.

    Source: FLEXmeter report, section II.iii, for the cut-off; the rule for small groups is drspark's own.
    """
    return int(max((1 - cutoff) * meters, min(-scale_for(1, rho) * np.log(WILD_BOUND_CHANCE), meters / 2)))


def bound_scores(meters_in_bin: np.ndarray, clamped: int) -> np.ndarray:
    """Score each of BOUNDS_WH by minus the number of meters that must be added or removed to make it the right bound.

    `meters_in_bin` and the result are (bounds,). The right bound is the least that at most `clamped` meters exceed.

    Source: drspark's own; see docs/privacy.md.
    """
    at_least = np.cumsum(meters_in_bin[::-1])[::-1]
    return -(at_least - meters_in_bin - clamped).clip(0) - (clamped + 1 - at_least).clip(0)
