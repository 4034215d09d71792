"""Holding a table's files against the inventory. Nothing is written."""

import json
import posixpath
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa
import pyarrow.parquet as pq

from drspark.engine.files import Files, LocalFiles
from drspark.lake.delta.log import HINT, LOG, entry_path, hinted_checkpoint, is_whole_entry
from drspark.lake.integrity.faults import Fault, Part
from drspark.lake.integrity.inventory import FileRecord, TableRecord, UnreadableEntryError
from drspark.lake.integrity.spares import read_spare
from drspark.lake.tables import Table

# On a disk, even the quick check reads a table that is no larger. An object store guards its own bytes.
QUICKLY_READ_BYTES = 16 << 20
Checksums = Callable[[Mapping[str, int]], dict[str, int | None]]
_NUMBERED = re.compile(rf"{LOG}/\.?(\d{{20}})\..*(json|crc|parquet)")


def log_version(path: str) -> int | None:
    """The version that a file of the log belongs to."""
    numbered = _NUMBERED.fullmatch(path)
    return int(numbered[1]) if numbered else None


def hadoop_checksum_path(path: str) -> str:
    """On a disk, Spark writes this beside each file, and refuses the file if the two disagree."""
    folder, name = posixpath.split(path)
    return posixpath.join(folder, f".{name}.crc")


@dataclass
class TableCheck:
    """One look at a table. Where the inventory ends before the version, the log itself says what should be there."""

    files: Files
    table: Table
    record: TableRecord
    checksums: Checksums

    @cached_property
    def sizes(self) -> dict[str, int]:
        return self.files.sizes(self.table.name)

    @cached_property
    def latest_version(self) -> int:
        """That the log or the inventory knows of, or -1."""
        logged = (
            version for path in self.sizes if (version := log_version(path)) is not None and path.endswith("json")
        )
        return max([self.record.version, *logged])

    def quick(self, version: int) -> list[Fault]:
        """Check that the version's files and the log are there, each with its size."""
        is_sealed = any(entry.checksum is not None for entry in self.record.entries.values())
        if faults := self._follow_log(version):
            return faults + self._compare(self._expected(version), reads=())
        expected = self._expected(version)
        in_use = self._in_use(expected, version)
        is_small = sum(expected[path][1].size for path in in_use) <= QUICKLY_READ_BYTES
        faults = self._compare(expected, reads=in_use if is_small and isinstance(self.files, LocalFiles) else ())
        if self.table.is_journal and not is_sealed:
            faults += self._rows_without_entry()
        return faults + self._later_entries(version) + self._hint()

    def thorough(self, version: int, past_versions: Collection[int]) -> list[Fault]:
        """Also read every byte of the log, of that version and of the past ones, and of the spares."""
        faults = self.quick(version)
        expected = self._expected(version)
        for path, file in self.record.data.items():
            if path not in expected and not file.is_given_up and any(map(file.is_in, past_versions)):
                expected[path] = Part.PAST_DATA, file
        for fault in faults:
            expected.pop(fault.path, None)
        return faults + self._compare(expected, reads=expected) + list(self._spares(version))

    def _fault(self, path: str, part: Part, problem: str) -> Fault:
        return Fault(self.table.name, path, part, problem)

    def _follow_log(self, version: int) -> list[Fault]:
        try:
            self.record.follow_log(self.files, self.table.name, version)
        except UnreadableEntryError as error:
            path = entry_path(error.version)
            return [self._fault(path, Part.ENTRY, self._unreadable(path))]
        return []

    def _unreadable(self, path: str) -> str:
        if path not in self.sizes:
            return "is missing"
        return "cannot be read" if self.sizes[path] else "is empty"

    def _expected(self, version: int) -> dict[str, tuple[Part, FileRecord]]:
        expected = {path: (Part.ENTRY, file) for path, file in self.record.entries.items()}
        expected |= {path: (Part.DATA, file) for path, file in self.record.data.items() if file.is_in(version)}
        for path, size in self.sizes.items():
            if path in self.record.aids:
                expected[path] = Part.AID, self.record.aids[path]
            elif (number := log_version(path)) is not None and path != entry_path(number) and "/." not in path:
                expected[path] = Part.AID, FileRecord(size, number)
        return expected

    def _in_use(self, expected: Mapping[str, tuple[Part, FileRecord]], version: int) -> set[str]:
        """The files that an engine opens: the data, and the log from the last checkpoint on."""
        checkpoints = (log_version(path) or 0 for path in expected if ".checkpoint." in path)
        first = max((number for number in checkpoints if number <= version), default=0)
        paths = {path for path, (part, _) in expected.items() if part is Part.DATA}
        paths |= {hadoop_checksum_path(path) for path in paths} & expected.keys()
        return paths | {path for path in expected if (number := log_version(path)) is not None and number >= first}

    def _compare(self, expected: Mapping[str, tuple[Part, FileRecord]], reads: Collection[str]) -> list[Fault]:
        """Compare the size of each, and the content of those in `reads`."""
        faults, sealed = [], {}
        for path, (part, file) in expected.items():
            if not self.sizes.get(path):
                faults.append(self._fault(path, part, self._unreadable(path)))
            elif self.sizes[path] != file.size:
                faults.append(self._fault(path, part, f"has {self.sizes[path]:,} bytes, and not {file.size:,}"))
            elif path in reads and file.checksum is not None:
                sealed[f"{self.table.name}/{path}"] = file.size
            elif path in reads and not self._can_be_read(path):
                faults.append(self._fault(path, part, "cannot be read"))
        for located, checksum in self.checksums(sealed).items():
            part, file = expected[path := located.removeprefix(f"{self.table.name}/")]
            if checksum != file.checksum:
                faults.append(self._fault(path, part, "has changed since it was written"))
        return faults

    def _can_be_read(self, path: str) -> bool:
        """All that can be asked of a file that has no checksum yet."""
        content = self.files.read(f"{self.table.name}/{path}") or b""
        try:
            if path.endswith(".parquet"):
                for batch in pq.ParquetFile(pa.BufferReader(content)).iter_batches(4096):
                    batch.validate(full=True)
                return True
            return is_whole_entry(content) if path.endswith(".json") else bool(json.loads(content))
        except (ValueError, OSError, pa.ArrowException):
            return False

    def _later_entries(self, version: int) -> list[Fault]:
        """A power cut may tear the entry of a run that never finished, and every writer would stumble on it."""
        for later in range(max(version, self.record.version) + 1, self.latest_version + 1):
            if not self._can_be_read(path := entry_path(later)):
                return [self._fault(path, Part.LATER_ENTRY, self._unreadable(path))]
        return []

    def _hint(self) -> list[Fault]:
        """`_last_checkpoint` is written again and again, so it has no checksum. It must name a checkpoint."""
        if HINT not in self.sizes:
            return []
        version = hinted_checkpoint(self.files, self.table.name)
        if version is not None:
            # Listed afresh, since a run may have written a checkpoint meanwhile.
            names = self.files.names(f"{self.table.name}/{LOG}")
            if any(name.startswith(f"{version:020d}.checkpoint") for name in names):
                return []
        return [self._fault(HINT, Part.AID, "names no checkpoint that is there")]

    def _rows_without_entry(self) -> list[Fault]:
        """Without an inventory, only a journal's data file shows that its last entry is lost."""
        return [
            self._fault(path, Part.ENTRY, "is in no entry of the log")
            for path in self.sizes
            if re.fullmatch(r"part-[^/]*\.parquet", path) and path not in self.record.data
        ]

    def _spares(self, version: int) -> Iterator[Fault]:
        spared = dict(self.record.entries)
        if self.table.has_spare:
            spared |= {path: file for path, file in self.record.data.items() if file.is_in(version)}
        for path, file in spared.items():
            if file.checksum is not None and read_spare(self.files, self.table.name, path, self.record) is None:
                yield self._fault(path, Part.SPARE, "is missing or has changed")
