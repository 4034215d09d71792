"""Whether a time of 00:00 beside a date opens that day or closes it. The order of the rows tells."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from drspark.inputs.columns import values
from drspark.inputs.columns.raw_rows import RawRows
from drspark.methods.calendar.clock import DAY_SECONDS, HOUR_SECONDS

OWNERS = ("meter_id", "said", "station_id")
OPENS, CLOSES = "opens", "closes"
# The meters that are followed from the start of a file, until their rows tell.
OWNERS_FOLLOWED = 200
# A reading that is out of place does not make a file ambiguous.
LEAST_SHARE = 0.1
# In rows that are in order, at least this share lie within an hour of their meter's row before.
ORDERED_SHARE = 0.4

# Each row's midnight, which is 0 unless the row has a date and a time of day, and its seconds into the day.
TimesOf = Callable[[RawRows], tuple[np.ndarray, np.ndarray]]


def closes_day(batch: RawRows, name: str, times_of: TimesOf) -> bool:
    """The same for every batch of a file, whichever task reads it. Rows that say otherwise stop the run."""
    if stated := getattr(batch.settings, "midnight", None):
        return bool(stated == CLOSES)
    if name in ("start", "hour_beginning") or not any(each in batch.columns for each in OWNERS):
        return False
    shown = _shown(_rows(batch, times_of))
    verdict = batch.opening.conclude(name, lambda batches: _first_shown(batches, times_of)) if batch.opening else shown
    closes, topic = verdict == {CLOSES}, f"midnight in {batch.file}"
    for each in (*shown, *(verdict or [OPENS])):
        batch.tally.observe(batch.layout.name, topic, each)
    advice = (
        f"{batch.file}: in column '{batch.headers[name]}', 00:00 may open the day of its date or close it, and the "
        f'order of the rows does not settle which. Set {batch.setting("midnight")} to "{OPENS}" or "{CLOSES}".'
    )
    batch.tally.doubt(batch.layout.name, topic, advice)
    return closes


def _rows(batch: RawRows, times_of: TimesOf) -> pd.DataFrame:
    codes, owners = values.coded_text(batch, next(each for each in OWNERS if each in batch.columns))
    day, into_day = times_of(batch)
    owner = pd.util.hash_array(owners.fill_null("").to_numpy(zero_copy_only=False))[codes]
    return pd.DataFrame({"owner": owner, "day": day, "into_day": into_day})[day > 0]


def _first_shown(batches: Iterable[RawRows], times_of: TimesOf) -> set[str]:
    held = None
    for batch in batches:
        rows = _rows(batch, times_of)
        if shown := _shown(rows):
            return shown
        # Where rows are in order of time, a batch may hold less than an hour of each meter.
        held = pd.concat([held, rows]) if held is not None else rows
        held = held[held.owner.isin(held.owner.unique()[:OWNERS_FOLLOWED])]
        if shown := _shown(held):
            return shown
    return set()


def _shown(rows: pd.DataFrame) -> set[str]:
    """A 00:00 lies next to its own day's first hour if it opens the day, and next to the last if it closes it."""
    rows = rows.sort_values("owner", kind="stable")
    owner, day, into_day = (rows[name].to_numpy() for name in ("owner", "day", "into_day"))
    is_same_day = (owner[1:] == owner[:-1]) & (day[1:] == day[:-1])
    steps = np.abs(np.diff(into_day))[is_same_day]
    is_near = np.minimum(steps, DAY_SECONDS - steps) <= HOUR_SECONDS
    if is_near.sum() < ORDERED_SHARE * np.sum(owner[1:] == owner[:-1]):  # the rows are in no order
        return set()
    other = np.maximum(into_day[1:], into_day[:-1])
    is_beside = is_same_day & (np.minimum(into_day[1:], into_day[:-1]) == 0) & (other > 0)
    # Sorted as text, 12:00 AM follows 11:00 PM in the middle of its day's rows.
    is_outer = np.where(into_day[1:] == 0, ~np.r_[is_same_day[1:], False], ~np.r_[False, is_same_day[:-1]])
    counts = {
        OPENS: np.sum(is_beside & (other <= HOUR_SECONDS)),
        CLOSES: np.sum(is_beside & (other >= DAY_SECONDS - HOUR_SECONDS) & is_outer),
    }
    return {each for each, count in counts.items() if count > LEAST_SHARE * sum(counts.values())}
