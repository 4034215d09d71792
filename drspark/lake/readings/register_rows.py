"""The register reads of a lake of format 1, which has a row for each meter.

`runs` holds (count, step from the read before, interval and traits) triples. A row's first step is its stamp.
"""

import numpy as np
import pyarrow as pa

from drspark.lake.readings.packing import flat_values, unpack_kwh
from drspark.methods.cleaning.hourly_readings import Readings
from drspark.methods.segments import offsets_of


def stored_reads(rows: pa.RecordBatch) -> Readings:
    """Meters are numbered by their rows."""
    kwh, lengths = unpack_kwh(rows["encoding"], rows["packed"])
    triples, sizes = flat_values(rows["runs"], np.int64)
    count, step, kind = triples.reshape(-1, 3).T
    steps = np.repeat(step, count)
    steps[offsets_of(lengths)[1:-1]] -= np.add.reduceat(count * step, offsets_of(sizes // 3)[:-1])[:-1]
    seconds, traits = np.repeat((kind >> 8).astype(np.int32), count), np.repeat(kind.astype(np.uint8), count)
    return Readings(np.arange(len(rows), dtype=np.int32).repeat(lengths), steps.cumsum(), seconds, kwh, traits)
