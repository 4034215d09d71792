"""The time-of-week-and-temperature model (CalTRACK 2.0 hourly, one segment), fitted to many meters at once.

Meters in a batch share their hours and weather, so every sum that least squares needs is a product of a shared
matrix with the meters' usage or with their 0/1 masks of training rows. Gaps therefore cost nothing extra.
"""

from dataclasses import dataclass, fields

import numpy as np

from drspark.methods.calendar.clock import WEEK_SLOTS
from drspark.methods.segments import rank_in_segment
from drspark.methods.towt import normal_equations, temperature_bins
from drspark.methods.towt.temperature_bins import BINS

COOLING_BALANCE_F = 65.0
HEATING_BALANCE_F = 50.0
OCCUPIED_PERCENT = 65
# Small enough that a batch's arrays stay in cache.
BATCH_METERS = 128
# A residual this small, relative to usage, is an exact fit with rounding error, and is not "above zero".
RESIDUAL_NOISE = 1e-12

_PAIRS = np.triu_indices(BINS)


@dataclass(frozen=True)
class TowtFit:
    """A fitted time-of-week-and-temperature model for each meter.

    The axis of length 2 is the mode: unoccupied, then occupied.

    Source: CalTRACK 2.0 hourly, as given in FLEXmeter report, section II.i.
    """

    levels_kwh: np.ndarray  # (meters, 168); NaN for a slot with no training row
    slopes: np.ndarray  # (meters, 2, 7) kWh per °F in each unmerged bin
    occupied: np.ndarray  # (meters, 168)
    kept_edges: np.ndarray  # (meters, 2, 6)
    rank_deficient: np.ndarray  # (meters,)
    rmse_kwh: np.ndarray  # (meters,); NaN when there are no more rows than parameters
    mean_kwh: np.ndarray  # (meters,)
    mean_absolute_kwh: np.ndarray  # (meters,)

    def predict(self, slots: np.ndarray, temp_f: np.ndarray) -> np.ndarray:
        """Each meter's modelled load in each hour: the slot's level, plus the mode's slopes times the features.

        `slots` and `temp_f` (°F) are (hours,). The result is kWh, of shape (meters, hours). It is NaN where there is no
        temperature, or the slot had no training row.

        Source: FLEXmeter report, Appendix C, section IV.B, footnote 48.
        """
        return self._at(slots, temperature_bins.features(temp_f))

    def load_shape(self, slots: np.ndarray, temp_f: np.ndarray) -> np.ndarray:
        """Each meter's mean prediction in each hour of the week, over the hours that have a temperature.

        `slots` and `temp_f` (°F) are (hours,), blackout days included. The result is kWh, of shape (meters, 168).

        Source: FLEXmeter report, Appendix C, section III.B.i.
        """
        known = np.isfinite(temp_f)
        totals = np.zeros((WEEK_SLOTS, BINS))
        np.add.at(totals, slots[known], temperature_bins.features(temp_f[known]))
        hours = np.bincount(slots[known], minlength=WEEK_SLOTS)[:, None]
        return self._at(slice(None), totals / np.where(hours > 0, hours, np.nan))

    def cvrmse(self, *, absolute_mean: bool = False) -> np.ndarray:
        """Each model's root-mean-square error as a fraction of the meter's mean load, of shape (meters,).

        The mean keeps its sign, so the result can be negative. `absolute_mean` divides by the mean absolute load
        instead, which suits solar homes whose net use is near zero.

        Source: CalTRACK 2.0, as cited in FLEXmeter report, Appendix C, section III.B. `absolute_mean` is drspark's own.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.rmse_kwh / (self.mean_absolute_kwh if absolute_mean else self.mean_kwh)

    def _at(self, slots: np.ndarray | slice, features: np.ndarray) -> np.ndarray:
        weather_kwh = np.where(self.occupied[:, slots], self.slopes[:, 1] @ features.T, self.slopes[:, 0] @ features.T)
        return self.levels_kwh[:, slots] + weather_kwh


def fit_towt(kwh: np.ndarray, slots: np.ndarray, temp_f: np.ndarray, weights: np.ndarray | None = None) -> TowtFit:
    """Fit the time-of-week-and-temperature model to each of many meters that share their hours and weather.

    `kwh` is (meters, hours), and NaN in the hours to leave out. `slots`, `temp_f` (°F) and `weights` are (hours,). A
    model has a level for each hour of the week, and temperature slopes for occupied and for unoccupied hours. With
    `weights` the fit is weighted least squares, in which a row of weight 1 counts as one, and has no RMSE.

    Source: CalTRACK 2.0 hourly, as in FLEXmeter report, section II.i, with the single segment of its footnote 32.
    """
    if not len(slots):
        kwh, slots, temp_f = np.full((len(kwh), 1), np.nan), np.zeros(1, dtype=np.int64), np.full(1, np.nan)
    design = _Design(slots, temp_f)
    firsts = range(0, len(kwh), BATCH_METERS)
    batches = [_fit_batch(kwh[first : first + BATCH_METERS], design, weights) for first in firsts]
    return TowtFit(*(np.concatenate([getattr(batch, field.name) for batch in batches]) for field in fields(TowtFit)))


class _Design:
    """What the meters share, on a grid of (weeks, 168) cells so that a sum by slot is a sum over one axis."""

    def __init__(self, slots: np.ndarray, temp_f: np.ndarray) -> None:
        hours = np.flatnonzero(np.isfinite(temp_f))
        hours = hours[np.argsort(slots[hours], kind="stable")]
        week = rank_in_segment(slots[hours])
        self.weeks = int(week.max(initial=0)) + 1
        cells = week * WEEK_SLOTS + slots[hours]
        self.hour_of_cell = np.zeros(self.weeks * WEEK_SLOTS, dtype=np.int64)
        self.hour_of_cell[cells] = hours
        self.filled = np.zeros(len(self.hour_of_cell), dtype=bool)
        self.filled[cells] = True
        filled = self.filled[:, None]
        temp = np.where(self.filled, temp_f[self.hour_of_cell], 0.0)

        cooling, heating = np.maximum(temp - COOLING_BALANCE_F, 0), np.maximum(HEATING_BALANCE_F - temp, 0)
        self.degrees = np.stack([np.ones_like(temp), cooling, heating], axis=1) * filled
        self.degree_terms = np.hstack([self.degrees, self.degrees[:, 1:] ** 2])

        # Removing each slot's typical value first keeps the later differences of sums well conditioned.
        features = (temperature_bins.features(temp) * filled).reshape(self.weeks, WEEK_SLOTS, BINS)
        hours_in_slot = np.maximum(self.filled.reshape(self.weeks, WEEK_SLOTS).sum(axis=0), 1)
        self.typical = features.sum(axis=0) / hours_in_slot[:, None]
        self.centred = (features - self.typical).reshape(-1, BINS) * filled
        self.centred_by_slot = self.centred.reshape(self.weeks, WEEK_SLOTS, BINS).transpose(1, 0, 2).copy()
        in_bin = temperature_bins.bin_of(temp)[:, None] == np.arange(BINS)
        self.bin_terms = np.hstack([in_bin, self.centred[:, _PAIRS[0]] * self.centred[:, _PAIRS[1]]])


def _fit_batch(kwh: np.ndarray, design: _Design, weights: np.ndarray | None) -> TowtFit:
    meters = len(kwh)
    grid = (meters, design.weeks, WEEK_SLOTS)
    usage = np.take(kwh, design.hour_of_cell, axis=1)
    is_row = np.isfinite(usage) & design.filled
    np.copyto(usage, 0.0, where=~is_row)
    mask = is_row.astype(np.float64)

    slot_rows = mask.reshape(grid).sum(axis=1)
    per_slot_row = 1 / np.maximum(slot_rows, 1)
    slot_kwh = usage.reshape(grid).sum(axis=1)
    rows = slot_rows.sum(axis=1)
    divisor = np.where(rows > 0, rows, np.nan)
    mean_absolute_kwh = np.abs(usage).sum(axis=1) / divisor

    above = _above_degree_day_fit(usage, mask, design, mean_absolute_kwh) & is_row
    occupied = 100.0 * above.reshape(grid).sum(axis=1, dtype=np.int16) > OCCUPIED_PERCENT * slot_rows

    slot_mean_kwh = slot_kwh * per_slot_row
    if weights is not None:
        mask *= weights[design.hour_of_cell]
        per_slot_row = 1 / mask.reshape(grid).sum(axis=1).clip(1e-300)
        slot_mean_kwh = (usage * mask).reshape(grid).sum(axis=1) * per_slot_row
    usage.reshape(grid)[...] -= slot_mean_kwh[:, None]
    usage *= mask
    slot_sums = np.empty((meters, WEEK_SLOTS, BINS))
    by_slot = np.ascontiguousarray(mask.reshape(grid).transpose(2, 0, 1))
    np.matmul(by_slot, design.centred_by_slot, out=slot_sums.transpose(1, 0, 2))
    slot_means = slot_sums * per_slot_row[:, :, None]

    counts = np.empty((meters, 2, BINS))
    gram = np.empty((meters, 2, BINS, BINS))
    moment = np.empty((meters, 2, BINS))
    for mode, in_mode in enumerate((1.0 - occupied, 1.0 * occupied)):
        sums = (mask.reshape(grid) * in_mode[:, None]).reshape(meters, -1) @ design.bin_terms
        counts[:, mode] = sums[:, :BINS]
        gram[:, mode, _PAIRS[0], _PAIRS[1]] = gram[:, mode, _PAIRS[1], _PAIRS[0]] = sums[:, BINS:]
        gram[:, mode] -= (slot_sums * in_mode[:, :, None]).transpose(0, 2, 1) @ slot_means
        moment[:, mode] = (usage.reshape(grid) * in_mode[:, None]).reshape(meters, -1) @ design.centred
    slopes, kept, deficient = _solve_modes(counts, gram, moment)

    weather_kwh = (slot_means + design.typical) @ slopes.transpose(0, 2, 1)
    levels_kwh = slot_mean_kwh - np.where(occupied, weather_kwh[:, :, 1], weather_kwh[:, :, 0])
    squared_error = np.einsum("mh,mh->m", usage, usage) - (slopes * moment).sum(axis=(1, 2))
    freedom = rows - (WEEK_SLOTS + 2 + kept.sum(axis=(1, 2)))
    return TowtFit(
        levels_kwh=np.where(slot_rows > 0, levels_kwh, np.nan),
        slopes=slopes,
        occupied=occupied,
        kept_edges=kept,
        rank_deficient=deficient,
        rmse_kwh=np.sqrt(np.maximum(squared_error, 0) / np.where((freedom > 0) & (weights is None), freedom, np.nan)),
        mean_kwh=slot_kwh.sum(axis=1) / divisor,
        mean_absolute_kwh=mean_absolute_kwh,
    )


def _above_degree_day_fit(usage: np.ndarray, mask: np.ndarray, design: _Design, scale_kwh: np.ndarray) -> np.ndarray:
    """(meters, cells): whether usage is above its regression on cooling and heating degrees."""
    sums, moments = mask @ design.degree_terms, usage @ design.degrees
    rows = np.maximum(sums[:, :1], 1)
    mean_degrees, mean_kwh = sums[:, 1:3] / rows, moments[:, :1] / rows
    # No hour has both cooling and heating degrees, so the raw cross term is zero.
    gram = sums[:, 3:, None] * np.eye(2) - sums[:, 1:3, None] * mean_degrees[:, None, :]
    slopes, _ = normal_equations.solve(gram, moments[:, 1:] - sums[:, 1:3] * mean_kwh, used=sums[:, 1:3] > 0)
    intercept = mean_kwh - (slopes * mean_degrees).sum(axis=1, keepdims=True) + RESIDUAL_NOISE * scale_kwh[:, None]
    return usage > np.hstack([intercept, slopes]) @ design.degrees.T


def _solve_modes(counts: np.ndarray, gram: np.ndarray, moment: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge thin bins and solve. Returns the slope in each unmerged bin, the edges kept, and rank deficiency."""
    meters = len(counts)
    counts = counts.reshape(-1, BINS)
    kept = temperature_bins.kept_edges(counts)
    merged = temperature_bins.merged_bin(kept)
    merge = (merged[:, :, None] == np.arange(BINS)).astype(np.float64)
    used = (np.arange(BINS) <= merged[:, -1:]) & counts.any(axis=1, keepdims=True)
    slopes, deficient = normal_equations.solve(
        merge.transpose(0, 2, 1) @ gram.reshape(-1, BINS, BINS) @ merge,
        (moment.reshape(-1, 1, BINS) @ merge)[:, 0],
        used,
    )
    unmerged = np.take_along_axis(slopes, merged, axis=1)
    return unmerged.reshape(meters, 2, BINS), kept.reshape(meters, 2, -1), deficient[0::2] | deficient[1::2]
