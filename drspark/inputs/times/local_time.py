"""Wall-clock times to instants, across both clock changes."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from drspark.methods.calendar.clock import DAY_SECONDS
from drspark.settings.inputs import OFFSET

STEP_SECONDS = 900  # every clock change falls on a quarter hour
PAGE_STEPS = 1024
PAGE_SECONDS = STEP_SECONDS * PAGE_STEPS
MOST_PAGES_UNCHECKED = 40
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Instants:
    seconds: np.ndarray  # Unix seconds; a repeated time is at its first occurrence
    repeated: np.ndarray  # the autumn change shows this time twice
    skipped: np.ndarray  # the spring change never shows it


def to_instants(wall_seconds: np.ndarray, timezone: str) -> Instants:
    """`wall_seconds` counts from 1970-01-01 00:00 on the wall clock."""
    never = np.zeros(len(wall_seconds), dtype=bool)
    if timezone == "UTC" or not len(wall_seconds):
        return Instants(wall_seconds, never, never)
    if OFFSET.fullmatch(timezone):
        ahead = int(f"{timezone[0]}1") * (3600 * int(timezone[1:3]) + 60 * int(timezone[4:]))
        return Instants(wall_seconds - ahead, never, never)
    first, last = (int(seconds) // PAGE_SECONDS for seconds in (wall_seconds.min(), wall_seconds.max()))
    # One stamp decades from the others must not cost the look-up of all the years between.
    is_used = np.ones(last + 1 - first, dtype=bool)
    if last - first > MOST_PAGES_UNCHECKED:
        is_used = np.bincount(wall_seconds // PAGE_SECONDS - first) > 0
    pages = (_offsets(timezone, first + at) for at in np.flatnonzero(is_used).tolist())
    offset, repeated, skipped = map(np.concatenate, zip(*pages, strict=True))
    if offset.min() == offset.max() and not (repeated.any() or skipped.any()):
        return Instants(wall_seconds - offset[0], never, never)
    step = wall_seconds // STEP_SECONDS - first * PAGE_STEPS
    if not is_used.all():
        step -= PAGE_STEPS * np.cumsum(~is_used)[step // PAGE_STEPS]
    return Instants(wall_seconds - offset[step], repeated[step], skipped[step])


@lru_cache(maxsize=1024)
def _offsets(timezone: str, page: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    wall = np.arange(page * PAGE_STEPS, (page + 1) * PAGE_STEPS) * STEP_SECONDS
    zone = ZoneInfo(timezone)
    # No clock changes and changes back within half a day, and pandas takes long to look up every step.
    instants = range(int(wall[0]) - DAY_SECONDS, int(wall[-1]) + 2 * DAY_SECONDS, DAY_SECONDS // 2)
    ahead = {(_EPOCH + timedelta(seconds=instant)).astimezone(zone).utcoffset() for instant in instants}
    if len(ahead) == 1:
        never = np.zeros(len(wall), dtype=bool)
        return np.full(len(wall), (ahead.pop() or timedelta()) // timedelta(seconds=1)), never, never
    stamps = pd.DatetimeIndex(wall.astype("datetime64[s]"))
    one, other = (
        stamps.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT") for summer in (True, False)
    )
    skipped = np.asarray(one.isna())
    offset = pd.Series(np.where(skipped, np.nan, wall - np.minimum(one.asi8, other.asi8))).ffill().bfill()
    return offset.to_numpy(np.int64), one.asi8 != other.asi8, skipped
