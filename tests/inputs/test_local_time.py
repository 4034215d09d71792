"""Wall-clock times are placed as pandas places them, near a clock change and far from one."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from drspark.inputs.times.local_time import to_instants


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Australia/Lord_Howe", "Africa/Casablanca", "Pacific/Apia"])
def test_every_half_hour_of_two_years(zone):
    wall = pd.date_range("2011-01-01", "2013-01-01", freq="30min", unit="s")
    summer, winter = (
        wall.tz_localize(ZoneInfo(zone), ambiguous=np.full(len(wall), is_summer), nonexistent="NaT").asi8
        for is_summer in (True, False)
    )
    exists = summer != pd.NaT.value
    found = to_instants(wall.asi8, zone)
    assert np.array_equal(found.skipped, ~exists)
    assert np.array_equal(found.repeated, summer != winter)
    assert np.array_equal(found.seconds[exists], np.minimum(summer, winter)[exists])
