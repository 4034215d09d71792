"""AEMO's NEM12 format: a 200 record for each meter and channel, and then a 300 record for each of its days.

nemreader reads the records. It passes over one that is cut short or unknown, so each is looked at here first.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import date

from drspark.inputs.columns.download import Cells, RecordError

FIRST_RECORD = r"100,NEM1[23](,.*)?|200,\w{10,11},\w*,\w*,[A-Z]\w,\w*,[^,]*,[A-Za-z]+,\d\d?(,.*)?"
_DIRECTIONS = {"E": "delivered", "B": "received"}
_MOST_REGISTERS = 4
_QUALITY = re.compile(r"[AEFNSV](\d\d)?")
_OF_INTERVAL = {"N": "missing", "V": "suspect"}  # V promises a 400 record for every interval

# It logs each value that it cannot read, and those are counted as missing here.
logging.getLogger("nemreader").addHandler(logging.NullHandler())


def rows(records: Iterator[Cells]) -> Iterator[Cells]:
    yield "meter_id", "start", "value", "unit", "channel", "minutes", "quality"
    block: list[list[str]] = []
    suffixes: dict[tuple[str, str], list[str]] = defaultdict(list)
    is_open = False
    for record in map(list, filter(any, records)):
        if record[0] in ("100", "200", "900"):
            yield from _readings(block, suffixes) if block else ()
            block, is_open = [], record[0] == "100" or (is_open and record[0] == "200")
        if record[0] == "100" and record[1:2] != ["NEM12"]:
            raise RecordError("only NEM12 has intervals; NEM13 has a read every few months")
        if record[0] not in ("100", "500", "900"):
            block.append(_checked(record + [""] * 9, block))
    if is_open:
        raise RecordError("the file does not end with a 900 record, so it was cut short")
    yield from _readings(block, suffixes) if block else ()


def _checked(record: list[str], block: list[list[str]]) -> list[str]:
    shown = repr(",".join(record[:9])[:80])
    if record[0] == "200":
        if not (record[1] and re.fullmatch(r"[A-Z]\w", record[4]) and re.fullmatch("5|10|15|30|60", record[8])):
            raise RecordError(f"a 200 record lacks its NMI, suffix or interval: {shown}")
        return record
    if record[0] not in ("300", "400") or not block or (record[0] == "400" and len(block) < 2):
        raise RecordError(f"this record is unknown, or out of place: {shown}")
    count = 24 * 60 // int(block[0][8])
    if record[0] == "400":
        if not _QUALITY.fullmatch(record[3]):
            raise RecordError(f"a 400 record has no quality: {shown}")
        return record
    if len(record) < count + 3 or not _QUALITY.fullmatch(record[count + 2]):
        raise RecordError(f"a 300 record does not have {count} values and then a quality: {shown}")
    if not _is_date(record[1]):
        raise RecordError(f"a 300 record has no date such as 20240814: {shown}")
    # A spreadsheet may have saved them with decimal commas. The format has no thousands separators.
    return [*record[:2], *(each.replace(",", ".") for each in record[2 : count + 2]), *record[count + 2 :]]


def _is_date(text: str) -> bool:
    try:
        return bool(re.fullmatch(r"(19|20)[0-9]{6}", text) and date.fromisoformat(text))
    except ValueError:
        return False


def _readings(block: list[list[str]], suffixes: dict[tuple[str, str], list[str]]) -> Iterator[Cells]:
    from nemreader.nem_reader import parse_nem12_rows  # slow to load, and rarely needed

    _, nmi, configuration, _, suffix, _, _, unit, minutes = block[0][:9]
    channel = "other"
    if direction := _DIRECTIONS.get(suffix[0]):
        # A site's registers add up, such as E1 for general use and E2 for controlled load.
        known = suffixes[nmi, direction]
        listed = {each for each in re.findall("..", configuration) if each[0] == suffix[0]}
        known += sorted({suffix, *listed} - set(known))
        if (number := known.index(suffix) + 1) > _MOST_REGISTERS:
            raise RecordError(f"{nmi} has over {_MOST_REGISTERS} registers of {direction} energy, which is the limit")
        channel = f"{direction} {number}"
    elif suffix[0] not in "QKGJMPSTUVW" and unit.lower().endswith("wh"):
        raise RecordError(f"{nmi} has energy under the suffix {suffix}, and only E and B are known")
    try:
        found = parse_nem12_rows([*block, ["900"]]).readings[nmi][suffix]
    except ValueError as error:
        raise RecordError(f"the records of {nmi} {suffix} are faulty: {error.__cause__ or error}") from None
    unit = unit if direction else "other"
    for each in found:
        value = "" if each.read_value is None else repr(each.read_value)
        yield nmi, str(each.t_start), value, unit, channel, minutes, _OF_INTERVAL.get(each.quality_method[0], "good")
