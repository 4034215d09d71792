"""What a task notes about the hours that it has cleaned: counts for the run, and signs that something is amiss."""

from datetime import UTC, datetime

import numpy as np
import pyarrow as pa

from drspark.inputs.tally import Outcome, Tally
from drspark.methods.calendar.clock import Clock
from drspark.methods.cleaning.hourly_readings import HourlyReadings, ReadingVerdict, meter_time_key
from drspark.methods.cleaning.intervals import length_in_words
from drspark.methods.cleaning.registers import kinds_of
from drspark.methods.cleaning.suspicions import MeterSigns
from drspark.methods.damage.span import spans_of
from drspark.methods.segments import bounds_of, counts_from_least, ranges, segment_lengths, segment_starts

_SAMPLED_METERS = 60
# A tally holds each hour's count in pages, so that a stray stamp costs only one.
_GAINED, _CHANGED, _PAGE = "days ", "changed ", 1024
_OUTCOMES = {
    ReadingVerdict.IDENTICAL_DUPLICATE: Outcome.MERGED,
    ReadingVerdict.COVERED_BY_NET_READING: Outcome.MERGED,
    ReadingVerdict.RECEIVED_TAKEN_AS_ZERO: Outcome.NOTED,
    ReadingVerdict.REGISTER_TAKEN_AS_ZERO: Outcome.NOTED,
}


def example_of(meter_ids: pa.Array, meter: int, start: int, clock: Clock) -> str:
    return f"meter {meter_ids[meter].as_py()!r} at {datetime.fromtimestamp(start - clock.shift_seconds, UTC)}"


def count_rows(hours: HourlyReadings, meter_ids: pa.Array, clock: Clock, tally: Tally, sign: int) -> None:
    """Count what became of the rows that gave these hours. A `sign` of -1 takes an earlier count back."""
    tally.add("readings", Outcome.USED, sign * int(hours.rows.sum()))
    for aside in hours.set_aside:
        example = example_of(meter_ids, aside.meter, aside.start, clock) if sign > 0 else None
        if example and aside.seconds:
            example += f", whose interval is {length_in_words(aside.seconds)}"
        outcome = _OUTCOMES.get(aside.verdict, Outcome.REJECTED)
        tally.add("readings", outcome, sign * aside.rows, aside.verdict.name.lower(), example)


def count_hours(hour: np.ndarray, tally: Tally, gained: int, are_changed: bool) -> None:
    """Count hours that the lake gains, by day, or with -1 loses. If they `are_changed`, results there are stale."""
    if len(hour):
        add_hour_counts(*counts_from_least(hour), tally, gained, are_changed)


def add_hour_counts(first: int, counts: np.ndarray, tally: Tally, gained: int, are_changed: bool) -> None:
    """As `count_hours`, from how many there are of each hour from the `first` on."""
    if are_changed:
        _add_pages(tally, _CHANGED, first, counts)
    if gained:
        days = np.bincount((first % 24 + np.arange(len(counts))) // 24, counts).astype(np.int64)
        _add_pages(tally, _GAINED, first // 24, gained * days)


def _add_pages(tally: Tally, topic: str, first: int, counts: np.ndarray) -> None:
    first_page, before = divmod(first, _PAGE)
    counts = np.r_[np.zeros(before, np.int64), counts, np.zeros(-(before + len(counts)) % _PAGE, np.int64)]
    pages = counts.reshape(-1, _PAGE)
    for page in np.flatnonzero(pages.any(axis=1)):
        tally.add_to_sum(f"{topic}{first_page + page}", pages[page])


def _take_pages(tally: Tally, topic: str) -> dict[int, int]:
    pages = {int(name.removeprefix(topic)): tally.sums.pop(name) for name in list(tally.sums) if name.startswith(topic)}
    return {
        page * _PAGE + at: count for page, counts in pages.items() for at, count in enumerate(counts.tolist()) if count
    }


def take_day_counts(tally: Tally) -> dict[int, int]:
    """Take from the tally how many hours the lake gains on each day, counted from 1970."""
    return _take_pages(tally, _GAINED)


def take_changed_hours(tally: Tally) -> list[range]:
    """Take from the tally the stretches of hours in which any meter's readings have changed."""
    return spans_of(np.array(sorted(_take_pages(tally, _CHANGED))), longest_gap=0)


def count_registers(meter: np.ndarray, kwh: np.ndarray, meter_ids: pa.Array, tally: Tally, among: int) -> None:
    """Count the meters whose hours look like a register's. Of many, which these are `among`, a sample tells."""
    every, firsts = _sampling_step(among), np.unique(bounds_of(meter, len(meter_ids)))[:-1]
    rows = ranges(firsts[::every], segment_lengths(firsts, len(kwh))[::every])
    _count_sample(meter[rows], kwh[rows], len(firsts), meter_ids, tally)


def count_registers_of_matrix(kwh: np.ndarray, meter_ids: pa.Array, tally: Tally, among: int) -> None:
    """As `count_registers`, from (meters, hours) kWh that are NaN where there is no reading."""
    every = _sampling_step(among)
    meter, hour = np.nonzero(np.isfinite(kwh[::every]))
    _count_sample(every * meter, kwh[every * meter, hour], len(kwh), meter_ids, tally)


def _sampling_step(meters: int) -> int:
    return max(1, meters // _SAMPLED_METERS)


def _count_sample(meter: np.ndarray, kwh: np.ndarray, meters: int, meter_ids: pa.Array, tally: Tally) -> None:
    kinds = kinds_of(meter, kwh)
    tally.add_to_sum("registers", np.array([round(kinds.is_register.mean() * meters), meters]))
    for register in kinds.meter[kinds.is_register][:1].tolist():
        values = ", ".join(f"{each:.10g}" for each in kwh[meter == register][:3])
        tally.observe("readings", "register", f"the first hours of meter {meter_ids[register].as_py()!r} hold {values}")


def add_profiles(hours: HourlyReadings, signs: MeterSigns, solar: np.ndarray, clock: Clock, tally: Tally) -> None:
    """Add up load by clock hour, in thousandths of each meter's size. Whole numbers add up alike in any order."""
    first, counts = hours.hour.min(), segment_lengths(segment_starts(hours.meter), len(hours.kwh))
    slots = np.bincount(hours.hour - first)
    for span in spans_of(np.flatnonzero(slots), _PAGE):
        slots[span.start : span.stop] = clock.slots(range(first + span.start, first + span.stop))
    cell = slots[hours.hour - first] % 24 + 24 * (solar | signs.exports).repeat(counts)
    relative = np.clip(hours.kwh / np.maximum(signs.size_kwh, 1e-9).repeat(counts), -10, 10)
    tally.add_to_sum("profile totals", np.bincount(cell, np.rint(1000 * relative), minlength=48))
    tally.add_to_sum("profile counts", np.bincount(cell, minlength=48))


def coverage(hours: HourlyReadings, meters: int, windows: list[range]) -> np.ndarray:
    """Work out the share of each window's hours that each meter has, as (meters, windows)."""
    keys, base = meter_time_key(hours.meter, hours.hour), meter_time_key(np.arange(meters), np.array(0))[:, None]
    starts, stops = np.array([(window.start, window.stop) for window in windows]).T
    return np.asarray((np.searchsorted(keys, base + stops) - np.searchsorted(keys, base + starts)) / (stops - starts))
