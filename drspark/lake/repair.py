"""Mending the lake's files, with the lake held, wherever that loses nothing. The pipeline makes the rest again."""

import logging
import uuid
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.parquet as pq

from drspark.lake import tables
from drspark.lake.delta.log import HINT
from drspark.lake.integrity.checks import hadoop_checksum_path, log_version
from drspark.lake.integrity.faults import ACCEPT_LOSS, Fault, Part, damage_error, listed
from drspark.lake.integrity.spares import read_spare, write_spare
from drspark.lake.old_files import recent_states
from drspark.lake.state import State
from drspark.lake.store import Lake, typed
from drspark.lake.tables import Table

_log = logging.getLogger(__name__)
_WHEN_ROWS_ARE_LOST = {
    tables.RUNS: "The runs that it recorded can no longer be audited. The lake goes back to the latest run that is "
    "left, or to nothing if none is.",
    tables.PRIVACY_LEDGER: "The releases that it recorded no longer count against the privacy budget, so lower "
    "publish.budget_epsilon and publish.budget_delta by what they cost.",
}


def mend(lake: Lake, is_thorough: bool, accepts_loss: bool) -> None:
    """Check every table, and mend what can be. With `accepts_loss`, give up the records of the past that cannot."""
    for journal in (tables.RUNS, tables.PRIVACY_LEDGER):  # first, since the state is in one
        faults = _mend_files(lake, journal, State(), [] if is_thorough else None)
        if any(fault.stops_reading for fault in faults):
            _salvage(lake, journal, faults, accepts_loss)

    past = recent_states(lake) if is_thorough else None
    known = {*lake.files.names(""), *lake.inspector.inventory.tables, *lake.state.versions}
    for table in tables.EVERY_TABLE.values():
        if table.is_journal or table.name not in known:
            continue
        faults = _mend_files(lake, table, lake.state, past)
        if table.name not in lake.state.versions:  # a run that never finished left it
            lake.inspector.give_up(table, faults)
            if table.codes:  # and an earlier release may have partitioned it by text
                lake.inspector.give_up_log(table)
        elif accepts_loss and (lost := [fault for fault in faults if fault.part is Part.PAST_DATA]):
            lake.inspector.give_up(table, lost)
            _log.warning(f"In '{table.name}', {listed(lost)}. The runs that had it can no longer be audited.")


def _mend_files(lake: Lake, table: Table, state: State, past: Sequence[State] | None) -> list[Fault]:
    """Mend one file at a time, and return the faults that are left."""
    mended: list[Fault] = []
    while True:  # one fault may hide another
        faults = lake.inspector.check(table, state, past)
        newly_mended = [fault for fault in faults if fault not in mended and _mend_file(lake, table, fault)]
        if not newly_mended:
            break
        mended += newly_mended
    if mended := [fault for fault in mended if fault.part is not Part.SPARE]:
        _log.warning(f"The table '{table.name}' was damaged, and this has been mended: {listed(mended)}.")
    return faults


def _mend_file(lake: Lake, table: Table, fault: Fault) -> bool:
    """Put the file right, if that is possible, and say whether it was."""
    lake.check_lease()
    inspector, record = lake.inspector, lake.record(table)
    hint = [HINT, hadoop_checksum_path(HINT)]
    if fault.part is Part.AID:
        inspector.set_aside(table, {fault.path, hadoop_checksum_path(fault.path), *hint})
        record.aids.pop(fault.path, None)
        return True
    if fault.part is Part.LATER_ENTRY:
        first = log_version(fault.path) or 0
        later = [path for path in lake.files.sizes(table.name) if (log_version(path) or 0) >= first]
        inspector.set_aside(table, [*later, *hint])
        return True

    if fault.part is Part.SPARE:
        file = record.entries.get(fault.path) or record.data[fault.path]
        return write_spare(lake.files, table.name, fault.path) == file.checksum
    if (content := read_spare(lake.files, table.name, fault.path, record)) is None:
        return False
    inspector.set_aside(table, [fault.path])
    lake.files.write(f"{table.name}/{fault.path}", content)
    return True


def _salvage(lake: Lake, journal: Table, faults: list[Fault], accepts_loss: bool) -> None:
    """Make a journal again from its data files. Rows are only ever added to one, so it needs no log to tell which."""
    lost = [fault for fault in faults if fault.part is Part.DATA]
    parts, sources = [journal.schema.empty_table()], []
    for name in sorted(set(lake.files.names(journal.name)) - {fault.path for fault in lost}):
        if name.startswith("part-") and name.endswith(".parquet"):
            try:
                content = lake.files.read(f"{journal.name}/{name}") or b""
                parts.append(typed(journal, pq.ParquetFile(pa.BufferReader(content)).read()))
                sources.append(name)
            except (KeyError, OSError, pa.ArrowException):
                lost.append(Fault(journal.name, name, Part.DATA, "cannot be read"))
    if lost and not accepts_loss:
        if journal is tables.RUNS:
            remedy = f"Put the file back from a backup, or run {ACCEPT_LOSS} to go on without its rows."
            raise damage_error(lake.path, lost, remedy)
        return  # only `publish` needs the ledger, and it will refuse

    # A row is in several files once they have been merged. And a run's number is used again if it was never committed.
    key, time = ("number", "ended_at") if journal is tables.RUNS else ("release_id", "published_at")
    rows = pa.concat_tables(parts).sort_by(time)
    latest_row = {value: row for row, value in enumerate(rows[key].to_pylist())}
    rebuild_journal(lake, journal, rows.take(pa.array(latest_row.values(), pa.int64())), sources)
    if lost:
        _log.warning(f"In '{journal.name}', {listed(lost)}. {_WHEN_ROWS_ARE_LOST[journal]}")
    else:
        _log.warning(f"The table '{journal.name}' was damaged, and was made again from its rows: {listed(faults)}.")


def rebuild_journal(lake: Lake, journal: Table, rows: pa.Table, old_files: Sequence[str]) -> None:
    """Replace a journal by a new table with those rows, and delete its old data files."""
    # After a crash at any step, `_salvage` finds all the rows in this copy.
    copy, content = f"part-{uuid.uuid4()}.parquet", pa.BufferOutputStream()
    pq.write_table(rows, content)
    lake.check_lease()
    lake.files.write(f"{journal.name}/{copy}", content.getvalue().to_pybytes())
    lake.begin_again(journal)
    lake.write(journal, rows)
    lake.delete_files(journal, [*old_files, copy])
