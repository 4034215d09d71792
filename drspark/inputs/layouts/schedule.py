"""Events that a study gives as a schedule, as the rows that a file of them would have."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import pandas as pd

from drspark.errors import InputError
from drspark.settings.calendar import holidays_of
from drspark.settings.inputs import OFFSET, EventsInput, Recurrence


def scheduled_events(settings: EventsInput, holidays: str | Sequence[date]) -> pd.DataFrame:
    zone = f"UTC{settings.zone}" if OFFSET.fullmatch(settings.zone) else settings.zone
    return pd.concat([_events_of(each, zone, holidays) for each in settings.schedule], ignore_index=True)


def _events_of(recurrence: Recurrence, zone: str, holidays: str | Sequence[date]) -> pd.DataFrame:
    days = pd.date_range(recurrence.first_day, recurrence.last_day)
    is_weekday = days.dayofweek < 5
    is_holiday = pd.Index(days.date).isin(holidays_of(holidays, range(days[0].year, days[-1].year + 1)))
    has_event = {
        "all": np.ones(len(days), dtype=bool),
        "weekdays": is_weekday,
        "working_days": is_weekday & ~is_holiday,
        "weekends": ~is_weekday,
    }
    days = days[has_event[recurrence.days]]
    if days.empty:
        span = f"from {recurrence.first_day} to {recurrence.last_day}"
        raise InputError(f"inputs.events.schedule: there are no {recurrence.days} {span}.")
    start, end = (days + pd.Timedelta(f"{time}:00") for time in (recurrence.start, recurrence.end))
    if recurrence.end <= recurrence.start:
        end += pd.Timedelta(days=1)
    rows = pd.DataFrame(
        {
            "event_id": start.strftime("%Y-%m-%d %H:%M"),
            "name": recurrence.name or "",
            "start": _on_the_clock(start, zone),
            "end": _on_the_clock(end, zone),
            "direction": recurrence.direction,
        }
    )
    return rows[rows.end > rows.start]  # all of one may lie in the hour that spring skips


def _on_the_clock(times: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    """Find the first moment at which the clock shows each time, or has passed it."""
    return times.tz_localize(zone, ambiguous=np.ones(len(times), dtype=bool), nonexistent="shift_forward").tz_convert(
        "UTC"
    )
