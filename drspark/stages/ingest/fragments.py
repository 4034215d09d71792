"""A meter's readings from one stretch of input, packed into one row, so that no single reading is ever shuffled."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from drspark.inputs.layouts.readings import NamedReadings
from drspark.lake.readings.packing import binary_rows, kwh_of_rows, narrowest_rows, places_of_rows
from drspark.lake.tables import BYTES, TEXT, columns
from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.cleaning.hourly_readings import HourlyReadings, Readings, Trait, rounded
from drspark.methods.cleaning.intervals import shows_interval
from drspark.methods.compiled import as_input, compiled
from drspark.methods.segments import segment_lengths, segment_starts, stable_order

# A daily file gives a fragment for every 24 readings, so each byte here counts.
FRAGMENT = columns(meter_id=TEXT, readings=pa.int32(), runs=BYTES, packed=BYTES)
# A run is evenly spaced readings, as unsigned 32-bit numbers: first stamp, step, count, and interval with traits.
# They hold any stamp up to the year 2106. A step backwards wraps around.
_RUN, _LARGEST = 4, 2**32 - 1
_MARKS_END = int(Trait.MARKS_END)
# Files ordered by meter are packed a batch at a time, in cache. Others are held until fragments are worth a row.
WORTHWHILE_READINGS = 16
MAX_HELD_READINGS = 6_000_000


def pack_fragments(batches: Iterable[NamedReadings]) -> Iterator[pa.RecordBatch]:
    held: list[NamedReadings] = []
    rows = 0
    for batch in batches:
        if not len(batch.readings):
            continue
        held.append(batch)
        rows += len(batch.readings)
        by_meter = len(batch.readings) >= WORTHWHILE_READINGS * len(segment_starts(batch.readings.meter))
        if by_meter or rows >= MAX_HELD_READINGS:
            yield _pack(_joined(held))
            held, rows = [], 0
    if held:
        yield _pack(_joined(held))


def _joined(batches: list[NamedReadings]) -> NamedReadings:
    if len(batches) == 1:
        return batches[0]
    parts = []
    names: list[pa.Array] = []
    offset = 0
    for batch in batches:
        # Batches of one Parquet row group repeat its dictionary.
        if not names or not batch.meter_ids.equals(names[-1]):
            offset += len(names[-1]) if names else 0
            names.append(batch.meter_ids)
        parts.append(replace(batch.readings, meter=batch.readings.meter + offset))
    rows = Readings.joined(parts)
    unified = pa.concat_arrays(names).dictionary_encode()
    return NamedReadings(unified.dictionary, replace(rows, meter=unified.indices.to_numpy()[rows.meter]))


def _pack(batch: NamedReadings) -> pa.RecordBatch:
    rows = batch.readings
    firsts = segment_starts(rows.meter)
    if len(firsts) > len(batch.meter_ids):
        rows = rows.take(stable_order(rows.meter))
        firsts = segment_starts(rows.meter)
    lengths = segment_lengths(firsts, len(rows))
    given = as_input(rows.start, np.int64), as_input(rows.seconds, np.int32), as_input(rows.traits, np.uint8)
    if any(len(each) != len(rows) for each in given):
        raise ValueError("The readings' arrays differ in length")
    runs, sizes = np.empty(_RUN * len(rows), np.uint32), np.empty(len(firsts), np.int64)
    if (used := _find_runs(*given, lengths, runs, sizes)) < 0:
        raise ValueError("A reading's stamp or interval is out of range")
    packed = binary_rows(runs[:used].copy(), sizes), narrowest_rows(rows.kwh, lengths)
    return pa.record_batch([batch.meter_ids.take(rows.meter[firsts]), lengths.astype(np.int32), *packed], FRAGMENT)


@compiled
def _find_runs(
    start: np.ndarray, seconds: np.ndarray, traits: np.ndarray, lengths: np.ndarray, runs: np.ndarray, sizes: np.ndarray
) -> int:
    """Returns how much of `runs` is used, or -1 if a number does not fit."""
    at = used = 0
    for fragment in range(len(lengths)):
        stop, before = at + lengths[fragment], used
        while at < stop:
            first, step = at, start[at + 1] - start[at] if at + 1 < stop else 0
            at += 1
            while at < stop and (
                (start[at] - start[at - 1] == step) & (seconds[at] == seconds[first]) & (traits[at] == traits[first])
            ):
                at += 1
            kind = seconds[first] << 8 | traits[first]
            if (start[first] | start[at - 1] | kind) >> 32:
                return -1
            runs[used], runs[used + 1], runs[used + 2], runs[used + 3] = start[first], step, at - first, kind
            used += _RUN
        sizes[fragment] = used - before
    return used


def unpack_fragments(fragments: pa.RecordBatch, rows: np.ndarray, meter: np.ndarray, shift_seconds: int) -> Readings:
    """Those in the chosen `rows`, whose meters `meter` numbers. `shift_seconds` is added to every stamp."""
    lengths = fragments["readings"].to_numpy()[rows].astype(np.int64)
    kwh = kwh_of_rows(fragments["packed"], rows, lengths)
    start, seconds, traits = (np.empty(len(kwh), kind) for kind in (np.int64, np.int32, np.uint8))
    if _follow_runs(*places_of_rows(fragments["runs"], rows, np.uint32), shift_seconds, start, seconds, traits):
        raise ValueError("The fragments' runs do not add up to their readings")
    return Readings(np.repeat(meter.astype(np.int32), lengths), start, seconds, kwh, traits)


@compiled
def _follow_runs(
    runs: np.ndarray,
    firsts: np.ndarray,
    sizes: np.ndarray,
    shift: int,
    start: np.ndarray,
    seconds: np.ndarray,
    traits: np.ndarray,
) -> bool:
    """Returns whether the runs are too many or too few."""
    done = 0
    for fragment in range(len(firsts)):
        for run in range(firsts[fragment], firsts[fragment] + sizes[fragment] - _RUN + 1, _RUN):
            stamp, step, count, kind = np.int64(runs[run]), np.int64(runs[run + 1]), runs[run + 2], runs[run + 3]
            if done + count > len(start):
                return True
            for at in range(np.uint64(done), np.uint64(done + count)):  # unsigned, which spares a test of each index
                start[at], seconds[at], traits[at] = (stamp & _LARGEST) + shift, kind >> 8, kind
                stamp += step
            done += count
    return done != len(start)


def plain_hours(
    fragments: pa.RecordBatch, rows: np.ndarray, meter: np.ndarray, shift_seconds: int, are_known_hourly: bool
) -> HourlyReadings | None:
    """What `to_net_hours` makes of `unpack_fragments`, where it has nothing to mend. Otherwise None.

    That is so if every meter's readings are hourly, on the hour, in order and of energy. `meter` is sorted.
    """
    lengths = fragments["readings"].to_numpy()[rows].astype(np.int64)
    hour, steps = np.empty(lengths.sum(), np.int64), np.zeros((len(rows), 3), np.int64)
    runs, firsts, sizes = places_of_rows(fragments["runs"], rows, np.uint32)
    if len(meter) != len(rows) or not _number_hours(
        runs, firsts, sizes, as_input(meter, np.int32), shift_seconds, hour, steps
    ):
        return None
    hourly, longer, unstated = np.add.reduceat(steps, segment_starts(meter)).T
    if not (are_known_hourly or (shows_interval(hourly, longer) | (unstated == 0)).all()):
        return None
    owner, kwh = np.repeat(meter.astype(np.int32), lengths), kwh_of_rows(fragments["packed"], rows, lengths)
    if (places_of_rows(fragments["packed"], rows, np.int16)[2] > 2 * lengths).any():  # whole watt-hours are round
        kwh = rounded(kwh)
    if (missing := np.isnan(kwh)).any():
        owner, hour, kwh = (each[~missing] for each in (owner, hour, kwh))
    return HourlyReadings(owner, hour, kwh, np.ones(len(kwh), np.uint8), [])


@compiled
def _number_hours(
    runs: np.ndarray,
    firsts: np.ndarray,
    sizes: np.ndarray,
    meter: np.ndarray,
    shift: int,
    hour: np.ndarray,
    steps: np.ndarray,
) -> bool:
    """Returns whether all are plain. For each fragment, `steps` counts those of an hour, longer ones, and unstated."""
    done = last = traits = np.int64(0)
    for fragment in range(len(firsts)):
        is_first = fragment == 0 or meter[fragment] != meter[fragment - 1]
        for run in range(firsts[fragment], firsts[fragment] + sizes[fragment] - _RUN + 1, _RUN):
            stamp, count, kind = runs[run] + shift, np.int64(runs[run + 2]), np.int64(runs[run + 3])
            step = np.int64(runs[run + 1]) if count > 1 else HOUR_SECONDS
            first, apart, seconds = stamp // HOUR_SECONDS, step // HOUR_SECONDS, kind >> 8
            traits = kind & _MARKS_END if is_first else traits
            is_off = (first * HOUR_SECONDS != stamp) | (apart * HOUR_SECONDS != step) | (kind & 0xFF != traits)
            is_back = (apart == 0) | (runs[run] + step * (count - 1) > _LARGEST) | ((first <= last) & (not is_first))
            if is_off | is_back | ((seconds != 0) & (seconds != HOUR_SECONDS)) | (done + count > len(hour)):
                return False
            steps[fragment, 0 if apart == 1 else 1] += count - 1
            steps[fragment, 0 if first == last + 1 else 1] += not is_first
            steps[fragment, 2] += seconds == 0
            own = hour[done:]
            for at in range(count):
                own[at] = first - (traits != 0) + at * apart
            done, last, is_first = done + count, first + (count - 1) * apart, False
    return done == len(hour)
