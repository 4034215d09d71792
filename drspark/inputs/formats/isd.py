"""NOAA's Integrated Surface Data (ISD), whole and as ISD-Lite. Both have fixed widths, UTC and tenths of °C."""

import re
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import pyarrow as pa

from drspark.errors import InputError
from drspark.inputs.columns.download import Cells
from drspark.inputs.columns.layout import Layout
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.formats.files import Piece
from drspark.inputs.formats.lines import encoding_of, text_lines
from drspark.inputs.formats.recognise import of_file
from drspark.inputs.formats.text_rows import cell_batches
from drspark.inputs.tally import Tally
from drspark.methods.cleaning.weather import relative_humidity

LITE_LINE = re.compile(
    r"\s*(\d{4}) +(\d\d?) +(\d\d?) +(\d\d?) +(-?\d{1,4}) +(-?\d{1,4})(?: +-?\d+){6} *(?:\r|\n|$)", re.ASCII
)
FULL_LINE = re.compile(
    r"\d{4}(?P<usaf>[0-9A-Z]\d{5})(?P<wban>\d{5})(?P<day>\d{8})(?P<time>\d{4}).(?P<latitude>[+-]\d{5})"
    r"(?P<longitude>[+-]\d{6}).{46}(?P<temp>[+-]\d{4})(?P<quality>\w)(?P<dew>[+-]\d{4})(?P<dew_quality>\w)",
    re.ASCII,
)
_AS_CSV = ("STATION", "DATE", "TMP", "DEW", "LATITUDE", "LONGITUDE")
MISSING = -9999
# Over 400 years of hours.
MAX_LITE_LINES = 4_000_000


def read_full_isd(piece: Piece, layout: Layout, tally: Tally) -> Iterator[RawRows]:
    """As the columns that NOAA's own CSV of it has."""
    if layout.kind != "weather":
        raise InputError(f"{piece.path}: this is NOAA's ISD, which is weather and not {layout.name}.")
    rows = chain([_AS_CSV], map(_as_cells, text_lines(piece, encoding_of(piece, layout, tally))))
    return cell_batches(rows, piece, of_file(layout, piece, _AS_CSV), tally)


def _as_cells(line: str) -> Cells:
    if not (found := FULL_LINE.match(line.lstrip())):
        return ("?", f"?{line[:60]}") if line.strip(" \t\x1a") else ()
    place = (found[name] for name in ("latitude", "longitude"))
    return (
        f"{found['usaf']}-{found['wban']}",
        f"{found['day']} {found['time']}",
        f"{found['temp']},{found['quality']}",
        f"{found['dew']},{found['dew_quality']}",
        *("" if "99999" in each else f"{each}e-3" for each in place),
    )


def read_isd_lite(piece: Piece, layout: Layout, tally: Tally) -> Iterator[RawRows]:
    station = re.search(r"(?<![0-9A-Z])[0-9A-Z]\d{5}-\d{5}", piece.name)
    if not station or layout.kind != "weather":
        raise InputError(
            f"{piece.path}: ISD-Lite is weather, and only a name like 724930-23230-2024 tells its station."
        )
    text = list(islice(filter(str.strip, text_lines(piece, encoding_of(piece, layout, tally))), MAX_LITE_LINES + 1))
    if len(text) > MAX_LITE_LINES:
        raise InputError(f"{piece.path}: ISD-Lite files are limited to {MAX_LITE_LINES:,} lines.")
    lines = [(line, LITE_LINE.fullmatch(line)) for line in text]
    # A line that does not parse stands as its own time, and is rejected as unreadable.
    times = ["{}-{}-{} {}:00Z".format(*found.groups()) if found else line for line, found in lines]
    tenths = np.array([[int(found[5]), int(found[6])] if found else [MISSING] * 2 for _, found in lines])
    temp_c, dew_point_c = np.where(tenths == MISSING, np.nan, tenths / 10).T
    columns = {
        "station_id": pa.repeat(station[0], len(lines)),
        "time": pa.array(times, pa.string()),
        "temp_f": pa.array(temp_c),
        "humidity_percent": pa.array(relative_humidity(temp_c, dew_point_c)),
    }
    yield RawRows(
        layout,
        piece.path,
        columns,
        {name: name for name in columns} | {"temp_f": "temp_c"},
        tally,
        format="NOAA's ISD-Lite",
    )
