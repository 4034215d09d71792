"""XML and JSON files, read within limits."""

import json
import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, ParseError

import pyarrow as pa
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from drspark.errors import InputError
from drspark.inputs.formats.files import Piece, require_usual_packing

MAX_XML_BYTES, MAX_XML_DEPTH = 256 << 20, 100
_NOT_SPACE = re.compile(r"[^\s\x1a]")


def tag_of(element: Element) -> str:
    """Give an element's name without its namespace."""
    return element.tag.rpartition("}")[2]


def xml_elements(piece: Piece, tag: str) -> Iterator[Element]:
    """Give each element of that name once it is whole. It is emptied when the next is asked for."""
    depth = 0
    with piece.open() as file, piece.stream() as stream:
        _require_room(file.size(), piece.path)
        try:
            for event, element in iterparse(
                _Limited(stream, file.size(), piece.path), ("start", "end"), forbid_dtd=True
            ):
                if (depth := depth + (1 if event == "start" else -1)) > MAX_XML_DEPTH:
                    raise InputError(f"{piece.path}: XML may be nested only {MAX_XML_DEPTH} deep, which is the limit.")
                if event == "end" and tag_of(element) == tag:
                    yield element
                    element.clear()
        except DefusedXmlException:
            raise InputError(
                f"{piece.path}: XML with a DOCTYPE or entities is refused. Green Button and OpenADR have none."
            ) from None
        except InputError:
            raise
        except (ParseError, LookupError, ValueError) as error:
            raise InputError(f"{piece.path}: the XML is damaged: {error}.") from None


def json_values(piece: Piece) -> Iterator[object]:
    """Give a file's one value, or those that follow each other in a log."""
    content = bytearray()
    for chunk in piece.chunks():
        content += chunk
        _require_room(len(content), piece.path)
    text, decoder, at = content.decode(json.detect_encoding(content)), json.JSONDecoder(), 0
    while found := _NOT_SPACE.search(text, at):
        try:
            value, at = decoder.raw_decode(text, found.start())
        except (ValueError, RecursionError) as error:
            raise InputError(f"{piece.path}: the JSON is damaged: {error}.") from None
        yield value


class _Limited:
    """A compressed file's size shows only as it is read."""

    def __init__(self, stream: pa.NativeFile, packed_bytes: int, path: str) -> None:
        self.stream, self.packed_bytes, self.path, self.size = stream, packed_bytes, path, 0

    def read(self, count: int) -> bytes:
        self.size += count
        _require_room(self.size, self.path)
        require_usual_packing(self.path, self.packed_bytes, self.size)
        return self.stream.read(count)


def _require_room(size: int, path: str) -> None:
    if size > MAX_XML_BYTES:
        raise InputError(f"{path}: XML and JSON files are limited to {MAX_XML_BYTES >> 20} MB. Split it.")
