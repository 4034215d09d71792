"""Signs that data are not what they claim to be. Each is a reason to look, and none changes a value."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from drspark.methods.compiled import as_input, compiled
from drspark.methods.segments import bounds_of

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


# What a meter's signs follow from. Those of two stretches of its hours give those of both, by `joined_sums`.
SUMS = (
    *("hours", "size_kwh", "use_kwh", "peak_kwh", "negatives", "least_export_kwh"),
    *("first_kwh", "first_run", "last_kwh", "last_run", "longest_run"),  # a run is of equal values
)


def meter_signs(meter: np.ndarray, kwh: np.ndarray) -> MeterSigns:
    """Find each meter's size, and whether it exports, is stuck on one value, or has a spike.

    `meter` and `kwh` have an entry for each hourly reading, sorted by meter and time.
    """
    return signs_of_sums(meter_sums(meter, kwh, meter.max() + 1))


def meter_sums(meter: np.ndarray, kwh: np.ndarray, meters: int) -> dict[str, np.ndarray]:
    """Work out each of SUMS as (meters,), from readings as `meter_signs` takes them."""
    return _sums(kwh, np.diff(bounds_of(meter, meters)))


def matrix_sums(kwh: np.ndarray) -> dict[str, np.ndarray]:
    """As `meter_sums`, from (meters, hours) kWh that are NaN where there is no reading."""
    return _sums(kwh.ravel(), np.full(len(kwh), kwh.shape[1]))


def _sums(kwh: np.ndarray, lengths: np.ndarray) -> dict[str, np.ndarray]:
    sums = np.zeros((len(lengths), len(SUMS)))
    _survey(as_input(kwh, np.float64), lengths, np.array(CODES_KWH), sums)
    return dict(zip(SUMS, sums.T, strict=True))


@compiled
def _survey(kwh: np.ndarray, lengths: np.ndarray, codes: np.ndarray, sums: np.ndarray) -> None:
    first = 0
    for meter in np.flatnonzero(lengths):
        own = kwh[first : first + lengths[meter]]
        first += lengths[meter]
        hours, size, use, peak, negatives, least = 0.0, 0.0, 0.0, 0.0, 0.0, np.inf
        first_kwh, first_run, last_kwh, run, longest = 0.0, 0.0, 0.0, 0.0, 0.0
        for value in own:
            if value != value:
                continue
            hours, size, use, peak = hours + 1, size + abs(value), use + max(value, 0.0), max(peak, abs(value))
            run = run + 1 if value == last_kwh else 1.0
            last_kwh, longest = value, max(longest, run)
            if run == hours:
                first_kwh, first_run = value, run
            if value < 0:
                negatives += 1
                if -value < least and not (codes == -value).any():
                    least = -value
        row = (hours, size, use, peak, negatives, least, first_kwh, first_run, last_kwh, run, longest)
        for column in range(len(row)):
            sums[meter, column] = row[column]


def joined_sums(earlier: Mapping[str, np.ndarray], later: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Join the SUMS of meters that all have `earlier` hours to those of any hours after them."""
    across = np.where(earlier["last_kwh"] == later["first_kwh"], earlier["last_run"] + later["first_run"], 0)
    is_one_run = [(across > 0) & (each["first_run"] == each["hours"]) for each in (earlier, later)]
    joined = {
        **{name: earlier[name] + later[name] for name in ("hours", "size_kwh", "use_kwh", "negatives")},
        "peak_kwh": np.maximum(earlier["peak_kwh"], later["peak_kwh"]),
        "least_export_kwh": np.minimum(earlier["least_export_kwh"], later["least_export_kwh"]),
        "first_kwh": earlier["first_kwh"],
        "first_run": np.where(is_one_run[0], across, earlier["first_run"]),
        "last_kwh": later["last_kwh"],
        "last_run": np.where(is_one_run[1], across, later["last_run"]),
        "longest_run": np.maximum.reduce([earlier["longest_run"], later["longest_run"], across]),
    }
    return {name: np.where(later["hours"] > 0, joined[name], earlier[name]) for name in SUMS}


def signs_of_sums(sums: Mapping[str, np.ndarray]) -> MeterSigns:
    """Judge the meters that have any hour.

    Source: drspark's own; see docs/checks.md.
    """
    meter = np.flatnonzero(sums["hours"])
    own = {name: sums[name][meter] for name in SUMS}
    mean, use = own["size_kwh"] / own["hours"], own["use_kwh"] / own["hours"]
    # A code such as -9999, or a register's reset, must not pass for solar. Real exports include modest ones.
    exports = (own["negatives"] > 0) & ((use == 0) | (own["least_export_kwh"] <= EXPORT_RATIO * use + EXPORT_KWH))
    spike = own["peak_kwh"] > np.maximum(SPIKE_RATIO * mean, SPIKE_KWH)
    return MeterSigns(meter, mean, exports, own["longest_run"] >= STUCK_HOURS, spike)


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
