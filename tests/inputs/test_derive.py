import numpy as np
import pandas as pd
import pytest

from drspark.inputs.layouts import geography
from drspark.inputs.layouts.derive import Lookups, derive
from drspark.methods.cleaning.weather import nearest_station

AIRPORTS = pd.DataFrame({"latitude": [37.72, 33.83], "longitude": [-122.22, -116.51]}, ["oakland", "palm springs"])


def derived(only_station=None, **columns):
    meters = pd.DataFrame(dict.fromkeys(["sector", "solar", "climate_zone", "station_id"]) | columns)
    return derive(meters, Lookups({"ETOUC": "residential"}, AIRPORTS, only_station, 150, "2024-08-20")).replace(
        {np.nan: None}
    )


def test_a_degree_along_a_meridian_is_111_km():
    index, km = nearest_station(np.array([38.72]), np.array([-122.22]), *AIRPORTS.to_numpy().T)
    assert (index[0], km[0]) == (0, pytest.approx(111.19, abs=0.01))


def test_zone_and_station_come_from_coordinates_or_a_zip_code():
    # The Energy Commission lists Emeryville in zone 3, Palm Springs in 15 and Sacramento in 12. The last is Boston.
    meters = derived(
        latitude=["37.84", None, "38.58", "42.36"],
        longitude=["-122.29", None, "-121.49", "-71.06"],
        zip_code=[None, "92262", "00000", None],
    )
    assert meters.climate_zone.tolist() == ["3", "15", "12", None]
    assert meters.station_id.tolist() == ["oakland", "palm springs", "oakland", None]
    assert meters.derived.tolist()[1::2] == ["climate_zone:zip_code station_id:zip_code", None]


def test_what_is_given_is_never_replaced():
    meters = derived(
        climate_zone=["9"], station_id=["mine"], sector=["non_residential"], rate_code=["etouc"], zip_code=["92262"]
    )
    assert meters.iloc[0][["climate_zone", "station_id", "sector", "derived"]].tolist() == [
        "9",
        "mine",
        "non_residential",
        None,
    ]


def test_sector_comes_from_the_rate_and_solar_from_an_install_before_the_last_event():
    meters = derived("only", rate_code=["E-TOU-C", "B-19", None], solar_since=["2019-01-31", "2024-09-01", None])
    assert meters.sector.tolist() == ["residential", None, None]
    assert meters.solar.tolist() == [True, False, None]
    assert meters.derived[0] == "sector:rate_code solar:install_date station_id:only_station"


def test_noaa_stations_are_placed_by_their_ids():
    places = geography.noaa_stations(pd.Index(["724930-23230", "72493023230", "KOAK"]))
    np.testing.assert_allclose(places, [[37.72, -122.22], [37.72, -122.22], [np.nan] * 2], atol=0.02)
