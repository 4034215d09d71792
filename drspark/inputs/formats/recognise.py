"""Which layout a header belongs to, and what a file says about its rows outside their known columns."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from drspark.errors import InputError
from drspark.inputs.columns import energy, quality
from drspark.inputs.columns.download import Cells, Download
from drspark.inputs.columns.layout import VALUE, Layout, key_of, unit_of
from drspark.inputs.downloads import meters, weather
from drspark.inputs.formats.files import Piece
from drspark.settings.inputs import ReadingsInput

DOWNLOADS = {"readings": meters.DOWNLOADS, "weather": weather.DOWNLOADS}
OWNERS = {"readings": ("meter_id", "said"), "weather": ("station_id",)}
_IN_FOLDERS = ("meter_id", "station_id", "unit", "channel", "commodity", "multiplier", "time_zone", "quality")
# A column with such a name may tell meters or stations apart, so the file's name must not stand in for it.
_MAY_BE_AN_ID = re.compile(
    r"acc(oun)?t|customer|meter(?!type)|premise|building|site|service(?!type)|serial|device|station|sensor|location|"
    r"household|name$|point|(?<!val)(?<!gr)(?<!hum)id$|^(nmi|mpan|mprn|esi|ean|icp|pod|cups|usaf|wban|city)"
)
_PAIR = re.compile(r"#?(?:DEBUG:)?\s*([^:=]{2,40}?)\s*(?:->|:|=)\s*(.+)")
_OF_CUSTOMER = ("accountnumber", "service", "forlocation")
_PHRASES = {
    "time_zone": (
        r"\btime(?:s|stamps?)?\b[a-z ]{0,24} (?:in|is|are) (UTC|GMT|[PMCE][SD]T|(?:local )?standard time)\b(?![+-])"
    ),
    "unit": r"\b(?:values|readings|usage|data|energy|demand)\b[a-z ]{0,24} in ([kM]?Wh?)\b",
}
# Words that show what a column is, whatever its name.
_TELLING = {
    "unit": energy.UNIT_WORDS.keys() - energy.COMMODITIES.keys() - {"other"},
    "channel": {word for word in energy.CHANNELS if len(word) > 3} - {"other"},
    "commodity": set(energy.COMMODITIES),
    "time_zone": {"utc", "gmt", *(f"{zone}{season}t" for zone in "pmce" for season in "sd")},
    "quality": {word for word in quality.WORDS if len(word) > 3} - {"normal"},
}
_UNIT_IN_TEXT = re.compile(r"(?i)(?<![a-z/])([km]?wh|[km]w|kva(?:rh?|h)?|therms?)(?![a-z])")


def download_of(layout: Layout, cells: Cells) -> Download | None:
    """The layout whose header, or first record, these are."""
    downloads = DOWNLOADS.get(layout.kind, ())
    if len(cells) < 2 or not downloads:
        return None
    start = ",".join(cells[:10])
    if found := next((each for each in downloads if each.record and re.fullmatch(each.record, start)), None):
        return found
    if len(cells) > 1000 or any(cell and VALUE.search(cell) for cell in cells[:3]):
        return None
    keys = [key_of(cell) for cell in cells]
    return next((each for each in downloads if each.has_header(keys)), None)


def of_file(
    layout: Layout, piece: Piece, headers: Cells, above: Sequence[Cells] = (), below: Sequence[Cells] = ()
) -> Layout:
    """The layout of one file, from its header, some rows around it, its folders and the study."""
    if layout.kind not in OWNERS:
        return layout
    layout = _of_content(layout, piece.path, piece.as_id, headers, above, below)
    has = {layout.meaning(header) for header in headers}
    in_folders = {layout.meaning(name): text for name, text in folder_columns(layout, piece).items()}
    in_folders = {name: text for name, text in in_folders.items() if name not in has}
    layout = replace(layout, facts={**layout.facts, **{str(name): text for name, text in in_folders.items()}})
    if not in_folders.keys().isdisjoint(OWNERS[layout.kind]):
        layout = replace(layout, customer=None, is_named_by_file=False)
    layout = as_study_says(layout, piece.path)
    if layout.holds_exports and has.isdisjoint(("kwh", "delivered")) and "received" in has:
        header = next(header for header in headers if layout.meaning(header) == "received")
        layout = replace(layout, download=Download("", columns={"kwh": key_of(header)}))
    return layout


def folder_columns(layout: Layout, piece: Piece) -> dict[str, str]:
    """Find what a text file's folders say of its rows, as in `multiplier=40/`. Those that date it are left out."""
    return {name: text for name, text in piece.partition_values().items() if layout.meaning(name) in _IN_FOLDERS}


def as_study_says(layout: Layout, file: str) -> Layout:
    """Make a file that `exports` names one meter's exports."""
    if not isinstance(layout.settings, ReadingsInput) or (meter_id := layout.settings.exporter_of(file)) is None:
        return layout
    if meter_id:
        layout = replace(layout, facts={**layout.facts, "meter_id": meter_id}, names={})
    return replace(layout, holds_exports=True, customer=None, is_named_by_file=False)


def _of_content(
    layout: Layout, file: str, name: str, headers: Cells, above: Sequence[Cells], below: Sequence[Cells]
) -> Layout:
    """`name` is the id if the file has none."""
    layout = replace(layout, download=layout.download or download_of(layout, headers))
    if layout.download and layout.download.record and (lost := [row for row in above if sum(map(bool, row)) > 6]):
        raise InputError(f"{file}: it cannot be read as {layout.download.name}: {','.join(lost[0])[:60]!r} is unknown.")
    if not layout.download and (telling := dict(_telling_columns(layout, headers, below))):
        layout = replace(layout, download=Download("", columns=telling))
    download, has = layout.download or Download(""), {layout.meaning(header) for header in headers}
    labelled = list(_labelled(above))
    facts = {column: text for column, text in _facts(layout, labelled, above, file) if column not in has}
    if not any(unit_of(each) for each in headers if layout.meaning(each) in ("kwh", "delivered", "temp_f")):
        facts = _unit_in_text(layout, headers, below, has) | facts
    elif "unit" in facts:
        del facts["unit"]
    given = {key for key, value in layout.settings if value is not None}
    facts = {column: text for column, text in facts.items() if column.replace("_", "") not in given}
    if download.needs_clock and "time_zone" not in facts and "timezone" not in given:
        raise InputError(
            f"{file}: the rows above the header, which give {download.name}'s clock, are missing. "
            f'Set inputs.{layout.name}.timezone to their offset, such as "UTC" or "-07:00".'
        )
    doubt = download.doubts_clock and download.doubts_clock(headers, layout.settings.study_timezone)
    if doubt and "timezone" not in given:
        raise InputError(f"{file}: {doubt}")
    stated = given | {column.replace("_", "") for column in (*facts, *has) if column in ("unit", "time_zone")}
    defaults = {key: value for key, value in download.settings.items() if key not in stated}
    layout, owners = replace(layout, settings=layout.settings.model_copy(update=defaults)), OWNERS[layout.kind]
    unknown = [key_of(header) for header in headers if not layout.meaning(header)]
    if download.record:
        return layout
    may_have_ids = not download.name and any(map(_MAY_BE_AN_ID.search, unknown))
    if may_have_ids or not has.isdisjoint(owners):
        facts.pop(owners[0], None)
    elif owners[0] not in facts:
        customer = "|".join(text for label, text in labelled if key_of(label) in _OF_CUSTOMER)
        return replace(layout, facts=facts | {owners[0]: name}, customer=customer, is_named_by_file=True)
    return replace(layout, facts=facts)


def _labelled(above: Sequence[Cells]) -> Iterator[tuple[str, str]]:
    """From `Label,value`, from `Label: value`, and from a row of labels over rows of values."""
    table: Cells = ()
    for row in above:
        cells = [cell for cell in row if cell]
        if len(cells) > 2 and len(cells) == len(table):
            yield from zip(table, cells, strict=True)
            continue
        table = cells
        if len(cells) == 2:
            yield cells[0], cells[1]
        elif len(cells) == 1 and (pair := _PAIR.fullmatch(cells[0][:200])):
            yield pair[1], pair[2]


def _facts(
    layout: Layout, labelled: list[tuple[str, str]], above: Sequence[Cells], file: str
) -> Iterator[tuple[str, str]]:
    title = " ".join(cell for row in above for cell in row)[:10_000]
    for column, phrase in _PHRASES.items():
        if column in layout.columns and (found := re.search(phrase, title, re.IGNORECASE)):
            yield column, found[1]
    general, own = replace(layout, download=None), layout.download.labels if layout.download else {}
    for label, text in labelled:
        column = general.meaning(label) or ""
        if column == "unit" and key_of(text) not in (*energy.UNIT_WORDS, "f", "c", "degf", "degc"):
            continue
        if column in ("meter_id", "station_id", "unit", "commodity", "time_zone") and column not in own:
            yield column, text
        elif column == "multiplier":
            yield "factor", text
        elif column in ("latitude", "longitude") and re.fullmatch(r"-?\d+(\.\d+)?", text):
            yield column, text
    for column, pattern in own.items():
        texts = sorted({text for label, text in labelled if re.fullmatch(pattern, key_of(label))})
        if len(texts) > 1:
            raise InputError(f"{file}: its places differ in their {column}. Download each as a file of its own.")
        yield from ((column, text) for text in texts)


def _samples(layout: Layout, headers: Cells, below: Sequence[Cells]) -> Iterator[tuple[str, set[str]]]:
    """The first values of each column that has no meaning yet."""
    for at, header in enumerate(headers):
        if not layout.meaning(header) and (texts := {row[at] for row in below if len(row) > at} - {"", header}):
            yield header, texts


def _telling_columns(layout: Layout, headers: Cells, below: Sequence[Cells]) -> Iterator[tuple[str, str]]:
    wanted = (_TELLING.keys() & layout.columns.keys()) - {layout.meaning(header) for header in headers}
    for header, texts in _samples(layout, headers, below):
        words = set(map(key_of, texts))
        yield from ((column, key_of(header)) for column in sorted(wanted) if words <= _TELLING[column] and header)


def _unit_in_text(layout: Layout, headers: Cells, below: Sequence[Cells], has: set[str | None]) -> dict[str, str]:
    """Such as a column in which every row says `Main meter (kW)`."""
    for _, texts in _samples(layout, headers, below) if layout.name == "readings" and "unit" not in has else ():
        units = {found[1].lower() if (found := _UNIT_IN_TEXT.search(text[:200])) else None for text in texts}
        if len(units) == 1 and (unit := units.pop()):
            return {"unit": unit}
    return {}
