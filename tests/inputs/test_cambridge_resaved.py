"""Cambridge's files, saved again in every way that can apply to them, give the rows that the originals hold."""

import numpy as np
import pandas as pd
import pytest

from tests.inputs.resave import HOUR, channel_rows, green_button, in_intervals, local, numbered, row_a_day
from tests.inputs.without_spark import read_events, read_meters, read_participation, read_readings, read_weather
from tests.shared_data import shared

ZONE = "Europe/London"
US = "%m/%d/%Y %I:%M %p"


@pytest.fixture(scope="module")
def readings():
    """Every sixteenth meter, which keeps these quick. tests/stages/ingest/test_real_formats.py runs the whole study."""
    rows = pd.read_parquet(shared("cambridge") / "readings.parquet").dropna()
    rows = rows[rows.meter_id.isin(rows.meter_id.unique()[::16])].sort_values(["meter_id", "start"], ignore_index=True)
    return rows.assign(
        start=rows.start.dt.tz_localize("UTC"), kwh=rows.kwh.round(9), meter_id=rows.meter_id.astype(object)
    )


def assert_gives(path, readings, **settings):
    pd.testing.assert_frame_equal(read_readings(path, ZONE, **settings).rows, readings, check_exact=True)


def on_clock(rows, form="%Y-%m-%d %H:%M", zone=ZONE):
    return rows.assign(**{name: local(rows[name], zone, form) for name in ("start", "end") if name in rows})


def with_units(rows):
    in_wh = np.arange(len(rows)) % 2 == 0
    return rows.assign(value=rows.kwh * np.where(in_wh, 1000, 1), unit=np.where(in_wh, "WH", "kWh")).drop(columns="kwh")


def mixed(rows):
    return in_intervals(rows, np.array([15, 30, 60])[pd.factorize(rows.meter_id)[0] % 3])


def by_hour_ending(rows):
    return numbered(rows, ZONE).drop(columns="start").rename(columns={"number": "Hour Ending"})


def as_power(rows):
    return on_clock(in_intervals(rows.assign(kwh=4 * rows.kwh), 15).drop(columns="start")).rename(
        columns={"kwh": "Avg kW"}
    )


LAYOUTS = {
    "local stamps": on_clock,
    "US dates": lambda rows: on_clock(rows, US),
    "offsets": lambda rows: on_clock(rows, "%Y-%m-%dT%H:%M:%S%z", "Asia/Kolkata"),
    "UTC in the header": lambda rows: on_clock(rows, zone="UTC").rename(columns={"start": "Start (UTC)"}),
    "Unix time": lambda rows: rows.assign(start=rows.start.astype("int64") // 10**6),
    "odd headers": lambda rows: rows.set_axis([" METER ID", "Interval-Start ", "Usage (KWH)"], axis=1),
    "trace records": lambda rows: (
        on_clock(in_intervals(rows, 60))
        .set_axis(["MeterID", "Start", "End", "Value"], axis=1)
        .assign(Unit="electric", Interval="hourly")
    ),
    "date and times": lambda rows: on_clock(in_intervals(rows, 30), "%H:%M").assign(
        date=local(in_intervals(rows, 30).start, ZONE, "%d-%b-%Y")
    ),
    "newest first": lambda rows: on_clock(rows[::-1]),
    "ends alone": lambda rows: on_clock(mixed(rows).drop(columns="start")),
    "mixed intervals": lambda rows: mixed(rows).drop(columns="end"),
    "hour ending": by_hour_ending,
    "24 columns": lambda rows: row_a_day(rows, ZONE),
    "48 columns": lambda rows: row_a_day(rows, ZONE, 30, "Interval {}".format),
    "96 columns": lambda rows: row_a_day(rows.assign(kwh=4 * rows.kwh), ZONE, 15, "KW{:02d}".format),
    "Wh": lambda rows: rows.assign(kwh=rows.kwh * 1000).rename(columns={"kwh": "usageWh"}),
    "MWh": lambda rows: rows.assign(kwh=rows.kwh / 1000).rename(columns={"kwh": "MWh"}),
    "mean kW": as_power,
    "unit column": with_units,
    "channel rows": channel_rows,
    "channel columns": lambda rows: rows.assign(kWhDelivered=rows.kwh + 2, kWhReceived=2).drop(columns="kwh"),
}
TEXT_FORMS = {
    "byte-order mark": {"encoding": "utf-8-sig", "lineterminator": "\r\n"},
    "UTF-16 with tabs": {"encoding": "utf-16", "sep": "\t"},
    "decimal commas": {"sep": ";", "decimal": ","},
    "all quoted": {"quoting": 1},
    "old Mac": {"lineterminator": "\r"},
    "gzip": {"compression": "gzip"},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_readings_in_another_layout(readings, layout, tmp_path):
    LAYOUTS[layout](readings).to_csv(tmp_path / "r.csv", index=False)
    assert_gives(tmp_path / "r.csv", readings)


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_readings_in_another_kind_of_text_and_read_in_pieces(readings, form, tmp_path):
    readings.to_csv(tmp_path / "r.csv", index=False, **TEXT_FORMS[form])
    assert_gives(tmp_path / "r.csv", readings, parts=3)


@pytest.mark.parametrize("layout", ["trace records", "24 columns", "hour ending", "channel rows"])
def test_readings_as_parquet(readings, layout, tmp_path):
    LAYOUTS[layout](readings).to_parquet(tmp_path / "r")
    assert_gives(tmp_path / "r", readings)


def test_readings_as_pandas_and_spark_write_parquet(readings, tmp_path):
    nanoseconds = readings.astype({"start": "datetime64[ns, UTC]"})
    nanoseconds.sample(frac=1, random_state=0).set_index("start").to_parquet(tmp_path / "indexed.parquet")
    nanoseconds.to_parquet(
        tmp_path / "folders", partition_cols=["meter_id"], use_deprecated_int96_timestamps=True, store_schema=False
    )
    assert_gives(tmp_path / "indexed.parquet", readings)
    assert_gives(tmp_path / "folders", readings)


def test_readings_with_settings(readings, tmp_path):
    rows = on_clock(readings.assign(start=readings.start + HOUR, kwh=readings.kwh * 1000), "%d/%m/%Y %H:%M", "UTC")
    rows.set_axis(["Zähler", "Timestamp", "Menge"], axis=1).to_csv(tmp_path / "r.csv", index=False, encoding="cp850")
    settings = {"timezone": "standard", "date_order": "dmy", "stamps": "end", "unit": "Wh", "encoding": "cp850"}
    assert_gives(tmp_path / "r.csv", readings, columns={"meter_id": "Zähler", "kwh": "Menge"}, **settings)


def test_readings_as_green_button(readings, tmp_path):
    for meter_id, rows in readings.groupby("meter_id"):
        (tmp_path / f"{meter_id}.xml").write_text(green_button(meter_id, rows))
    assert_gives(tmp_path / "*.xml", readings)


def test_readings_with_each_hour_split_across_files(readings, tmp_path):
    quarters = in_intervals(readings, 15).drop(columns="end")
    for minute, rows in quarters.groupby(quarters.start.dt.minute):
        rows.sort_values("start").to_parquet(tmp_path / f"{59 - minute}.parquet")
    assert_gives(tmp_path, readings)


def with_titles(path, rows):
    path.write_text(
        "Exported by the utility\nReport date:,2024-01-01\n\n"
        + rows.to_csv(index=False).replace("\n", "\n\n", 3)
        + ",,,\n"
    )


SAVERS = {
    **{name: lambda path, rows, form=form: rows.to_csv(path, index=False, **form) for name, form in TEXT_FORMS.items()},
    "titles and blank rows": with_titles,
    "xlsx": lambda path, rows: rows.to_excel(path, index=False, startrow=2, startcol=1, engine="openpyxl"),
    "Parquet": lambda path, rows: rows.to_parquet(path),
    "upper case": lambda path, rows: rows.rename(columns=lambda name: name.upper().replace("_", " ")).to_csv(
        path, index=False
    ),
}


@pytest.mark.parametrize("saver", SAVERS)
def test_the_small_inputs_in_another_kind_of_file(saver, tmp_path):
    folder, path = shared("cambridge"), tmp_path / "input.xlsx"
    for name, read, times in (
        ("events", read_events, ["start", "end"]),
        ("meters", read_meters, False),
        ("participation", read_participation, False),
    ):
        SAVERS[saver](path, pd.read_csv(folder / f"{name}.csv", parse_dates=times))
        found, expected = (
            read(each).rows.drop(columns="file", errors="ignore") for each in (path, folder / f"{name}.csv")
        )
        pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("saver", ["decimal commas", "xlsx", "UTF-16 with tabs"])
def test_weather_in_celsius_on_the_local_clock(saver, tmp_path):
    rows = pd.read_parquet(shared("cambridge") / "weather.parquet")
    times = local(rows.time.dt.tz_localize("UTC"), ZONE, US)
    SAVERS[saver](
        tmp_path / "w.xlsx",
        pd.DataFrame({"Station": rows.station_id, "Date Time": times, "Temp (°C)": (rows.temp_f - 32) / 1.8}),
    )
    expected = read_weather(shared("cambridge") / "weather.parquet", ZONE, timezone="UTC").rows
    pd.testing.assert_frame_equal(read_weather(tmp_path / "w.xlsx", ZONE).rows, expected, rtol=0, atol=1e-9)
