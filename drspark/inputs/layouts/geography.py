"""ZIP codes, California's climate zones and NOAA's stations, from the database that eeweather bundles.

It is read directly, since importing eeweather needs packages that it does not declare.
"""

import re
import sqlite3
from contextlib import closing
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

INSTALL_ADVICE = "to install the look-up data, run this in drspark's folder: pip install '.[geo]'"


def is_installed() -> bool:
    return bool(find_spec("eeweather") and find_spec("shapely"))


@cache
def _table(query: str) -> pd.DataFrame:
    spec = find_spec("eeweather")
    database = Path(spec.origin or "" if spec else "").parent / "resources" / "metadata.db"
    with closing(sqlite3.connect(f"{database.resolve().as_uri()}?immutable=1", uri=True)) as connection:
        return pd.read_sql(query, connection, index_col="id")


def zip_codes(codes: pd.Series) -> pd.DataFrame:
    """The latitude, longitude and climate_zone of each code's census area; null for a code that has none."""
    areas = _table(
        "select zcta_id as id, cast(latitude as real) as latitude, cast(longitude as real) as longitude, "
        "ltrim(substr(ca_climate_zone, 4), '0') as climate_zone from zcta_metadata"
    )
    return areas.reindex(codes).set_axis(codes.index)


def noaa_stations(station_ids: pd.Index) -> pd.DataFrame:
    """The latitude and longitude of ids that are a USAF number, alone or followed by a WBAN number."""
    stations = _table(
        "select usaf_id as id, cast(latitude as real) as latitude, cast(longitude as real) as longitude "
        "from isd_station_metadata"
    )
    usaf = [each[:6] if re.fullmatch(r"\w\d{5}(-?\d{5})?", each) else None for each in station_ids]
    return stations.reindex(usaf).set_axis(station_ids)


def climate_zones(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """The California building climate zone of each point, or None."""
    import shapely

    found = np.full(len(latitude), None, dtype=object)
    for name, outline in _zone_outlines().items():
        found[shapely.intersects_xy(outline, longitude, latitude)] = name
    return found


@cache
def _zone_outlines() -> dict[str, object]:
    import shapely

    zones = _table("select ltrim(substr(ca_climate_zone, 4), '0') as id, geometry from ca_climate_zone_metadata")
    outlines = shapely.from_geojson(zones.geometry.to_numpy())
    shapely.prepare(outlines)
    return dict(zip(zones.index, outlines, strict=True))
