"""NOAA's ISD-Lite files: one station each, named USAF-WBAN-YEAR, in UTC and tenths of °C."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from drspark.errors import InputError
from drspark.inputs.columns.layout import Layout
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.formats.files import Piece
from drspark.inputs.tally import Tally
from drspark.methods.cleaning.weather import relative_humidity

LINE = re.compile(rb"\s*(\d{4}) +(\d\d?) +(\d\d?) +(\d\d?) +(-?\d{1,4}) +(-?\d{1,4})(?: +-?\d+){6} *(?:\r|\n|$)")
MISSING = -9999
# Over 400 years of hours.
MAX_BYTES = 256 << 20


def read_isd_lite(piece: Piece, layout: Layout, tally: Tally) -> Iterator[RawRows]:
    station = re.search(r"(?<![0-9A-Z])[0-9A-Z]\d{5}-\d{5}", piece.name)
    if not station or layout.name != "weather":
        raise InputError(
            f"{piece.path}: ISD-Lite is weather, and only a name like 724930-23230-2024 tells its station."
        )
    with piece.stream() as stream:
        text = b"".join(stream.read(MAX_BYTES >> 8) for _ in range(1 << 8))
        if stream.read(1):
            raise InputError(f"{piece.path}: ISD-Lite files are limited to {MAX_BYTES >> 20} MB.")
    lines = [(line, LINE.fullmatch(line)) for line in text.splitlines() if line.strip()]
    # A line that does not parse stands as its own time, and is rejected as unreadable.
    times = [
        b"%s-%s-%s %s:00Z" % found.groups()[:4] if found else line.decode("ascii", "ignore").encode()
        for line, found in lines
    ]
    tenths = np.array([[int(found[5]), int(found[6])] if found else [MISSING] * 2 for _, found in lines])
    temp_c, dew_point_c = np.where(tenths == MISSING, np.nan, tenths / 10).T
    columns = {
        "station_id": pa.repeat(station[0], len(lines)),
        "time": pa.array(times, pa.string()),
        "temp_f": pa.array(temp_c),
        "humidity_percent": pa.array(relative_humidity(temp_c, dew_point_c)),
    }
    yield RawRows(layout, piece.path, columns, {name: name for name in columns} | {"temp_f": "temp_c"}, tally)
