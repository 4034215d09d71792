"""The files behind an input's path, cut into pieces that one task can read."""

import glob
import os
from dataclasses import dataclass
from math import ceil

import pyarrow as pa

from drspark.errors import InputError

PIECE_BYTES = 64 << 20


@dataclass(frozen=True)
class Piece:
    """Part `part` of `parts` of a file. `content` is the whole file, where the task cannot open the path itself."""

    path: str
    part: int = 0
    parts: int = 1
    content: pa.Buffer | None = None

    def open(self) -> pa.NativeFile:
        return pa.OSFile(self.path) if self.content is None else pa.BufferReader(self.content)

    def share(self, total: int) -> range:
        """This part's share of `total` bytes or row groups."""
        return range(total * self.part // self.parts, total * (self.part + 1) // self.parts)


def local_files(path: str, name: str) -> list[str]:
    """A file, the files under a folder, or those that match a pattern, in order of name."""
    matches = [path] if os.path.exists(path) else glob.glob(path, recursive=True)
    files = []
    for match in matches:
        if not os.path.isdir(match):
            files.append(match)
        for folder, folders, names in os.walk(match, followlinks=True):
            folders[:] = [each for each in folders if not _is_hidden(each)]
            files += [os.path.join(folder, each) for each in names if not _is_hidden(each)]
    if not files:
        state = "the folder is empty" if matches else "no such file"
        raise InputError(f"{path}: {state} (inputs.{name}.path).")
    return sorted(set(files))


def parts_of(size_bytes: int) -> int:
    return max(1, ceil(size_bytes / PIECE_BYTES))


def _is_hidden(name: str) -> bool:
    """Markers and checksums that Spark leaves, and the lock files of open workbooks."""
    return name.startswith((".", "_", "~$"))
