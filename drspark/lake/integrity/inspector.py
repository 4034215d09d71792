"""What one command knows of the lake's files: the inventory, the faults it has found, and the commits it has made."""

import posixpath
import threading
import uuid
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from functools import partial

from drspark.engine.base import Engine
from drspark.engine.files import Files
from drspark.lake.delta.log import LOG, latest_version
from drspark.lake.integrity.checks import TableCheck
from drspark.lake.integrity.checksums import checksums
from drspark.lake.integrity.faults import Fault, Part
from drspark.lake.integrity.inventory import Inventory, TableRecord
from drspark.lake.integrity.sealing import seal_table
from drspark.lake.integrity.spares import SPARES
from drspark.lake.state import State
from drspark.lake.tables import Table

SET_ASIDE = "_set_aside"


class Inspector:
    def __init__(self, files: Files, lake_path: str, engine: Engine) -> None:
        self.files, self.inventory = files, Inventory.load(files)
        self._checksums = partial(checksums, files, lake_path, engine)
        self._faults: dict[str, list[Fault]] = {}
        self._own_commits: dict[str, set[int]] = {}
        self._unusable_logs: set[str] = set()
        self._saving = threading.Lock()

    def record(self, table: Table, state: State) -> TableRecord:
        return self.inventory.tables.setdefault(table.name, TableRecord(state.generations.get(table.name, 0)))

    def version(self, table: Table, state: State) -> int:
        """The version that the state names. For a journal or a table that it lacks, the latest, or else -1."""
        if table.name in state.versions:
            return state.versions[table.name]
        logged = latest_version(self.files, table.name)
        return max(self.record(table, state).version, -1 if logged is None else logged)

    def faults(self, table: Table, state: State) -> list[Fault]:
        """Those of the table's last check. If there has been none, make the quick one."""
        if table.name not in self._faults:
            self.check(table, state)
        return self._faults[table.name]

    def check(self, table: Table, state: State, past: Sequence[State] | None = None) -> list[Fault]:
        """Look at the table afresh. With `past`, read every byte, of the versions in those states too."""
        record, version = self.record(table, state), self.version(table, state)
        check = TableCheck(self.files, table, record, self._checksums)
        if table.name in state.versions and not self.is_same_table(table, state):
            faults = [Fault(table.name, LOG, Part.ENTRY, "was beyond repair, and has been set aside")]
        elif past is None:
            faults = check.quick(version)
        else:
            faults = check.thorough(version, self.versions_in(table, past))
        if not table.is_journal and table.name not in state.versions:  # only its log will be used again
            faults = [fault for fault in faults if fault.part is not Part.DATA]
        self._faults[table.name] = faults
        return faults

    def is_same_table(self, table: Table, state: State) -> bool:
        """Whether the state's version is one of today's log."""
        return state.generations.get(table.name, 0) == self.record(table, state).generation

    def versions_in(self, table: Table, states: Iterable[State]) -> set[int]:
        having = (state for state in states if table.name in state.versions)
        return {state.versions[table.name] for state in having if self.is_same_table(table, state)}

    def give_up(self, table: Table, faults: Iterable[Fault]) -> None:
        """Accept that those files are lost."""
        for fault in list(faults):
            if fault.part in (Part.DATA, Part.PAST_DATA):
                self.inventory.tables[table.name].data[fault.path].is_given_up = True
            elif fault.part is Part.ENTRY:
                self.give_up_log(table)
            self._faults[table.name].remove(fault)

    def give_up_log(self, table: Table) -> None:
        """The log stays as it is, in case a backup mends it, until the table is written again."""
        self._unusable_logs.add(table.name)

    def has_unusable_log(self, table: Table) -> bool:
        return table.name in self._unusable_logs

    def begin_again(self, table: Table) -> None:
        """Set the table's log aside, so that its next commit is version 0. Its data files stay where they are."""
        with self._saving:
            generation = self.inventory.tables[table.name].generation + 1
            self.inventory.tables[table.name] = TableRecord(generation)
            # First, so that after a crash nobody takes a version of the new log for one of the old.
            self.inventory.save(self.files)
        self.set_aside(table, [f"{LOG}/{path}" for path in self.files.sizes(f"{table.name}/{LOG}")])
        self.files.delete(f"{SPARES}/{table.name}")
        self._unusable_logs.discard(table.name)
        self._faults[table.name], self._own_commits[table.name] = [], set()

    def set_aside(self, table: Table, paths: Iterable[str]) -> None:
        """Move files out of the table's folder, to one where a person can still look at them."""
        folder = f"{SET_ASIDE}/{table.name}/{datetime.now(UTC):%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:4]}"
        for path in sorted(paths, reverse=True):
            if content := self.files.read(f"{table.name}/{path}"):
                self.files.write(f"{folder}/{posixpath.basename(path)}", content)
            self.files.delete(f"{table.name}/{path}")

    def note_commit(self, table: Table, version: int) -> None:
        self._own_commits.setdefault(table.name, set()).add(version)
        self._faults.setdefault(table.name, [])

    def seal(self, table: Table, state: State) -> None:
        """Record the table's new files, unless it is damaged. Only `inventory.save` makes that last."""
        is_damaged = any(fault.stops_reading for fault in self.faults(table, state))
        if is_damaged or self.has_unusable_log(table) or not (table.is_journal or self.is_same_table(table, state)):
            return
        own_commits = self._own_commits.get(table.name, set())
        seal_table(
            self.files, table, self.record(table, state), self.version(table, state), own_commits, self._checksums
        )
