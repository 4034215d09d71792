"""Keeping one spelling of each data file's path in a Delta log.

A folder such as `climate_zone=Bay Área` is escaped in the log, and Spark, Sail and delta-rs each escape it in their own
way. Readers match the removal of a file to its addition by the exact text. So when Sail or delta-rs removes a file that
Spark added, other readers would go on seeing its rows. This puts Spark's spelling back.
"""

import json
import re
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.parquet as pq

from drspark.engine.files import Files

_ACTIONS = ("add", "remove")
_PLAIN = re.compile(r"[A-Za-z0-9_=./-]*")
_LOG_FILE = re.compile(r"(\d{20})\.(json|checkpoint\.(.*\.)?parquet)")


def keep_spellings(files: Files, table: str, since: int) -> None:
    """In the commits and checkpoints after version `since`."""
    if all(map(_PLAIN.fullmatch, _folders(files, table))):
        return
    log = f"{table}/_delta_log"
    found = sorted(
        (int(each[1]), f"{log}/{each[0]}") for name in files.names(log) if (each := _LOG_FILE.fullmatch(name))
    )
    spellings: dict[str, str] = {}  # by a file's name, which is unique
    for version, path in found:
        content = files.read(path) or b""
        checkpoint = None if path.endswith(".json") else pq.read_table(pa.BufferReader(content))
        rows = checkpoint.to_pylist() if checkpoint is not None else list(map(json.loads, content.splitlines()))
        is_changed = False
        for action in _with_escapes(rows):
            first = spellings.setdefault(action["path"].rpartition("/")[2], action["path"])
            is_changed |= first != action["path"]
            action["path"] = first
        if is_changed and version > since:
            files.write(path, _as_commit(rows) if checkpoint is None else _as_checkpoint(rows, checkpoint.schema))


def _folders(files: Files, parent: str) -> Iterator[str]:
    """The names of a table's partitions, at every depth."""
    for name in files.names(parent):
        if "=" in name:
            yield name
            yield from _folders(files, f"{parent}/{name}")


def _with_escapes(rows: list[dict]) -> Iterator[dict]:
    return (row[kind] for row in rows for kind in _ACTIONS if row.get(kind) and not _PLAIN.fullmatch(row[kind]["path"]))


def _as_commit(rows: list[dict]) -> bytes:
    return "".join(json.dumps(row, separators=(",", ":"), ensure_ascii=False) + "\n" for row in rows).encode()


def _as_checkpoint(rows: list[dict], schema: pa.Schema) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(pa.Table.from_pylist(rows, schema), sink)
    return sink.getvalue().to_pybytes()
