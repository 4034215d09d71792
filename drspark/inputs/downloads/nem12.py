"""AEMO's NEM12 format: a 200 record for each meter and channel, and then a 300 record for each of its days.

nemreader reads the records. It passes over one that is cut short or unknown, so each is looked at here first.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date

from drspark.inputs.columns.download import Cells, RecordError
from drspark.methods.cleaning.intervals import SUPPORTED_SECONDS

FIRST_RECORD = r"100,NEM1[23](,.*)?|200,\w{10,11},\w*,\w*,[A-Z]\w,\w*,[^,]*,[A-Za-z]+,\d\d?(,.*)?"
_DIRECTIONS = {"E": "delivered", "B": "received"}
_MOST_REGISTERS = 4
_WESTERN_POWER = "WPNTKS"
_OUTSIDE_THE_MARKET = {
    **dict.fromkeys(["Australia/Perth", "Australia/West", "Australia/Eucla"], "+08:00"),
    **dict.fromkeys(["Australia/Darwin", "Australia/North"], "+09:30"),
}
_QUALITY = re.compile(r"[AEFNSV](\d\d)?")
_OF_INTERVAL = {"N": "missing", "V": "suspect"}  # V promises a 400 record for every interval

# It logs each value that it cannot read, and those are counted as missing here.
logging.getLogger("nemreader").addHandler(logging.NullHandler())


def doubt_about_clock(first_record: Cells, study_timezone: str) -> str | None:
    """Ask for the clock of a file from outside the National Electricity Market, whose own is UTC+10."""
    is_western = first_record[0] == "100" and _WESTERN_POWER in first_record[3:5]
    if not (local := "+08:00" if is_western else _OUTSIDE_THE_MARKET.get(study_timezone)):
        return None
    sign = "comes from Western Power" if is_western else f"is in a study of {study_timezone}"
    return (
        f"NEM12 is on UTC+10:00 in the National Electricity Market, but this file {sign}, which is outside it. Set "
        f'inputs.readings.timezone = "{local}" if it is on local standard time, as is likely, or else "+10:00".'
    )


@dataclass
class _Registers:
    """What a file has shown of its sites' registers."""

    numbers: dict[tuple[str, str], dict[str, int]] = field(default_factory=lambda: defaultdict(dict))
    with_first: set[tuple[str, str]] = field(default_factory=set)  # each NMI and serial number that has had an E1

    def channels(self, record: list[str]) -> list[str]:
        """Name a 200 record's channel. A second one is for a register E1 that its meter lacks, and so reads zero."""
        _, nmi, configuration, _, suffix, _, serial = record[:7]
        listed = {suffix, *re.findall("..", configuration)}
        channel = f"{_DIRECTIONS[suffix[0]]} {self._number(nmi, suffix)}"
        if "E1" in listed:
            self.with_first.add((nmi, serial))
        # Some portals list each register as if it were its meter's only one.
        if "E1" in listed or (len(listed) == 1 and (nmi, serial) in self.with_first):
            return [channel]
        leading = min(sorted(each for each in listed if each[0] in _DIRECTIONS), key=lambda each: each[0] != "E")
        stands_in = suffix == leading and channel != "delivered 1"
        return [f"other meter {channel}", *(["other meter delivered 1"] if stands_in else [])]

    def _number(self, nmi: str, suffix: str) -> int:
        """A register has the number in its suffix if it can, so that every file gives it the same."""
        known = self.numbers[nmi, suffix[0]]
        if suffix not in known:
            free = [each for each in range(1, _MOST_REGISTERS + 1) if each not in known.values()]
            if not free:
                direction = _DIRECTIONS[suffix[0]]
                raise RecordError(f"{nmi} has over the limit of {_MOST_REGISTERS} registers of {direction} energy")
            known[suffix] = int(suffix[1]) if suffix[1] in map(str, free) else free[-1]
        return known[suffix]


def rows(records: Iterator[Cells]) -> Iterator[Cells]:
    yield "meter_id", "start", "value", "unit", "channel", "minutes", "quality"
    block: list[list[str]] = []
    registers = _Registers()
    is_open = False
    for record in map(list, filter(any, records)):
        if record[0] in ("100", "200", "900"):
            yield from _readings(block, registers) if block else ()
            block, is_open = [], record[0] == "100" or (is_open and record[0] == "200")
        if record[0] == "100" and record[1:2] != ["NEM12"]:
            raise RecordError("only NEM12 has intervals; NEM13 has a read every few months")
        if record[0] not in ("100", "500", "900"):
            block.append(_checked(record + [""] * 9, block))
    if is_open:
        raise RecordError("the file does not end with a 900 record, so it was cut short")
    yield from _readings(block, registers) if block else ()


def _checked(record: list[str], block: list[list[str]]) -> list[str]:
    shown = repr(",".join(record[:9])[:80])
    if record[0] == "200":
        if not (record[1] and re.fullmatch(r"[A-Z]\w", record[4]) and re.fullmatch("[0-9]{1,4}", record[8])):
            raise RecordError(f"a 200 record lacks its NMI, suffix or interval: {shown}")
        if 60 * int(record[8]) not in SUPPORTED_SECONDS:
            raise RecordError(f"a 200 record's interval of {int(record[8])} minutes does not divide an hour")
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


def _readings(block: list[list[str]], registers: _Registers) -> Iterator[Cells]:
    from nemreader.nem_reader import parse_nem12_rows  # slow to load, and rarely needed

    _, nmi, _, _, suffix, _, _, unit, minutes = block[0][:9]
    channel, zero_channels = "other", list[str]()
    if direction := _DIRECTIONS.get(suffix[0]):
        # A site's registers add up, such as E1 for general use and E2 for controlled load.
        channel, *zero_channels = registers.channels(block[0])
    elif suffix[0] not in "QKGJMPSTUVW" and unit.lower().endswith("wh"):
        raise RecordError(f"{nmi} has energy under the suffix {suffix}, and only E and B are known")
    try:
        found = parse_nem12_rows([*block, ["900"]]).readings[nmi][suffix]
    except ValueError as error:
        raise RecordError(f"the records of {nmi} {suffix} are faulty: {error.__cause__ or error}") from None
    unit = unit if direction else "other"
    for each in found:
        value = "" if each.read_value is None else repr(each.read_value)
        quality = _OF_INTERVAL.get(each.quality_method[0], "good")
        yield nmi, str(each.t_start), value, unit, channel, minutes, quality
        for zero_channel in zero_channels:
            yield nmi, str(each.t_start), value and "0", unit, zero_channel, minutes, quality
