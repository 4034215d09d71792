"""The California Metering Exchange Protocol's MEPMD01 records: a meter, then triples of end, flag and value."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta

from drspark.inputs.columns.download import Cells, RecordError

FIRST_RECORD = r"MEP[A-Z]{2}\d\d,\d{8},.*"
_FIELDS = 14
_CHANNELS = {"KWH": "delivered", "GKWH": "received"}
# Registers, peak demand, and what is not real energy.
_OTHER_UNITS = re.compile(r"G?(KWHREG|KW|KVARH?(REG)?|KVAH?(REG)?|KQH|VOLTS|AMPS|PF)")
_NOT_A_METERS_INTERVALS = ("SUMMARY", "PROFILE", "TEMPLATE")
_QUALITY = {"": "good", "E": "good", "A": "good", "R": "good", "N": "missing"}


def rows(records: Iterator[Cells]) -> Iterator[Cells]:
    yield "meter_id", "end", "kwh", "channel", "multiplier", "minutes", "quality"
    for record in filter(any, records):
        if record[0] == "MEPMD01":
            yield from _readings(record)
        elif record[0] == "MEPMD02" or not re.fullmatch(r"MEP(AD|BD|LF|EC)\d\d", record[0]):
            raise RecordError(f"only MEPMD01 records hold intervals, and this is another: {','.join(record)[:60]!r}")


def _readings(record: Cells) -> Iterator[Cells]:
    shown = repr(",".join(record[:_FIELDS])[:120])
    meter_id, purpose, commodity, unit, constant, interval, count = (*record, *[""] * _FIELDS)[7:_FIELDS]
    if not (re.fullmatch(r"[0-9]{1,8} [0-9]{1,5}", f"{interval} {count}") and re.fullmatch("[EGWS]", commodity)):
        raise RecordError(f"a record lacks its commodity, interval or count in fields 10, 13 and 14: {shown}")
    triples = record[_FIELDS : _FIELDS + 3 * int(count)]
    # A checksum may follow.
    if len(triples) < 3 * int(count) or any(record[_FIELDS + len(triples) + 1 :]):
        raise RecordError(f"a record does not have the {int(count)} readings that it counts: {shown}")
    is_other = commodity != "E" or purpose.upper() in _NOT_A_METERS_INTERVALS or _OTHER_UNITS.fullmatch(unit.upper())
    if not (channel := "other" if is_other else _CHANNELS.get(unit.upper())):
        raise RecordError(f"the unit {unit!r} is not KWH or GKWH: {shown}")
    days, hours, minutes = (int(interval.zfill(8)[at : at + 2]) for at in (2, 4, 6))
    step, end = timedelta(days, hours=hours, minutes=minutes), None
    for stamp, flag, value in zip(triples[::3], triples[1::3], triples[2::3], strict=True):
        end = _time(stamp, shown) if stamp or end is None else end + step
        if not (quality := _QUALITY.get(flag[:1].upper())):
            raise RecordError(f"the flag {flag[:20]!r} is none of E, A, R and N: {shown}")
        yield meter_id, str(end), value, channel, constant, str(step // timedelta(minutes=1)), quality


def _time(stamp: str, record: str) -> datetime:
    if re.fullmatch(r"(19|20)[0-9]{10}", stamp) and stamp[8:] <= "2400" and stamp[10:] < "60":
        try:
            return datetime.strptime(stamp[:8], "%Y%m%d") + timedelta(hours=int(stamp[8:10]), minutes=int(stamp[10:]))
        except ValueError:
            pass
    cause = "; a spreadsheet has turned it into a number, so use the file as it came" if "E+" in stamp.upper() else ""
    raise RecordError(f"the time {stamp[:20]!r} in {record} is not one such as 202408141615{cause}")
