"""The `participation` input: pairs, a matrix with a column for each event, or a file for each event."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.inputs.columns import values
from drspark.inputs.columns.headers import EVENT_ID, METER_ID, SAID, SITE_ID
from drspark.inputs.columns.layout import Layout, Positions, key_of
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.formats.files import Piece
from drspark.inputs.tally import Outcome
from drspark.inputs.verdicts import DID_NOT_TAKE_PART

ID_COLUMNS = ("meter_id", "said", "site_id")
SCHEMA = pa.schema(
    {
        "meter_id": pa.string(),
        "event_id": pa.string(),  # null for an assignment that holds in every event
        "said": pa.string(),
        "file": pa.string(),
        # The rest are null without an assignment.
        "assignment": pa.string(),
        "took_part": pa.bool_(),
        "complied": pa.bool_(),  # it took part, and did not opt out
    }
)
TREATED, CONTROL = "treated", "control"
_ASSIGNMENTS = {
    **dict.fromkeys([TREATED, "treatment", "treat", "test", "t"], TREATED),
    **dict.fromkeys([CONTROL, "holdout", "heldout", "c"], CONTROL),
}
_TICKS = {**values.FLAGS, "x": True}


def _event_columns(headers: Sequence[str], found: Positions) -> Positions:
    named = {at: header for at, header in enumerate(headers) if header.strip()}
    if len(named) == 1 and "event_id" not in found:
        return {"members": next(iter(named))}
    if "event_id" in found or "assignment" in found:
        return {}
    return {f"event:{at}": at for at in named if at not in found.values()}


LAYOUT = Layout(
    "participation",
    {
        "meter_id": METER_ID,
        "event_id": EVENT_ID,
        "said": SAID,
        "site_id": SITE_ID,
        "took_part": "participated participating participant participation enrolled dispatched called",
        "opted_out": "opt_out",
        "assignment": "assigned_group arm",
    },
    needs=((*ID_COLUMNS, "members"), ("event_id", "event", "members", "assignment")),
    pattern=_event_columns,
    splittable=True,
)


def clean_participation(batch: RawRows) -> pa.Table:
    """`meter_id` holds whichever id the file has; the meters say which meters it stands for."""
    if "members" in batch.columns:
        _from_event_file(batch)
    elif "event_id" not in batch.columns and "assignment" not in batch.columns:
        _from_matrix(batch)
    columns = {field.name: pa.nulls(len(batch), field.type) for field in SCHEMA}
    if "assignment" in batch.columns:
        columns |= _assignments(batch)
    else:
        _keep_participants(batch)
    columns["meter_id"] = values.required_ids(batch, next(name for name in ID_COLUMNS if name in batch.columns))
    if "said" in batch.columns:
        columns["said"] = values.ids(batch, "said")
        batch.tally.observe("participation", "said")
    if "event_id" in batch.columns:
        columns["event_id"] = values.required_ids(batch, "event_id")
    return batch.table(**columns | {"file": pa.repeat(batch.file, len(batch))})


def _took_part(batch: RawRows) -> np.ndarray:
    return values.mask_of(values.choice(batch, "took_part", _TICKS, "true or false"))


def _keep_participants(batch: RawRows) -> None:
    if "took_part" in batch.columns:
        batch.reject(~_took_part(batch), DID_NOT_TAKE_PART)
    if "opted_out" in batch.columns:
        remark = "those who opted out still count as participants; remove their rows if they should not"
        batch.note("opted_out", remark, int(values.mask_of(values.flags(batch, "opted_out")).sum()))


def _assignments(batch: RawRows) -> dict[str, pa.Array | np.ndarray]:
    """Read each meter's group. No row is left out for what its meter did, since that would undo the randomisation."""
    batch.tally.observe("participation", "assignment")
    assignment = values.choice(batch, "assignment", _ASSIGNMENTS, "treated or control")
    advice = "is blank. Give each row its group, and list meters outside the experiment in a file without this column"
    batch.fault(values.mask_of(assignment.is_null()), "blank", "assignment", advice)
    took_part = is_treated = values.mask_of(pc.equal(assignment, TREATED))
    if key_of(batch.headers.get("took_part", "")) == "enrolled":  # as both groups are
        batch.reject(~_took_part(batch), DID_NOT_TAKE_PART)
    elif "took_part" in batch.columns:
        is_unsaid = is_treated & values.is_blank(values.text(batch, "took_part"))
        batch.fault(is_unsaid, "blank", "took_part", "is blank for a treated meter. Say true or false")
        took_part = _took_part(batch)
    complied = took_part
    if "opted_out" in batch.columns:
        complied = took_part & ~values.mask_of(values.flags(batch, "opted_out"))
    return {"assignment": assignment, "took_part": took_part, "complied": complied}


def _from_event_file(batch: RawRows) -> None:
    """The first cell names the event. Where it is a header such as MeterID, the file's name does."""
    first_cell = batch.headers["members"].strip()
    event_id = Piece(batch.file).stem if LAYOUT.meaning(first_cell) else first_cell
    columns = {"meter_id": batch.columns["members"], "event_id": pa.repeat(event_id, len(batch))}
    batch.reshape(columns, meter_id="meter_id", event_id="event_id")


def _from_matrix(batch: RawRows) -> None:
    """Each true cell is a row. A column with no true or false in it, such as a customer's name, is no event."""
    names = [name for name in batch.columns if name.startswith("event:")]
    ticked = [name for name in names if values.meanings(values.coded_text(batch, name)[1], _TICKS).drop_null()]
    expected = f"true or false (if it holds event ids, name it in {batch.setting('columns.event_id')})"
    cells = {
        batch.headers[name].strip(): np.flatnonzero(values.mask_of(values.choice(batch, name, _TICKS, expected)))
        for name in ticked or names
    }
    faulty = ~batch.kept
    cells = {event_id: rows[batch.kept[rows]] for event_id, rows in cells.items()}
    rows = np.concatenate(list(cells.values()))
    event_id = pa.array(np.repeat(list(cells), [len(each) for each in cells.values()]), pa.string())
    ids = {name: batch.columns[name].take(rows) for name in ID_COLUMNS if name in batch.columns}
    batch.reshape(ids | {"event_id": event_id}, event_id="event_id")
    batch.count(Outcome.READ, int(faulty.sum()))
