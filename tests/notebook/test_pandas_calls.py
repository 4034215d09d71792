"""The calls that need no study: their results, and what they make of awkward input."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import drspark
from drspark import InputError, TowtModel, calibrated_counterfactual, fit_towt, tariff_baseline
from tests.conftest import embedded_open_results
from tests.shared_data import shared

ZONE = "America/Los_Angeles"
HOURS = pd.date_range("2024-09-15", "2024-11-14", freq="h", tz=ZONE, inclusive="left")
RANDOM = np.random.default_rng(21)
TEMP_F = pd.Series(72 + 9 * np.sin((HOURS.hour - 9) * np.pi / 12) + RANDOM.normal(0, 4, len(HOURS)), HOURS)
# Exactly a model's form.
KWH = (2 + 3.0 * ((HOURS.dayofweek < 5) & (HOURS.hour > 7) & (HOURS.hour < 20)) + 0.05 * TEMP_F).rename("shop")
EVENT = ("2024-10-30 16:00", "2024-10-30 19:00")


def in_quarters(hourly, parts=(0.1, 0.2, 0.3, 0.4)):
    return pd.concat((hourly * part).shift(15 * at, freq="min") for at, part in enumerate(parts)).sort_index()


@pytest.mark.filterwarnings("ignore:Taken as °F")
def test_every_shared_case_agrees_with_opendsm_after_a_round_trip():
    folder = shared("towt_cases")
    cases, hours = pd.read_csv(folder / "cases.csv"), pd.read_parquet(folder / "hours.parquet")
    assert len(cases) == 54
    for number, rows in hours.groupby("case"):
        case = cases.iloc[number]
        rows = rows.set_index(pd.to_datetime(rows.hour_start, utc=True).dt.tz_convert(case.timezone))
        model = TowtModel.from_json(fit_towt(rows.kwh, rows.temp_f).to_json())
        for shift, expected in ((0, rows.predicted_kwh), (case.shift_f, rows.predicted_shifted_kwh)):
            np.testing.assert_allclose(model.predict(rows.temp_f + shift), expected, rtol=0, atol=1e-6)
        assert model.statistics.cvrmse == approx(case.cvrmse, abs=1e-6)


@pytest.mark.parametrize(
    ("kwh", "temp_f", "keys"),
    [
        (KWH, TEMP_F.tz_convert("UTC"), {}),
        (pd.concat([KWH, KWH[:99]]).sample(frac=1, random_state=0), TEMP_F[::-1], {}),
        (in_quarters(KWH).drop(HOURS[5]), in_quarters(TEMP_F, (0.9, 1.1)), {}),
        (KWH.astype("Float64").mask(HOURS[9] == HOURS), TEMP_F.shift(53, freq="min"), {}),
        (KWH.tz_convert(f"dateutil/{ZONE}"), (TEMP_F - 32) / 1.8, {"temp_unit": "C"}),
    ],
    ids=["other zone", "repeats in no order", "finer", "gap", "celsius"],
)
def test_awkward_input_gives_the_planted_model(kwh, temp_f, keys):
    found = TowtModel.from_json(fit_towt(kwh, temp_f, **keys).to_json()).predict(TEMP_F.tz_convert("Asia/Tokyo"))
    pd.testing.assert_series_equal(found, KWH.tz_convert("Asia/Tokyo"), atol=1e-6)


@pytest.mark.parametrize("zone", ["Asia/Kolkata", "Etc/GMT+8", "-08:00"])
def test_hours_are_those_of_the_indexs_own_clock(zone):
    hours = pd.date_range("2024-06-03", periods=24 * 28, freq="h", tz=zone)
    kwh, temp_f = pd.Series(1.0 + hours.hour, hours), pd.Series(TEMP_F.to_numpy()[: len(hours)], hours)
    np.testing.assert_allclose(TowtModel.from_json(fit_towt(in_quarters(kwh), temp_f).to_json()).predict(temp_f), kwh)


@pytest.mark.parametrize(
    ("kwh", "temp_f", "advice"),
    [
        (KWH.tz_localize(None), TEMP_F, "tz_localize"),
        (pd.concat([KWH, KWH[:1] + 1]), TEMP_F, "different values for one time, such as 2024-09-15"),
        (KWH[:160], TEMP_F, "Only 160 hours"),
        (KWH.resample("D").sum(), TEMP_F, "every hour or less"),
        (pd.concat([KWH[:700], in_quarters(KWH[700:])]), TEMP_F, "resample"),
        (KWH, (TEMP_F - 32) / 1.8, 'temp_unit="C"'),
        (KWH, TEMP_F.mask(HOURS[3] == HOURS, 999), "has 999 °F"),
        (KWH, TEMP_F.shift(-400, freq="D"), "same period"),
        (KWH.map("{} kWh".format), TEMP_F, "only numbers"),
        (KWH.to_numpy(), TEMP_F, "should be a pandas Series or DataFrame"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_faulty_input_is_refused_with_advice(kwh, temp_f, advice):
    with pytest.raises(InputError, match=advice):
        fit_towt(kwh, temp_f)


def test_predict_refuses_celsius_and_rows_finer_than_hours():
    model = fit_towt(KWH, TEMP_F)
    for temp_f, advice in (((TEMP_F - 32) / 1.8, "looks like °C"), (in_quarters(TEMP_F, (1, 1)), "resample")):
        with pytest.raises(InputError, match=advice):
            model.predict(temp_f)


def test_a_frame_gives_a_model_for_each_meter_and_names_those_that_fail():
    meters = pd.DataFrame({"a": KWH, 7: 2 * KWH, "gappy": KWH.mask(RANDOM.random(len(KWH)) < 0.2), "new": KWH[-50:]})
    model = TowtModel.from_json(fit_towt(meters, TEMP_F).to_json())
    pd.testing.assert_frame_equal(
        model.predict(TEMP_F), meters.assign(gappy=KWH, new=np.nan), atol=1e-6, check_freq=False
    )
    assert model.disqualifications == {"gappy": ["low_coverage"], "new": ["low_coverage"]}
    assert model.statistics.hours["new"] == 50
    assert "4 meters" in repr(model)
    assert len(model.plot().data) == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "format 2.*Upgrade"),
        ({"slopes": [[1]]}, "slopes has the wrong size"),
        ({"timezone": "../x"}, "not the text"),
    ],
)
def test_a_damaged_or_later_model_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        TowtModel.from_json(json.dumps(json.loads(fit_towt(KWH, TEMP_F).to_json()) | change))


def test_a_tariff_baseline_leaves_out_the_other_events_and_uses_the_rules_intervals():
    kwh = pd.Series(1.0 * HOURS.day, HOURS)
    events = [("2024-10-29 16:00", "2024-10-29 17:00"), EVENT, ("2024-09-16 16:00", "2024-09-16 17:00")]
    found = tariff_baseline(kwh, "pjm_high_4_of_5", events)
    assert list(found.baseline_kwh[EVENT[0] :]) == approx([(28 + 25 + 24 + 23) / 4] * 3)
    assert found.reason.iloc[0] == "too_few_days"
    half_hour = tariff_baseline(
        in_quarters(0 * kwh + 10), "ercot_mid_8_of_10", ("2024-10-30 16:30", "2024-10-30 17:00")
    )
    assert list(half_hour.baseline_kwh) == approx([3, 4])
    for preset, message in (
        ("pjm", "no preset"),
        ("bawg_weather_matching", "temp_f"),
        ("bawg_control_group", "one load"),
    ):
        with pytest.raises(InputError, match=message):
            tariff_baseline(kwh, preset, [EVENT])


def test_the_calibrated_counterfactual_finds_a_planted_saving_and_a_pool_sharpens_it():
    random = np.random.default_rng(1)
    shock = random.normal(0, 0.5, len(HOURS) // 24 + 1).repeat(24)[: len(HOURS)]
    pool = pd.DataFrame({name: KWH + shock + random.normal(0, 0.1, len(HOURS)) for name in "abcdef"})
    true_kwh = pool.pop("a")
    kwh = true_kwh.mask((EVENT[0] <= HOURS) & (EVENT[1] > HOURS), true_kwh - 2)
    alone, with_pool = (calibrated_counterfactual(kwh, TEMP_F, [EVENT], pool=each) for each in (None, pool))
    for found in (alone, with_pool):
        assert abs(found.savings_kwh.sum() - 6) < 1.5 * found.event_margin_kwh.iloc[0]
    assert with_pool.event_margin_kwh.iloc[0] < 0.4 * alone.event_margin_kwh.iloc[0]
    gamed = calibrated_counterfactual(kwh.mask(HOURS.date == alone.index[0].date(), 50), TEMP_F, [EVENT])
    pd.testing.assert_series_equal(gamed.counterfactual_kwh, alone.counterfactual_kwh)


def test_none_of_them_loads_spark():
    program = (
        "import sys, drspark; assert 'pandas' not in sys.modules;"
        "drspark.fit_towt, drspark.tariff_baseline, drspark.calibrated_counterfactual;"
        "assert 'pyspark' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
    assert set(drspark.__all__) <= set(dir(drspark))


def test_results_give_a_table_as_pandas(planted_run):
    results = embedded_open_results(planted_run.study, lake=planted_run.lake)
    found = results.to_pandas("event_impacts")
    assert found.savings_kwh.sum() == approx(planted_run["event_impacts"].savings_kwh.sum())
    assert str(results.to_pandas("readings").start.dt.tz) == ZONE


def test_a_model_fitted_in_celsius_does_not_take_celsius_for_fahrenheit():
    freezing = (TEMP_F - 72) / 1.8 - 8
    model = TowtModel.from_json(fit_towt(KWH, freezing, temp_unit="C").to_json())
    with pytest.raises(InputError, match='temp_unit="C"'):
        model.predict(freezing + 20)
    np.testing.assert_allclose(model.predict(freezing, temp_unit="C"), KWH)


def test_temperatures_that_fit_the_model_in_neither_unit_get_a_warning():
    with pytest.warns(UserWarning, match="Taken as °F, far below what was fitted"):
        fit_towt(KWH, TEMP_F / 4 + 30).predict(TEMP_F / 4 + 12)
