"""Days on end at a level that is not the meter's, as when its multiplier is wrong.

Levels here are logarithms of the size of a reading, so that a factor is a difference. An excess is a level less the
meter's usual level at that time of day.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import exp, log

import numpy as np

from drspark.methods.damage.period import MIN_DAYS, Period
from drspark.methods.damage.stretches import Runs, Stretch, amount, quantile

# Factors, each a little under the round ones that it is to catch. Real load seldom jumps by the second at all hours,
# hardly ever by the third, and does not rise by the last.
SMALL, MEDIUM, LARGE, HUGE = log(1.7), log(3.5), log(7), log(25)
# The least rise that counts where load is scattered.
SCATTERED_RISE = log(2.9)
# A change of every reading by the first of these is doubted, and a fall by the second is damage, whatever its shape.
STEEP, VAST = log(5), log(60)
# A rise to no more than this peak, in kWh, may be an empty home that is lived in again. Up to the second, it may be
# one unless it keeps the home's shape.
SMALL_HOME, ANY_HOME = log(2.5), log(6)
# The shortest span that is looked for, and the shortest that takes in both day and night.
SHORTEST_HOURS, ALL_DAY_HOURS = 12, 20
FEW_DAYS_HOURS, HEAT_WAVE_HOURS = 4 * 24, 10 * 24
# The shares of a jump's size by which it must be even: to count at all, and to be exact.
ROUGHLY, CLOSELY = 0.55, 0.7
# Its misshape may be this share of the usual contrast, and its top and bottom may differ by this share of its size.
SHAPE_SLACK, RANGE_SLACK = 0.5, 0.35
# To be exact, its misshape must be under this share of the contrast, or under this level.
EXACT_SHAPE_SLACK, EXACT_SHAPE = 0.35, 0.1
# A small jump counts only if the meter's scatter is under the first of these, and must be so many times that scatter.
STEADY, SCATTERS = 0.16, 4
# It must be this many times the scatter to be damage, unless it outlasts a heat wave.
SURE_SCATTERS = 6
# The screen passes meters with this share of what a verdict needs.
SCREEN = 0.8
# An edge is measured over each of these numbers of hours on either side.
EDGE_HOURS = (3, 9)
# Nearer to zero than this share of the meter's busiest hour, a ratio says nothing.
NEAR_ZERO = 0.02
# Where a meter exports, an hour says something only if it has the other sign on under this share of days.
ODD_DAYS = 0.15
# The lowest and the highest levels are those that only this share of readings lie beyond.
TAIL = 0.04
MOST_SPANS = 4


@dataclass(frozen=True)
class Jump:
    """How a span of hours differs from the rest of its meter's."""

    start: int
    stop: int
    size: float  # its median excess
    bottom: float  # how far its lowest levels lie above the other hours' lowest
    top: float  # and its highest above their highest
    peak: float  # its highest level
    misshape: float  # the difference between its excess in the busy and in the quiet hours of the day
    contrast: float  # the usual difference between those hours
    edge: float  # the share of `size` that comes at once, at the blunter end
    scatter: float  # of the excess in the other hours

    @property
    def hours(self) -> int:
        return self.stop - self.start

    @property
    def least(self) -> float:
        """How far its lowest and its highest levels have both moved."""
        return min(self.bottom, self.top) if self.size > 0 else -max(self.bottom, self.top)

    @property
    def keeps_shape(self) -> bool:
        """Had the load changed for real, its base and its peak would hardly have changed in the same proportion."""
        keeps_range = self.hours <= FEW_DAYS_HOURS or abs(self.top - self.bottom) < max(
            RANGE_SLACK * abs(self.size), SMALL
        )
        return keeps_range and self.misshape < max(SHAPE_SLACK * self.contrast, STEADY)

    def is_even(self, share: float) -> bool:
        """Whether day and night, base and peak, all moved by this share of its size, and at once."""
        return self.hours >= ALL_DAY_HOURS and self.least > share * abs(self.size) and self.edge > share

    @property
    def is_exact(self) -> bool:
        """Whether it is clear of the meter's scatter and has its very shape, as a heat wave or a full house has not."""
        least = SURE_SCATTERS * self.scatter if self.hours <= HEAT_WAVE_HOURS else float(_least_size(self.scatter, 1))
        has_shape = self.keeps_shape and self.misshape < max(EXACT_SHAPE_SLACK * self.contrast, EXACT_SHAPE)
        return abs(self.size) > least and has_shape and self.is_even(CLOSELY)

    @property
    def is_damage(self) -> bool:
        is_large = abs(self.size) > LARGE and self.keeps_shape and self.is_even(ROUGHLY)
        if self.size < 0:
            return is_large or self.least > VAST
        is_sure = is_large or (self.is_exact and (self.size > MEDIUM or self.hours > 24 * MIN_DAYS))
        return (is_sure and self.peak > SMALL_HOME) or (self.is_towering and self.peak > ANY_HOME)

    @property
    def is_towering(self) -> bool:
        """Whether a rise is so high or so sheer that its shape does not matter, which a few days show only roughly."""
        if self.hours > FEW_DAYS_HOURS:
            return self.least > LARGE
        # On days off, even a tenfold load may stay near the peak of working days.
        is_sheer = self.edge * self.size > LARGE and self.scatter < 2 * STEADY
        is_high = is_sheer or min(self.size, self.top) > LARGE
        # Solar takes the lowest readings near zero at any factor.
        is_whole = self.bottom > MEDIUM or (self.keeps_shape and self.edge > CLOSELY)
        return self.top > HUGE or (is_high and is_whole and self.hours >= ALL_DAY_HOURS)

    @property
    def is_doubtful(self) -> bool:
        is_clear = abs(self.size) > float(_least_size(self.scatter, self.size))
        is_steep = (self.top if self.size > 0 else self.least) > STEEP
        return (is_clear and self.keeps_shape and self.is_even(ROUGHLY)) or is_steep or self.is_damage


def _least_size(scatter: np.ndarray | float, sign: np.ndarray | float) -> np.ndarray:
    """The least jump that counts. Scattered load, as of a home, often doubles or falls to a quarter for days."""
    small = np.maximum(np.where(sign > 0, SCATTERS, SURE_SCATTERS) * scatter, SMALL)
    return np.where(scatter < STEADY, small, np.where(sign > 0, SCATTERED_RISE, STEEP))


def multipliers(period: Period) -> list[Stretch]:
    """Stretches in which the meter's load keeps its daily shape, but is abruptly larger or smaller by one factor.

    A fall by less than a factor of 7, or one that flattens the day, may be a site that has closed. It is only doubted.

    Source: drspark's own; see docs/checks.md.
    """
    if not period.has_history.any():
        return []
    rows, guesses = _suspects(period)
    if not len(rows):
        return []
    found: list[Stretch] = []
    for row, likely, level, usual in zip(rows.tolist(), guesses, *_levels(period, rows), strict=True):
        jumps = [jump for guess in likely[np.isfinite(likely)] for jump in _jumps(level, usual, guess)]
        taken: list[Jump] = []
        for jump in sorted(jumps, key=lambda jump: (not jump.is_damage, -jump.hours)):
            if jump.is_doubtful and not any(each.start <= jump.start and jump.stop <= each.stop for each in taken):
                taken.append(jump)
                found += _stretches(period, row, jump)
    return found


def _suspects(period: Period) -> tuple[np.ndarray, np.ndarray]:
    """The meters whose load steps to another level, and (rows, 4) likely sizes of rises and falls, or NaN."""
    # A meter that is read in the wrong unit may be rounded to 0.
    level = np.log((np.abs(period.shift_high) + np.abs(period.shift_low)).clip(1e-4, 1e30), dtype=np.float32)
    excess = level - period.profiles(level, 0.5)
    scatter = quantile(np.abs(excess[:, 3:] - excess[:, :-3]), 0.5)[:, None]
    # A rise that holds for most of the period looks like a fall in the first days.
    starts_low = quantile(excess[:, : 3 * MIN_DAYS], 0.5)[:, None] < -SMALL
    rises, falls = (
        _likely_sizes(sign * excess, SCREEN * _least_size(scatter, np.where(starts_low, 1, sign))) for sign in (1, -1)
    )
    guesses = np.hstack([rises, -falls])
    rows = np.flatnonzero(np.isfinite(guesses).any(axis=1) & period.has_history)
    return rows, guesses[rows]


def _likely_sizes(excess: np.ndarray, least: np.ndarray) -> np.ndarray:
    """(meters, 2): the middle and the largest excess that is held for a day, where a meter steps to one, or NaN."""
    two = np.minimum(excess[:, 1:], excess[:, :-1])
    # A day that does not start with a shift has only two whole ones, which are enough for a steep change.
    is_held = two > SCREEN * STEEP
    is_held[:, 1:] |= np.minimum(two[:, 1:], two[:, :-1]) > least.astype(np.float32)
    rows = np.flatnonzero(is_held.any(axis=1))
    two, least, other = two[rows], least[rows], np.maximum(excess[rows, 1:], excess[rows, :-1]).clip(0)
    # The step may come within a shift, so the pairs of shifts that are compared leave one between them.
    steps = ((two[:, 3:] - other[:, :-3] > least) | (two[:, :-3] - other[:, 3:] > least)).any(axis=1)
    steps |= (two > STEEP).any(axis=1)  # a gap may hide it
    middle, most = (quantile(np.where(is_held[rows], two, np.nan)[steps], share) for share in (0.5, 1))
    sizes = np.full((len(excess), 2), np.nan)
    sizes[rows[steps]] = np.c_[middle, np.where(most > middle + SMALL, most, np.nan)]
    return sizes


def _levels(period: Period, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(rows, hours) twice: each reading's level, NaN where it says nothing, and the usual level at its time."""
    size = np.abs(period.kwh[rows])
    smallest = np.fmin.reduce(np.where(size > 0, size, np.nan), axis=1, keepdims=True)
    level = np.log(np.maximum(size, smallest / 2))
    # The shape is taken about each week's own level, because the odd level may hold for half of the period.
    days = quantile(level.reshape(len(rows), period.days, 24), 0.5)
    weeks = quantile(
        np.lib.stride_tricks.sliding_window_view(np.pad(days, ((0, 0), (3, 3)), "reflect"), 7, axis=1), 0.5
    )
    shape = period.profiles(level - weeks.repeat(24, axis=1), 0.5)
    is_telling = shape > np.fmax.reduce(shape, axis=1, keepdims=True) + log(NEAR_ZERO)
    # Nor does a ratio say much at the times when solar takes most of a load.
    exports = (period.day_low[rows] < 0).any(axis=1)
    if exports.any():
        low, high = (period.profiles(period.kwh[rows[exports]], share) for share in (ODD_DAYS, 1 - ODD_DAYS))
        is_telling[exports] &= (low < 0) == (high < 0)
    is_telling[~exports] |= shape[~exports] > log(NEAR_ZERO)
    level = np.where(is_telling, level, np.nan)
    return level, shape + quantile(level - shape, 0.5)[:, None]


def _jumps(level: np.ndarray, usual: np.ndarray, guess: float) -> Iterator[Jump]:
    """The spans of one meter's hours whose excess is nearer to `guess` than to 0.

    The meter's true level is taken to be its first, if that lasts a week, however much longer another one lasts.
    """
    excess = level - usual
    known = np.flatnonzero(np.isfinite(excess))
    spans = _likeliest_spans(excess[known], guess, most=1)
    # The second try is at the size of the likeliest span.
    if not spans or abs(guess := _middle(excess[known[slice(*spans[0])]])) < SCREEN * SMALL:
        return
    spans = _likeliest_spans(excess[known], guess)
    for start, stop in spans:
        if start < EDGE_HOURS[0] and known[stop - 1] - known[start] >= 24 * MIN_DAYS:
            guess = -(_middle(excess[known[start:stop]]) or guess)
            spans = _likeliest_spans(excess[known] + guess, guess)
            break
    is_other = np.ones(len(known), dtype=bool)
    for start, stop in spans:
        is_other[start:stop] = False
    if not spans or np.count_nonzero(is_other) < 24:
        return
    others = known[is_other]
    excess -= _middle(excess[others])
    scatter = _middle(np.abs(excess[others]))
    least = min(float(_least_size(scatter, guess)), SCATTERED_RISE)
    for start, stop in spans:
        if _middle(excess[known[start:stop]]) * np.sign(guess) > least:
            yield _measured(level, usual, excess, known[start:stop], others)


def _measured(level: np.ndarray, usual: np.ndarray, excess: np.ndarray, hours: np.ndarray, others: np.ndarray) -> Jump:
    size, order = _middle(excess[hours]), hours[np.argsort(usual[hours], kind="stable")]
    quiet, busy = order[: len(order) // 3], order[-(len(order) // 3) :]
    before, after = others[others < hours[0]][::-1], others[others > hours[-1]]
    is_first, is_last = len(before) < EDGE_HOURS[0], len(after) < EDGE_HOURS[0]
    edges = [
        (_middle(excess[inner[:count]]) - _middle(excess[outer[:count]])) / size
        for inner, outer in ((hours, before), (hours[::-1], after))
        for count in EDGE_HOURS
        if len(outer) >= EDGE_HOURS[0]
    ]
    ordered, rest = np.sort(level[hours]), np.sort(level[others])
    bottom, top = ((ordered[int(share * len(ordered))] - rest[int(share * len(rest))]) for share in (TAIL, 1 - TAIL))
    # Zeros stay zeros at any factor.
    bottom = top if bottom == 0 and rest[int(TAIL * len(rest))] == rest[0] else bottom
    # The step may have come in the hours that say nothing.
    return Jump(
        start=0 if is_first else int(max(before[0] + 1, hours[0] - SHORTEST_HOURS)),
        stop=len(level) if is_last else int(min(after[0], hours[-1] + 1 + SHORTEST_HOURS)),
        bottom=bottom,
        size=size,
        top=top,
        peak=ordered[-1],
        misshape=abs(_middle(excess[busy]) - _middle(excess[quiet])),
        contrast=_middle(usual[busy]) - _middle(usual[quiet]),
        edge=min(edges, default=0),
        scatter=_middle(np.abs(excess[others])),
    )


def _middle(values: np.ndarray) -> float:
    return float(np.sort(values)[len(values) // 2])


def _likeliest_spans(excess: np.ndarray, guess: float, most: int = MOST_SPANS) -> list[tuple[int, int]]:
    """The spans with the largest sums of votes. An excess votes from -0.5 if it is 0, to 0.5 if it is `guess`."""
    votes = np.clip(excess / guess - 0.5, -0.5, 0.5)
    spans: list[tuple[int, int]] = []
    total = np.zeros(len(votes) + 1)
    while len(spans) < most:
        np.cumsum(votes, out=total[1:])
        stop = int((total - np.minimum.accumulate(total)).argmax())
        start = stop - int(total[stop::-1].argmin())
        if total[stop] - total[start] < 0.35 * SHORTEST_HOURS or stop - start < SHORTEST_HOURS:
            break
        spans.append((start, stop))
        votes[start:stop] = -len(votes)
    return spans


def _stretches(period: Period, row: int, jump: Jump) -> Iterator[Stretch]:
    start, stop = jump.start, min(jump.stop, period.hours)
    may_respond = jump.size < 0 and period.calls.responses(Runs(*np.array([[row], [start], [stop]])))[1][0]
    yield _stretch(row, start, stop, jump.size, jump.is_damage and not may_respond)
    # A few first days cannot show which of the two levels is the true one.
    if start == 0 and stop < period.hours and (jump.is_damage or jump.is_exact):
        yield _stretch(row, stop, period.hours, -jump.size, left_out=False)


def _stretch(row: int, start: int, stop: int, size: float, left_out: bool) -> Stretch:
    evidence = f"reads {amount(float(f'{exp(size):.2g}'))} times its usual load, at all times of day"
    return Stretch(row, start, stop, "multiplier", evidence, bool(left_out))
