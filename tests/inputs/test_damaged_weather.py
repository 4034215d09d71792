"""Damage planted in made-up weather is found and left out, and nothing else is."""

import numpy as np
import pandas as pd
import pytest

from drspark.errors import InputError
from tests.inputs.without_spark import read_weather
from tests.shared_data import shared

HOURS = pd.date_range("2024-06-01", periods=60 * 24, freq="h", tz="UTC")
FIRST, MIDDLE = 0, 30 * 24 + 11


def weather_f(mean=75, swing=12, seed=0):
    random = np.random.default_rng(seed)
    drift = np.interp(np.arange(len(HOURS)), np.arange(61) * 24, random.normal(0, 4, 61))
    return (
        mean + swing * np.sin((HOURS.hour.to_numpy() - 9) * np.pi / 12) + drift + random.normal(0, 0.4, len(HOURS))
    ).round(1)


def celsius(temp_f):
    return ((temp_f - 32) / 1.8).round(1)


def read(folder, values, header="temp_f", times=HOURS, **validation):
    pd.DataFrame({"station_id": "s", "time": times, header: values}).to_csv(folder / "weather.csv", index=False)
    return read_weather(folder / "weather.csv", "UTC", validation)


def place(first, hours):
    """A negative `first` is the end of the data."""
    return slice(len(HOURS) - hours, len(HOURS)) if first < 0 else slice(first, first + hours)


def assert_left_out(found, damaged, reason):
    assert found.damaged[["start", "end", "reason"]].to_numpy().tolist() == [
        [HOURS[damaged][0], HOURS[damaged][-1] + pd.Timedelta(hours=1), reason]
    ]
    assert found.counts("rejected") == {reason: len(HOURS[damaged])}
    assert list(found.rows.hour_start[~found.rows.interpolated]) == list(HOURS.delete(damaged))


@pytest.mark.parametrize("first", [FIRST, MIDDLE, -1])
@pytest.mark.parametrize("hours", [1, 4, 24, 10 * 24])
@pytest.mark.parametrize(("header", "value"), [("temp_f", 0), ("temp_c", 0), ("temp_f", 999.9), ("temp_c", -9999)])
def test_a_placeholder_is_missing_wherever_it_stands(header, value, hours, first, tmp_path):
    values = weather_f() if header == "temp_f" else celsius(weather_f())
    values[place(first, hours)] = value
    assert_left_out(read(tmp_path, values, header), place(first, hours), "weather_placeholder")


def test_a_short_stretch_is_interpolated_and_a_long_one_stays_missing(tmp_path):
    true = weather_f()
    values = true.copy()
    values[100:104] = values[300:324] = 0
    found = read(tmp_path, values).rows.set_index("hour_start").temp_f.reindex(HOURS).to_numpy()
    np.testing.assert_allclose(found[99:105], np.linspace(true[99], true[104], 6))
    assert np.isnan(found[300:324]).all()


@pytest.mark.parametrize("code", [999, 999.9, -99, -999, 9999, -9999, 32767, 65535, -888, 1e20, -459.67])
def test_codes_neither_stop_a_run_nor_decide_the_unit(code, tmp_path):
    values = weather_f()
    values[np.random.default_rng(0).random(len(HOURS)) < 0.3] = code
    values[20:] = np.where(np.arange(20, len(HOURS)) % 200, code, values[20:])
    found = read(tmp_path, values, "temperature", enabled=False)
    assert found.counts("rejected") == {"weather_placeholder": (values == code).sum()}
    assert found.rows.temp_f[~found.rows.interpolated].tolist() == values[values != code].tolist()
    with pytest.raises(InputError, match="may be °F or °C"):
        read(tmp_path, np.where(values == code, code, celsius(values)), "temperature")


def test_kelvin_is_not_taken_for_codes(tmp_path):
    with pytest.raises(InputError, match="implausible_value"):
        read(tmp_path, celsius(weather_f()) + 273.15, "temp_c")


@pytest.mark.parametrize("value", [0, 9999])
def test_a_station_with_nothing_but_placeholders_has_no_weather(value, tmp_path):
    with pytest.raises(InputError, match=r"none of the weather rows is usable.*weather_placeholder"):
        read(tmp_path, np.full(len(HOURS), value))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("header", ["temp_f", "temp_c"])
def test_true_zeros_of_winter_stay(header, seed, tmp_path):
    values = (weather_f(1, 5, seed) if header == "temp_f" else celsius(weather_f(33, 5, seed))).round()
    assert (values == 0).sum() > 50
    assert read(tmp_path, values, header).damaged.empty


@pytest.mark.parametrize("seed", range(4))
def test_a_noisy_station_needs_larger_jumps(seed, tmp_path):
    values = (weather_f(70) + np.random.default_rng(seed).normal(0, 4, len(HOURS))).round(1)
    values[MIDDLE] -= 60
    assert_left_out(read(tmp_path, values), place(MIDDLE, 1), "weather_jump")


def test_a_day_of_melting_snow_and_a_cold_front_stay(tmp_path):
    values = celsius(weather_f(36, 8))
    values[498:522] = [1, 0.5, *[0] * 20, 0.5, 1]
    assert read(tmp_path, values, "temp_c").damaged.empty
    values = weather_f()
    values[500:] -= np.maximum(25 - np.arange(len(HOURS) - 500) / 3, 0).round(1)
    assert read(tmp_path, values).damaged.empty


@pytest.mark.parametrize(
    ("first", "hours", "shift_f"),
    [
        (MIDDLE, 1, 28),
        (MIDDLE, 5, -30),
        (200, 72, 40),
        (400, 20 * 24, -55),
        (-1, 1, 45),
        (-1, 100, -50),
        (FIRST, 30, -50),
    ],
)
def test_temperatures_between_impossible_jumps_are_left_out(first, hours, shift_f, tmp_path):
    values = weather_f(70)
    values[place(first, hours)] += shift_f + 0.03
    assert_left_out(read(tmp_path, values), place(first, hours), "weather_jump")


@pytest.mark.parametrize(("first", "hours"), [(MIDDLE, 6), (MIDDLE, 24), (FIRST, 40), (-1, 16), (500, 20 * 24)])
def test_a_stuck_station_is_left_out(first, hours, tmp_path):
    values = weather_f()
    values[place(first, hours)] = values[place(first, hours)][0]
    assert_left_out(read(tmp_path, values, weather_jump=False), place(first, hours), "weather_stuck")


@pytest.mark.parametrize("stamp", ["1970-01-05", "2024-08-21", "2042-07-01"])
def test_a_stray_observation_is_left_out(stamp, tmp_path):
    times = HOURS.append(pd.DatetimeIndex([stamp], tz="UTC"))
    found = read(tmp_path, [*weather_f(), 70], times=times)
    assert (list(found.rows.hour_start), list(found.damaged.reason)) == (list(HOURS), ["stray_stamp"])
    assert len(read(tmp_path, [*weather_f(), 70], times=times, stray_stamp=False).rows) == len(times)


def test_the_checks_can_be_turned_off(tmp_path):
    values = weather_f()
    values[100:104] = 0
    assert list(read(tmp_path, values, weather_placeholder=False).damaged.reason) == ["weather_jump"]
    assert read(tmp_path, values, enabled=False).rows.temp_f.tolist() == values.tolist()


@pytest.mark.parametrize("name", ["cambridge", "london", "campuses"])
def test_real_weather_loses_nothing(name):
    assert read_weather(shared(name) / "weather.parquet", "UTC").damaged.empty
