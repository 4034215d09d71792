"""What a comparison group cannot correct: on a harsh day, volunteers differ from the meters that look like them.

Matching sees only load in ordinary weather. A large air conditioner that seldom runs is hidden there, and makes its
owner both likelier to enrol and likelier to outrun the model in a heat wave. That error does not shrink as the group
grows. The comparison meters live through the same day, so they show how widely look-alikes spread on it.
"""

import numpy as np

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.compiled import as_input, compiled_sums
from drspark.methods.savings.group_history import History, weighted_mean

# How far the mean volunteer may lie from the mean look-alike, in standard deviations of that spread.
SELECTION = 0.07
_ROUNDING = 1e-12


def squared_misses(kwh: np.ndarray, predicted_kwh: np.ndarray, rows: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Add up, for each group and hour, each meter's squared miss of its model over its size.

    The loads are (meters, hours). Each of `rows` is added to the `group` at its place.

    Source: drspark's own; see docs/accuracy.md.
    """
    totals = np.zeros((group.max() + 1, kwh.shape[1]))
    members = np.stack([np.arange(len(kwh))[rows], np.arange(len(totals))[group]], axis=1).astype(np.int64)
    _add_squared_misses(
        as_input(kwh, np.float64), as_input(predicted_kwh.reshape(kwh.shape), np.float64), members, totals
    )
    return totals


@compiled_sums
def _add_squared_misses(kwh: np.ndarray, predicted: np.ndarray, members: np.ndarray, totals: np.ndarray) -> None:
    for member in range(len(members)):
        read, model, total = kwh[members[member, 0]], predicted[members[member, 0]], totals[members[member, 1]]
        size_kwh, hours = 0.0, 0.0
        for hour in range(len(model)):
            has_prediction = abs(model[hour]) < np.inf
            size_kwh, hours = size_kwh + (abs(model[hour]) if has_prediction else 0.0), hours + has_prediction
        weight = hours / size_kwh if size_kwh > 0 else 0.0
        for hour in range(len(model)):
            miss = read[hour] - model[hour]
            total[hour] += weight * miss * miss if abs(miss) < np.inf else 0.0


def bias_per_size(days: Days, event: Event, comparison: History, squares: np.ndarray) -> np.ndarray:
    """The likely size of the bias in each hour of the event's days, as a share of the participants' mean load.

    `squares` (hours,) is the comparison group's row of `squared_misses`. Only the spread beyond that of other days
    counts, since those days' errors show any bias that they have themselves.

    Source: the bias of a self-selected sample is its correlation with the outcome times the outcome's spread (Meng,
    Annals of Applied Statistics 12, 2018). Its use here, and SELECTION, are drspark's own; see docs/accuracy.md.
    """
    size_kwh = np.where(comparison.read_size > 0, comparison.read_size, np.nan)
    variance = squares / size_kwh - ((comparison.observed_kwh - comparison.predicted_kwh) / size_kwh) ** 2
    is_like = (days.is_off == days.is_off[days.index(event.first_day)]) & ~days.touched([event])
    usual_variance = weighted_mean(1.0 * is_like, days.grid(variance))
    today = positions(event.day_hours, days.hours)
    excess = variance[today] - usual_variance[days.clock_hour[today]]
    return SELECTION * np.sqrt(np.where(excess > _ROUNDING, excess, 0))
