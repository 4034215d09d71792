"""The saving since enrolment. Pool meters with a false enrolment show how far such predictions drift."""

from dataclasses import dataclass

import numpy as np

from drspark.methods.contrast.method import Arm, Contrast, ContrastFit, left_out_scale
from drspark.methods.savings.method import Arrays
from drspark.methods.savings.selection import SELECTION

# A meter's error is taken to grow as its size to this power.
NOISE_POWER = 0.75
SMALLEST_KW = 0.01


def _size_kw(arm: Arm) -> np.ndarray:
    return np.fmax(arm.size_kw, SMALLEST_KW)[:, None]


@dataclass(frozen=True)
class PoolDrift(ContrastFit):
    """In each hour, how far the falsely enrolled meters are from their predictions. Arrays are (hours,)."""

    drift: np.ndarray  # kWh for each kW of a meter's size
    information: np.ndarray  # the sum of those meters' weights in it
    pool_meters: np.ndarray
    # The saving's variance, in units of that of a pool meter of 1 kW: from the participants' own drift, from the error
    # of `drift`, and from the bias of having chosen to enrol.
    own: np.ndarray
    of_drift: np.ndarray
    of_bias: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        return np.asarray(self.own + self.of_drift + self.of_bias)

    def counterfactual_kwh(self, arm: Arm) -> np.ndarray:
        return np.asarray(arm.predicted_kwh + self.drift * _size_kw(arm))

    def comparison_deviations(self, arm: Arm, unit: np.ndarray) -> np.ndarray:
        noise = _size_kw(arm) ** NOISE_POWER
        scale = left_out_scale(arm.where_read((_size_kw(arm) / noise) ** 2 / self.information), unit)
        standardised = (arm.observed_kwh - self.counterfactual_kwh(arm)) / noise * scale
        return arm.where_read(standardised * np.sqrt(self.variance / self.pool_meters))

    def participant_deviations(self, arm: Arm, unit: np.ndarray) -> None:
        """Their own misses are their savings, so they say nothing of the error."""
        return None

    def variance_shares(self) -> Arrays:
        whole = np.maximum(self.variance, 1e-300)
        return {"shared_variance": (self.of_drift + self.of_bias) / whole, "bias_variance": self.of_bias / whole}


class BeforeAfter(Contrast):
    """Source: drspark's own; see docs/designs.md."""

    title = "before and after"
    fewest_units = 5
    lack_of_units = "too_small_a_pool"
    share_by = "measured_weight"

    def addends(self, arm: Arm) -> Arrays:
        size_kw, noise = _size_kw(arm), _size_kw(arm) ** NOISE_POWER
        addends: dict[str, np.ndarray | float] = {
            "meters": 1.0,
            "size": size_kw,
            "noise": noise,
            "noise_squares": noise**2,
            "information": (size_kw / noise) ** 2,
            "drift": (arm.observed_kwh - arm.predicted_kwh) * size_kw / noise**2,
        }
        return {name: arm.where_read(values) for name, values in addends.items()}

    def fit(self, participants: Arrays, comparison: Arrays) -> PoolDrift:
        information = np.where(comparison["meters"] >= self.fewest_units, comparison["information"], np.nan)
        return PoolDrift(
            drift=comparison["drift"] / information,
            information=information,
            pool_meters=comparison["meters"].clip(1),
            own=participants["noise_squares"],
            of_drift=participants["size"] ** 2 / information,
            of_bias=(SELECTION * participants["noise"]) ** 2,
        )
