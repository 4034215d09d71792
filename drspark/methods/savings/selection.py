"""What a comparison group cannot correct: on a harsh day, volunteers differ from the meters that look like them.

Matching sees only load in ordinary weather. A large air conditioner that seldom runs is hidden there, and makes its
owner both likelier to enrol and likelier to outrun the model in a heat wave. That error does not shrink as the group
grows. The comparison meters live through the same day, so they show how widely look-alikes spread on it.
"""

import numpy as np
from scipy.sparse import csr_array

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.savings.group_history import History, mean_of_rows, weighted_mean

# How far the mean volunteer may lie from the mean look-alike, in standard deviations of that spread.
SELECTION = 0.07
_ROUNDING = 1e-12


def squared_misses(kwh: np.ndarray, predicted_kwh: np.ndarray, rows: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Add up, for each group and hour, each meter's squared miss of its model over its size.

    The loads are (meters, hours). Each of `rows` is added to the `group` at its place.

    Source: drspark's own; see docs/accuracy.md.
    """
    size_kwh = mean_of_rows(np.abs(predicted_kwh))
    weight = 1 / np.where(size_kwh > 0, size_kwh, np.inf)
    members = csr_array((weight[rows], (group, rows)), (group.max() + 1, len(kwh)))
    return np.asarray(members @ np.nan_to_num((kwh - predicted_kwh) ** 2))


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
