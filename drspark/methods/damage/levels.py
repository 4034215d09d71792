"""Days on end at a level that is not the meter's: a register's running total, or a wrong multiplier."""

from collections.abc import Iterator

import numpy as np

from drspark.methods.damage.period import MIN_DAYS, Period
from drspark.methods.damage.stretches import Runs, Stretch, amount, quantile

# No load rises in this many hours without falling once.
REGISTER_RISES = 20
# A net register falls while the site exports, but moves the same way from one day to the next.
NET_REGISTER_DAYS = 14

# Factors: the least that is looked for; that is damage if the level rises by it; that is damage either way.
LEAST_FACTOR, RISING_FACTOR, SURE_FACTOR = 1.75, 3.5, 8
SHORTEST_HOURS, SHORTEST_SMALL_HOURS = 12, 48


def registers(period: Period) -> list[Stretch]:
    """Readings that are a running total: they rise for 20 hours or more without falling, or drift for two weeks.

    Source: drspark's own; see docs/checks.md.
    """
    falls = np.zeros((len(period.kwh), len(period.day_starts), 24), dtype=bool)
    np.less(period.kwh[:, 1:], period.kwh[:, :-1], out=falls.reshape(len(falls), -1)[:, 1 : period.hours])
    # Twenty hours without a fall take in a whole third of a day, which is eight flags and so one integer.
    thirds = falls.view(np.uint64).reshape(len(falls), -1) == 0
    few_falls = np.bitwise_count(falls.view(np.uint64)) @ np.ones(3, np.uint8) <= 1
    is_calm = (thirds[:, 1:] & thirds[:, :-1]).any(axis=1) & (few_falls & (period.day_high > period.day_low)).any(
        axis=1
    )
    rows = np.flatnonzero(is_calm)
    kwh = period.kwh[rows]
    latest = np.take_along_axis(kwh, np.maximum.accumulate(np.isfinite(kwh) * np.arange(period.hours), axis=1), axis=1)
    step = np.diff(latest, axis=1)
    steps = Runs.of(step >= 0)
    steps = steps[steps.reduce(np.add, step[steps.cells] > 0) >= REGISTER_RISES]
    found = np.zeros(period.kwh.shape, dtype=bool)
    row, hour = steps.cells
    found[rows[row], hour] = found[rows[row], hour + 1] = True

    for sign in (1, -1):
        drifts = (sign * np.diff(period.day_low, axis=1) > 0) & (sign * np.diff(period.day_high, axis=1) > 0)
        days = Runs.of(drifts)
        days = days[days.hours >= NET_REGISTER_DAYS]
        moved = sign * (period.day_high[days.row, days.stop] - period.day_high[days.row, days.start])
        days = days[moved > 3 * quantile((period.day_high - period.day_low)[days.row], 0.5)]
        found[Runs(days.row, 24 * days.start, np.minimum(24 * days.stop + 24, period.hours)).cells] = True
    rows = np.flatnonzero(found.any(axis=1))
    # What lies between a register's rollovers and resets is no better.
    found[rows[found[rows].sum(axis=1) > 0.8 * np.isfinite(period.kwh[rows]).sum(axis=1)]] = True
    runs = Runs.of(found[rows], rows)
    kwh = period.kwh[runs.cells]
    evidence = [
        f"runs between {amount(low)} and {amount(high)} kWh over {hours} h, as a cumulative total does"
        for low, high, hours in zip(runs.reduce(np.fmin, kwh), runs.reduce(np.fmax, kwh), runs.hours, strict=True)
    ]
    return runs.stretches("register_total", evidence, left_out=True)


def multipliers(period: Period) -> list[Stretch]:
    """Stretches in which the meter's load keeps its daily shape, but is abruptly larger or smaller by one factor.

    The meter's true level is taken to be the first that lasts a week. A fall by less than a factor of 8 may be a site
    that has closed, and is only doubted, as is any fall that lasts no longer than the days around an event.

    Source: drspark's own; see docs/checks.md.
    """
    found: list[Stretch] = []
    rows, odd_days = _odd_days(period)
    with np.errstate(divide="ignore"):
        sizes = np.log(np.abs(period.kwh[rows]))
    # Near zero, where solar takes a load, a ratio says nothing.
    sizes[np.isinf(sizes)] = np.nan
    is_odd = odd_days.repeat(24, axis=1)[:, : period.hours]
    usual = period.profiles(np.where(is_odd, np.nan, sizes), 0.5)
    for row, excess, profile, odd in zip(rows.tolist(), sizes - usual, usual, is_odd, strict=True):
        for sign in (1, -1):
            if np.count_nonzero(moved := odd & (sign * excess > 0)) >= SHORTEST_HOURS:
                found += _scaled(period, row, excess, profile, sign * float(np.median(np.abs(excess[moved]))))
    return found


def _odd_days(period: Period) -> tuple[np.ndarray, np.ndarray]:
    """The meters worth a closer look, and their (rows, days) on which the lowest and the highest load both moved."""
    low, high = np.abs(period.day_low), period.day_size
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = (np.log(np.where(each > 0, each, np.nan), dtype=np.float32) for each in (low, high))
    has_base = np.isfinite(low).sum(axis=1, keepdims=True) > np.isfinite(high).sum(axis=1, keepdims=True) / 2
    low, high = (each - quantile(each, 0.5)[:, None] for each in (low, high))
    # A meter that is often at zero, or exports, has no base load to go by.
    has_base &= ~((period.day_low < 0).sum(axis=1, keepdims=True) > 2)
    moved = np.where(has_base, np.minimum(np.abs(low), np.abs(high)) * (low * high > 0), np.abs(high) - np.log(2))
    is_odd = moved > 0.8 * np.log(LEAST_FACTOR)
    alike = is_odd & (np.abs(low - high) < np.log(1.5))
    is_worth = (moved > 0.8 * np.log(RISING_FACTOR)).any(axis=1) | (alike[:, 1:] & alike[:, :-1]).any(axis=1)
    rows = np.flatnonzero(is_worth & period.has_history)
    return rows, is_odd[rows] | (has_base & (np.abs(low) > np.log(RISING_FACTOR)))[rows]


def _scaled(period: Period, row: int, excess: np.ndarray, profile: np.ndarray, shift: float) -> Iterator[Stretch]:
    """`excess` is the log of each reading over the meter's usual `profile`, and `shift` the log of a likely factor."""
    known = np.isfinite(excess)
    spans = _likeliest_spans(np.where(known, np.clip(excess / shift - 0.5, -0.5, 0.5), 0))
    is_usual = known.copy()
    for start, stop in spans:
        is_usual[start:stop] = False
    if np.count_nonzero(is_usual) < 24:
        return
    scatter = float(np.median(np.abs(excess[is_usual])))
    for start, stop in spans:
        hours = start + np.flatnonzero(known[start:stop])
        shift, order = float(np.median(excess[hours])), hours[np.argsort(profile[hours], kind="stable")]
        quiet, busy = order[: len(order) // 3], order[-len(order) // 3 :]
        misshape = abs(np.median(excess[busy]) - np.median(excess[quiet]))
        before, after = excess[:start][known[:start]][-12:], excess[stop:][known[stop:]][:12]
        steps = [np.median(inner) - np.median(outer) for inner, outer in
                 ((excess[hours[:12]], before), (excess[hours[-12:]], after)) if len(outer)]  # fmt: skip
        is_abrupt = max(each / shift for each in steps) > 0.7
        is_steady = np.median(np.abs(excess[hours] - shift)) < max(2 * scatter, 0.1 * abs(shift))
        if abs(shift) < np.log(LEAST_FACTOR) or not (is_abrupt and is_steady) or misshape > 0.4 * abs(shift):
            continue
        # Had the load changed for real, its base and its peak would hardly have changed in the very same proportion.
        contrast = np.median(profile[busy]) - np.median(profile[quiet])
        is_exact = len(hours) >= SHORTEST_SMALL_HOURS and contrast > 0.2 and misshape < 0.1 * contrast
        is_exact &= scatter < 0.15 * abs(shift)
        # If the odd level came first and lasted a week, it is the rest that is odd.
        if not len(before) and len(hours) >= 24 * MIN_DAYS:
            start, stop, shift = stop, period.hours, -shift
        factor = float(np.exp(shift))
        rose = factor > 1 if len(before) or start else factor < 1
        is_sure = abs(shift) >= np.log(SURE_FACTOR) or (rose and is_exact)
        is_sure |= rose and abs(shift) >= np.log(RISING_FACTOR) and misshape < 0.2 and scatter < 0.2 * abs(shift)
        # A level that the meter also reaches on other days is its own.
        peaks = period.day_size[row]
        inside, outside = (
            peaks[start // 24 : -(-stop // 24)],
            np.r_[peaks[: start // 24], peaks[-(-stop // 24) :], np.nan],
        )
        if factor > 1 and quantile(inside, 0.5) < 1.4 * quantile(outside, 0.9):
            continue
        in_event = period.calls.in_event[period.calls.of_meter[row], start:stop]
        may_respond = factor < 1 and in_event.any() and stop - start <= 24 * (1 + np.diff(1 * in_event).clip(0).sum())
        if is_sure or is_exact or abs(shift) >= np.log(RISING_FACTOR):
            evidence = f"reads {amount(float(f'{factor:.2g}'))} times its usual load, at all times of day"
            yield Stretch(row, start, stop, "multiplier", evidence, bool(is_sure and not may_respond))


def _likeliest_spans(votes: np.ndarray, most: int = 4) -> list[tuple[int, int]]:
    """The spans of hours with the largest sums of votes, which run from -0.5 to 0.5."""
    spans: list[tuple[int, int]] = []
    votes = votes.copy()
    while len(spans) < most:
        total = np.r_[0, np.cumsum(votes)]
        stop = int((total - np.minimum.accumulate(total)).argmax())
        start = stop - int(total[stop::-1].argmin())
        if total[stop] - total[start] < 0.35 * SHORTEST_HOURS or np.count_nonzero(votes[start:stop]) < SHORTEST_HOURS:
            break
        spans.append((start, stop))
        votes[start:stop] = -len(votes)
    return spans
