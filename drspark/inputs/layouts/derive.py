"""What a meter's row leaves blank, worked out from its other columns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from drspark.inputs.layouts import geography
from drspark.inputs.layouts.meters import rate_key
from drspark.methods.cleaning.weather import nearest_station

SOURCES = ("rate_code", "solar_since", "latitude", "longitude", "zip_code")


@dataclass(frozen=True)
class Lookups:
    sector_of_rate: dict[str, str]
    stations: pd.DataFrame  # latitude and longitude, by id, of those that have enough data
    only_station: str | None
    max_station_km: float
    last_day: str  # of the study's events


def derive(meters: pd.DataFrame, lookups: Lookups) -> pd.DataFrame:
    """Fills what it can, and says in `derived` what came from where. Solar status may yet come from the readings."""
    meters = meters.assign(derived="")
    given = meters.reindex(columns=SOURCES).astype(object)

    def fill(column: str, source: str, found: object) -> None:
        values = pd.Series(found, meters.index, dtype=object)
        rows = meters[column].isna() & values.notna()
        meters[column] = meters[column].astype(object).mask(rows, values)
        meters.loc[rows, "derived"] += f" {column}:{source}"

    fill("sector", "rate_code", rate_key(given.rate_code.astype("string")).map(lookups.sector_of_rate))
    fill("solar", "install_date", given.solar_since.dropna().map(lambda day: day <= lookups.last_day))

    latitude, longitude = given.latitude.to_numpy(float), given.longitude.to_numpy(float)
    places = {"coordinates": (latitude, longitude)}
    if geography.is_installed():
        areas = geography.zip_codes(given.zip_code)
        places["zip_code"] = (areas.latitude.to_numpy(), areas.longitude.to_numpy())
        if meters.climate_zone.isna().any():
            fill("climate_zone", "coordinates", geography.climate_zones(latitude, longitude))
            fill("climate_zone", "zip_code", areas.climate_zone)
    located = lookups.stations.dropna()
    for source, place in places.items() if len(located) else ():
        nearest, km = nearest_station(*place, located.latitude.to_numpy(), located.longitude.to_numpy())
        fill("station_id", source, np.where(km <= lookups.max_station_km, located.index[nearest], np.array(None)))
    # Where both places are known, distance has had its say.
    unplaced = np.all([np.isnan(sum(place)) for place in places.values()], axis=0) | located.empty
    fill("station_id", "only_station", np.where(unplaced, np.array(lookups.only_station), np.array(None)))
    return meters.assign(derived=meters.derived.str.lstrip().mask(meters.derived == ""))
