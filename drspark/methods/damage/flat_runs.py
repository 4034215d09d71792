"""Runs of zeros or of one value, and the reading that makes up for them."""

import numpy as np

from drspark.methods.damage.period import Period
from drspark.methods.damage.stretches import Runs, Stretch, amount, quantile

# Zeros are a habit at a time of day if this many other runs of them take it in: on weekdays, and at weekends.
HABIT_RUNS = (5, 3)
# A load is clear of zero if nine days in ten it is over this share of the meter's usual daily peak.
CLEAR_SHARE = 0.02
# A value is stuck once it lasts this long, and this many times as long as the meter's fifth longest repeat.
STUCK_HOURS, STUCK_RATIO, USUAL_REPEATS = 4, 4, 5
# Where the load hardly varies over those hours in any case, or is at its idle level, it has to last this long.
IDLE_STUCK_HOURS = 24
# A catch-up reading is this many times both the next reading and any but one at its time of day.
CATCH_UP_RATIO = 1.35


def outages(period: Period) -> list[Stretch]:
    """Runs of zeros at times of day when the meter does not read zero, nor near it.

    A run that fits one of the meter's events is a response, and one that fits it loosely is only doubted.

    Source: drspark's own; see docs/checks.md.
    """
    rows = np.flatnonzero(((period.day_low <= 0) & (period.day_high >= 0)).any(axis=1) & period.has_history)
    runs = _across_gaps(period.kwh[rows] == 0, np.isnan(period.kwh[rows]), rows)
    is_response, may_respond = period.calls.responses(runs)
    runs, may_respond = runs[~is_response], may_respond[~is_response]

    row, hour = runs.cells
    run, time = np.arange(len(runs)).repeat(runs.hours), period.clock_hour[hour] + 24 * period.is_weekend[hour]
    pairs = np.unique((48 * run + time)[~may_respond[run]])
    covering = np.bincount(48 * runs.row[pairs // 48] + pairs % 48, minlength=48 * len(period.kwh))
    allowed = np.take(HABIT_RUNS, period.is_weekend[hour]) * max(1, period.hours / (61 * 24))
    is_odd = covering[48 * row + time] - ~may_respond[run] < allowed
    floor = CLEAR_SHARE * quantile(np.where(period.day_size > 0, period.day_size, np.nan), 0.5)
    is_odd[is_odd] = period.usual(row[is_odd], hour[is_odd], 0.1) > floor[row[is_odd]]
    # The ends of a run that is a habit come a little earlier or later from day to day.
    odd_hours = runs.reduce(np.add, is_odd)
    found = (odd_hours >= 6) | (2 * odd_hours > runs.hours)
    runs, may_respond = runs[found], may_respond[found]
    usual = runs.reduce(np.add, np.nan_to_num(period.usual(*runs.cells)))
    evidence = [
        f"reads 0 for {hours} h, in which it usually uses {amount(kwh)} kWh"
        for hours, kwh in zip(runs.hours, usual, strict=True)
    ]
    return runs.stretches("outage", evidence, ~may_respond)


def _across_gaps(flags: np.ndarray, missing: np.ndarray, rows: np.ndarray) -> Runs:
    """The runs of `flags`. Two that have only missing hours between them are one."""
    runs = Runs.of(flags)
    between = Runs(runs.row[1:], runs.stop[:-1], runs.start[1:])
    joins = runs.row[1:] == runs.row[:-1]
    joins[joins] = missing[between.row[joins], between.start[joins]]
    joins[joins] = between[joins].reduce(np.logical_and, missing[between[joins].cells])
    opens, closes = np.r_[True, ~joins][: len(runs)], np.r_[~joins, True][: len(runs)]
    return Runs(rows[runs.row[opens]], runs.start[opens], runs.stop[closes])


def stuck_values(period: Period) -> list[Stretch]:
    """Runs of one value other than 0 that last far longer than the meter's other repeats.

    A site that holds its load at a lower level through an event is responding. An idle site may read one value for days
    if its meter is coarse, so there a run at the idle level counts for nothing.

    Source: drspark's own; see docs/checks.md.
    """
    repeats = period.kwh[:, 1:] == period.kwh[:, :-1]
    is_long = repeats[:, 2:] & repeats[:, 1:-1] & repeats[:, :-2]
    rows = np.flatnonzero(is_long.any(axis=1) & period.has_history)
    repeats = repeats[rows] & (period.kwh[rows, 1:] != 0)
    steps = Runs.of(repeats, rows)
    runs = Runs(steps.row, steps.start, steps.stop + 1)
    is_response, may_respond = period.calls.responses(runs)
    order = np.lexsort((-runs.hours * ~is_response, runs.row))
    place = runs.row.searchsorted(runs.row) + USUAL_REPEATS - 1
    is_there = place < runs.row.searchsorted(runs.row, side="right")
    usual_hours = np.where(is_there, (runs.hours * ~is_response)[order[place * is_there]], 1).clip(1)
    found = (runs.hours >= STUCK_HOURS) & (runs.hours >= STUCK_RATIO * usual_hours)
    runs, is_response, may_respond = runs[found], is_response[found], may_respond[found]

    # What is usual is judged without the runs, one of which may be most of the period.
    rows, which = np.unique(runs.row, return_inverse=True)
    rest, (row, hour), kwh = period.kwh[rows], runs.cells, period.kwh[runs.row, runs.start]
    rest[rows.searchsorted(row), hour] = np.nan
    usual = period.profiles(rest, 0.5)[rows.searchsorted(row), hour]
    least, most = runs.reduce(np.fmin, usual), runs.reduce(np.fmax, usual)
    read = np.isfinite(rest[:, 1:] + rest[:, :-1]).sum(axis=1)
    repeat_share = ((rest[:, 1:] == rest[:, :-1]).sum(axis=1) / np.maximum(read, 1))[which]
    is_idle = np.abs(kwh) <= 1.25 * quantile(np.abs(rest), 0.2)[which]
    is_plain = ~is_idle & ((most - least > 0.1 * np.abs(kwh)) | (np.maximum(kwh - most, least - kwh) > 0.1 * abs(kwh)))
    # By chance alone, a run of n hours is about as likely as n - 1 repeats.
    is_unlikely = np.maximum(repeat_share, 1e-3) ** (runs.hours - 1.0) < 1e-7
    found = is_unlikely & (is_plain | (runs.hours >= IDLE_STUCK_HOURS) | (repeat_share < 0.01))
    found &= (read[which] >= 72) & ~(is_idle & (repeat_share > 0.1))
    is_lower = kwh * runs.hours < runs.reduce(np.add, usual) - 0.05 * np.abs(kwh) * runs.hours
    # A meter sticks at the value that it had, whereas a response steps down to its level.
    steps_down = ~(period.at(runs.row, runs.start - 1) <= kwh + 0.1 * np.abs(kwh))
    found &= ~(is_response & is_lower & steps_down)
    evidence = [
        f"reads {value:,.10g} kWh for {hours} h; {share:.0%} of its other readings repeat the one before"
        for value, hours, share in zip(kwh[found], runs.hours[found], repeat_share[found], strict=True)
    ]
    return runs[found].stretches("stuck", evidence, ~(may_respond & is_lower)[found])


def catch_ups(period: Period) -> list[Stretch]:
    """A reading that holds the energy of the gap or the outage before it, together with that gap.

    After zeros that span a whole event, such a reading may be a battery that recharges, and is only doubted.

    Source: drspark's own; see docs/checks.md.
    """
    silent = np.isnan(period.kwh)
    called = np.flatnonzero(
        period.calls.in_event.any(axis=1)[period.calls.of_meter] & (period.day_low <= 0).any(axis=1)
    )
    zeros = Runs.of(period.kwh[called] == 0, called)
    silent[zeros[period.calls.responses(zeros)[1]].cells] = True
    rows = np.flatnonzero(silent.any(axis=1) & period.has_history)
    gaps = Runs.of(silent[rows], rows)
    kwh = period.at(gaps.row, gaps.stop)
    gaps = gaps[(kwh > 0) & ~(kwh <= CATCH_UP_RATIO * period.at(gaps.row, gaps.stop + 1))]
    others = np.sort(np.nan_to_num(period.on_other_days(gaps.row, gaps.stop), nan=-np.inf), axis=1)
    gaps = gaps[(others[:, -5] > -np.inf) & (period.at(gaps.row, gaps.stop) > CATCH_UP_RATIO * others[:, -2].clip(0))]

    kwh, missed = period.at(gaps.row, gaps.stop), gaps.reduce(np.add, np.nan_to_num(period.usual(*gaps.cells)))
    extra = kwh - period.usual(gaps.row, gaps.stop)
    peak = quantile(period.day_size[gaps.row], 0.9)
    # A meter's memory may hold only the last part of a long gap.
    is_sure = ((extra >= missed / 2) & (extra <= 2 * missed)) | (kwh > 5 * peak)
    found = (missed > 0) & (kwh > 1.2 * peak) & (is_sure | (kwh > 3 * peak))
    has_zeros = gaps.reduce(np.logical_or, period.kwh[gaps.cells] == 0)
    in_event = [period.calls.at(gaps.row, hour) for hour in (gaps.start - 1, gaps.start, gaps.stop)]
    # If the zeros and the reading all lie in the event, its total is right either way.
    found &= ~(has_zeros & in_event[1] & in_event[2])
    may_recharge = has_zeros & ~in_event[0] & ~in_event[2]
    evidence = [
        f"reads {amount(value)} kWh after {hours} h without a usable reading, in which it usually uses {amount(usual)} kWh"
        for value, hours, usual in zip(kwh[found], gaps.hours[found], missed[found], strict=True)
    ]
    return Runs(gaps.row, gaps.start, gaps.stop + 1)[found].stretches(
        "catch_up", evidence, (is_sure & ~may_recharge)[found]
    )
