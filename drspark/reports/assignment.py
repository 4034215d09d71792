"""The file that `assign` writes, and what it says of it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from drspark.engine.tasks import with_schema
from drspark.inputs.layouts.participation import CONTROL, TREATED
from drspark.lake.tables import TEXT, columns
from drspark.methods.experiment import METHOD
from drspark.reports.cautions import MOST_NAMED
from drspark.reports.export import write_file
from drspark.reports.text import first_few
from drspark.stages.assign.stage import Draw, assignments, events_to_assign
from drspark.stages.common.context import Context

_COLUMNS = columns(meter_id=TEXT, event_id=TEXT, assignment=TEXT)


def write_assignment(context: Context, draw: Draw, out: str) -> list[str]:
    """Write a new file, since an earlier one may be the only record of who was held out. Returns what to say."""
    events, controls = events_to_assign(context, draw), []

    def batches() -> Iterator[pa.RecordBatch]:
        for rows in assignments(context, draw, events):
            controls.append(rows.groupby("stratum").is_control.sum())
            assignment = np.where(rows.is_control, CONTROL, TREATED)
            yield with_schema(
                _COLUMNS, len(rows), meter_id=rows.meter_id, event_id=rows.event_id, assignment=assignment
            )

    count = write_file(context.study, context.lake, out, lambda: (_COLUMNS, batches()), may_replace=False)
    held_out = pd.concat(controls)
    sentences = [
        f"Wrote {count:,} rows for {len(events):,} events to {out}, with {held_out.sum():,} controls among them.",
        "Call only the treated meters. Then give this file as those events' participation, in place of any other.",
    ]
    if too_small := sorted(set(held_out.index[held_out < METHOD.fewest_units])):
        sentences.append(
            f"Warning: these strata get too few controls to have a figure: {first_few(too_small, MOST_NAMED)}."
        )
    data_end = context.catalog.reading_hours().stop
    if past := [event.event_id for event in events if event.hours.start < data_end]:
        sentences.append(
            f"Warning: the readings already cover {first_few(past, MOST_NAMED)}. Meters that were called then are no "
            "controls, whatever this file says."
        )
    return sentences
