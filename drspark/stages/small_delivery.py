"""A small delivery of new hours, cleaned on the driver as one bucket. Starting Spark would take longer."""

from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from drspark.inputs.files import Piece
from drspark.inputs.tally import Tally
from drspark.lake import tables
from drspark.stages.bucket_work import ATTRIBUTES, HOURS, CleanBucket
from drspark.stages.context import Context
from drspark.stages.fragments import FRAGMENT, pack_fragments
from drspark.stages.ingest_readings import cleaned, extents_of, may_correct
from drspark.stages.month_rows import Extent
from drspark.stages.scan import read_pieces
from drspark.stages.sources import Source
from drspark.stages.tasks import with_schema

MAX_BYTES, MAX_METERS = 32 << 20, 500_000


def on_the_driver(context: Context, source: Source, tally: Tally, is_late: Callable[[Extent], bool]) -> pa.Table | None:
    """Rows of HOURS. None, and nothing counted, if the delivery needs the lake's readings or is too large."""
    lake, own = context.lake, Tally()
    is_small = source.size_bytes <= MAX_BYTES and lake.state.contents["meter_count"] <= MAX_METERS
    if (
        not (is_small and lake.is_direct)
        or source.is_remote
        or pc.any(lake.collect(tables.DELIVERIES)["is_sub_hourly"]).as_py()
    ):
        return None
    batches = read_pieces(map(Piece, source.files), source.layout, own)
    fragments = pa.Table.from_batches(pack_fragments(cleaned(batches, own, context.clock)), FRAGMENT)
    if any(may_correct(context, each) or not is_late(each) for each in extents_of(own, source).values()):
        return None
    tally.absorb([own.to_json()])
    listed = [
        with_schema(
            ATTRIBUTES,
            rows.num_rows,
            **dict(zip(rows.column_names, rows.columns, strict=True)),
            gas=table is tables.GAS_METERS,
        )
        for table in (tables.METERS, tables.GAS_METERS)
        if (rows := lake.collect(table))
    ]
    clean = CleanBucket(context.clock, meters_are_listed=True, windows=[], min_coverage=0)
    return pa.Table.from_batches(
        clean(fragments, pa.Table.from_batches(listed), tally, tables.READINGS.schema.empty_table()), HOURS
    )
