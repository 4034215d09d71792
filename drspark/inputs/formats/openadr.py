"""OpenADR events: the JSON of version 3, and the `oadrDistributeEvent` of 2.0b.

The fields are those of the schemas in OpenLEADR's repositories. Each message gives one version of an event, and
`layouts/events` keeps the latest.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from math import ceil, inf, isnan
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import pyarrow as pa

from drspark.errors import InputError
from drspark.inputs.columns.layout import Layout
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.formats.files import Piece
from drspark.inputs.formats.markup import json_values, xml_elements
from drspark.inputs.tally import Tally
from drspark.inputs.times.stamp_text import duration_seconds
from drspark.inputs.times.stamps import EARLIEST, LATEST
from drspark.inputs.verdicts import CANCELLED_EVENT, NO_END, NORMAL_LEVEL, TEST_EVENT
from drspark.methods.calendar.clock import DAY_SECONDS
from drspark.methods.calendar.events import MAX_EVENT_DAYS

_LONGEST_SECONDS, _MOST_LOOPED = MAX_EVENT_DAYS * DAY_SECONDS, 50_000
_STATUSES = ("none", "far", "near", "active", "completed", "cancelled", "canceled")
_OTHER_OBJECTS = ("PROGRAM", "REPORT", "SUBSCRIPTION", "VEN", "RESOURCE")
_SCHEMA = pa.schema(
    dict.fromkeys(["event_id", "name", "dispatch", "dropped_as"], pa.string())
    | dict.fromkeys(["start", "end", "notified_at"], pa.int64())
    | {"revision": pa.float64(), "is_notice_stated": pa.bool_()}
)


class _Interval(NamedTuple):
    start: float
    end: float
    is_called: bool = True  # and not at the SIMPLE signal's level 0, which is normal operation


@dataclass(frozen=True)
class _Version:
    """What one message says of an event. Times are Unix seconds."""

    event_id: str
    sender: str
    name: str | None
    revision: float
    intervals: Sequence[_Interval]
    created: float | None
    notice_seconds: float = 0
    dropped_as: str | None = None

    def rows(self) -> Iterator[dict[str, object]]:
        """Give a row for each stretch in which it calls for a response, or one that says why there is none."""
        stretches, dropped_as = _called_stretches(self.intervals), self.dropped_as
        if not dropped_as and not stretches:
            dropped_as = NORMAL_LEVEL
        elif not dropped_as and stretches[-1].end - stretches[0].start > _LONGEST_SECONDS:
            dropped_as = NO_END
        row = {"name": self.name, "dispatch": f"{self.sender}/{self.event_id}", "revision": self.revision}
        if dropped_as:
            yield row | {"event_id": self.event_id, "dropped_as": dropped_as, "is_notice_stated": False}
            return
        first = min(interval.start for interval in self.intervals)
        notified_at = first - self.notice_seconds if self.notice_seconds else self.created
        for number, stretch in enumerate(stretches, 1):
            yield row | {
                "event_id": self.event_id if len(stretches) == 1 else f"{self.event_id}#{number}",
                "start": round(stretch.start),
                "end": round(stretch.end),
                "notified_at": None if notified_at is None else round(max(notified_at, 0)),
                "is_notice_stated": bool(self.notice_seconds),
            }


def _called_stretches(intervals: Sequence[_Interval]) -> list[_Interval]:
    stretches: list[_Interval] = []
    for interval in sorted(each for each in intervals if each.is_called and each.end > each.start):
        if stretches and interval.start <= stretches[-1].end:
            stretches[-1] = stretches[-1]._replace(end=max(interval.end, stretches[-1].end))
        else:
            stretches.append(interval)
    return stretches


def _until(intervals: Sequence[_Interval], end: float) -> list[_Interval]:
    return [each._replace(end=min(each.end, end)) for each in intervals if each.start < end]


def read_openadr_2(piece: Piece, layout: Layout, tally: Tally) -> Iterator[RawRows]:
    versions, messages = [], 0
    for message in xml_elements(piece, "oadrDistributeEvent"):
        messages += 1
        with _as_openadr(piece):
            sender = _text(message, "vtnID", is_needed=False)
            versions += [_version_2(event, sender) for event in _all(message, "oadrEvent/eiEvent")]
    if not messages:
        raise InputError(f"{piece.path}: XML can be read as events only from OpenADR's oadrDistributeEvent.")
    yield _batch(versions, piece, layout, tally)


def read_openadr_3(piece: Piece, layout: Layout, tally: Tally) -> Iterator[RawRows]:
    with _as_openadr(piece):
        versions = [version for value in json_values(piece) for version in _versions_3(value)]
    yield _batch(versions, piece, layout, tally)


@contextmanager
def _as_openadr(piece: Piece) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{piece.path}: it cannot be read as OpenADR events: {str(error)[:300]}.") from None


def _batch(versions: list[_Version], piece: Piece, layout: Layout, tally: Tally) -> RawRows:
    rows = pa.RecordBatch.from_pylist([row for version in versions for row in version.rows()], _SCHEMA)
    columns = dict(zip(_SCHEMA.names, rows.columns, strict=True))
    return RawRows(layout, piece.path, columns, {name: name for name in columns}, tally, format="OpenADR")


def _instant(text: str, in_utc: bool = False) -> float:
    moment = datetime.fromisoformat(text.upper())
    if not (moment.tzinfo or in_utc):
        raise ValueError(f"the time {text!r} has no UTC offset")
    if not EARLIEST < (seconds := moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()) < LATEST:
        raise ValueError(f"the time {text!r} is not between 1970 and 2100")
    return seconds


def _seconds(text: str) -> float:
    """Read an ISO 8601 duration. Years, months and weeks are longer than an event that has an end."""
    text = re.sub(r"^\+?P(0+Y)?(0+M)?", "P", text)
    if re.fullmatch(r"P\d+[YMW].*", text):
        return inf
    if not text.startswith("P") or isnan(seconds := duration_seconds(text, "seconds")):
        raise ValueError(f"{text!r} is no duration such as PT2H")
    return seconds


def _all(element: Element, path: str) -> list[Element]:
    return element.findall("/".join(f"{{*}}{name}" for name in path.split("/")))


def _text(element: Element, path: str, is_needed: bool = True) -> str:
    text = next(((each.text or "").strip() for each in _all(element, path)), "")
    if is_needed and not text:
        raise ValueError(f"an event has no {path}")
    return text


def _version_2(event: Element, sender: str) -> _Version:
    def described(name: str, is_needed: bool = True) -> str:
        return _text(event, f"eventDescriptor/{name}", is_needed)

    def timed(name: str, is_needed: bool = True) -> str:
        return _text(event, f"eiActivePeriod/properties/{name}", is_needed)

    start, created = (
        _instant(text, in_utc=True) for text in (timed("dtstart/date-time"), described("createdDateTime"))
    )
    end = start + (_seconds(timed("duration/duration")) or inf)  # no length means no end
    intervals = _until(_simple_levels(event, start, end), end) or [_Interval(start, end)]
    if (status := described("eventStatus").lower()) not in _STATUSES:
        raise ValueError(f"the eventStatus {status!r} is unknown")
    dropped_as = None
    if described("testEvent", is_needed=False).lower() not in ("", "false"):
        dropped_as = TEST_EVENT
    elif status.startswith("cancel"):
        modified = described("modificationDateTime", is_needed=False)
        # One that was called off while it ran did take place until then.
        if start < (cancelled := _instant(modified, in_utc=True) if modified else created) < end:
            intervals = _until(intervals, cancelled)
        else:
            dropped_as = CANCELLED_EVENT
    notice_seconds = _seconds(timed("x-eiNotification/duration", is_needed=False) or "PT0S")
    revision = int(described("modificationNumber")) + status.startswith("cancel") / 2
    return _Version(described("eventID"), sender, None, revision, intervals, created, notice_seconds, dropped_as)


def _simple_levels(event: Element, start: float, end: float) -> list[_Interval]:
    """List the intervals of the SIMPLE signal, which follow each other."""
    signals = _all(event, "eiEventSignals/eiEventSignal")
    simple = next((each for each in signals if _text(each, "signalName").upper() == "SIMPLE"), None)
    intervals = []
    for interval in () if simple is None else _all(simple, "intervals/interval"):
        seconds = _seconds(_text(interval, "duration/duration", is_needed=False) or "PT0S") or inf
        level = float(_text(interval, "signalPayload/payloadFloat/value"))
        intervals.append(_Interval(start, start + seconds, _is_called(level)))
        start += seconds
    if intervals and start < end:
        raise ValueError("the intervals of an event's SIMPLE signal end before the event does")
    return intervals


def _is_called(level: float) -> bool:
    """Say whether a SIMPLE level asks for a response. Level 0 is normal operation."""
    if not 0 <= level < inf:
        raise ValueError(f"a SIMPLE signal has the level {level}")
    return level > 0


def _field(holder: object, name: str, kind: type) -> Any:
    """Get a JSON object's field, which may be absent or null."""
    if not isinstance(holder, dict):
        raise ValueError(f"{holder!r} stands where an object should")
    if (value := holder.get(name)) is not None and not isinstance(value, kind):
        raise ValueError(f"{name} is {value!r}")
    return value


def _versions_3(value: object) -> Iterator[_Version]:
    """Read an event, a list of them, or a notification of one."""
    if isinstance(value, list):
        for each in value:
            yield from _versions_3(each)
    elif (events := _field(value, "events", list)) is not None:
        yield from _versions_3(events)
    elif (kind := _field(value, "objectType", str)) not in _OTHER_OBJECTS:
        if kind not in (None, "EVENT"):
            raise ValueError(f"the objectType {kind!r} is unknown")
        operation = _field(value, "operation", str)
        yield _version_3(_field(value, "object", dict) if operation else value, is_deleted=operation == "DELETE")


def _version_3(event: object, is_deleted: bool) -> _Version:
    name = _field(event, "eventName", str)
    if not (event_id := _field(event, "id", str) or name):
        raise ValueError("an event has neither an id nor an eventName")
    created, modified = (
        _instant(text) if (text := _field(event, key, str)) else None
        for key in ("createdDateTime", "modificationDateTime")
    )
    if is_deleted:
        return _Version(event_id, "", name, inf, [], created, dropped_as=CANCELLED_EVENT)
    intervals = _intervals_3(event, now=modified or created)
    is_cancelled = all(each.end == each.start for each in intervals)
    revision = modified or created or 0
    return _Version(
        event_id, "", name, revision, intervals, created, dropped_as=CANCELLED_EVENT if is_cancelled else None
    )


def _intervals_3(event: object, now: float | None) -> list[_Interval]:
    """The event's period gives its intervals their first start and their length, unless they have their own."""
    usual, total = _field(event, "intervalPeriod", dict) or {}, _field(event, "duration", str)
    start, intervals = _start_3(usual, now), list[_Interval]()
    if not (listed := _field(event, "intervals", list)) and "'payloads'" in repr(event):
        raise ValueError("an event has payloads, but not in its intervals")
    for interval in listed or [{}]:
        own = _field(interval, "intervalPeriod", dict) or {}
        # A start of "now" in a later interval means that it follows the one before.
        start = _start_3(own, start if intervals else now) or start
        duration = _field(own, "duration", str) or _field(usual, "duration", str) or total
        if start is None or not duration:
            raise ValueError("an event has no intervalPeriod with a start and a duration")
        levels = _levels_3(interval)
        for level in levels:
            intervals.append(_Interval(start, start + _seconds(duration) / len(levels), _is_called(level)))
            start = intervals[-1].end
    return _looped(intervals, _seconds(total)) if total else intervals


def _start_3(period: object, now: float | None) -> float | None:
    if not (text := _field(period, "start", str)):
        return None
    return now if text.startswith("0001-01-01") else _instant(text)


def _levels_3(interval: object) -> list[float]:
    """List an interval's SIMPLE levels, which share its time. Any other signal calls for a response throughout."""
    for payload in _field(interval, "payloads", list) or ():
        if _field(payload, "type", str) == "SIMPLE":
            levels = _field(payload, "values", list)
            if not levels or not all(isinstance(level, int | float) for level in levels):
                raise ValueError(f"the values of a SIMPLE payload are {levels!r}")
            return list(levels)
    return [1]


def _looped(intervals: list[_Interval], seconds: float) -> list[_Interval]:
    """Repeat intervals, or cut them short, to fill an event's own duration."""
    first = min(each.start for each in intervals)
    round_seconds, looped = max(each.end for each in intervals) - first, list[_Interval]()
    if seconds > _LONGEST_SECONDS or not seconds or not round_seconds:
        return [_Interval(first, first + seconds)]
    if round_seconds >= seconds:
        return _until(intervals, first + seconds)
    if (rounds := ceil(seconds / round_seconds)) * len(intervals) > _MOST_LOOPED:
        raise ValueError(f"an event repeats its intervals into over {_MOST_LOOPED:,}, which is the limit")
    for shift in (number * round_seconds for number in range(rounds)):
        looped += [_Interval(each.start + shift, each.end + shift, each.is_called) for each in intervals]
    return _until(looped, first + seconds)
