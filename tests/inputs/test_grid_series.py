import numpy as np
import pandas as pd
import pytest

from drspark.errors import InputError
from drspark.inputs.formats.detect import read_piece
from drspark.inputs.formats.files import Piece
from drspark.inputs.layouts import grid_series
from drspark.inputs.layouts.hourly_rates import hourly_rates
from drspark.inputs.survey import write_study
from drspark.inputs.tally import Tally
from drspark.inputs.verdicts import judge_rows
from drspark.methods.calendar.clock import Clock
from drspark.settings.study import load_study

PACIFIC, KG_A_POUND = "America/Los_Angeles", 0.45359237
CLOCK = Clock(PACIFIC)


def read(folder, *texts, name="prices", **settings):
    """Gives the rates by location and UTC hour, and the codes that were noted or suspected."""
    keys = getattr(load_study({"timezone": PACIFIC, "inputs": {name: settings}}).inputs, name)
    layout, tally, rows = getattr(grid_series, name.upper()).set_by(keys), Tally(), []
    for number, text in enumerate(texts):
        (file := folder / f"{number}.csv").write_text(text if isinstance(text, str) else text.to_csv(index=False))
        rows += [grid_series.clean_series(batch).to_pandas() for batch in read_piece(Piece(str(file)), layout, tally)]
    tally.raise_faults()
    hourly = hourly_rates(pd.concat(rows, ignore_index=True), name, keys, CLOCK, tally)
    judge_rows(name, name, tally, 0.5)
    tally.raise_faults()
    hours = pd.to_datetime(hourly.hour * 3600, unit="s").dt.strftime("%m-%d %H")
    codes = {row["reason"] for row in tally.records() if row["outcome"] in ("noted", "suspected")}
    return dict(zip((hourly.location + " " + hours).str.strip(), hourly.rate, strict=True)), codes


def gridstatus(market="REAL_TIME_15_MIN", location="SP15"):
    starts = pd.date_range("2024-11-03 00:00", periods=12, freq="15min", tz=PACIFIC)
    times = {"Time": starts, "Interval Start": starts, "Interval End": starts + pd.Timedelta(minutes=15)}
    parts = {"Energy": 1, "Congestion": 2, "Loss": 3}
    return pd.DataFrame(
        {**times, "Market": market, "Location": location, "Location Type": "Hub", "LMP": np.arange(-4, 8), **parts}
    )


QUARTER_MEANS = {"SP15 11-03 07": -2.5, "SP15 11-03 08": 1.5, "SP15 11-03 09": 5.5}


def test_gridstatus_is_read_across_the_clock_change_with_or_without_offsets(tmp_path):
    assert read(tmp_path, gridstatus())[0] == QUARTER_MEANS
    plain = gridstatus().assign(start=lambda rows: rows.Time.dt.tz_localize(None))[["start", "Location", "LMP"]]
    assert read(tmp_path, plain)[0] == QUARTER_MEANS
    hosted = gridstatus().rename(
        columns={"Interval Start": "interval_start_local", "Interval End": "interval_end_local"}
    )
    hosted["interval_start_utc"] = hosted.pop("Time").dt.tz_convert("UTC")
    hosted["interval_end_utc"] = hosted.interval_end_local.dt.tz_convert("UTC")
    assert read(tmp_path, hosted)[0] == QUARTER_MEANS


def test_an_hour_with_a_gap_or_a_blank_has_no_price(tmp_path):
    rows = gridstatus().drop(index=5).astype({"LMP": object})
    rows.loc[9, "LMP"] = None
    assert read(tmp_path, rows)[0] == {"SP15 11-03 07": -2.5}
    assert read(tmp_path, rows.drop(columns="Interval End"))[0] == {"SP15 11-03 07": -2.5}


def test_one_market_and_location_may_be_chosen(tmp_path):
    rows = pd.concat([gridstatus(), gridstatus("DAY_AHEAD"), gridstatus(location="NP15")])
    with pytest.raises(
        InputError, match=r"several markets: DAY_AHEAD, REAL_TIME_15_MIN. Name one in inputs.prices.market"
    ):
        read(tmp_path, rows)
    assert read(tmp_path, rows, market="REAL_TIME_15_MIN", location="SP15")[0] == {
        "11-03 07": -2.5,
        "11-03 08": 1.5,
        "11-03 09": 5.5,
    }


def test_watttime_is_pounds_in_utc(tmp_path):
    rows = pd.DataFrame({"point_time": pd.date_range("2024-08-14 23:00", periods=12, freq="5min"), "value": 1000})
    assert read(tmp_path, rows, name="emissions")[0] == pytest.approx({"08-14 23": 1000 * KG_A_POUND})


@pytest.mark.parametrize("stamp", [None, "2024-08-14 16:00:00", "2024-08-14 16:00:00 UTC", "2024-08-15T00:00:00Z"])
def test_the_avoided_cost_calculator_is_on_standard_time(tmp_path, stamp):
    row = {"utility": "PGE", "region": "CZ12", "datetime": stamp, "year": 2024, "hour_of_year": 225 * 24 + 16}
    rows = pd.DataFrame([row | {"energy": 50, "total": 900, "marginal_ghg": 0.4}]).dropna(axis=1)
    assert read(tmp_path, rows) == ({"CZ12 08-15 00": 900}, {"avoided_cost_calculator"})
    assert read(tmp_path, rows, name="emissions")[0] == {"CZ12 08-15 00": 400}


@pytest.mark.parametrize(
    ("name", "header", "value", "expected"),
    [
        ("prices", "price_per_kwh", "0.25", 250),
        ("prices", "Price (EUR/MWh)", "-12.5", -12.5),
        ("prices", "Price (c/kWh)", "25", 250),
        ("prices", "Price (GBp/kWh)", "25", 250),
        ("prices", "Price (GBP/MWh)", "25", 25),
        ("prices", "mills/kWh", "25", 25),
        ("prices", "Rate ($/kWh)", "$0.25", 250),
        ("emissions", "gCO2/kWh", "300", 300),
        ("emissions", "lbs_per_mwh", "100", 100 * KG_A_POUND),
        ("emissions", "kg_per_kwh", "0.3", 300),
    ],
)
def test_a_header_names_the_unit(tmp_path, name, header, value, expected):
    found, _ = read(tmp_path, f"start,{header}\n2024-08-14 16:00,{value}\n", name=name)
    assert found == pytest.approx({"08-14 23": expected})


def test_mixed_units_are_converted_where_stated_and_suspected_where_not(tmp_path):
    stated = "start,price,unit\n2024-08-14 16:00,0.25,$/kWh\n2024-08-14 17:00,250,$/MWh\n"
    assert read(tmp_path, stated) == ({"08-14 23": 250, "08-15 00": 250}, {"mixed_units"})
    assert read(tmp_path, "start,price_per_mwh\n2024-08-14 12:00,250\n2024-08-15 12:00,0.25\n")[1] == {"wrong_unit"}
    assert read(tmp_path, "start,price_per_kwh\n2024-08-14 12:00,25\n")[1] == {"too_large"}


def test_a_long_interval_covers_its_hours(tmp_path):
    found, _ = read(tmp_path, "start,end,price_per_mwh\n2024-08-14 16:00,2024-08-14 18:30,9\n")
    assert found == {"08-14 23": 9, "08-15 00": 9}


@pytest.mark.parametrize(
    ("texts", "settings", "words"),
    [
        (["start,price\n2024-08-14 16:00,9\n"], {}, "names no unit. Set inputs.prices.unit"),
        (["start,price_per_mwh\n2024-08-14 16:00,9\n"], {"unit": "per_kwh"}, "names another unit"),
        (["start,price_per_mwh,unit\n2024-08-14 16:00,9,$/kWh\n"], {}, "Units are mixed"),
        (["start,LMP\n2024-08-14 16:00,9\n2024-08-14 16:00,8\n"], {}, "different values for 2024-08-14 16:00"),
        (["start,$/MWh\n2024-08-14 16:00,9\n", "start,EUR/MWh\n2024-08-14 17:00,9\n"], {}, "one currency"),
        (["timestamp,LMP\n2024-08-14 16:00,9\n"], {}, "Set inputs.prices.stamps"),
    ],
)
def test_what_is_in_doubt_is_refused(tmp_path, texts, settings, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, *texts, **settings)


def test_init_tells_the_inputs_that_look_ahead_from_those_that_they_resemble(tmp_path):
    files = {
        "events": "event_id,start,end,price\nA,2024-08-14 16:00,2024-08-14 18:00,2\n",
        "upcoming": "event_id,start,end\nB,2024-08-15 16:00,2024-08-15 18:00\n",
        "weather": "time,temp_f\n2024-08-14 16:00,90\n",
        "weather_forecast": "time,temp_f\n2024-08-15 16:00,95\n",
        "readings": "meter_id,start,kwh,price\nm,2024-08-14 16:00,1,0.3\n",
        "prices": gridstatus().to_csv(index=False),
        "emissions": "point_time,value\n2024-08-14T23:00:00Z,900\n",
    }
    for name, text in files.items():
        (tmp_path / f"{name}.csv").write_text(text)
    assert write_study(tmp_path, PACIFIC)[1].paths == {name: [f"{name}.csv"] for name in files}
