"""The rows in which two versions of a Delta table of readings differ, as tiles."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from drspark.engine.base import is_frame, one_batch
from drspark.engine.tasks import map_groups, task_count
from drspark.errors import InputError
from drspark.inputs.tally import Tally
from drspark.lake import tables
from drspark.lake.delta.reader import read_delta
from drspark.lake.readings.tiles import TileRows, to_tiles
from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.cleaning.corrections import cancel_out
from drspark.methods.cleaning.hourly_readings import Trait
from drspark.methods.segments import bounded_slices
from drspark.settings.secrets import gist
from drspark.stages.common.context import Context
from drspark.stages.ingest.delta_input.position import Advance
from drspark.stages.ingest.delta_input.window import NeedsFullReadError, changed_window
from drspark.stages.ingest.readings.arrivals import CUT_TILE, MAX_HELD_READINGS, TileCutter, read_tiles
from drspark.stages.ingest.readings.update import BUCKETS_PER_TASK, Arrived, bucket_count
from drspark.stages.ingest.scan import split_tally
from drspark.stages.ingest.sources import Source, quoted


def changed_tiles(context: Context, source: Source, advance: Advance, meters: int, tally: Tally) -> Arrived | None:
    """Read what has changed since the lake's version, or return None if all of the table must be read."""
    try:
        return _changed_tiles(context, source, advance, meters, tally)
    except NeedsFullReadError:
        return None
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # Engines have no one error for a version that has been vacuumed. Any other fault meets the full read too.
        logging.getLogger(__name__).warning(
            "The readings' changes since version %d of their table cannot be read, so all of it is read. The cause: %s",
            advance.start.version,
            gist(error),
        )
        return None


def _changed_tiles(context: Context, source: Source, advance: Advance, meters: int, tally: Tally) -> Arrived:
    assert source.table and is_frame(source.frame)
    lake, now = context.lake, source.frame
    earlier = read_delta(lake.engine, source.table.location, advance.start.version).select(*map(quoted, now.columns))
    window = changed_window(context, source, earlier, advance)
    buckets = bucket_count(meters, 0, sum(end - start for start, end in window.spans) // HOUR_SECONDS)

    undone = Tally()
    new, old = (
        split_tally(
            lake.checkpoint(read_tiles(context, replace(source, frame=rows.where(window.rows)), {}, buckets)), counts
        )
        for rows, counts in ((now, tally), (earlier, undone))
    )
    for counts in (tally, undone):
        counts.resolve_doubts("readings")
        if counts.has_faults("readings"):  # the full read names it, unless other rows settle it
            raise NeedsFullReadError
    for key, (rows, _) in undone.counts.items():
        tally.add(key.input, key.outcome, -rows, key.reason, file=key.file)

    both = new.unionByName(old.withColumn("is_retraction", F.lit(True)))
    tasks = task_count(buckets, BUCKETS_PER_TASK, lake.cores, least_per_task=1)
    work = partial(_difference, buckets=buckets)
    return Arrived(lake.checkpoint(map_groups(both, "bucket", tasks, work, CUT_TILE, ["arrival"])), buckets)


def _difference(_: int, batches: Iterator[pa.RecordBatch], buckets: int) -> Iterator[pa.RecordBatch]:
    """Leave out the rows that both versions have. Those of the repeated hour stay, since their order matters."""
    stored = one_batch(pa.Table.from_batches(batches))
    tiles, retracts = TileRows(stored, pa.array([], tables.TEXT)), np.asarray(stored["is_retraction"])
    cutter = TileCutter(buckets)
    for arrival, some in enumerate(bounded_slices(tiles.sizes, MAX_HELD_READINGS // 4)):
        rows, tile = tiles.rows_of(np.arange(some.start, some.stop), np.ones(len(stored), dtype=bool))
        differs = ~cancel_out(rows, retracts[tile]) | rows.have(Trait.REPEATED_HOUR)
        for is_retraction in (True, False):
            if (chosen := differs & (retracts[tile] == is_retraction)).any():
                for changed in to_tiles(tiles.meter_ids[some], rows.take(chosen)):
                    yield cutter.cut(changed, origin="", arrival=arrival, is_retraction=is_retraction)
