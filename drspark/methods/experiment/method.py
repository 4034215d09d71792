"""The saving of a randomised hold-out: a difference in differences, whose slope the controls may correct."""

from dataclasses import dataclass

import numpy as np

from drspark.methods.contrast.method import Arm, Contrast, ContrastFit, left_out_scale
from drspark.methods.savings.method import Arrays

# How far a day's load is expected to stray from a slope of 1 on the usual load, before the controls are seen.
SLOPE_SPREAD = 0.1
# With fewer controls the slope's own error cannot be judged, so it stays at 1.
FEWEST_FOR_A_SLOPE = 8


@dataclass(frozen=True)
class ControlLine(ContrastFit):
    """In each hour, the controls' load as a straight line in their usual load. Arrays are (hours,)."""

    level_kwh: np.ndarray  # at the controls' mean usual load
    slope: np.ndarray
    usual_kwh: np.ndarray  # that mean
    pull: np.ndarray  # on the slope, of one control's residual times its distance from that mean
    controls: np.ndarray
    treated: np.ndarray
    treated_excess_kwh: np.ndarray  # the sum of the treated meters' usual loads, less that mean for each
    mean_saving_kwh: np.ndarray

    def counterfactual_kwh(self, arm: Arm) -> np.ndarray:
        return np.asarray(self.level_kwh + self.slope * (arm.predicted_kwh - self.usual_kwh))

    def comparison_deviations(self, arm: Arm, unit: np.ndarray) -> np.ndarray:
        apart_kwh = arm.predicted_kwh - self.usual_kwh
        influence = self.treated / self.controls + self.pull * apart_kwh * self.treated_excess_kwh
        scale = left_out_scale(arm.where_read(1 / self.controls + self.pull * apart_kwh**2), unit)
        return arm.where_read((arm.observed_kwh - self.counterfactual_kwh(arm)) * influence * scale)

    def participant_deviations(self, arm: Arm, unit: np.ndarray) -> np.ndarray:
        savings_kwh = self.counterfactual_kwh(arm) - arm.observed_kwh
        scale = left_out_scale(arm.where_read(1 / self.treated.clip(1)), unit)
        # A lone unit cannot tell its noise from its saving, so all of that is taken for noise.
        return arm.where_read(np.where(np.isnan(scale), savings_kwh, (savings_kwh - self.mean_saving_kwh) * scale))

    def variance_shares(self) -> Arrays:
        return {"shared_variance": np.ones(len(self.slope)), "bias_variance": np.zeros(len(self.slope))}


class HoldOut(Contrast):
    """With few controls it is a plain difference in differences, and with many a regression on the usual load.

    Source: BAWG proposal, section 3, for the design; Lin, Annals of Applied Statistics 7, 2013, for the regression.
    Shrinking its slope toward 1 is drspark's own; see docs/designs.md.
    """

    title = "experiment"
    fewest_units = 2
    lack_of_units = "too_few_controls"
    share_by = "meters"

    def addends(self, arm: Arm) -> Arrays:
        usual, change = arm.where_read(arm.predicted_kwh), arm.where_read(arm.observed_kwh - arm.predicted_kwh)
        products = {"usual_squares": usual**2, "products": usual * change, "change_squares": change**2}
        return {"meters": arm.where_read(1.0), "usual": usual, "change": change, **products}

    def fit(self, participants: Arrays, comparison: Arrays) -> ControlLine:
        controls = np.where(comparison["meters"] >= self.fewest_units, comparison["meters"], np.nan)
        usual_kwh, change_kwh = comparison["usual"] / controls, comparison["change"] / controls
        spread = comparison["usual_squares"] - controls * usual_kwh**2
        has_slope = (controls >= FEWEST_FOR_A_SLOPE) & (spread > 1e-9 * comparison["usual_squares"])
        spread = np.where(has_slope, spread, np.inf)
        covariation = comparison["products"] - controls * usual_kwh * change_kwh
        unexplained = comparison["change_squares"] - controls * change_kwh**2 - covariation**2 / spread
        noise = unexplained.clip(0) / (controls - 2).clip(1)
        pull = 1 / (spread + noise / SLOPE_SPREAD**2)

        treated, extra_slope = participants["meters"], pull * covariation
        excess_kwh = participants["usual"] - treated * usual_kwh
        savings_kwh = treated * change_kwh + extra_slope * excess_kwh - participants["change"]
        return ControlLine(
            level_kwh=usual_kwh + change_kwh,
            slope=1 + extra_slope,
            usual_kwh=usual_kwh,
            pull=pull,
            controls=controls,
            treated=treated,
            treated_excess_kwh=excess_kwh,
            mean_saving_kwh=savings_kwh / treated.clip(1),
        )
