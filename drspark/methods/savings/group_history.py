"""A group's load and its models' out-of-sample predictions, summed over a baseline period."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from drspark.methods.calendar.clock import WEEK_SLOTS
from drspark.methods.calendar.days import Days

MAX_MISSING_SHARE = 0.2


def weighted_mean(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The weighted mean of each column, over the rows that are not NaN in it.

    `weights` is (rows,), `values` is (rows, columns), and the result is (columns,).

    Source: none; array bookkeeping.
    """
    known = weights @ np.isfinite(values)
    return weights @ np.nan_to_num(values) / np.where(known > 0, known, np.nan)


def left_out_predictions(kwh: np.ndarray, predicted: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """What each meter's model would predict for each hour if that hour's day had been left out of the fit.

    `kwh` (NaN where it was not fitted), `predicted` and the result are kWh, of shape (meters, hours). `slots` is
    (hours,). A slot's level is a mean of n rows, so leaving one out stretches its residual by n / (n - 1). The
    temperature slopes rest on all rows, and are taken as they are.

    Source: drspark's own; see docs/accuracy.md.
    """
    fitted = np.isfinite(kwh + predicted)
    rows = (fitted.astype(np.float32) @ (slots[:, None] == np.arange(WEEK_SLOTS)).astype(np.float32))[:, slots]
    return np.where(fitted & (rows > 1), predicted - (kwh - predicted) / np.maximum(rows - 1, 1), predicted)


def with_stand_ins(predicted: np.ndarray, kwh: np.ndarray, days: Days) -> np.ndarray:
    """Fill each missing prediction with the meter's mean reading in that clock hour.

    A prediction is missing where there is no temperature, or the slot had no training row. Both arrays and the result
    are kWh, of shape (meters, hours).

    Source: drspark's own.
    """
    if np.isfinite(predicted).all():
        return predicted
    of_hour = (days.clock_hour[:, None] == np.arange(24)).astype(float)
    counts = np.isfinite(kwh) @ of_hour
    usual = np.nan_to_num(kwh) @ of_hour / np.where(counts > 0, counts, np.nan)
    return np.where(np.isfinite(predicted), predicted, usual[:, days.clock_hour])


@dataclass(frozen=True)
class History:
    """A group's observed and predicted kWh in each hour of a baseline period.

    Arrays are (hours,), and add up over meters. A meter counts as read in an hour that has a usable reading and a
    prediction.

    Source: drspark's own; see docs/accuracy.md.
    """

    observed_kwh: np.ndarray  # of the meters read
    predicted_kwh: np.ndarray  # of the meters read
    read_size: np.ndarray
    whole_kwh: np.ndarray  # predicted, of all meters
    size: np.ndarray  # (1,) the sum of all meters' mean absolute predictions

    @staticmethod
    def addends(kwh: np.ndarray, predicted: np.ndarray) -> dict[str, np.ndarray]:
        """Each meter's contribution to each field, from its (meters, hours) readings and predictions in kWh.

        Source: none; array bookkeeping.
        """
        has_prediction = np.isfinite(predicted)
        read, predicted = np.isfinite(kwh) & has_prediction, np.where(has_prediction, predicted, 0)
        size = np.abs(predicted).sum(axis=1, keepdims=True) / np.maximum(has_prediction.sum(axis=1, keepdims=True), 1)
        values = (np.where(read, kwh, 0), predicted * read, size * read, predicted, size + 1e-12)
        return dict(zip(FIELDS, values, strict=True))

    @cached_property
    def read_share(self) -> np.ndarray:
        """The share of the group, weighted by the meters' sizes, that was read in each hour."""
        return self.read_size / self.size

    @cached_property
    def filled_kwh(self) -> np.ndarray:
        """The whole group's load in each hour, with an estimate for the meters that were not read.

        They are taken to differ from their models as the others do, in proportion to size. The result is NaN where they
        make up more than a fifth of the group.

        Source: drspark's own.
        """
        enough = np.where(self.read_share >= 1 - MAX_MISSING_SHARE, self.read_share, np.nan)
        return self.whole_kwh + (self.observed_kwh - self.predicted_kwh) / enough


FIELDS = tuple(field.name for field in fields(History))
