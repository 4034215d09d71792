"""Green Button (NAESB ESPI) feeds. A meter's id is that of its usage point, or else the file's name."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from operator import sub
from xml.etree.ElementTree import Element
from zoneinfo import ZoneInfo

import pyarrow as pa

from drspark.errors import InputError
from drspark.inputs.columns.layout import Layout
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.formats.files import Piece
from drspark.inputs.formats.markup import tag_of, xml_elements
from drspark.inputs.formats.recognise import as_study_says
from drspark.inputs.tally import Outcome, Tally
from drspark.inputs.verdicts import LOCAL_UNIX_TIMES
from drspark.methods.calendar.clock import DAY_SECONDS

# An id this short is a count within one customer's feed.
SHORT_ID = 3
# ESPI's codes. Registers, which only ever count up, are accumulation kinds 1, 2, 3 and 9.
UNITS = {"72": "Wh", "38": "W", "169": "gas"}
CHANNELS = {"0": "delivered", "1": "delivered", "4": "net", "19": "received"}
REGISTERS = {"1", "2", "3", "9"}
EXTREMES = {"8", "9"}  # the qualifiers of a peak and of a minimum
GAS_COMMODITIES = {"7", "8"}
# It failed a check, or it is a forecast or normalised for weather, and so no reading.
QUALITIES = {"10": "suspect", "12": "missing", "15": "missing"}
_COLUMNS = ("start", "end", "kwh", "unit", "channel", "quality")

Row = tuple[str | None, ...]


def _row(reading: Element) -> Row:
    paths = ("{*}timePeriod/{*}start", "{*}timePeriod/{*}duration", "{*}value")
    qualities = " ".join(each.text or "" for each in reading.findall("{*}ReadingQuality/{*}quality"))
    return *map(reading.findtext, paths), qualities


@dataclass
class _Feed:
    reading_types: dict[str, dict[str, str]] = field(default_factory=dict)  # by address
    related: dict[str, list[str]] = field(default_factory=dict)  # what each meter reading's address links to
    usage_points: dict[str, str] = field(default_factory=dict)  # the title at each address
    # Each has its address, and rows of start, duration, value and qualities.
    blocks: list[tuple[str, list[Row]]] = field(default_factory=list)

    def add(self, entry: Element) -> None:
        links = [(link.get("rel"), link.get("href", "").rstrip("/")) for link in entry.findall("{*}link")]
        address = next((href for wanted in ("self", "up") for rel, href in links if rel == wanted), "")
        for content in entry.findall("{*}content/*"):
            kind = tag_of(content)
            if kind == "ReadingType":
                self.reading_types[address] = {tag_of(each): (each.text or "").strip() for each in content}
            elif kind == "MeterReading":
                self.related[address] = [href for rel, href in links if rel == "related"]
            elif kind == "UsagePoint":
                self.usage_points[address] = (entry.findtext("{*}title") or "").strip()
            elif kind == "IntervalBlock":
                self.blocks.append((address, list(map(_row, content.findall("{*}IntervalReading")))))

    def source_of(self, block: str, path: str) -> tuple[tuple[str, str], str, dict[str, str]]:
        """The meter's id with what tells whose it is, the meter reading's address, and the reading type.

        The id is blank in a feed of one series that names no usage point.
        """
        blocks = block.partition("/IntervalBlock")[0]
        reading = next((each for each, links in self.related.items() if f"{blocks}/IntervalBlock" in links), blocks)
        types = [self.reading_types[link] for link in self.related.get(reading, []) if link in self.reading_types]
        types = types or list(self.reading_types.values())
        addresses = [block, reading, *(self.usage_points if len(self.usage_points) == 1 else [])]
        point = re.search(r"(?:(\w{1,30})/([^/\s]{1,200})/)?UsagePoint/([^/?\s]+)", " ".join(addresses))
        if len(types) == 1 and not point and max(len(self.usage_points), len(self.related)) <= 1:
            return ("", ""), reading, types[0]
        if len(types) != 1 or not point:
            lacking = "a usage point" if len(types) == 1 else "one ReadingType, which gives their unit"
            raise InputError(f"{path}: the readings at '{block}' are not linked to {lacking}.")
        owner, whose, meter_id = (each or "" for each in point.groups())
        if len(meter_id) <= SHORT_ID:
            title = next((title for each, title in self.usage_points.items() if each.endswith(point[0])), "")
            return (meter_id, f"{whose}|{title}"), reading, types[0]
        return (meter_id, whose if owner == "RetailCustomer" else ""), reading, types[0]


@dataclass
class _Series:
    """One meter reading of one usage point."""

    unit: str
    channel: str
    rows: list[Row] = field(default_factory=list)  # start, end, value and quality
    starts: list[int] = field(default_factory=list)
    ends: list[int] = field(default_factory=list)

    def add(self, readings: list[Row], kind: dict[str, str]) -> None:
        for start, duration, value, qualities in readings:
            start, duration = (start or "").strip(), (duration or kind.get("intervalLength", "")).strip()
            if is_timed := re.fullmatch(r"[0-9]{1,12} [0-9]{1,12}", f"{start} {duration}"):
                self.starts.append(int(start))
                self.ends.append(int(start) + int(duration))
            scaled = f"{value.strip()}e{kind.get('powerOfTenMultiplier') or 0}" if value and value.strip() else None
            codes = (qualities or kind.get("defaultQuality", "")).split()
            quality = next((QUALITIES[code] for code in codes if code in QUALITIES), None)
            self.rows.append((start, str(self.ends[-1]) if is_timed else None, scaled, quality))

    @cached_property
    def rank(self) -> tuple[bool, int]:
        """Energy comes before power, and then short intervals before long."""
        return self.unit != "Wh", min(map(sub, self.ends, self.starts), default=0)


def read_green_button(piece: Piece, layout: Layout, tally: Tally) -> Iterator[RawRows]:
    feed = _Feed()
    for entry in xml_elements(piece, "entry"):
        feed.add(entry)
    if not feed.blocks or layout.name != "readings":
        raise InputError(
            f"{piece.path}: XML can be read only as readings, from a Green Button feed of IntervalBlocks, "
            "or as events, from OpenADR."
        )
    points: dict[tuple[str, str], dict[str, _Series]] = defaultdict(dict)
    for address, readings in feed.blocks:
        point, reading, kind = feed.source_of(address, piece.path)
        channel = CHANNELS.get(kind.get("flowDirection", "1"), "other")
        points[point].setdefault(reading, _Series(_unit(kind), channel)).add(readings, kind)
    _suspect_local_times(feed, piece, layout, tally)
    customers = Counter(meter_id for meter_id, _ in points)
    for (meter_id, customer), series in points.items():
        rows = [row for each in series.values() for row in _without_repeats(each, series.values())]
        columns = {name: pa.array([row[at] for row in rows], pa.string()) for at, name in enumerate(_COLUMNS)}
        given = f"{customer.partition('|')[0]}/{meter_id}" if customers[meter_id] > 1 else meter_id
        own = replace(layout, facts={"meter_id": given or piece.as_id}, customer=customer, is_named_by_file=not given)
        own, headers = as_study_says(own, piece.path), {name: name for name in _COLUMNS}
        yield RawRows(own, piece.path, columns, headers | {"kwh": "value"}, tally, format="Green Button")


def _without_repeats(series: _Series, others: Iterable[_Series]) -> Iterator[Row]:
    """It is not read where a better series has the same energy, as hours beside days or energy beside demand."""
    better = [
        range(min(each.starts), max(each.ends))
        for each in others
        if each.channel == series.channel and each.unit in ("Wh", "W") and each.starts and each.rank < series.rank
    ]
    for start, end, value, quality in series.rows:
        is_repeat = end and series.unit != "gas" and any(int(end) - 1 in span for span in better)
        yield start, end, value, "other" if is_repeat else series.unit, series.channel, quality


def _suspect_local_times(feed: _Feed, piece: Piece, layout: Layout, tally: Tally) -> None:
    """Utilities cut their blocks at local midnight."""
    firsts = [(rows[0][0] or "").strip() for _, rows in feed.blocks if len(rows) >= 23]
    if not firsts or not all(re.fullmatch(r"1[0-9]{9}", each) and int(each) % DAY_SECONDS == 0 for each in firsts):
        return
    zone = ZoneInfo(layout.settings.study_timezone)
    is_off_utc = any(datetime.fromtimestamp(int(each), zone).utcoffset() for each in firsts)
    if is_off_utc and getattr(layout.settings, "unix_times", None) != "local":
        remark = f"its days start at midnight in UTC, and not in {zone}; {LOCAL_UNIX_TIMES}"
        tally.add(layout.name, Outcome.SUSPECTED, 1, "local_unix_times", remark, piece.path)


def _unit(kind: dict[str, str]) -> str:
    if kind.get("commodity") in GAS_COMMODITIES:
        return "gas"
    is_no_mean = kind.get("accumulationBehaviour") in REGISTERS or kind.get("dataQualifier") in EXTREMES
    return "other" if is_no_mean else UNITS.get(kind.get("uom", ""), "other")
