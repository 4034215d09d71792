"""Green Button (NAESB ESPI) feeds. A meter's id is that of its usage point."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, ParseError

import pyarrow as pa
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from drspark.errors import InputError
from drspark.inputs.columns.layout import Layout
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.formats.files import Piece
from drspark.inputs.tally import Tally

MAX_XML_BYTES = 256 << 20
# ESPI's codes. Registers, which only ever count up, are accumulation kinds 1, 2, 3 and 9.
UNITS = {"72": "Wh", "38": "W", "169": "gas"}
CHANNELS = {"1": "delivered", "4": "net", "19": "received"}
REGISTERS = {"1", "2", "3", "9"}
GAS_COMMODITIES = {"7", "8"}
_COLUMNS = ("meter_id", "start", "end", "kwh", "unit", "channel")

Row = tuple[str | None, ...]


@dataclass
class _Feed:
    reading_types: dict[str, dict[str, str]] = field(default_factory=dict)  # by address
    related: dict[str, list[str]] = field(default_factory=dict)  # what each meter reading's address links to
    usage_points: list[str] = field(default_factory=list)
    blocks: list[tuple[str, list[Row]]] = field(default_factory=list)  # address, and (start, duration, value) rows

    def add(self, entry: Element) -> None:
        links = [(link.get("rel"), link.get("href", "").rstrip("/")) for link in entry.findall("{*}link")]
        address = next((href for wanted in ("self", "up") for rel, href in links if rel == wanted), "")
        for content in entry.findall("{*}content/*"):
            kind = content.tag.rpartition("}")[2]
            if kind == "ReadingType":
                self.reading_types[address] = {
                    each.tag.rpartition("}")[2]: (each.text or "").strip() for each in content
                }
            elif kind == "MeterReading":
                self.related[address] = [href for rel, href in links if rel == "related"]
            elif kind == "UsagePoint":
                self.usage_points.append(address)
            elif kind == "IntervalBlock":
                paths = ("{*}timePeriod/{*}start", "{*}timePeriod/{*}duration", "{*}value")
                rows = [tuple(map(reading.findtext, paths)) for reading in content.findall("{*}IntervalReading")]
                self.blocks.append((address, rows))

    def source_of(self, block: str, path: str) -> tuple[str, dict[str, str]]:
        """The meter's id, and the reading type."""
        blocks = block.partition("/IntervalBlock")[0]
        reading = next((each for each, links in self.related.items() if f"{blocks}/IntervalBlock" in links), blocks)
        types = [self.reading_types[link] for link in self.related.get(reading, []) if link in self.reading_types]
        types = types or list(self.reading_types.values())
        addresses = [block, reading, *(self.usage_points if len(self.usage_points) == 1 else [])]
        point = re.search(r"UsagePoint/([^/?\s]+)", " ".join(addresses))
        if len(types) != 1 or not point:
            lacking = "a usage point" if len(types) == 1 else "one ReadingType, which gives their unit"
            raise InputError(f"{path}: the readings at '{block}' are not linked to {lacking}.")
        return point[1], types[0]


class _Limited:
    """A compressed file's size shows only as it is read."""

    def __init__(self, stream: pa.NativeFile, path: str) -> None:
        self.stream, self.path, self.size = stream, path, 0

    def read(self, count: int) -> bytes:
        self.size += count
        _require_room(self.size, self.path)
        return self.stream.read(count)


def _require_room(size: int, path: str) -> None:
    if size > MAX_XML_BYTES:
        raise InputError(f"{path}: XML files are limited to {MAX_XML_BYTES >> 20} MB. Split it by meter.")


def read_green_button(piece: Piece, layout: Layout, tally: Tally) -> Iterator[RawRows]:
    feed = _parse(piece)
    if not feed.blocks or layout.name != "readings":
        raise InputError(f"{piece.path}: XML can be read only as readings, from a Green Button feed of IntervalBlocks.")
    rows: list[Row] = []
    for address, readings in feed.blocks:
        meter_id, kind = feed.source_of(address, piece.path)
        unit, channel = _unit(kind), CHANNELS.get(kind.get("flowDirection", "1"), "other")
        for start, duration, value in readings:
            start, duration = (start or "").strip(), (duration or kind.get("intervalLength", "")).strip()
            end = str(int(start) + int(duration)) if re.fullmatch(r"\d{1,12} \d{1,12}", f"{start} {duration}") else None
            scaled = f"{value.strip()}e{kind.get('powerOfTenMultiplier') or 0}" if value and value.strip() else None
            rows.append((meter_id, start, end, scaled, unit, channel))
    columns = {name: pa.array([row[at] for row in rows], pa.string()) for at, name in enumerate(_COLUMNS)}
    yield RawRows(layout, piece.path, columns, {name: name for name in _COLUMNS} | {"kwh": "value"}, tally)


def _unit(kind: dict[str, str]) -> str:
    if kind.get("commodity") in GAS_COMMODITIES:
        return "gas"
    return "other" if kind.get("accumulationBehaviour") in REGISTERS else UNITS.get(kind.get("uom", ""), "other")


def _parse(piece: Piece) -> _Feed:
    feed = _Feed()
    with piece.open() as file, piece.stream() as stream:
        _require_room(file.size(), piece.path)
        try:
            for _, element in iterparse(_Limited(stream, piece.path), forbid_dtd=True):
                if element.tag.rpartition("}")[2] == "entry":
                    feed.add(element)
                    element.clear()
        except DefusedXmlException:
            raise InputError(
                f"{piece.path}: XML with a DOCTYPE or entities is refused. Green Button has none."
            ) from None
        except (ParseError, LookupError) as error:
            raise InputError(f"{piece.path}: the XML is damaged: {error}.") from None
    return feed
