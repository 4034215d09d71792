"""Rows of the table of register reads, which each hold a meter's reads as the files gave them, to arrays and back.

`runs` holds (count, step from the read before, interval and traits) triples. A row's first step is its stamp.
"""

import numpy as np
import pyarrow as pa

from drspark.lake.readings.packing import binary_rows, flat_values, pack_kwh, unpack_kwh
from drspark.lake.tables import REGISTER_READS
from drspark.methods.cleaning.hourly_readings import Readings
from drspark.methods.segments import offsets_of, segment_lengths, segment_starts


def register_rows(meter_ids: pa.Array, reads: Readings) -> pa.RecordBatch:
    """`reads` are in order of meter."""
    firsts = segment_starts(reads.meter)
    lengths = segment_lengths(firsts, len(reads))
    step = np.diff(reads.start, prepend=0)
    step[firsts] = reads.start[firsts]
    runs = segment_starts(step, reads.meter, reads.seconds, reads.traits)
    kind = reads.seconds[runs].astype(np.int64) << 8 | reads.traits[runs]
    triples = np.stack([segment_lengths(runs, len(reads)), step[runs], kind], axis=1)
    packed_runs = binary_rows(triples.ravel(), 3 * segment_lengths(np.searchsorted(runs, firsts), len(runs)))
    columns = [meter_ids.take(reads.meter[firsts]), lengths, packed_runs, *pack_kwh(reads.kwh, lengths)]
    return pa.record_batch(columns, REGISTER_READS.schema)


def stored_reads(rows: pa.RecordBatch) -> Readings:
    """Meters are numbered by their rows."""
    kwh, lengths = unpack_kwh(rows["encoding"], rows["packed"])
    triples, sizes = flat_values(rows["runs"], np.int64)
    count, step, kind = triples.reshape(-1, 3).T
    steps = np.repeat(step, count)
    steps[offsets_of(lengths)[1:-1]] -= np.add.reduceat(count * step, offsets_of(sizes // 3)[:-1])[:-1]
    seconds, traits = np.repeat((kind >> 8).astype(np.int32), count), np.repeat(kind.astype(np.uint8), count)
    return Readings(np.arange(len(rows), dtype=np.int32).repeat(lengths), steps.cumsum(), seconds, kwh, traits)
