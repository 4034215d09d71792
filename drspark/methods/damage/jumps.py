"""Whether a jump in a meter's level is a wrong multiplier, may be one, or is real load.

Levels here are logarithms of the size of a reading, so that a factor is a difference. An excess is a level less the
meter's usual level at that time of day.
"""

from dataclasses import dataclass
from math import log

import numpy as np

from drspark.methods.damage.period import MIN_DAYS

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
# A span takes in day and night from the first of these, shows its shape from the second, and then outlasts a heat wave.
ALL_DAY_HOURS, FEW_DAYS_HOURS, HEAT_WAVE_HOURS = 20, 4 * 24, 10 * 24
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
        keeps_range = abs(self.top - self.bottom) < max(RANGE_SLACK * abs(self.size), SMALL)
        return (keeps_range or self.hours <= FEW_DAYS_HOURS) and self.misshape < max(
            SHAPE_SLACK * self.contrast, STEADY
        )

    def is_even(self, share: float) -> bool:
        """Whether day and night, base and peak, all moved by this share of its size, and at once."""
        return self.hours >= ALL_DAY_HOURS and self.least > share * abs(self.size) and self.edge > share

    @property
    def is_exact(self) -> bool:
        """Whether it is clear of the meter's scatter and has its very shape, as a heat wave or a full house has not."""
        least = SURE_SCATTERS * self.scatter if self.hours <= HEAT_WAVE_HOURS else float(least_size(self.scatter, 1))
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
        is_clear = abs(self.size) > float(least_size(self.scatter, self.size))
        is_steep = (self.top if self.size > 0 else self.least) > STEEP
        return (is_clear and self.keeps_shape and self.is_even(ROUGHLY)) or is_steep or self.is_damage


def least_size(scatter: np.ndarray | float, sign: np.ndarray | float) -> np.ndarray:
    """The least jump that counts. Scattered load, as of a home, often doubles or falls to a quarter for days.

    Source: drspark's own; see docs/checks.md.
    """
    small = np.maximum(np.where(sign > 0, SCATTERS, SURE_SCATTERS) * scatter, SMALL)
    return np.where(scatter < STEADY, small, np.where(sign > 0, SCATTERED_RISE, STEEP))
