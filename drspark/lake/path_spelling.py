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

_PLAIN = re.compile(r"[A-Za-z0-9_=./-]*")
_LOG_FILE = re.compile(r"\d{20}\.(json|checkpoint\.(.*\.)?parquet)")


def keep_spellings(files: Files, table: str, since: int) -> None:
    """In the commits and checkpoints after version `since`."""
    if all(map(_PLAIN.fullmatch, _folders(files, table))):
        return
    log = f"{table}/_delta_log"
    # A checkpoint sums up the commit of its version, so it comes after that.
    names = sorted(filter(_LOG_FILE.fullmatch, files.names(log)), key=lambda name: (name[:20], "checkpoint" in name))
    spellings: dict[str, str] = {}  # by a data file's name, which is unique
    removed: dict[str, bool] = {}
    for name in names:
        content = files.read(f"{log}/{name}") or b""
        checkpoint = pq.read_table(pa.BufferReader(content)) if "checkpoint" in name else None
        rows = list(map(json.loads, content.splitlines())) if checkpoint is None else checkpoint.to_pylist()
        kept = []
        for row in rows:
            if kind := next((kind for kind in ("add", "remove") if row.get(kind)), None):
                path = spellings.setdefault(row[kind]["path"].rpartition("/")[2], row[kind]["path"])
                row = row | {kind: row[kind] | {"path": path}}
                if checkpoint is None:
                    removed[path] = kind == "remove"
                elif removed.get(path, kind == "remove") != (kind == "remove"):
                    continue  # its writer took two spellings for two files
            kept.append(row)
        if kept != rows and int(name[:20]) > since:
            mended = _as_commit(kept) if checkpoint is None else _as_checkpoint(kept, checkpoint.schema)
            files.write(f"{log}/{name}", mended)


def _folders(files: Files, parent: str) -> Iterator[str]:
    """The names of a table's partitions, at every depth."""
    for name in files.names(parent):
        if "=" in name:
            yield name
            yield from _folders(files, f"{parent}/{name}")


def _as_commit(rows: list[dict]) -> bytes:
    return "".join(json.dumps(row, separators=(",", ":"), ensure_ascii=False) + "\n" for row in rows).encode()


def _as_checkpoint(rows: list[dict], schema: pa.Schema) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(pa.Table.from_pylist(rows, schema), sink)
    return sink.getvalue().to_pybytes()
