"""The `meters` input."""

import numpy as np
import pyarrow as pa

from drspark.inputs import values
from drspark.inputs.batch import Batch
from drspark.inputs.columns import Layout

LAYOUT = Layout("meters", required=("meter_id", "sector", "climate_zone", "solar", "station_id"), keeps_extras=True)
RESIDENTIAL, NON_RESIDENTIAL = "residential", "non_residential"
SECTORS = {"residential": RESIDENTIAL, "nonresidential": NON_RESIDENTIAL}
SCHEMA = pa.schema(
    {
        "meter_id": pa.string(),
        "sector": pa.string(),
        "climate_zone": pa.string(),
        "solar": pa.bool_(),
        "station_id": pa.string(),
        "extras": pa.map_(pa.string(), pa.string()),
    }
)


def clean_meters(batch: Batch) -> pa.Table:
    columns = {
        "meter_id": values.required_text(batch, "meter_id"),
        "sector": values.choice(batch, "sector", SECTORS, "residential or non_residential"),
        "climate_zone": values.text(batch, "climate_zone"),
        "solar": values.flags(batch, "solar"),
        "station_id": values.text(batch, "station_id"),
    }
    for name, column in columns.items():
        batch.reject(values.mask_of(column.is_null()), f"missing_{name}")
    return batch.table(**columns, extras=_extras(batch, [name for name in batch.columns if name not in columns]))


def _extras(batch: Batch, names: list[str]) -> pa.Array:
    """The other columns as one map a row, since their names are not known until every file has been read."""
    batch.tally.extra_columns.update(names)
    rows = np.arange(len(batch))
    by_column = pa.concat_arrays([pa.array([], pa.string()), *(values.text(batch, name) for name in names)])
    which = np.tile(np.arange(len(names)), len(batch))
    offsets = pa.array(np.arange(len(batch) + 1) * len(names), pa.int32())
    items = by_column.take(which * len(batch) + np.repeat(rows, len(names)))
    return pa.MapArray.from_arrays(offsets, pa.array(names, pa.string()).take(which), items)
