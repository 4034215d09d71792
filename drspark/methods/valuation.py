"""What savings are worth: each hour's kWh times a rate, with the savings' errors carried through the same sum."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd

from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.calendar.events import Event
from drspark.methods.savings.intervals import Errors

KWH_PER_MWH = 1000


@dataclass(frozen=True)
class SavedHours:
    """Some rows of `group_shares` from one method, with the errors that their `error_row` refers to."""

    rows: pd.DataFrame
    errors: Errors


def rated_sums(measured: Sequence[SavedHours], rate: str, key: list[str]) -> pd.DataFrame:
    """Add up each row's savings times its column `rate`, and give half the 90% interval of that sum.

    The result has `total` and `half_width`, indexed by `key`. A sum with a rate that is not known is NaN, and never
    takes it for zero. The methods have measured different strata, so their errors are taken to be independent.

    Source: FLEXvalue (Recurve) for the sum; the interval is drspark's own.
    """
    sums = []
    for hours in measured:
        rows = hours.rows
        groups = rows.assign(total=rows.savings_kwh * rows[rate], is_unknown=rows[rate].isna()).groupby(key)
        weighted = rows.assign(weight=rows.weight * rows[rate])
        half_width = hours.errors.of_sums(weighted, key).half_width_kwh if len(rows) else pd.Series(dtype=float)
        part = groups.agg(total=("total", "sum"), is_unknown=("is_unknown", "any"))
        squares = (half_width**2).reindex(part.index, fill_value=0) if len(half_width) else 0.0
        sums.append(part.assign(squares=squares))
    both = pd.concat(sums)
    added = both.assign(has_no_interval=both.squares.isna()).groupby(level=key).sum()
    found = pd.DataFrame({"total": added.total, "half_width": np.sqrt(added.squares).mask(added.has_no_interval > 0)})
    return found.mask(added.is_unknown > 0, axis=0)


def at_the_generator(line_loss_share: float) -> float:
    """The kWh that need not be generated for each kWh saved at the meter."""
    return 1 / (1 - line_loss_share)


def capacity_price_per_kwh(events: Sequence[Event], price_per_kw_year: float) -> float:
    """Spread a yearly price over the events' hours, so that their mean kW earns it once for each year that they span.

    `events` are in order. Time that several of them share counts once.
    """
    seconds, ended = 0, 0
    for event in events:
        seconds += max(event.end - max(event.start, ended), 0)
        ended = max(ended, event.end)
    years = ceil(((events[-1].first_day - events[0].first_day).days + 1) / 366)
    return price_per_kw_year * years * HOUR_SECONDS / seconds
