"""A drop in load that sits hours away from its event, as when a dispatch log is in another time zone."""

import numpy as np

from drspark.methods.baselines.loads import Loads
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.events import Event
from drspark.methods.damage.stretches import quantile
from drspark.methods.savings.uncertainty import MIN_DAYS

FARTHEST_HOURS = 12
# A drop counts if it is this many times the usual error on other days, and this share of the load.
ERRORS, LOAD_SHARE = 4, 0.05
# The hours that the event would lose by moving may hold this share of the drop in the hours that it would gain.
LEFT_BEHIND = 0.4
STAND_IN_DAYS = 40
_MEDIAN_TO_SD = 1.4826


def drop_shift(savings_kwh: np.ndarray, errors_kwh: np.ndarray, event_hours: slice, load_kw: np.ndarray) -> np.ndarray:
    """By how many hours each group's drop in load lies after the event: negative if before it, and 0 if in place.

    The event is moved by each number of hours, and the hours that it gains are compared with those that it loses.
    `savings_kwh` is (groups, hours), `errors_kwh` is (groups, days, hours) for the same hours of other days, and
    `load_kw` (groups,) is the mean size of the load. Their median judges those days, since a clock that is wrong for
    many events puts a drop in some of them too.

    Source: drspark's own; see docs/cautions.md.
    """
    hour, length = np.arange(savings_kwh.shape[1]), event_hours.stop - event_hours.start
    earliest, latest = max(-FARTHEST_HOURS, -event_hours.start), min(FARTHEST_HOURS, len(hour) - event_hours.stop)
    shifts = np.arange(earliest, latest + 1)
    from_start = hour[:, None] - event_hours.start
    moved, inside = ((each >= 0) & (each < length) for each in (from_start - shifts, from_start))
    gains, losses = moved & ~inside, inside & ~moved

    def total(kwh: np.ndarray, hours: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(kwh) @ hours.astype(float) > 0, np.nan, np.nan_to_num(kwh) @ hours)

    def usual(errors: np.ndarray) -> np.ndarray:
        sizes = np.abs(errors).swapaxes(1, 2)
        return np.where(np.isfinite(sizes).sum(axis=2) >= MIN_DAYS, _MEDIAN_TO_SD * quantile(sizes, 0.5), np.nan)

    # An error that lasts all day says nothing about when load fell.
    savings_kwh, errors_kwh = (each - quantile(each, 0.5)[..., None] for each in (savings_kwh, errors_kwh))
    gained, lost, gained_errors = total(savings_kwh, gains), total(savings_kwh, losses), total(errors_kwh, gains)
    found = gained > np.maximum(ERRORS * usual(gained_errors), LOAD_SHARE * load_kw[:, None] * gains.sum(axis=0))
    found &= (gained - lost > ERRORS * usual(gained_errors - total(errors_kwh, losses))) & (lost < LEFT_BEHIND * gained)
    return np.where(found.any(axis=1), shifts[np.where(found, gained - lost, -np.inf).argmax(axis=1)], 0)


def drop_shift_in_period(savings_kwh: np.ndarray, event_hours: slice, load_kw: np.ndarray) -> np.ndarray:
    """`drop_shift` from (groups, hours) savings over many days, with NaN in the hours of other events.

    Source: drspark's own; see docs/cautions.md.
    """
    hours = savings_kwh.shape[1]
    days = np.arange(-(event_hours.start // 24), (hours - event_hours.stop) // 24 + 1)
    hour = np.arange(event_hours.start - FARTHEST_HOURS, event_hours.stop + FARTHEST_HOURS) + 24 * days[:, None]
    grid = np.where((hour >= 0) & (hour < hours), savings_kwh[:, hour.clip(0, hours - 1)], np.nan)
    if len(days) <= MIN_DAYS:
        return np.zeros(len(savings_kwh), dtype=np.int64)
    during = slice(FARTHEST_HOURS, hour.shape[1] - FARTHEST_HOURS)
    return drop_shift(grid[:, days == 0][:, 0], grid[:, days != 0], during, load_kw)


def drop_shift_by_se(savings_kwh: np.ndarray, se_kwh: np.ndarray, event_hours: slice, load_kw: float) -> int:
    """`drop_shift` for one group whose method has no errors of other days, but a standard error for each hour.

    Source: drspark's own; see docs/cautions.md.
    """
    errors_kwh = np.random.default_rng(0).standard_normal((STAND_IN_DAYS, len(se_kwh))) * se_kwh
    return int(drop_shift(savings_kwh[None], errors_kwh[None], event_hours, np.array([load_kw]))[0])


def drop_shift_in_loads(loads: Loads, event: Event) -> np.ndarray:
    """`drop_shift` with no model: each day is compared with the median day of its type, moved to that day's level.

    Source: drspark's own; see docs/cautions.md.
    """
    days, today = loads.days, loads.days.touched([event])
    grid = days.grid(np.where((loads.in_event | loads.in_other) & ~today[days.day_of_hour], np.nan, loads.kwh))
    savings = np.full(grid.shape, np.nan)
    for is_off in set(days.is_off[today]):  # an event that runs past midnight may have days of both types
        is_like = days.is_off == is_off
        usual = quantile(np.where((is_like & ~today)[:, None], grid, np.nan).swapaxes(1, 2), 0.5)
        savings[:, is_like] = usual[:, None] - grid[:, is_like]
    savings -= quantile(savings, 0.5)[..., None]
    savings, during = savings[:, days.day_of_hour, days.clock_hour], positions(event.hours, days.hours)
    elsewhere = np.broadcast_to(loads.in_event | loads.in_other, savings.shape).copy()
    elsewhere[:, during] = False
    return drop_shift_in_period(
        np.where(elsewhere, np.nan, event.sign * savings), during, quantile(np.abs(loads.kwh), 0.5)
    )
