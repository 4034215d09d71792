"""Tiles: rows of readings as they were delivered, which is how they travel between tasks and wait in the lake.

A tile is a matrix of meters by stamps, with its ids and its time axis stored once. Beside it are the odd rows that fit
no cell: repeats, rows without a value, and those at stamps that few meters have. In a row of the table:

meter_ids  An Arrow IPC record batch of one text column.
axis       The key of each column, as int64 pairs of a step from the key before and how often it repeats. A key is the
           interval in seconds, the traits and the Unix stamp, in 16, 8 and 32 bits.
odd        For each odd row, in order of meter, its meter's place and its key, as int64 pairs.
packed     The strips: each row of the matrix, and then each meter's odd values. Each strip has the narrowest encoding
           of `packing` that holds it, so one large meter does not widen the others.
widths     For each strip, a byte that says how many bytes each of its values takes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.lake.readings.packing import binary_rows, flat_values, kwh_of_rows, narrowest_rows
from drspark.lake.tables import TEXT, columns
from drspark.methods.cleaning.hourly_readings import Readings, Trait
from drspark.methods.compiled import as_input, compiled
from drspark.methods.segments import offsets_of, ranges, segment_lengths, segment_starts, stable_order

# A stamp gets a column if there is a row for one in this many of the tile's meters.
SPARSEST_COLUMN = 6
_STAMP = 2**32 - 1
_IDS = columns(meter_id=TEXT)


@dataclass(frozen=True)
class Tile:
    """Values are kWh, and NaN in a cell that has no row."""

    meter_ids: pa.Array
    axis: np.ndarray  # (columns,) keys
    matrix: np.ndarray  # (meters, columns)
    odd: np.ndarray  # (odd rows, 2)
    odd_values: np.ndarray

    def stamps_and_traits(self) -> tuple[np.ndarray, np.ndarray]:
        """List those of each column and each odd row."""
        keys = np.r_[self.axis, self.odd[:, 1]]
        return keys & _STAMP, keys >> 32 & 0xFF

    def meters_with_values(self) -> pa.Array:
        has_value = np.isfinite(self.matrix).any(axis=1)
        has_value[self.odd[np.isfinite(self.odd_values), 0]] = True
        return self.meter_ids.filter(has_value)

    def cut(self, meters: np.ndarray, firsts: np.ndarray) -> dict[str, Any]:
        """Make the columns of a row of the table for each part of the chosen `meters`. The parts start at `firsts`."""
        sizes, place = segment_lengths(firsts, len(meters)), np.full(len(self.meter_ids), -1)
        place[meters] = np.arange(len(meters))
        part = np.arange(len(firsts)).repeat(sizes)  # of each place

        odd = self.odd[place[self.odd[:, 0]] >= 0]
        odd = odd[stable_order(place[odd[:, 0]])]
        part_of_odd = part[place[odd[:, 0]]]
        odd[:, 0] = place[odd[:, 0]] - firsts[part_of_odd]

        stamps = np.r_[self.axis, odd[:, 1]] & _STAMP
        ids = pa.record_batch([self.meter_ids.take(meters)], _IDS)
        return {
            "first_stamp": int(stamps.min()),
            "last_stamp": int(stamps.max()),
            "meter_ids": [ids.slice(*each).serialize().to_pybytes() for each in zip(firsts, sizes, strict=True)],
            "axis": _stored_axis(self.axis),
            "odd": binary_rows(odd.ravel(), 2 * np.bincount(part_of_odd, minlength=len(firsts))),
            **self._packed_parts(place, part, firsts, sizes),
        }

    def _packed_parts(
        self, place: np.ndarray, part_of_place: np.ndarray, firsts: np.ndarray, sizes: np.ndarray
    ) -> dict[str, pa.Array]:
        """Pack the strips of each part. `place` is each meter's among those chosen, or else -1."""
        owner, first_key, lengths = _strips_of_tile(len(self.meter_ids), len(self.axis), self.odd)
        kept = np.flatnonzero(place[owner] >= 0)
        part = part_of_place[place[owner[kept]]]
        is_odd = first_key[kept] >= len(self.axis)
        # By part, with its matrix before its odd rows, and then by meter.
        kept = kept[stable_order(firsts[part] + is_odd * sizes[part] + place[owner[kept]])]

        values = np.append(self.matrix, self.odd_values) if len(self.odd) else self.matrix.ravel()
        # Packed in the order in which they lie, and only then moved, when they are a quarter of the size.
        packed, strip_bytes = flat_values(narrowest_rows(values, lengths).take(kept), np.uint8)
        strips = np.bincount(part, minlength=len(firsts))
        return {
            "packed": binary_rows(packed, np.diff(offsets_of(strip_bytes)[offsets_of(strips)])),
            "widths": binary_rows((strip_bytes // lengths[kept]).astype(np.uint8), strips),
        }


def to_tiles(meter_ids: pa.Array, rows: Readings) -> Iterator[Tile]:
    """Lay out rows whose `meter` indexes `meter_ids`. They make one tile, unless only some meters run backwards."""
    meter, code = as_input(rows.meter, np.int32), np.empty(len(rows), np.int32)
    distinct, counts, direction = _coded_keys(rows, meter, code, len(meter_ids))
    is_present, is_newest_first = direction[:, 0] > 0, direction[:, 1] < 0
    # The order of a meter's rows tells the two occurrences of the repeated hour apart.
    if 0 < is_newest_first.sum() < is_present.sum() and rows.have(Trait.REPEATED_HOUR).any():
        for belongs in (is_newest_first, ~is_newest_first):
            yield from to_tiles(meter_ids, rows.take(belongs[rows.meter]))
        return

    dense = np.flatnonzero(SPARSEST_COLUMN * counts >= is_present.sum())
    in_time = distinct[dense] & ~(int(Trait.REPEATED_HOUR) << 32)
    dense = dense[np.argsort(-in_time if is_newest_first[is_present].all() else in_time)]
    column = np.full(len(distinct), -1)
    column[dense] = np.arange(len(dense))
    place = is_present.cumsum() - 1

    values = as_input(rows.kwh, np.float64)
    matrix, odd = np.full((is_present.sum(), len(dense)), np.nan), np.empty(len(rows), np.int64)
    is_taken = np.zeros(matrix.shape, dtype=bool)
    odd = odd[: _scatter(meter, code, values, place, column, matrix, is_taken, odd)]
    odd = odd[stable_order(meter[odd])]
    ids = (meter_ids if is_present.all() else meter_ids.filter(is_present)).cast(TEXT)
    yield Tile(ids, distinct[dense], matrix, np.stack([place[meter[odd]], distinct[code[odd]]], axis=1), values[odd])


def _coded_keys(rows: Readings, meter: np.ndarray, code: np.ndarray, meters: int) -> tuple[np.ndarray, ...]:
    """Fill `code` with each row's place among the distinct keys. Returns what else `_code` finds."""
    given = as_input(rows.start, np.int64), as_input(rows.seconds, np.int32), as_input(rows.traits, np.uint8)
    room = 4096
    while True:
        keys, counts, direction = np.empty(room, np.int64), np.zeros(room, np.int64), np.zeros((meters, 2), np.int64)
        found = _code(meter, *given, np.full(2 * room, -1, np.int32), keys, counts, code, direction)
        if found < 0:
            raise ValueError("A reading's meter, stamp or interval is out of range")
        if found < room:
            return keys[:found], counts[:found], direction
        room *= 8


@compiled
def _code(
    meter: np.ndarray,
    start: np.ndarray,
    seconds: np.ndarray,
    traits: np.ndarray,
    slots: np.ndarray,
    keys: np.ndarray,
    counts: np.ndarray,
    code: np.ndarray,
    direction: np.ndarray,
) -> int:
    """Number the distinct keys through the hash table `slots`, until `keys` is full. Returns how many there are.

    `direction` gets each meter's last stamp plus 1, and the sum of the signs of its steps.
    """
    if not len(meter) == len(start) == len(seconds) == len(traits) == len(code):
        return -1
    found, mask, at = 0, np.uint64(len(slots) - 1), np.uint64(0)
    while at < len(code):
        own = np.uint64(meter[at])
        if own >= np.uint64(len(direction)):
            return -1
        # A run of one meter's rows keeps these two in registers.
        last, signs = direction[own, 0], direction[own, 1]
        while at < len(code) and np.uint64(meter[at]) == own:
            stamp = start[at]
            if stamp >> 32 | seconds[at] >> 16 != 0:
                return -1
            key = (np.int64(seconds[at]) << 8 | np.int64(traits[at])) << 32 | stamp
            slot = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32) & mask
            number = slots[slot]
            while number >= 0 and keys[np.uint64(number)] != key:
                slot = slot + np.uint64(1) & mask
                number = slots[slot]
            if number < 0:
                number = slots[slot] = found
                keys[found] = key
                found += 1
                if found == len(keys):
                    return found
            code[at] = number
            counts[np.uint64(number)] += 1
            signs += (last > 0) * ((stamp >= last) - 1 * (stamp + 1 < last))
            last = stamp + 1
            at += np.uint64(1)
        direction[own, 0], direction[own, 1] = last, signs
    return found


@compiled
def _scatter(
    meter: np.ndarray,
    code: np.ndarray,
    values: np.ndarray,
    place: np.ndarray,
    column: np.ndarray,
    matrix: np.ndarray,
    is_taken: np.ndarray,
    odd: np.ndarray,
) -> int:
    """Put each value in its cell of a matrix of missing ones, and list the odd rows. Returns how many are odd."""
    count = 0
    for at in range(len(values)):
        row, cell, value = np.uint64(place[np.uint64(meter[at])]), column[np.uint64(code[at])], values[at]
        is_odd = cell < 0 or is_taken[row, np.uint64(cell)]
        if not is_odd:
            # A row without a value takes its cell too, so that a repeat of its stamp still comes second.
            is_odd = value != value
            is_taken[row, np.uint64(cell)], matrix[row, np.uint64(cell)] = True, value
        if is_odd:
            odd[count] = at
            count += 1
    return count


def ids_of(stored: bytes | pa.Buffer) -> pa.Array:
    return pa.ipc.read_record_batch(stored, _IDS)["meter_id"]


def stored_tile(rows: pa.RecordBatch, row: int) -> Tile:
    ids, axis = ids_of(rows["meter_ids"][row].as_buffer()), _axis_of(rows["axis"][row].as_py())
    odd = _pairs(rows["odd"][row].as_py())
    lengths = _strips_of_tile(len(ids), len(axis), odd)[2]
    values = kwh_of_rows(_packed_strips(rows.slice(row, 1), lengths), np.arange(len(lengths)), lengths)
    cells = len(ids) * len(axis)
    return Tile(ids, axis, values[:cells].reshape(len(ids), len(axis)), odd, values[cells:])


def _pairs(stored: bytes) -> np.ndarray:
    return np.frombuffer(stored, np.int64).reshape(-1, 2)


def _stored_axis(axis: np.ndarray) -> bytes:
    steps = np.diff(axis, prepend=0)
    runs = segment_starts(steps)
    return np.stack([steps[runs], segment_lengths(runs, len(steps))], axis=1).tobytes()


def _axis_of(stored: bytes) -> np.ndarray:
    runs = _pairs(stored)
    return runs[:, 0].repeat(runs[:, 1]).cumsum()


def _strips_of_tile(meters: int, columns: int, odd: np.ndarray) -> np.ndarray:
    """Describe a tile's strips as (3, strips): each one's meter, its first key among the tile's, and its length."""
    of_matrix = np.zeros((3, meters if columns else 0), np.int32)
    of_matrix[0], of_matrix[2] = np.arange(of_matrix.shape[1]), columns
    if not len(odd):
        return of_matrix
    firsts = segment_starts(odd[:, 0])
    of_odd = np.stack([odd[firsts, 0], columns + firsts, segment_lengths(firsts, len(odd))], dtype=np.int32)
    return np.concatenate([of_matrix, of_odd], axis=1)


def _packed_strips(tiles: pa.RecordBatch, lengths: np.ndarray) -> pa.Array:
    """Cut the tiles' values into a row for each strip, without copying them."""
    packed, widths = (flat_values(tiles[name], np.uint8)[0] for name in ("packed", "widths"))
    if len(widths) != len(lengths) or (sizes := lengths * widths).sum() != len(packed):
        raise ValueError("A tile's values do not fit its meters and its axis")
    return binary_rows(packed, sizes)


class TileRows:
    """The rows in some tiles, for a few meters at a time. Each meter's come in the order of the tiles."""

    def __init__(self, tiles: pa.RecordBatch, other_ids: pa.Array) -> None:
        """`meter_ids` has the tiles' and the `other_ids`, in order."""
        lists = tiles["meter_ids"].dictionary_encode()  # daily files mostly list the same meters
        ids, list_of_tile = [ids_of(each.as_buffer()) for each in lists.dictionary], lists.indices.to_numpy()
        first_ids = offsets_of(np.array([len(each) for each in ids]))[list_of_tile]
        strips, keys = [], []
        for listed, stored_axis, stored_odd in zip(
            list_of_tile, tiles["axis"].to_pylist(), tiles["odd"].to_pylist(), strict=True
        ):
            axis, odd = _axis_of(stored_axis), _pairs(stored_odd)
            strips.append(_strips_of_tile(len(ids[listed]), len(axis), odd))
            keys += [axis, odd[:, 1]]

        key_counts = np.array([len(part) for part in keys], np.int64)
        self._keys = np.concatenate([np.empty(0, np.int64), *keys])
        self._is_column = (np.arange(len(keys)) % 2 == 0).repeat(key_counts)
        self._tile = np.arange(len(tiles), dtype=np.int32).repeat([part.shape[1] for part in strips])
        place, first_key, self._length = np.concatenate([np.empty((3, 0), np.int32), *strips], axis=1)
        self._first_key = first_key + offsets_of(key_counts)[:-1:2].astype(np.int32)[self._tile]
        self._is_odd = ~self._is_column[self._first_key]
        self._packed = _packed_strips(tiles, self._length)

        coded = pa.concat_arrays([*ids, other_ids]).dictionary_encode()
        order = pc.sort_indices(coded.dictionary).to_numpy()
        self.meter_ids: pa.Array = coded.dictionary.take(order)
        self._meter = order.argsort().astype(np.int32)[coded.indices.to_numpy()[place + first_ids[self._tile]]]

    @cached_property
    def sizes(self) -> np.ndarray:
        """The most rows that each meter may have."""
        return np.bincount(self._meter, self._length, len(self.meter_ids)).astype(np.int64)

    def meters_in(self, tiles: np.ndarray) -> np.ndarray:
        """Mark the meters that any of the marked tiles has."""
        return np.bincount(self._meter[tiles[self._tile]], minlength=len(self.meter_ids)) > 0

    @cached_property
    def _by_meter(self) -> tuple[np.ndarray, np.ndarray]:
        return stable_order(self._meter), offsets_of(np.bincount(self._meter, minlength=len(self.meter_ids)))

    def _strips_of(self, meters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        order, bounds = self._by_meter
        counts = bounds[meters + 1] - bounds[meters]
        return order[ranges(bounds[meters], counts)], np.arange(len(meters), dtype=np.int32).repeat(counts)

    def axis(self, shift_seconds: int) -> tuple[Readings, np.ndarray]:
        """Describe every key, as rows without values. Also marks those that are a matrix's and not an odd row's."""
        keys, nothing = self._keys, np.zeros(len(self._keys), np.int32)
        rows = Readings(nothing, (keys & _STAMP) + shift_seconds, keys >> 40, nothing, keys >> 32 & 0xFF)
        return rows, self._is_column

    def matrix_of(self, meters: np.ndarray, column: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Lay meters' kWh out as (meters, width), by the `column` of each key.

        Also marks the meters that fit: they have no odd row, no value without a column, and no two for one cell.
        """
        if len(column) != len(self._keys) or column.max(initial=-1) >= width:
            raise ValueError("The columns do not fit the keys")
        strips, owner = self._strips_of(meters)
        lengths = self._length[strips].astype(np.int64)
        matrix, fits = np.full((len(meters), width), np.nan), np.ones(len(meters), dtype=bool)
        fits[owner[self._is_odd[strips]]] = False
        _lay_out(
            owner, self._first_key[strips], lengths, column, kwh_of_rows(self._packed, strips, lengths), matrix, fits
        )
        return matrix, fits

    def rows_of(self, meters: np.ndarray, tiles: np.ndarray, shift_seconds: int = 0) -> tuple[Readings, np.ndarray]:
        """Unpack what the marked `tiles` have of `meters`, numbered from 0. Also returns each row's tile."""
        strips, owner = self._strips_of(meters)
        is_wanted = tiles[self._tile[strips]]
        strips, owner = strips[is_wanted], owner[is_wanted]
        kwh = kwh_of_rows(self._packed, strips, self._length[strips].astype(np.int64))
        described = np.stack(
            [owner, *(each[strips] for each in (self._tile, self._first_key, self._length, self._is_odd))]
        )
        meter, tile, seconds = (np.empty(len(kwh), np.int32) for _ in range(3))
        start, traits = np.empty(len(kwh), np.int64), np.empty(len(kwh), np.uint8)
        count = _unfold(described, self._keys, shift_seconds, meter, tile, start, seconds, traits, kwh)
        return Readings(meter[:count], start[:count], seconds[:count], kwh[:count], traits[:count]), tile[:count]


@compiled
def _lay_out(
    owner: np.ndarray,
    first_key: np.ndarray,
    lengths: np.ndarray,
    column: np.ndarray,
    kwh: np.ndarray,
    matrix: np.ndarray,
    fits: np.ndarray,
) -> None:
    read = 0
    for strip in range(len(owner)):
        cells, columns, values = matrix[owner[strip]], column[first_key[strip] :], kwh[read:]
        for at in range(np.uint64(lengths[strip])):
            if values[at] == values[at]:
                if columns[at] < 0 or cells[np.uint64(columns[at])] == cells[np.uint64(columns[at])]:
                    fits[owner[strip]] = False
                else:
                    cells[np.uint64(columns[at])] = values[at]
        read += lengths[strip]


@compiled
def _unfold(
    strips: np.ndarray,
    keys: np.ndarray,
    shift: int,
    meter: np.ndarray,
    tile: np.ndarray,
    start: np.ndarray,
    seconds: np.ndarray,
    traits: np.ndarray,
    kwh: np.ndarray,
) -> int:
    """Give each value its meter and stamp, and close up the empty cells of matrices. Returns how many rows are left."""
    read = done = np.uint64(0)  # unsigned, which spares a test of each index
    one = np.uint64(1)
    for strip in range(strips.shape[1]):
        owner, number, first, is_odd = strips[0, strip], strips[1, strip], strips[2, strip], strips[4, strip]
        for at in range(np.uint64(first), np.uint64(first + strips[3, strip])):
            key, value = keys[at], kwh[read]
            meter[done], tile[done], kwh[done] = owner, number, value
            start[done], seconds[done], traits[done] = (key & _STAMP) + shift, key >> 40, key >> 32
            read += one
            done += np.uint64(is_odd | (value == value))
    return int(done)
