"""The `participation` input."""

import pyarrow as pa

from drspark.inputs import values
from drspark.inputs.batch import Batch
from drspark.inputs.columns import Layout

LAYOUT = Layout("participation", required=("meter_id", "event_id"), splittable=True)
SCHEMA = pa.schema({"meter_id": pa.string(), "event_id": pa.string(), "file": pa.string()})


def clean_participation(batch: Batch) -> pa.Table:
    meter_id, event_id = values.required_text(batch, "meter_id"), values.required_text(batch, "event_id")
    return batch.table(meter_id=meter_id, event_id=event_id, file=pa.repeat(batch.file, len(batch)))
