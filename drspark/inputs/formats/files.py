"""The files behind an input's path, cut into pieces that one task can read."""

import glob
import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from math import ceil
from urllib.parse import unquote

import pyarrow as pa

from drspark.errors import InputError
from drspark.settings.paths import is_url

PIECE_BYTES, BLOCK_BYTES = 64 << 20, 16 << 20
# Readings unpack to between 4 and 40 times their size. An archive may pass this ratio only while it is small.
MAX_PACKING_RATIO, ALWAYS_UNPACKED_BYTES = 150, 32 << 20


@dataclass(frozen=True)
class Piece:
    """Part `part` of `parts` of a file. `content` is the whole file, where the task cannot open the path itself.

    `opener` opens a URL.
    """

    path: str
    part: int = 0
    parts: int = 1
    content: pa.Buffer | None = None
    opener: Callable[[str], pa.NativeFile] | None = None

    def open(self) -> pa.NativeFile:
        return (self.opener or pa.OSFile)(self.path) if self.content is None else pa.BufferReader(self.content)

    @cached_property
    def is_compressed(self) -> bool:
        with self.open() as file:
            return file.read(2) == b"\x1f\x8b"

    def stream(self) -> pa.NativeFile:
        """From the start, through gzip if need be."""
        return pa.CompressedInputStream(self.open(), "gzip") if self.is_compressed else self.open()

    def chunks(self) -> Iterator[bytes]:
        """All of it, through gzip if need be, within the limit on packing."""
        with self.open() as file:
            stream, unpacked = pa.CompressedInputStream(file, "gzip") if self.is_compressed else file, 0
            while chunk := stream.read(BLOCK_BYTES):
                require_usual_packing(self.path, file.tell(), unpacked := unpacked + len(chunk))
                yield chunk

    def peek(self) -> bytes:
        with self.stream() as stream:
            return stream.read(256)

    @property
    def name(self) -> str:
        name = re.split(r"[/\\]", self.path)[-1]
        return unquote(name) if is_url(self.path) else name

    @property
    def stem(self) -> str:
        return os.path.splitext(self.name.removesuffix(".gz"))[0]

    @property
    def as_id(self) -> str:
        """For a file that names no meter or station. A browser numbers a second download of one name."""
        return re.sub(r"(?<=\S) ?\(\d{1,3}\)$", "", self.stem)

    def partition_values(self) -> dict[str, str]:
        """The columns that Spark and Hive keep in folder names, as in readings/meter_id=007/part-0.parquet."""
        folders = takewhile(lambda folder: "=" in folder, re.split(r"[/\\]", self.path)[-2::-1])
        pairs = (map(unquote, folder.split("=", 1)) for folder in folders)
        return {name: value.replace("__HIVE_DEFAULT_PARTITION__", "") for name, value in pairs}

    def share(self, total: int) -> range:
        """This part's share of `total` bytes or row groups."""
        return range(total * self.part // self.parts, total * (self.part + 1) // self.parts)


def require_usual_packing(path: str, packed_bytes: int, unpacked_bytes: int) -> None:
    if unpacked_bytes > max(ALWAYS_UNPACKED_BYTES, MAX_PACKING_RATIO * packed_bytes):
        raise InputError(
            f"{path}: it unpacks to over {MAX_PACKING_RATIO} times its size, which is the limit. "
            "If it is sound, unpack it first."
        )


def local_files(path: str, name: str, may_be_empty: bool = False) -> list[str]:
    """A file, the files under a folder, or those that match a pattern, in order of name."""
    matches = (
        [path]
        if os.path.exists(path)
        else [each for each in glob.glob(path, recursive=True) if not is_hidden(os.path.basename(each))]
    )
    files = []
    for match in matches:
        if not os.path.isdir(match):
            files.append(match)
            continue
        for folder, folders, names in os.walk(match, onerror=_refuse, followlinks=True):
            if is_delta_table(folder):
                raise delta_among_files(folder, name)
            folders[:] = [each for each in folders if not is_hidden(each)]
            files += [os.path.join(folder, each) for each in names if not is_hidden(each)]
    if not files and not (may_be_empty and (matches or glob.has_magic(path))):
        state = "the folder is empty" if matches else "no such file"
        raise InputError(f"{path}: {state} (inputs.{name}.path).")
    if unreadable := [file for file in files if not os.access(file, os.R_OK)]:
        raise InputError(f"{min(unreadable)}: cannot be read: it is a broken link, or not yours (inputs.{name}.path).")
    return sorted(set(files))


def delta_among_files(folder: str, name: str) -> InputError:
    """Its folder also holds the files of rows that were deleted or replaced."""
    return InputError(f"{folder}: a Delta table must be the only path of its input (inputs.{name}.path).")


def fixed_part(url: str) -> str:
    """The folder or file that a URL names before any pattern starts."""
    return "/".join(takewhile(lambda part: not glob.has_magic(part), url.rstrip("/").split("/")))


def matching_urls(pattern: str, urls: Iterable[str]) -> list[str]:
    """Those that it names, or that lie in a folder that it names, by the rules of `local_files`."""
    words = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}
    parts = re.split(r"(\*\*/|\*\*|\*|\?|\[[^\]/]+\])", pattern.rstrip("/"))
    wild = (words.get(part) or part.replace("[!", "[^") if at % 2 else re.escape(part) for at, part in enumerate(parts))
    matches, root = re.compile("".join(wild) + "(/.*)?").fullmatch, fixed_part(pattern)
    return [url for url in urls if matches(url) and not any(map(is_hidden, url.removeprefix(root).split("/")))]


def _refuse(error: OSError) -> None:
    raise InputError(f"{error.filename}: cannot be listed: {error.strerror}.")


def is_delta_table(path: str) -> bool:
    return os.path.isdir(os.path.join(path, "_delta_log"))


def parts_of(size_bytes: int) -> int:
    return max(1, ceil(size_bytes / PIECE_BYTES))


def is_hidden(name: str) -> bool:
    """Markers and checksums that Spark leaves, and the lock files of open workbooks."""
    return name.startswith((".", "_", "~$")) or name.lower() in ("thumbs.db", "desktop.ini")
