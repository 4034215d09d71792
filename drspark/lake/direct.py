"""Delta tables on the driver's own disk, through delta-rs. That takes milliseconds, where Spark takes seconds."""

import json
import os
import re
import time
import uuid
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from drspark.lake.delta_log import RETENTION
from drspark.lake.tables import COUNT, TEXT, columns
from drspark.settings.paths import is_url

FILES = columns(table=TEXT, name=TEXT, rows=COUNT)
TARGET_FILE_BYTES = 100 << 20


def reaches(lake_path: str) -> bool:
    """delta-rs takes a path for a URL, and panics on characters such as brackets."""
    return not is_url(lake_path) and bool(re.fullmatch(r"[\w/ .,()=@+-]+", lake_path))


def keeps_up(path: str) -> bool:
    """Whether delta-rs can restore, optimize and vacuum a table there. It misreads %20 and the like."""
    return not re.search(r"%[0-9A-Fa-f]{2}", os.path.realpath(path))


def read(location: str, version: int) -> pa.Table:
    from deltalake import DeltaTable

    return DeltaTable(location, version).to_pyarrow_table(engine="datafusion")


def data_files(location: str, version: int) -> tuple[list[str], dict[str, Any]]:
    """And the table's schema, as Spark has it in JSON."""
    from deltalake import DeltaTable

    table = DeltaTable(location, version)
    return [f"{location}/{each.rpartition('/')[2]}" for each in table.file_uris()], json.loads(table.schema().to_json())


def write(location: str, rows: pa.Table, partitions: Sequence[str], append: bool) -> None:
    from deltalake import write_deltalake

    mode = {"mode": "append"} if append else {"mode": "overwrite", "schema_mode": "overwrite"}
    write_deltalake(location, rows, partition_by=list(partitions) or None, configuration=RETENTION, **mode)


def write_file(lake_path: str, table: str, rows: pa.Table) -> pa.RecordBatch:
    """In a task: a data file that `commit_files` will make part of the table. Returns its row of FILES."""
    name = f"part-{uuid.uuid4()}.snappy.parquet"
    path, texts = f"{lake_path}/{table}/{name}", [field.name for field in rows.schema if field.type != pa.float64()]
    os.makedirs(os.path.dirname(path), exist_ok=True)
    pq.write_table(rows, path, use_dictionary=texts, write_statistics=False, store_schema=False)
    return pa.record_batch([[table], [name], [rows.num_rows]], FILES)


def commit_files(location: str, files: pa.Table) -> None:
    """In place of all that the table holds."""
    from deltalake import DeltaTable
    from deltalake.transaction import AddAction

    now, table = int(time.time() * 1000), DeltaTable(location)
    added = [
        AddAction(name, os.path.getsize(f"{location}/{name}"), {}, now, True, json.dumps({"numRecords": rows}))
        for name, rows in zip(files["name"].to_pylist(), files["rows"].to_pylist(), strict=True)
    ]
    table.create_write_transaction(list(added), "overwrite", table.schema())


def restore(location: str, version: int) -> None:
    from deltalake import DeltaTable

    DeltaTable(location).restore(version)


def optimize(location: str) -> None:
    from deltalake import DeltaTable

    DeltaTable(location).optimize.compact(target_size=TARGET_FILE_BYTES, max_concurrent_tasks=1)


def vacuum(location: str, retained_hours: int) -> None:
    from deltalake import DeltaTable

    DeltaTable(location).vacuum(retained_hours, dry_run=False)
