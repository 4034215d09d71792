"""Signs that data are not what they claim to be. Each is a reason to look, and none changes a value."""

from dataclasses import dataclass

import numpy as np

from drspark.methods.compiled import as_input, compiled
from drspark.methods.segments import segment_lengths, segment_starts

STUCK_HOURS = 72
# Times the meter's mean absolute use, and at least this many kWh.
SPIKE_RATIO, SPIKE_KWH = 50, 30
# An export shows solar if it is under this many times the meter's mean use plus this many kWh, and is no code.
EXPORT_RATIO, EXPORT_KWH, CODES_KWH = 20, 20, (9, 9.999, 99, 99.9, 999, 999.9, 9999, 32.768, 32768)
# Times the median use in the meter's sector.
OUTSIZED_RATIO = 100
SIZE_BINS_PER_DECADE, SMALLEST_SIZE_KWH, SIZE_BINS = 20, 1e-3, 200
# The clock hours in which load is usually lowest, and the usual middle of the warm part of the day.
QUIET_HOURS, SOLAR_HOURS, WARM_HOURS = range(7), range(9, 16), (12, 18.5)
MIN_DAYS = 14
MAX_LIKELY_CELSIUS, MIN_UNLIKELY_MEDIAN_F = 47, 105


@dataclass(frozen=True)
class MeterSigns:
    """One entry for each meter that has any hour."""

    meter: np.ndarray
    size_kwh: np.ndarray  # mean absolute use
    exports: np.ndarray
    stuck: np.ndarray
    spike: np.ndarray


def meter_signs(meter: np.ndarray, kwh: np.ndarray) -> MeterSigns:
    """Each meter's size, and whether it exports, is stuck on one value, or has a spike.

    `meter` and `kwh` have an entry for each hourly reading, sorted by meter and time.

    Source: drspark's own; see docs/checks.md.
    """
    firsts, kwh = segment_starts(meter), as_input(kwh, np.float64)
    lengths, size = segment_lengths(firsts, len(kwh)), np.abs(kwh)
    mean = np.add.reduceat(size, firsts) / lengths
    spike = np.maximum.reduceat(size, firsts) > np.maximum(SPIKE_RATIO * mean, SPIKE_KWH)
    is_stuck, has_negative, least_export = np.empty_like(spike), np.empty_like(spike), np.empty_like(mean)
    _survey(kwh, lengths, np.array(CODES_KWH), is_stuck, has_negative, least_export)
    exports = has_negative
    if has_negative.any():
        # A code such as -9999, or a register's reset, must not pass for solar. Real exports include modest ones.
        use = np.add.reduceat(np.maximum(kwh, 0, out=size), firsts) / lengths
        exports = has_negative & ((use == 0) | (least_export <= EXPORT_RATIO * use + EXPORT_KWH))
    return MeterSigns(meter[firsts], mean, exports, is_stuck, spike)


@compiled
def _survey(
    kwh: np.ndarray,
    lengths: np.ndarray,
    codes: np.ndarray,
    is_stuck: np.ndarray,
    has_negative: np.ndarray,
    least_export: np.ndarray,
) -> None:
    """Most meters have too few repeats to be stuck, and no export. Counting those is faster than following them."""
    first = 0
    for meter in range(len(lengths)):
        own = kwh[first : first + lengths[meter]]
        first += lengths[meter]
        repeats, negatives, least = 0, 0, np.inf
        for at in range(len(own) - 1):
            repeats += own[at] == own[at + 1]
        for at in range(len(own)):
            negatives += own[at] < 0
        same = longest = 1
        for at in range(len(own) - 1 if repeats >= STUCK_HOURS - 1 else 0):
            same = same + 1 if own[at] == own[at + 1] else 1
            longest = same if same > longest else longest
        for at in range(len(own) if negatives else 0):
            if (own[at] < 0) & (-own[at] < least):
                is_code = False
                for code in range(len(codes)):
                    is_code |= -own[at] == codes[code]
                least = least if is_code else -own[at]
        is_stuck[meter], has_negative[meter], least_export[meter] = longest >= STUCK_HOURS, negatives > 0, least


def size_histogram(size_kwh: np.ndarray) -> np.ndarray:
    """Count (meters,) mean absolute loads, in kWh an hour, into 200 logarithmic bins.

    Histograms from separate tasks can be added up in any order, which medians cannot.
    """
    return np.bincount(size_bins(size_kwh) + 1, minlength=SIZE_BINS + 1)[1:]


def size_bins(size_kwh: np.ndarray) -> np.ndarray:
    """The bin of `size_histogram` that each load falls in, or -1 if it is too small for any."""
    bins = SIZE_BINS_PER_DECADE * np.log10(np.maximum(size_kwh / SMALLEST_SIZE_KWH, 1))
    return np.where(size_kwh >= SMALLEST_SIZE_KWH, np.minimum(bins.astype(np.int64), SIZE_BINS - 1), -1)


def outsized_above_kwh(histogram: np.ndarray) -> float:
    """The mean load, in kWh an hour, above which a meter is outsized: 100 times the median of a `size_histogram`.

    Source: drspark's own; see docs/checks.md.
    """
    middle = np.searchsorted(np.cumsum(histogram), histogram.sum() / 2)
    return float(OUTSIZED_RATIO * SMALLEST_SIZE_KWH * 10 ** ((middle + 0.5) / SIZE_BINS_PER_DECADE))


def odd_trough(total: np.ndarray, count: np.ndarray, solar: bool) -> int | None:
    """The clock hour of lowest load if it suggests a wrong time zone, and otherwise None.

    `total` is the sum of relative loads in each clock hour and `count` is their number, both (24,). Load should be
    lowest at night, or with `solar` possibly around midday.

    Source: drspark's own; see docs/checks.md.
    """
    if count.min() < MIN_DAYS or np.ptp(mean := total / count) < 0.1:
        return None
    # Offices are about as quiet all night, so the lowest hour alone says little.
    low_hours = [QUIET_HOURS, SOLAR_HOURS] if solar else [QUIET_HOURS]
    expected_low = min(mean[hours].mean() for hours in low_hours)
    return int(mean.argmin()) if expected_low - mean.min() > np.ptp(mean) / 3 else None


def odd_warmest_hour(clock_hour: np.ndarray, temp_f: np.ndarray) -> float | None:
    """The time of day at which a station is warmest if it suggests a wrong time zone, and otherwise None.

    `clock_hour` and `temp_f` (°F) are (hours,). The result, in hours after midnight, is the peak of a 24-hour sine wave
    fitted to the mean day.

    Source: drspark's own; see docs/checks.md.
    """
    count = np.bincount(clock_hour, minlength=24)
    if count.min() < MIN_DAYS:
        return None
    wave = np.fft.rfft(np.bincount(clock_hour, temp_f) / count)[1] / 12
    peak = float((0.5 - np.angle(wave) * 12 / np.pi) % 24)
    return peak if abs(wave) > 1 and not WARM_HOURS[0] <= peak <= WARM_HOURS[1] else None


def likely_unit(temp_f: np.ndarray) -> str | None:
    """The unit, "C" or "F", that a station's file seems to be in if it was read as the other, and otherwise None.

    `temp_f` is (hours,), as converted to °F.

    Source: drspark's own; see docs/checks.md.
    """
    if len(temp_f) < 24 * MIN_DAYS:
        return None
    return "C" if temp_f.max() <= MAX_LIKELY_CELSIUS else "F" if np.median(temp_f) >= MIN_UNLIKELY_MEDIAN_F else None
