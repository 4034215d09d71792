"""Text files as lines, whatever their encoding, and within the limit on a line's length."""

import codecs
from collections.abc import Iterator
from itertools import chain

from drspark.errors import InputError
from drspark.inputs.columns.layout import Layout
from drspark.inputs.formats.files import Piece
from drspark.inputs.tally import Outcome, Tally

MAX_LINE_BYTES = 1 << 20
END_BYTES = 1 << 16
WINDOWS_ENCODING = "cp1252"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def line_blocks(piece: Piece, encoding: str, skip: int = 0) -> Iterator[bytes]:
    """Blocks of whole lines in UTF-8, from `skip` bytes on."""
    decoder, rest = None if encoding == "utf-8" else codecs.getincrementaldecoder(encoding)(), b""
    for chunk in chain(piece.chunks(), [b""]):
        text = rest + (decoder.decode(chunk, not chunk).encode() if decoder else chunk)
        text, skip = text[skip:], max(0, skip - len(text))
        cut = (text.rfind(b"\n") + 1 or text.rfind(b"\r") + 1) if chunk else len(text)
        if len(rest := text[cut:]) > MAX_LINE_BYTES:
            raise too_long(piece, rest)
        if cut:
            yield text[:cut]


def text_lines(piece: Piece, encoding: str, skip: int = 0) -> Iterator[str]:
    """Those that hold anything."""
    for block in line_blocks(piece, encoding, skip):
        if b"\0" in block:
            raise has_nuls(piece)
        for line in filter(None, block.splitlines()):
            if len(line) > MAX_LINE_BYTES:
                raise too_long(piece)
            yield decoded(line)


def encoding_of(piece: Piece, layout: Layout, tally: Tally) -> str:
    encoding = _encoding(piece.peek(), layout)
    if encoding == "utf-8" and not layout.settings.encoding and _has_other_text_at_an_end(piece):
        # Titles and footers are parsed whole, so there the values cannot be decoded one by one.
        note_encoding(piece, layout, tally, int(piece.part == 0), "the file")
        return WINDOWS_ENCODING
    return encoding


def _encoding(start: bytes, layout: Layout) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if layout.settings.encoding:
        return codecs.lookup(layout.settings.encoding).name
    # Without a mark, wide text shows by the zero bytes of its digits, delimiters and Latin letters.
    for encoding, width, low in (("utf-32-le", 4, 0), ("utf-32-be", 4, 3), ("utf-16-le", 2, 0), ("utf-16-be", 2, 1)):
        characters = [start[at : at + width] for at in range(0, len(start) - width + 1, width)]
        plain = sum(
            each.count(0) == width - 1 and (each[low] in b"\t\n\r" or 32 <= each[low] < 127) for each in characters
        )
        if plain > 0.5 * len(characters):
            return encoding
    return "utf-8"


def _has_other_text_at_an_end(piece: Piece) -> bool:
    with piece.open() as file, piece.stream() as stream:
        start = stream.read(END_BYTES)
        end = b"" if piece.is_compressed else file.read_at(END_BYTES, max(0, file.size() - END_BYTES))
    # A cut may fall within a character, so the line at each cut is left out.
    lines = b"\n".join(start.splitlines()[:-1] + end.splitlines()[1:])
    # One stray byte among valid UTF-8 does not make it another encoding.
    return not start.startswith(codecs.BOM_UTF8) and not lines.isascii() and lines.decode(errors="ignore").isascii()


def note_encoding(piece: Piece, layout: Layout, tally: Tally, rows: int, what: str) -> None:
    remark = f"{what} was read as Windows-1252; if that is wrong, set inputs.{layout.name}.encoding"
    tally.add(layout.name, Outcome.NOTED, rows, "not_utf8", remark, piece.path)


def decoded(text: bytes) -> str:
    try:
        return text.decode("utf-8-sig")
    except UnicodeDecodeError:
        return text.decode(WINDOWS_ENCODING, "replace")


def has_nuls(piece: Piece) -> InputError:
    return InputError(
        f"{piece.path}: the text has NUL (zero) bytes. A write or a copy that was cut short leaves them, and so does "
        "joining UTF-16 text to other text. Export the file again, or remove those lines."
    )


def too_long(piece: Piece, line: bytes = b"") -> InputError:
    if b"\0" in line:
        return has_nuls(piece)
    return InputError(f"{piece.path}: a line is longer than the limit of 1 MB, or a quote is not closed.")
