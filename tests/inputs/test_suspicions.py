import numpy as np
import pandas as pd
import pytest

from drspark.methods.cleaning import suspicions
from tests.inputs.without_spark import read_readings, read_weather
from tests.shared_data import shared


def test_stuck_meters_and_spikes_are_told_from_ordinary_ones():
    kwh = np.random.default_rng(0).uniform(0.2, 2, (5, 500))
    kwh[0, 100:172] = kwh[1, 100:171] = kwh[2, -40:] = kwh[3, :40] = 0.5
    kwh[3, 77], kwh[4, 77], kwh[4, 78] = 900, 12, -1
    signs = suspicions.meter_signs(np.repeat(np.arange(5), 500), kwh.ravel())
    assert [np.flatnonzero(each).tolist() for each in (signs.stuck, signs.spike, signs.exports)] == [[0], [3], [4]]


def test_outsized_is_a_hundred_times_the_median():
    assert suspicions.outsized_above_kwh(suspicions.size_histogram(np.array([0.1, 2, 900]))) == pytest.approx(
        200, rel=0.06
    )


@pytest.mark.parametrize(("timezone", "expected"), [("UTC", {}), ("-08:00", {"shifted_hours": 1})])
@pytest.mark.parametrize("place", ["london", "cambridge"])
def test_real_data_look_shifted_only_on_the_wrong_clock(place, timezone, expected):
    for read, name in ((read_weather, "weather"), (read_readings, "readings")):
        assert (
            read(shared(place) / f"{name}.parquet", "Europe/London", timezone=timezone).counts("suspected") == expected
        )


def test_celsius_under_a_fahrenheit_header_is_suspected(tmp_path):
    rows = pd.read_parquet(shared("cambridge") / "weather.parquet")
    rows.assign(temp_f=(rows.temp_f - 32) / 1.8).to_parquet(tmp_path / "w")
    assert read_weather(tmp_path / "w", "Europe/London", timezone="UTC").counts("suspected") == {"wrong_unit": 1}
