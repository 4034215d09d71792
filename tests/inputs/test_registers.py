"""Running totals, made from known use, give that use back or leave the hour missing."""

import numpy as np
import pandas as pd
import pytest

from drspark.errors import InputError
from tests import planted, season
from tests.conftest import command, exported, run_study
from tests.inputs.without_spark import read_readings, saved
from tests.shared_data import shared

HOURS = pd.date_range("2024-07-01", periods=30 * 24, freq="h", tz="UTC")
PLACES = [2, 300, 419, len(HOURS) - 8]


def use(size=1.0, solar=0.0, seed=0):
    hour, random = HOURS.hour.to_numpy(), np.random.default_rng(seed)
    sun = np.sin((hour - 6) * np.pi / 12).clip(0) * random.uniform(0.5, 1, 30).repeat(24)
    return (size * ((0.6 + hour / 24) * random.lognormal(0, 0.3, len(HOURS)) - solar * sun)).round(3)


def read(folder, values, times=HOURS, **settings):
    """`values` has a row for each meter."""
    rows = pd.DataFrame(np.atleast_2d(values).T.round(3), pd.Index(times, name="start"))
    rows.melt(var_name="meter_id", value_name="kwh", ignore_index=False).dropna().to_csv(folder / "readings.csv")
    return read_readings(folder / "readings.csv", "UTC", checks_kind=True, **{"cumulative": True} | settings)


def assert_use(found, expected, but):
    expected = pd.Series(expected, HOURS).drop(HOURS[list(but)])
    assert list(found.rows.start) == list(expected.index)
    np.testing.assert_allclose(found.rows.kwh, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("size", "solar", "first"), [(1, 0, 0), (0.05, 0, 1e3), (900, 0, 5e8), (1, 3, 50), (1, 9, 0)])
def test_use_is_each_read_less_the_one_before(size, solar, first, tmp_path):
    found = read(tmp_path, first + use(size, solar).cumsum())
    assert_use(found, use(size, solar), but=[0])
    assert found.counts("rejected") == {"no_earlier_read": 1}
    assert "register_at_interval_end" in found.counts("noted")


def test_a_stamp_that_is_the_moment_of_the_read_ends_its_interval(tmp_path):
    found = read(tmp_path, use().cumsum(), HOURS + pd.Timedelta(hours=1), stamps="end")
    assert_use(found, use(), but=[0])


@pytest.mark.parametrize("at", PLACES)
@pytest.mark.parametrize(("dial", "size", "solar"), [(1e4, 1, 0), (1e5, 1, 0), (1e6, 200, 0)])
def test_a_rollover_loses_nothing(dial, size, solar, at, tmp_path):
    total = use(size, solar).cumsum()
    assert_use(read(tmp_path, (total - total[at] + 0.2).round(3) % dial), use(size, solar), but=[0])


@pytest.mark.parametrize("at", PLACES)
@pytest.mark.parametrize("solar", [0, 3])
@pytest.mark.parametrize("new", [0, 0.4, 4000, 9000, 731_000])
def test_a_reset_or_a_new_meter_loses_one_hour(new, solar, at, tmp_path):
    total = 5000 + use(solar=solar).cumsum()
    total[at:] += new - total[at]
    assert_use(read(tmp_path, total), use(solar=solar), but=[0, at])


def test_a_counter_that_starts_again_each_day_loses_that_hour(tmp_path):
    assert_use(read(tmp_path, use().reshape(-1, 24).cumsum(axis=1).ravel()), use(), but=range(0, len(HOURS), 24))


@pytest.mark.parametrize("at", PLACES)
@pytest.mark.parametrize("reads", [1, 5])
@pytest.mark.parametrize("solar", [0, 3])
@pytest.mark.parametrize("false", [0, -9999, 99999.9])
def test_false_reads_cost_their_hours_and_the_next(false, solar, reads, at, tmp_path):
    total = 5000 + use(solar=solar).cumsum()
    total[at : at + reads] = false
    assert_use(read(tmp_path, total), use(solar=solar), but=[0, *range(at, at + reads + 1)])


@pytest.mark.parametrize("at", PLACES)
@pytest.mark.parametrize("error", [-10, 10, -100, 1000])
def test_one_wrong_digit_costs_two_hours(error, at, tmp_path):
    total = 5000 + use().cumsum()
    total[at] += error
    assert_use(read(tmp_path, total), use(), but=[0, at, at + 1])


@pytest.mark.parametrize("at", PLACES)
@pytest.mark.parametrize("reads", [1, 6])
def test_the_energy_of_missed_reads_lands_in_no_hour(reads, at, tmp_path):
    total = use().cumsum()
    total[at : at + reads] = np.nan
    assert_use(read(tmp_path, total), use(), but=[0, *range(at, at + reads + 1)])


def test_a_stale_read_and_its_catching_up_are_missing(tmp_path):
    total = use().cumsum()
    total[300:348] = total[299]
    assert_use(read(tmp_path, total), use(), but=[0, *range(300, 349)])


@pytest.mark.parametrize("kwh", [[0] * 4, [-4, -5], [-5] * 4, [11, 11], [14]])
def test_a_shutdown_a_battery_and_a_charger_are_real(kwh, tmp_path):
    true = use()
    true[400 : 400 + len(kwh)] = kwh
    assert_use(read(tmp_path, 700 + true.cumsum()), true, but=[0])


def test_quarter_hours_across_the_autumn_change_and_two_files(tmp_path):
    times = pd.date_range("2024-11-02", periods=4 * 72 + 1, freq="15min", tz=planted.TIMEZONE)
    quarters = np.random.default_rng(0).uniform(0.1, 0.5, len(times)).round(3)
    rows = pd.DataFrame({"meter": "a", "read_time": times.tz_localize(None), "kwh": quarters.cumsum().round(3)})
    rows[:150].to_csv(tmp_path / "a.csv", index=False)
    rows[149:].drop(202).to_csv(tmp_path / "b.csv", index=False)
    found = read_readings(tmp_path, cumulative=True).rows
    pd.testing.assert_frame_equal(found, read_readings(tmp_path, cumulative=True, stamps="end").rows)
    assert list(found.start) == list(times[:-1:4].delete(50))
    np.testing.assert_allclose(found.kwh, np.delete(quarters[1:].reshape(-1, 4).sum(axis=1), 50))


def test_a_missed_read_of_the_export_register_is_not_zero(tmp_path):
    lines = [f"a,2024-07-01 0{hour}:00,{100 + 3 * hour},delivered" for hour in range(6)]
    lines += [f"a,2024-07-01 0{hour}:00,{50 + hour},received" for hour in (0, 1, 2, 4, 5)]
    found = read_readings(saved(tmp_path, "\n".join(["meter_id,start,kwh,channel", *lines])), "UTC", cumulative=True)
    assert (list(found.rows.start.dt.hour), list(found.rows.kwh)) == ([1, 2, 5], [2, 2, 2])


@pytest.mark.parametrize(
    ("hours", "solar", "first"), [(24, 0, 800), (72, 0, 0), (720, 0, 0), (720, 3, 0), (720, 9, 1e4)]
)
def test_registers_without_the_setting_are_refused_if_they_are_most(hours, solar, first, tmp_path):
    values = np.array([use(1 + seed, solar, seed)[:hours] for seed in range(5)])
    values[:2] = first + values[:2].cumsum(axis=1)
    assert len(read(tmp_path, values, HOURS[:hours], cumulative=False).rows) == values.size
    values[2] = first + values[2].cumsum()
    with pytest.raises(InputError, match=r"most meters look cumulative.*inputs\.readings\.cumulative = true"):
        read(tmp_path, values, HOURS[:hours], cumulative=False)


@pytest.mark.parametrize("hours", [24, 72, 720])
@pytest.mark.parametrize("values", [use(), use(solar=3), 1000 + use()])
def test_use_with_the_setting_is_refused(values, hours, tmp_path):
    with pytest.raises(InputError, match=r"inputs\.readings\.cumulative is true, but"):
        read(tmp_path, values[:hours], HOURS[:hours])


def test_a_sample_of_many_meters_tells_what_most_are(tmp_path):
    values = np.array([use(seed=seed)[:72] for seed in range(200)])
    values[:80] = values[:80].cumsum(axis=1)
    assert len(read(tmp_path, values, HOURS[:72], cumulative=False).rows) == values.size
    values[80:120] = values[80:120].cumsum(axis=1)
    with pytest.raises(InputError, match="most meters look cumulative"):
        read(tmp_path, values, HOURS[:72], cumulative=False)


def test_use_among_registers_is_rejected(tmp_path):
    values = np.array([use(seed=seed).cumsum() for seed in range(3)])
    values[0], values[1, -24:] = use(), use()[-24:]
    assert read(tmp_path, values).counts("rejected") == {"not_cumulative": len(HOURS) + 24, "no_earlier_read": 2}


def test_power_cannot_be_cumulative(tmp_path):
    with pytest.raises(InputError, match="only energy can be cumulative"):
        read(tmp_path, use().cumsum(), unit="kW")


def test_real_solar_homes_come_back_from_their_net_totals(tmp_path):
    true = pd.read_parquet(shared("fontana") / "readings.parquet").pivot(
        index="start", columns="meter_id", values="kwh"
    )
    values, times = true.to_numpy().T.round(3), pd.date_range("2023", periods=len(true), freq="h", tz="UTC")
    found = read(tmp_path, 20_000 + values.cumsum(axis=1), times).rows
    assert len(found) >= 0.9995 * values.size
    np.testing.assert_allclose(found.kwh, values[found.meter_id.astype(int), times.get_indexer(found.start)], atol=1e-9)


def test_deliveries_of_reads_give_the_use_even_when_earlier_files_are_gone(tmp_path):
    true = season.READINGS.sort_values(["meter_id", "start"], ignore_index=True)
    reads = true.assign(kwh=(1000 + true.groupby("meter_id").kwh.cumsum()).round(3))
    wrong = reads.index[(reads.meter_id == "m03") & (reads.start == "2024-07-20 17:00")]
    flawed = reads.assign(kwh=reads.kwh + 0.5 * reads.index.isin(wrong))
    study = season.deliver(tmp_path, {"a": season.between("2024", "2024-08-19", flawed)})
    for name in ("check", "ingest"):
        code, printed, errors = command(name, study)
        assert (code > 0, "inputs.readings.cumulative" in printed + errors) == (True, True)

    def deliver(**files):
        season.deliver(tmp_path, files).write_text(season.STUDY + "inputs.readings.cumulative = true")
        return run_study(study, tmp_path / "lake", "ingest")

    deliver()
    (tmp_path / "readings" / "a.csv").unlink()
    deliver(c=season.between("2024-08-25 00:15", "2025", reads).eval("kwh = kwh * 2"))
    deliver(c=season.between("2024-08-25 00:15", "2025", reads))
    deliver(b=season.between("2024-08-19", "2024-08-25 00:15", reads))
    run = deliver(correction=reads.loc[wrong])

    found = (
        pd.read_parquet(exported(run, "readings", tmp_path / "readings.parquet")).set_index(["meter_id", "start"]).kwh
    )
    expected = true.groupby(["meter_id", true.start.dt.tz_convert("UTC").dt.floor("h")]).kwh.sum()
    expected = expected[expected.index.get_level_values("start") > season.HOURS[0]]
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found, expected, atol=1e-9)
    last = run["deliveries"].sort_values("delivery").iloc[-1]
    assert (last.start, last.end - last.start) == (reads.start[wrong[0]], pd.Timedelta(hours=2))
