"""Grouping rows on disk, as Spark's shuffle does. Sail's own grouped UDFs hold every group in memory at once."""

import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import filelock
import numpy as np
import pyarrow as pa

from drspark.engine.base import Batches, gathered
from drspark.engine.links import odd_part
from drspark.methods.segments import segment_lengths, segment_starts

HELD_BYTES = 32 << 20
FILES = pa.schema({"key": pa.int64(), "path": pa.string(), "bytes": pa.int64()})
_PREFIX, _LOCK, _IN_USE = "drspark-engine-", "lock", "in-use"


class WorkFolder:
    """This process's temporary files. The next process deletes them if this one is killed."""

    def __init__(self) -> None:
        parent = _temporary_folder()
        for mark in parent.glob(f"{_PREFIX}*/{_IN_USE}"):
            with suppress(OSError):
                with filelock.FileLock(mark.with_name(_LOCK), blocking=False):
                    pass  # so its process is dead. Windows deletes no file that is held
                shutil.rmtree(mark.parent)
        self.path = parent / f"{_PREFIX}{uuid.uuid4().hex[:12]}"
        self.path.mkdir(mode=0o700)
        self._lock = filelock.FileLock(self.path / _LOCK, thread_local=False)
        self._lock.acquire()
        # Marked only once it is locked, so that no other process takes it for a dead one's.
        (self.path / _IN_USE).touch()

    def delete(self) -> None:
        self._lock.release()
        shutil.rmtree(self.path, ignore_errors=True)


def _temporary_folder() -> Path:
    usual = Path(tempfile.gettempdir())
    if "TMPDIR" in os.environ:
        return usual
    if system := os.environ.get("SYSTEMROOT"):
        # On Windows the usual one lies under the user's name, which may have a space or an accent.
        return Path(system, "Temp") if odd_part(usual) else usual
    # /tmp is often held in memory, which is no place to spill to.
    return Path("/var/tmp") if os.access("/var/tmp", os.W_OK) else usual


class Spill:
    """A folder of files that each hold rows of one key. It is deleted when nothing refers to it any more."""

    def __init__(self, parent: Path) -> None:
        self.folder = tempfile.mkdtemp(dir=parent)
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)


def write_by_key(batches: Batches, key: str, folder: str) -> Iterator[pa.RecordBatch]:
    """Returns rows of FILES."""
    prefix, paths = f"{folder}/{uuid.uuid4().hex}", dict[int, str]()
    for rows in gathered(batches, HELD_BYTES):
        keys = rows[key].to_numpy()
        if (np.diff(keys) < 0).any():
            order = np.argsort(keys, kind="stable")
            rows, keys = rows.take(order), keys[order]
        starts = segment_starts(keys)
        for value, start, length in zip(keys[starts].tolist(), starts, segment_lengths(starts, len(keys)), strict=True):
            with open(paths.setdefault(value, f"{prefix}-{value}"), "ab") as file:
                if not file.tell():
                    file.write(rows.schema.serialize())
                file.write(rows.slice(start, length).serialize())
    yield pa.record_batch([list(paths), list(paths.values()), list(map(os.path.getsize, paths.values()))], FILES)


def read_group(paths: list[str]) -> pa.Table:
    parts = []
    for path in paths:
        with pa.OSFile(path) as file:
            parts.append(pa.ipc.open_stream(file).read_all())
    return pa.concat_tables(parts)
