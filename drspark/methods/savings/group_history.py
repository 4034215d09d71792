"""A group's load and its models' out-of-sample predictions, summed over a baseline period."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from drspark.methods.calendar.clock import WEEK_SLOTS
from drspark.methods.calendar.days import Days
from drspark.methods.compiled import as_input, compiled, compiled_sums

MAX_MISSING_SHARE = 0.2


def weighted_mean(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The weighted mean of each column, over the rows that are not NaN in it.

    `weights` is (rows,), `values` is (rows, columns), and the result is (columns,).
    """
    is_known = np.isfinite(values)
    known = weights @ is_known
    return weights @ np.where(is_known, values, 0) / np.where(known > 0, known, np.nan)


def mean_of_rows(kwh: np.ndarray) -> np.ndarray:
    """(meters,) from (meters, hours), passing over NaN. A row with nothing else gives NaN."""
    means = np.empty(len(kwh))
    _mean_of_rows(as_input(kwh, np.float64), means)
    return means


@compiled_sums
def _mean_of_rows(kwh: np.ndarray, means: np.ndarray) -> None:
    for meter in range(len(kwh)):
        row, total, count = kwh[meter], 0.0, 0.0
        for hour in range(len(row)):
            is_read = abs(row[hour]) < np.inf
            total, count = total + (row[hour] if is_read else 0.0), count + is_read
        means[meter] = total / count


def left_out_predictions(kwh: np.ndarray, predicted: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """What each meter's model would predict for each hour if that hour's day had been left out of the fit.

    `kwh` (NaN where it was not fitted), `predicted` and the result are kWh, of shape (meters, hours). `slots` is
    (hours,). A slot's level is a mean of n rows, so leaving one out stretches its residual by n / (n - 1). The
    temperature slopes rest on all rows, and are taken as they are.

    Source: drspark's own; see docs/accuracy.md.
    """
    kwh, predicted = _checked(kwh, predicted)
    result = np.empty((len(kwh), len(slots))).reshape(kwh.shape)
    _leave_out(kwh, predicted, np.arange(WEEK_SLOTS, dtype=np.uint64)[slots], result)
    return result


@compiled
def _leave_out(kwh: np.ndarray, predicted: np.ndarray, slots: np.ndarray, out: np.ndarray) -> None:
    stretch = np.empty(WEEK_SLOTS)
    for meter in range(len(kwh)):
        read, model, result = kwh[meter], predicted[meter], out[meter]
        for slot in range(WEEK_SLOTS):
            stretch[slot] = -1.0
        for hour in range(len(slots)):
            stretch[slots[hour]] += abs(read[hour] - model[hour]) < np.inf
        for slot in range(WEEK_SLOTS):
            stretch[slot] = 1 / stretch[slot] if stretch[slot] > 0 else 0.0
        for hour in range(len(slots)):
            residual = read[hour] - model[hour]
            result[hour] = model[hour] - (residual if abs(residual) < np.inf else 0.0) * stretch[slots[hour]]


def _checked(kwh: np.ndarray, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return as_input(kwh, np.float64), as_input(predicted.reshape(kwh.shape), np.float64)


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
    def of_row(sums: Mapping[str, np.ndarray], row: int = 0) -> "History":
        """Take one group out of what `sums` gives."""
        return History(*(sums[name][row] for name in FIELDS))

    @staticmethod
    def sums(kwh: np.ndarray, predicted: np.ndarray, rows: np.ndarray, group: np.ndarray) -> dict[str, np.ndarray]:
        """Add each of the meters in `rows` to the `group` at its place. Each field has a row for each group."""
        groups = len(np.bincount(group))
        totals, size = np.zeros((groups, 4, kwh.shape[1])), np.zeros(groups)
        members = np.stack([np.arange(len(kwh))[rows], group], axis=1).astype(np.int64)
        _add_histories(*_checked(kwh, predicted), members, totals, size)
        return dict(zip(FIELDS, (*totals.swapaxes(0, 1), size[:, None]), strict=True))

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


@compiled_sums
def _add_histories(
    kwh: np.ndarray, predicted: np.ndarray, members: np.ndarray, totals: np.ndarray, sizes: np.ndarray
) -> None:
    for member in range(len(members)):
        meter, group = members[member, 0], members[member, 1]
        read, model, size, hours = kwh[meter], predicted[meter], 0.0, 0
        for hour in range(len(model)):
            has_prediction = abs(model[hour]) < np.inf
            size, hours = size + (abs(model[hour]) if has_prediction else 0.0), hours + has_prediction
        size /= max(hours, 1)
        sizes[group] += size + 1e-12
        observed, expected, read_size, whole = totals[group, 0], totals[group, 1], totals[group, 2], totals[group, 3]
        for hour in range(len(model)):
            reading, prediction = read[hour], model[hour]
            is_read = abs(reading - prediction) < np.inf
            observed[hour] += reading if is_read else 0.0
            expected[hour] += prediction if is_read else 0.0
            read_size[hour] += size if is_read else 0.0
            whole[hour] += prediction if abs(prediction) < np.inf else 0.0
