"""The steps of a method that learns its error from the spread among meters, and not from other days.

The comparison meters live through the same day as the participants, and differ from them only by chance: they were
held out at random, or were given a false enrolment. `run` and `assess` both take these steps.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import ClassVar, get_args

import numpy as np

from drspark.methods.contrast.errors import half_width_of
from drspark.methods.savings.method import Arrays
from drspark.settings.measurement import ContrastName

CONTRAST_NAMES: tuple[str, ...] = get_args(ContrastName)
# A unit with more leverage than this is all that its fit rests on, so its residual says nothing.
MOST_LEVERAGE = 1 - 1e-6


@dataclass(frozen=True)
class Arm:
    """Some participants, or some comparison meters, of one stratum. Loads are kWh, of shape (meters, hours)."""

    observed_kwh: np.ndarray
    predicted_kwh: np.ndarray  # from nothing that the event, or being called to it, could have changed
    size_kw: np.ndarray  # (meters,) the mean size of the load that the prediction was made from

    def __len__(self) -> int:
        return len(self.size_kw)

    @cached_property
    def is_read(self) -> np.ndarray:
        return np.isfinite(self.observed_kwh + self.predicted_kwh)

    def take(self, rows: np.ndarray) -> "Arm":
        return Arm(self.observed_kwh[rows], self.predicted_kwh[rows], self.size_kw[rows])

    def where_read(self, values: np.ndarray | float) -> np.ndarray:
        return np.where(self.is_read, values, 0)


class ContrastFit(ABC):
    """What one stratum's comparison meters show of one event's days. It is NaN in an hour that has too few of them."""

    @abstractmethod
    def counterfactual_kwh(self, arm: Arm) -> np.ndarray:
        """What each of those meters would have used without the event, of shape (meters, hours)."""

    @abstractmethod
    def comparison_deviations(self, arm: Arm, unit: np.ndarray) -> np.ndarray:
        """What each comparison meter adds to the error of the stratum's saving, in kWh of shape (meters, hours).

        `unit` (meters,) numbers the clusters, each of which must be whole. The deviations of a cluster add up, over
        its meters and over any hours and events, and the squares of the clusters' sums give the variance.
        """

    @abstractmethod
    def participant_deviations(self, arm: Arm, unit: np.ndarray) -> np.ndarray | None:
        """The same for the participants, or None if the comparison meters stand for their errors too."""

    @abstractmethod
    def variance_shares(self) -> Arrays:
        """Give two shares of the comparison meters' variance, in each hour.

        `shared_variance` is from errors common to all of the stratum's participants, and `bias_variance` is the part
        that stands for a bias which other strata have too.
        """


class Contrast(ABC):
    title: ClassVar[str]  # for reports
    fewest_units: ClassVar[int]  # comparison meters, or clusters of them, for a stratum to have a figure
    lack_of_units: ClassVar[str]  # the reason for having none
    share_by: ClassVar[str]  # the sum of a cell of participants by which it shares in the stratum's adjustment

    @abstractmethod
    def addends(self, arm: Arm) -> Arrays:
        """What each meter adds to its arm's sums. Each array is (meters, hours), and one counts the `meters` read."""

    @abstractmethod
    def fit(self, participants: Arrays, comparison: Arrays) -> ContrastFit:
        """Fit a stratum from the sums of both arms' `addends`, which are (hours,)."""

    def estimate(self, participants: Arm, comparison: Arm) -> tuple[np.ndarray, float]:
        """Take all the steps at once, for meters that one process holds and that were drawn one by one.

        Returns the participants' counterfactual in each hour, and half the 90% interval of its total, in kWh.
        """
        sums = (
            {name: each.sum(axis=0) for name, each in self.addends(arm).items()} for arm in (participants, comparison)
        )
        fit = self.fit(*sums)
        deviations = fit.comparison_deviations(comparison, np.arange(len(comparison))).sum(axis=1)
        if (own := fit.participant_deviations(participants, np.arange(len(participants)))) is not None:
            deviations = np.r_[deviations, own.sum(axis=1)]
        half_width_kwh = half_width_of((deviations**2).sum(), (deviations**4).sum(), len(comparison))
        return participants.where_read(fit.counterfactual_kwh(participants)).sum(axis=0), float(half_width_kwh)


def left_out_scale(leverage: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """By how much each residual must grow to make up for its unit's pull on the fit, of shape (meters, hours).

    It is NaN for a unit that makes the whole fit.

    Source: MacKinnon and White, Journal of Econometrics 29, 1985 (HC2); for clusters' means it is the CR2 of Bell and
    McCaffrey, Survey Methodology 28, 2002.
    """
    of_units = np.zeros((unit.max() + 1, leverage.shape[1]))
    np.add.at(of_units, unit, leverage)
    return np.asarray(1 / np.sqrt(np.where(of_units < MOST_LEVERAGE, 1 - of_units, np.nan))[unit])


def contrast_named(name: str) -> Contrast:
    method: Contrast = import_module(f"drspark.methods.{name}").METHOD
    return method
