"""Planning an experiment: how many meters to hold out, and which."""

from hashlib import sha256
from math import ceil, sqrt

import numpy as np
import pandas as pd
from scipy.special import ndtri

from drspark.methods.contrast.method import Arm
from drspark.methods.experiment.method import HoldOut
from drspark.methods.savings.uncertainty import LEVEL

POWER = 0.8
# A saving of this many standard errors is told from zero with that chance: 2.49.
DETECTABLE_ERRORS = float(ndtri((1 + LEVEL) / 2) + ndtri(POWER))
# BAWG's sizes of control group, and some shares of those enrolled.
_USUAL_SIZES, _USUAL_SHARES = (50, 100, 200, 400, 1000, 2000), (0.1, 0.2, 0.5)


def residual_variance(meters: Arm) -> float:
    """The variance of a meter's mean kW in some hours about the line that `experiment` fits, with no event in them."""
    method = HoldOut()
    sums = {name: each.sum(axis=0) for name, each in method.addends(meters).items()}
    residuals_kwh = method.fit(sums, sums).comparison_deviations(meters, np.arange(len(meters)))
    return float(np.mean(residuals_kwh.mean(axis=1) ** 2))


def fewest_to_hold_out(enrolled: int, spread_kw: float, saving_kw: float) -> int | None:
    """The smallest control group that detects a saving of `saving_kw` a meter in one event, or None if none does.

    Source: Duflo, Glennerster and Kremer, Using Randomization in Development Economics Research, 2007, section 4.1.
    """
    # The product of the two groups' sizes must reach this.
    product = enrolled * (DETECTABLE_ERRORS * spread_kw / saving_kw) ** 2
    if enrolled**2 < 4 * product:
        return None
    held_out = max(ceil((enrolled - sqrt(enrolled**2 - 4 * product)) / 2), HoldOut.fewest_units)
    return held_out if 2 * held_out <= enrolled else None


def hold_out_sizes(enrolled: int, spread_kw: float, load_kw: float, saving_share: float) -> pd.DataFrame:
    """The error in one event, for control groups of several sizes. Loads are kW for one meter.

    `spread_kw` is the root of `residual_variance`. If those `enrolled` are too few to detect the saving, a last row
    has the fewest that would, with half of them held out.

    Source: BAWG proposal, section 3.
    """
    saving_kw = saving_share * load_kw
    fewest = fewest_to_hold_out(enrolled, spread_kw, saving_kw)
    sizes = {*_USUAL_SIZES, *(int(share * enrolled) for share in _USUAL_SHARES), fewest or 0}
    pairs = [(enrolled, size) for size in sorted(sizes) if HoldOut.fewest_units <= size <= enrolled / 2]
    if fewest is None:
        half = max(ceil(2 * (DETECTABLE_ERRORS * spread_kw / saving_kw) ** 2), HoldOut.fewest_units)
        pairs.append((2 * half, half))
    rows = pd.DataFrame(pairs, columns=["enrolled", "held_out"])
    error_kw = spread_kw * np.sqrt(1 / rows.held_out + 1 / (rows.enrolled - rows.held_out))
    return rows.assign(
        load_kw=load_kw,
        saving_kw=saving_kw,
        error_kw=error_kw,
        error_of_saving_percent=100 * error_kw / saving_kw,
        detectable_kw=DETECTABLE_ERRORS * error_kw,
        detectable_percent=100 * DETECTABLE_ERRORS * error_kw / load_kw,
        is_enough=DETECTABLE_ERRORS * error_kw <= saving_kw * (1 + 1e-9),
    )


def draw_controls(stratum: pd.Series, unit: pd.Series, share: float, seed: str) -> np.ndarray:
    """Say which meters to hold out: that `share` of each stratum's units, with at least two in each group.

    A unit is a meter or a cluster. One that spans strata is drawn in that of most of its meters. The order is that of
    the SHA-256 of the seed and the unit, so anyone can repeat the draw, and a new customer moves few others.

    Source: Imbens and Rubin, Causal Inference, 2015, chapter 9.
    """
    meters = pd.DataFrame({"unit": unit, "stratum": stratum}).groupby(["unit", "stratum"], as_index=False).size()
    units = meters.sort_values(["size", "stratum"]).drop_duplicates("unit", keep="last")
    units = units.assign(order=[sha256(f"{seed}:{name}".encode()).hexdigest() for name in units.unit]).sort_values(
        "order"
    )
    count, fewest = units.groupby("stratum").unit.transform("size").to_numpy(), HoldOut.fewest_units
    held_out = np.where(count >= 2 * fewest, np.clip(np.round(share * count), fewest, count - fewest), 0)
    return np.asarray(unit.isin(units.unit[units.groupby("stratum").cumcount() < held_out]))
