"""The sums that each event's summaries are made from, kept so that one event can be redone without the others."""

from collections.abc import Mapping

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from drspark.lake import tables
from drspark.stages.common.stage_data import StageData


def store_sums(data: StageData, parts: Mapping[str, pa.Table]) -> None:
    """Store rows of several kinds. Each event that has `strata` gets some of each, if only for the columns."""
    rows = []
    for event_id in parts["strata"]["event_id"].unique().to_pylist():
        for kind, part in parts.items():
            event_rows, sink = part.filter(pc.field("event_id") == event_id), pa.BufferOutputStream()
            with pa.ipc.new_stream(
                sink, event_rows.schema, options=pa.ipc.IpcWriteOptions(compression="lz4")
            ) as stream:
                stream.write_table(event_rows.combine_chunks())
            rows.append({"event_id": event_id, "kind": kind, "rows": sink.getvalue().to_pybytes()})
    data.lake.write(tables.IMPACT_SUMS, pa.Table.from_pylist(rows, tables.IMPACT_SUMS.schema), kept=data.kept_events)


def stored_sums(data: StageData, kind: str, **wanted: str) -> pd.DataFrame:
    """Read all events' rows of one kind, or only those with the `wanted` values in some columns."""
    parts = []
    for stored in data.lake.collect(tables.IMPACT_SUMS).filter(pc.field("kind") == kind)["rows"]:
        rows = pa.ipc.open_stream(stored.as_buffer()).read_all()
        for column, value in wanted.items():
            rows = rows.filter(pc.field(column) == value)
        parts.append(rows)
    return pa.concat_tables(parts, promote_options="default").to_pandas()
