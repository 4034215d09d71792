import numpy as np

from drspark.methods.towt.eligibility import fit_and_judge
from drspark.settings.measurement import Eligibility

SLOTS = np.arange(1000) % 168
TEMP_F = np.random.default_rng(0).uniform(50, 95, 1000)


def reasons(kwh, blackout=False, temp_f=TEMP_F, absolute_mean=False):
    blackout = np.broadcast_to(blackout, kwh.shape)
    rules = Eligibility(cvrmse_mean="absolute" if absolute_mean else "signed")
    return fit_and_judge(kwh, blackout, SLOTS, temp_f, rules).reason.tolist()


def test_coverage_is_counted_before_blackouts_and_slots_after():
    kwh = np.random.default_rng(1).uniform(1, 2, (4, 1000))
    kwh[0, :150] = kwh[1, :151] = np.nan
    blackout = np.array([SLOTS < 0, SLOTS < 0, np.arange(1000) < 400, SLOTS == 3])
    assert reasons(kwh, blackout) == [None, "low_coverage", None, "unseen_hour_of_week"]


def test_a_solar_home_that_nets_to_nothing_fails_unless_the_mean_is_absolute():
    noise = np.random.default_rng(2).normal(0, 0.3, 1000)
    kwh = np.sin(SLOTS * np.pi / 12) + noise + np.array([[0.02], [-1]])
    assert reasons(kwh) == ["cvrmse_out_of_range", None]
    assert reasons(kwh, absolute_mean=True) == [None, None]


def test_a_station_without_weather_is_the_reason():
    assert reasons(np.ones((1, 1000)), temp_f=np.full(1000, np.nan)) == ["no_weather"]
