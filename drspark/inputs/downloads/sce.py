"""Southern California Edison's files: a block of rows for each day and direction, which only its header names."""

import re
from collections.abc import Iterator

from drspark.inputs.columns.download import Cells, RecordError
from drspark.inputs.columns.layout import key_of

_HEADER = re.compile(r"energy\D{0,3}?(delivered|received|consumption)timeperiod,usage.*kilowatthours.*")
PERIOD = re.compile(r"(.{8,40}?\d(?: ?[AP]M)?)\D{1,4}to\D{1,4}(\d.{7,40})")
_BLOCK = "dataforperiod"


def rows(records: Iterator[Cells]) -> Iterator[Cells]:
    yield "start", "end", "kwh", "channel", "quality"
    channel = None
    for record in filter(any, records):
        period, kwh, quality = (*record, "", "")[:3]
        if found := PERIOD.fullmatch(period) if period[:1].isdigit() else None:
            if not channel:
                raise RecordError(f"no header says whether the energy of {period!r} was delivered or received")
            if not kwh[:1] and len(record) < 2:
                raise RecordError(f"the row {period!r} has no usage")
            if any(record[3:]):
                raise RecordError(f"the row {period!r} has more fields than its header")
            yield found[1], found[2], kwh, channel, quality
        elif header := _HEADER.fullmatch(f"{key_of(period)},{key_of(kwh)}"):
            channel = header[1]
        elif kwh or period[:1].isdigit():
            raise RecordError(f"this is neither a reading nor a header for kilowatt-hours: {','.join(record)[:80]!r}")
        elif key_of(period).startswith(_BLOCK):
            channel = None
