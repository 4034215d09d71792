"""The rows of the `events` input, gathered into events: the latest version of each, and whom its rows name."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from drspark.errors import suggestion
from drspark.inputs.tally import Outcome, Tally
from drspark.inputs.verdicts import NO_END
from drspark.methods.calendar.clock import DAY_SECONDS
from drspark.methods.calendar.events import DOWN, MAX_EVENT_DAYS, UP

_DESCRIBED = ["event_id", "name", "start", "end", "notified_at", "direction"]


@dataclass(frozen=True)
class Dispatches:
    events: pd.DataFrame  # a row for each
    called: pd.DataFrame | None  # meter_id and event_id, if the rows name meters
    dropped: dict[str, str]  # why each event that is not measured was dropped, by its id


def gather_events(
    cleaned: pa.Table, tally: Tally, more_load: Sequence[str] = (), input_name: str = "events"
) -> Dispatches:
    rows = _latest_versions(cleaned.to_pandas(integer_object_nulls=True), tally, input_name)
    rows = rows.assign(direction=_directions(rows, more_load, tally, input_name))
    dropped = rows[rows.dropped_as.notna()]
    for row in dropped.itertuples():
        tally.add(input_name, Outcome.REJECTED, 1, row.dropped_as, f"event_id={row.event_id!r}")
        if row.dropped_as == NO_END:
            message = (
                f"{row.file}: the event {row.event_id!r} has no end within {MAX_EVENT_DAYS} days. Add the later "
                "message that ended it, or list it in a table with its end instead."
            )
            tally.fault(input_name, NO_END, message)
    rows = _merged(
        rows.drop(dropped.index), rows.duplicated([*_DESCRIBED, "meter_id"]), "identical_duplicate", tally, input_name
    )

    events = rows.drop_duplicates(_DESCRIBED)
    clash = rows.event_id.isin(events.event_id[events.duplicated("event_id")])
    if clash.any():
        first = rows[clash].iloc[0]
        message = f"{first.file}: column 'event_id' gives different events one id. For example: {first.event_id!r}."
        tally.fault(input_name, "conflicting_duplicate", message, clash.sum())
        tally.add(input_name, Outcome.REJECTED, clash.sum(), "conflicting_duplicate", f"event_id={first.event_id!r}")
    tally.add(input_name, Outcome.USED, (~clash).sum())
    called = rows[["meter_id", "event_id"]] if rows.meter_id.notna().any() else None
    reasons = dict(zip(dropped.event_id, dropped.dropped_as, strict=True))
    return Dispatches(events.drop_duplicates("event_id")[_DESCRIBED], called, reasons)


def _directions(rows: pd.DataFrame, more_load: Sequence[str], tally: Tally, input_name: str) -> pd.Series:
    """Fill in each direction that is not given. Beside some that are `up`, a blank could be either."""
    if rows.empty:
        return rows.direction
    known = sorted({*rows.event_id.dropna(), *rows.name.dropna()})
    for name in (name for name in more_load if name not in known):
        message = f"inputs.{input_name}.more_load: no event has the id or name '{name}'.{suggestion(name, known)}"
        tally.fault(input_name, "unknown_event", message)
    is_named = rows.event_id.isin(more_load) | rows.name.isin(more_load)
    complaints = {
        f"is down, but inputs.{input_name}.more_load names it": is_named & (rows.direction == DOWN),
        "is blank, and for other events it is up": rows.direction.isna() & ~is_named & (rows.direction == UP).any(),
    }
    for complaint, applies in complaints.items():
        for row in rows[applies].head(1).itertuples():
            message = f"{row.file}: the direction of the event {row.event_id!r} {complaint}. Say which it is."
            tally.fault(input_name, "unclear_direction", message, applies.sum())
    return rows.direction.astype(object).where(rows.direction.notna(), np.where(is_named, UP, DOWN))


def _merged(rows: pd.DataFrame, is_merged: pd.Series, reason: str, tally: Tally, input_name: str) -> pd.DataFrame:
    if (is_merged := is_merged[rows.index]).any():
        tally.add(input_name, Outcome.MERGED, is_merged.sum(), reason, f"event_id={rows.event_id[is_merged].iloc[0]!r}")
    return rows[~is_merged]


def _latest_versions(rows: pd.DataFrame, tally: Tally, input_name: str) -> pd.DataFrame:
    """Keep the last modification of each OpenADR event, with the notice that customers first had of it."""
    if not (is_dispatched := rows.dispatch.notna()).any():
        return rows
    notified_at, start = rows.notified_at.astype(float), rows.start.astype(float)
    first_notice = notified_at.groupby(rows.dispatch).transform("min")
    notified_at = notified_at.where(rows.is_notice_stated.eq(True), first_notice).clip(upper=start)
    # One that was drawn up over a month ahead gets the usual notice.
    notified_at = notified_at.where(start - notified_at <= MAX_EVENT_DAYS * DAY_SECONDS)
    whole = notified_at.astype("Int64").astype(object).where(notified_at.notna(), None)
    rows = rows.assign(notified_at=rows.notified_at.astype(object).mask(is_dispatched, whole))
    is_earlier = rows.revision < rows.revision.groupby(rows.dispatch).transform("max")
    rows = _merged(rows, is_earlier, "earlier_modification", tally, input_name)
    parts = rows.event_id[rows.dispatch.notna() & (rows.groupby("dispatch").event_id.transform("nunique") > 1)]
    remark = "an event pauses at the normal level, so each of its parts is an event"
    tally.add(input_name, Outcome.NOTED, parts.nunique(), "event_in_parts", f"{remark}, such as {parts.min()!r}")
    return rows
