"""Small Delta tables on the driver's own disk, through delta-rs. That takes milliseconds, where Spark takes seconds."""

import re
from collections.abc import Sequence

import pyarrow as pa

from drspark.settings.paths import is_url


def reaches(lake_path: str) -> bool:
    """delta-rs takes a path for a URL, and panics on characters such as brackets."""
    return not is_url(lake_path) and bool(re.fullmatch(r"[\w/ .,()=@+-]+", lake_path))


def read(location: str) -> pa.Table:
    from deltalake import DeltaTable

    return DeltaTable(location).to_pyarrow_table(engine="datafusion")


def write(location: str, rows: pa.Table, partitions: Sequence[str]) -> None:
    from deltalake import write_deltalake

    write_deltalake(location, rows, partition_by=list(partitions) or None, mode="overwrite", schema_mode="overwrite")
