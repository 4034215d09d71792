"""What a time zone's abbreviation means. People write PST all year for Pacific time, and meters keep it all year."""

import re
from datetime import datetime
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.times.local_time import to_instants
from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.settings.inputs import OFFSET, SeriesInput, TimedInput

_AMERICAN = {"P": (-8, "Los_Angeles"), "M": (-7, "Denver"), "C": (-6, "Chicago"), "E": (-5, "New_York")}
# Each one's offset, and the clock that it is short for.
_KNOWN = {
    f"{letter}{season}T": (f"{hours + (season == 'D'):+03d}:00", f"America/{city}")
    for letter, (hours, city) in _AMERICAN.items()
    for season in "SD"
}
_AMERICAN_ZONES = (
    "America/",
    "US/",
    "Canada/",
    "Mexico/",
    "Pacific/Honolulu",
    "UTC",
    "Etc/",
    "PST8",
    "MST",
    "CST6",
    "EST",
)
_PREVAILING = re.compile(r"(P|M|C|E)(?:P?T|(?:ACIFIC|OUNTAIN|ENTRAL|ASTERN)(?: PREVAILING)?(?: TIME)?(?: \(US.*\))?)")
_AHEAD = re.compile(r"(?:UTC|GMT)? ?([+-]?)(\d\d?)(?::(\d\d)|(?<=[+-]\d\d)(\d\d))?")


def clock_named(text: str, settings: TimedInput) -> str | None:
    """The clock that a time zone column or a title row names, unless that is an abbreviation such as PST or unknown."""
    word = text.upper()
    if word in ("UTC", "GMT", "Z"):
        return "UTC"
    if "/" in text and text in _place_zones():
        return text
    if word in ("LOCAL", "LOCAL TIME", "STANDARD TIME", "LOCAL STANDARD TIME"):
        return settings.standard_zone if "STANDARD" in word else settings.zone
    if (found := _PREVAILING.fullmatch(word)) and settings.study_timezone.startswith(_AMERICAN_ZONES):
        return f"America/{_AMERICAN[found[1]][1]}"
    if (found := _AHEAD.fullmatch(word)) and int(found[2]) <= 14:
        offset = f"{found[1] or '+'}{int(found[2]):02d}:{found[3] or found[4] or '00'}"
    elif re.fullmatch(r"-?[1-9]\d{3,4}", word) and int(word) % 900 == 0:  # seconds
        offset = "{}{:02d}:{:02d}".format("-" if int(word) < 0 else "+", *divmod(abs(int(word)) // 60, 60))
    else:
        return None
    return offset if OFFSET.fullmatch(offset) else None


@cache
def _place_zones() -> set[str]:
    return available_timezones()


def zone_meant(batch: RawRows, name: str, label: str, wall_seconds: np.ndarray, rows: np.ndarray) -> str | None:
    """The clock of the `rows` whose stamps end in `label`, or None if it is unknown. What is ambiguous is a fault."""
    settings = batch.settings
    if stated := {key.upper(): zone for key, zone in getattr(settings, "abbreviations", {}).items()}.get(label):
        return stated
    places = [each for each in (settings.zone, settings.study_timezone) if not OFFSET.fullmatch(each)]
    own = next(((_abbreviations(place)[label], place) for place in places if label in _abbreviations(place)), None)
    # Instruments that say GMT mean it, even in Britain's summer.
    if label == "GMT" and (not own or isinstance(settings, SeriesInput)):
        return "UTC"
    if not (found := own or _KNOWN.get(label)):
        return None
    offset, place = found
    if offset == settings.zone:
        return offset
    if own or settings.study_timezone.startswith(_AMERICAN_ZONES):
        unclear = rows.copy()
        unclear[rows] = ~_is_in_force(offset, place, wall_seconds[rows])
    else:
        unclear, place = rows, settings.study_timezone
    if (unclear := unclear & batch.kept).any():
        wall = wall_seconds[unclear][:1]
        exact, local = (
            _on_clock(to_instants(wall, each).seconds[0], settings.study_timezone) for each in (offset, place)
        )
        advice = (
            f"says {label} at a time when {place} is not on it. It may mean UTC{offset} exactly, which is {exact} in "
            f"{settings.study_timezone}, or the local clock of {place}, which is {local}. Set "
            f'{batch.setting("abbreviations")}.{label} = "{offset}" for the first, or "{place}" for the second'
        )
        batch.fault(unclear, "ambiguous_abbreviation", name, advice)
    return offset


@cache
def _abbreviations(place: str) -> dict[str, str]:
    """A zone's own, with their offsets."""
    seasons = (datetime(2024, month, 1, tzinfo=ZoneInfo(place)) for month in (1, 7))
    return {str(each.tzname()): each.isoformat()[-6:] for each in seasons}


def _is_in_force(offset: str, place: str, wall_seconds: np.ndarray) -> np.ndarray:
    """An interval may end at the very moment of a clock change, and be stamped on the old time."""
    is_end_or_start = []
    for wall in (wall_seconds, wall_seconds - 1):
        exact, local = to_instants(wall, offset).seconds, to_instants(wall, place)
        agrees = (exact == local.seconds) | (local.repeated & (exact == local.seconds + HOUR_SECONDS))
        is_end_or_start.append(agrees & ~local.skipped)
    return is_end_or_start[0] | is_end_or_start[1]


def _on_clock(seconds: int, place: str) -> str:
    return f"{datetime.fromtimestamp(int(seconds), ZoneInfo(place)):%Y-%m-%d %H:%M}"
