"""Whether the lake is whole, and what to do where it is not."""

import logging
from contextlib import suppress

from drspark.errors import DamagedLakeError, InputError
from drspark.lake import tables
from drspark.lake.integrity.faults import ACCEPT_LOSS, REPAIR, Fault, Part, listed
from drspark.lake.integrity.inventory import INVENTORY_COPIES, Inventory
from drspark.lake.integrity.spares import SPARES, read_spare
from drspark.lake.old_files import files_of_others, recent_states
from drspark.lake.placement import overlap
from drspark.lake.runs import changed_outside
from drspark.lake.state import FORMAT_FILE, State
from drspark.lake.store import Lake
from drspark.reports.terminal.operations import Diagnosis, Verification
from drspark.stages.common.context import Context
from drspark.stages.ingest.recovery import what_is_lacking

_log = logging.getLogger(__name__)


def warn_about_the_lake(context: Context) -> None:
    """Make the quick check for a command that only reads. It fails later, if it needs a table that is damaged."""
    lake = context.lake
    if not lake.has(tables.RUNS):
        return
    if problem := overlap(context.study):
        _log.warning(f"Nothing more can be written to this lake. {problem}")
    for table in lake.damaged_tables():
        _log.warning(f"The table '{table.name}' is damaged: {listed(lake.faults(table))}. Run {REPAIR}.")


def require_lake(lake: Lake) -> None:
    if not lake.has(tables.RUNS) and lake.files.read(FORMAT_FILE) is None:
        raise InputError(f"{lake.path}: there is no lake here. Run `drspark run` first.")


def verify(context: Context) -> Verification:
    """Read every file that today's results or a recent run's audit needs. Nothing is written."""
    lake, report = context.lake, Verification()
    lake.forget()
    _check_inventory(lake, report)
    for journal in (tables.RUNS, tables.PRIVACY_LEDGER):
        if lake.has(journal):
            _note(context, journal, lake.inspector.check(journal, State(), past=[]), report)
    if not lake.has(tables.RUNS):
        remedy = (
            "If a run has ever finished here, put the table back from a backup. Otherwise `drspark run STUDY` starts "
            "afresh, and stops to name any delivery that it would lose."
        )
        report.findings.append(Diagnosis(tables.RUNS.name, "it is missing", remedy))
    if not lake.has(tables.RUNS) or lake.faults(tables.RUNS):
        report.notes.append("The other tables can be checked only once `runs` is whole.")
        return report

    past = recent_states(lake)
    for table in tables.EVERY_TABLE.values():
        if table.name in lake.state.versions:
            _note(context, table, lake.inspector.check(table, lake.state, past), report)
    for name, latest in changed_outside(lake).items():
        problem = f"no finished run wrote its latest version, {latest}"
        remedy = f"Unless a run is under way, run {REPAIR}, which puts the table back."
        report.findings.append(Diagnosis(name, problem, remedy))
    if not report.findings:  # otherwise a table's own files could seem to be another's
        for name in report.tables:
            report.files_of_others += files_of_others(lake, tables.EVERY_TABLE[name])
    if how_to_move := overlap(context.study):
        report.notes.append(how_to_move)
    return report


def _check_inventory(lake: Lake, report: Verification) -> None:
    copies = {path: lake.files.read(path) for path in INVENTORY_COPIES}
    if not any(copies.values()) and not lake.files.names(SPARES):
        report.notes.append(
            "This lake has no checksums yet, so a changed byte may pass. The next command that writes records them."
        )
        return
    for path, content in copies.items():
        if Inventory.from_bytes(content) is None:
            problem = f"{path} {'is missing' if content is None else 'cannot be read'}"
            report.findings.append(Diagnosis("the inventory", problem, f"Run {REPAIR}, which writes it again."))


def _note(context: Context, table: tables.Table, faults: list[Fault], report: Verification) -> None:
    report.tables.append(table.name)
    if faults:
        report.findings.append(Diagnosis(table.name, listed(faults), _remedy(context, table, faults)))


def _remedy(context: Context, table: tables.Table, faults: list[Fault]) -> str:
    lasting = {fault.part for fault in faults if not _is_mended_in_place(context.lake, fault)}
    from_backup = "Put the file back from a backup."
    if not lasting:
        return f"Run {REPAIR}, which mends it with nothing lost."
    if lasting == {Part.PAST_DATA}:
        return f"Only the audits of earlier runs need it. {from_backup} Or run {ACCEPT_LOSS} to give those audits up."
    if table.is_journal and Part.DATA in lasting:
        return f"{from_backup} Or run {ACCEPT_LOSS} to go on without the rows that it held."
    if table.is_journal:
        return f"Run {REPAIR}, which makes the table again from its rows."
    if table.stage != "ingest":
        return f"Run {REPAIR}, which works the table out again."
    if not context.can_ingest:
        return f"{from_backup} Or give `drspark.run` the inputs again, with force=True."
    with suppress(InputError, DamagedLakeError):  # the repair will mend that first, or else say what it needs
        if advice := what_is_lacking(context, table):
            return advice
    return f"Run {REPAIR}, which reads the inputs again."


def _is_mended_in_place(lake: Lake, fault: Fault) -> bool:
    if fault.part in (Part.AID, Part.LATER_ENTRY, Part.SPARE):
        return True
    record = lake.record(tables.EVERY_TABLE[fault.table])
    return read_spare(lake.files, fault.table, fault.path, record) is not None
