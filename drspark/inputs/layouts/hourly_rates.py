"""The rows of `prices` or `emissions`, gathered into one mean for each location and hour."""

import numpy as np
import pandas as pd

from drspark.errors import suggestion
from drspark.inputs.layouts.stations import with_repeated_hour_apart
from drspark.inputs.tally import Outcome, Tally
from drspark.methods.calendar.clock import DAY_SECONDS, HOUR_SECONDS, Clock
from drspark.methods.segments import ranges
from drspark.settings.inputs import GridSeriesInput

# The location of a series that names none.
EVERYWHERE = ""
LONGEST_SECONDS = 366 * DAY_SECONDS
# By input: a day whose rates for a MWh all lie under this is suspected of being in another unit.
_LEAST_LIKELY = {"prices": 1.0, "emissions": 3.0}
# So is a series whose median lies over this.
MOST_LIKELY = 3000


def hourly_rates(rows: pd.DataFrame, name: str, settings: GridSeriesInput, clock: Clock, tally: Tally) -> pd.DataFrame:
    """Give the `location`, `hour` and `rate` of each hour that the rows wholly cover. `name` is the input's."""
    if len(currencies := sorted(tally.observed(name, "currency"))) > 1:
        message = f"{rows.file.iloc[0]}: the prices are in {' and in '.join(currencies)}. Convert them to one currency."
        tally.fault(name, "mixed_currencies", message)
    location = rows.location.fillna(EVERYWHERE)
    if rows.utility.nunique() > 1:
        location = rows.utility.fillna("") + "/" + location
    rows = _chosen(rows.assign(location=location), "market", settings.market, name, tally)
    rows = _chosen(rows, "location", settings.location, name, tally)
    if settings.location:
        rows = rows.assign(location=EVERYWHERE)
    if len(markets := sorted(set(rows.market.dropna()))) > 1:
        message = f"there are several markets: {', '.join(markets[:5])}. Name one in inputs.{name}.market."
        tally.fault(name, "several_markets", f"{rows.file.iloc[0]}: {message}")
    if tally.has_faults(name):
        return pd.DataFrame(columns=["location", "hour", "rate"])
    rows = rows.assign(time=with_repeated_hour_apart(rows, rows.location))
    rows = _with_spans(_distinct(rows, name, tally))
    _refuse_overlaps(rows, name, clock, tally)
    tally.add(name, Outcome.USED, len(rows))
    hourly = _means(rows, clock)
    _suspect_unit(hourly, name, clock, tally)
    return hourly


def _chosen(rows: pd.DataFrame, column: str, wanted: str | None, name: str, tally: Tally) -> pd.DataFrame:
    if wanted is None or rows.empty:
        return rows
    is_other = rows[column] != wanted
    if is_other.all():
        known = sorted(set(rows[column].dropna()))
        hint = suggestion(wanted, known) or f" It has: {', '.join(known[:12]) or 'none'}."
        message = f"{rows.file.iloc[0]}: no row has the {column} {wanted!r}, which inputs.{name}.{column} names.{hint}"
        tally.fault(name, f"unknown_{column}", message)
    elif is_other.any():
        example = f"{column}={rows[column][is_other].iloc[0]!r}"
        tally.add(name, Outcome.REJECTED, is_other.sum(), f"other_{column}", example)
    return rows[~is_other]


def _distinct(rows: pd.DataFrame, name: str, tally: Tally) -> pd.DataFrame:
    is_copy = rows.duplicated(["location", "time", "seconds", "rate"])
    if is_copy.any():
        example = f"at {pd.Timestamp(rows.time[is_copy].iloc[0], unit='s', tz='UTC')}"
        tally.add(name, Outcome.MERGED, is_copy.sum(), "identical_duplicate", example)
    return rows[~is_copy].sort_values(["location", "time"], ignore_index=True, kind="stable")


def _with_spans(rows: pd.DataFrame) -> pd.DataFrame:
    """Add each row's `start` and `end`. Without a length, it lasts its day's shortest step, and at most an hour."""
    step = rows.groupby("location").time.diff()
    day = (rows.time - rows.marks_end) // DAY_SECONDS
    step = step.where((step > 0) & (day.diff() == 0))
    shortest = step.groupby([rows.location, day]).transform("min")
    shortest = shortest.fillna(step.groupby(rows.location).transform("min")).fillna(HOUR_SECONDS)
    seconds = rows.seconds.where(rows.seconds > 0, shortest.clip(upper=HOUR_SECONDS)).clip(upper=LONGEST_SECONDS)
    start = rows.time - rows.marks_end * seconds.astype(np.int64)
    return rows.assign(start=start, end=start + seconds.astype(np.int64))


def _refuse_overlaps(rows: pd.DataFrame, name: str, clock: Clock, tally: Tally) -> None:
    overlaps = rows.start < rows.groupby("location").end.shift()
    for row in rows[overlaps].head(1).itertuples():
        message = (
            f"{row.file}: two rows give different values for {clock.local(row.start):%Y-%m-%d %H:%M}. If a column "
            f"tells places or markets apart, name it in inputs.{name}.columns.location or inputs.{name}.columns.market."
        )
        tally.fault(name, "conflicting_duplicate", message, overlaps.sum())


def _means(rows: pd.DataFrame, clock: Clock) -> pd.DataFrame:
    start, end = rows.start.to_numpy(), rows.end.to_numpy()
    first = clock.hour_of(start)
    count = clock.hour_of(end - 1) + 1 - first
    hour, row = ranges(first, count), np.arange(len(rows)).repeat(count)
    seconds = np.minimum(end[row], clock.start_of(hour + 1)) - np.maximum(start[row], clock.start_of(hour))
    parts = pd.DataFrame({"location": rows.location.to_numpy()[row], "hour": hour, "seconds": seconds})
    parts["rate"] = rows.rate.to_numpy()[row] * (seconds / HOUR_SECONDS)
    hourly = parts.groupby(["location", "hour"], as_index=False).sum()
    return hourly[hourly.seconds == HOUR_SECONDS].drop(columns="seconds")


def _suspect_unit(hourly: pd.DataFrame, name: str, clock: Clock, tally: Tally) -> None:
    if (median := hourly.rate.median()) > MOST_LIKELY:
        remark = f"the median is {median:,.0f} for a MWh; check the unit, unless the currency is a small one"
        tally.add(name, Outcome.SUSPECTED, len(hourly), "too_large", remark)
    highest = hourly.rate.abs().groupby([hourly.location, hourly.hour // 24]).transform("max")
    is_tiny = highest.between(0, _LEAST_LIKELY[name], inclusive="neither")
    if is_tiny.any():
        day = clock.day_of(int(clock.start_of(hourly.hour[is_tiny].min())))
        when = "every value is" if is_tiny.all() else f"the units may be mixed: on some days, from {day}, all are"
        remark = f"{when} under {_LEAST_LIKELY[name]:g} for a MWh, as values for a kWh would be; check the unit"
        tally.add(name, Outcome.SUSPECTED, is_tiny.sum(), "wrong_unit", remark)
