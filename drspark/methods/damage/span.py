"""The days that a study's readings cover, without those that only a mistyped stamp reaches."""

from collections.abc import Collection

import numpy as np

from drspark.methods.segments import segment_starts

# Days beyond a gap are stray if they hold less than this share of what the gap and they would usually hold, and either
# under half a usual day's readings, or under MOST_SHARE of all the readings beyond a gap longer than any off-season.
FILLED_SHARE, MOST_SHARE, FAR_DAYS = 0.05, 0.05, 300
# An event vouches for its days, unless they hold so little that a slip may have landed there.
FEW_READINGS, FEW_SHARE = 24, 0.1


def trusted_days(days: np.ndarray, readings: np.ndarray, event_days: Collection[int] = ()) -> range:
    """From the first to the last day that is no stray.

    `days` numbers the days that have any reading, in order, and `readings` counts each one's. Both are (days,).

    Source: drspark's own; see docs/checks.md.
    """
    by_size = np.sort(readings)
    usual = by_size[np.searchsorted(np.cumsum(by_size), by_size.sum() / 2)]
    starts = segment_starts(days - np.arange(len(days)))
    firsts, lasts, counts = days[starts], days[np.r_[starts[1:], len(days)] - 1], np.add.reduceat(readings, starts)
    has_event = np.logical_or.reduceat(np.isin(days, list(event_days)), starts)
    is_vouched_for = has_event & ((counts > FEW_READINGS) | (counts >= FEW_SHARE * usual))
    main = int(counts.argmax())

    def outermost(groups: range, inner_day: np.ndarray, outer_day: np.ndarray) -> int:
        """The last day of `groups`, which lead away from the main one, that is no stray."""
        kept = main
        for at in groups:
            gap, beyond = abs(inner_day[at] - outer_day[kept]), abs(outer_day[at] - outer_day[kept])
            is_small = counts[at] < usual / 2 or (gap > FAR_DAYS and counts[at] < MOST_SHARE * readings.sum())
            if is_vouched_for[at] or not is_small or counts[at] >= FILLED_SHARE * usual * beyond:
                kept = at
        return int(outer_day[kept])

    first = outermost(range(main - 1, -1, -1), lasts, firsts)
    return range(first, outermost(range(main + 1, len(counts)), firsts, lasts) + 1)


def spans_of(times: np.ndarray, longest_gap: int) -> list[range]:
    """Ranges that hold all of `times`, which are whole numbers in order, and no gap longer than `longest_gap`."""
    parts = np.split(times, np.flatnonzero(np.diff(times) > longest_gap + 1) + 1)
    return [range(int(each[0]), int(each[-1]) + 1) for each in parts if len(each)]
