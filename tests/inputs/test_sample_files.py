"""Real Green Button and NOAA files, against values worked out here with regular expressions and pandas."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest

from drspark import InputError
from drspark.inputs.formats import markup
from tests.inputs.without_spark import read_readings, read_weather, saved
from tests.shared_data import shared


@pytest.mark.parametrize(
    ("name", "meter_id", "hours", "per_kwh"),
    [("espi_nist_hourly_9days.xml", "2", 216, 1e3), ("espi_pge_share_my_data_dst.xml", "0000000000", 49, 1e6)],
)
def test_green_button(name, meter_id, hours, per_kwh):
    path = shared("formats") / name
    stated = re.findall(r"(?s)<(?:\w+:)?timePeriod>.*?start>(\d+)<.*?value>(\d+)<", path.read_text())
    rows = read_readings(path).rows
    assert (len(rows), set(rows.meter_id)) == (hours, {meter_id})
    assert [int(start.timestamp()) for start in rows.start] == [int(start) for start, _ in stated]
    np.testing.assert_allclose(rows.kwh, [int(value) / per_kwh for _, value in stated])


def test_the_nist_feed_adds_up_to_its_own_summary():
    assert read_readings(shared("formats") / "espi_nist_hourly_9days.xml").rows.kwh.sum() == pytest.approx(199.563)


def test_isd_lite_plain_and_compressed(tmp_path):
    path = shared("formats") / "noaa_isd_lite_725755-24101-2014.txt"
    raw = pd.read_csv(path, sep=r"\s+", header=None, usecols=range(5), names=["year", "month", "day", "hour", "tenths"])
    expected = (raw.tenths * 0.18 + 32).set_axis(pd.to_datetime(raw.iloc[:, :4], utc=True))[
        raw.tenths.to_numpy() > -9999
    ]
    (tmp_path / "725755-24101-2014.gz").write_bytes(gzip.compress(path.read_bytes()))
    for source in (path, tmp_path):
        found = read_weather(source, "America/Denver")
        observed = found.rows[~found.rows.interpolated]
        assert (set(observed.station_id), list(observed.hour_start)) == ({"725755-24101"}, list(expected.index))
        np.testing.assert_allclose(observed.temp_f, expected)
        # At -1.1 °C and a dew point of -4.2 °C, water's vapour pressures are 5.64 and 4.48 hPa.
        assert observed.humidity_percent[0] == pytest.approx(100 * 4.48 / 5.64, abs=0.3)
        assert not found.counts("suspected")


@pytest.mark.parametrize(
    ("name", "zone", "hours_behind", "to_f", "summaries"),
    [
        ("noaa_lcd_v1_atlanta.csv", "America/New_York", 5, lambda f: f, 53),
        ("noaa_lcd_v2_lincoln.csv", "America/Chicago", 6, lambda c: c * 9 / 5 + 32, 59),
    ],
)
def test_lcd(name, zone, hours_behind, to_f, summaries):
    raw = pd.read_csv(shared("formats") / name, parse_dates=["DATE"], low_memory=False)
    raw = raw[["DATE", "HourlyDryBulbTemperature", "HourlyRelativeHumidity"]].dropna(subset="HourlyDryBulbTemperature")
    expected = raw.drop_duplicates().groupby((raw.DATE + pd.Timedelta(hours=hours_behind)).dt.floor("h")).mean()
    found = read_weather(shared("formats") / name, zone)
    observed = found.rows[~found.rows.interpolated]
    assert list(observed.hour_start) == list(expected.index.tz_localize("UTC"))
    np.testing.assert_allclose(observed.temp_f, to_f(expected.HourlyDryBulbTemperature))
    np.testing.assert_allclose(observed.humidity_percent, expected.HourlyRelativeHumidity)
    assert (found.counts("rejected"), found.counts("suspected")) == ({"summary_row": summaries}, {})


def test_lcd_keeps_standard_time_in_summer_and_leaves_out_suspect_values(tmp_path):
    rows = "72493023230,2024-07-01T12:53:00,70\n72493023230,2024-07-01T12:55:00,99s\n"
    found = read_weather(saved(tmp_path, f"STATION,DATE,HourlyDryBulbTemperature\n{rows}"))
    assert found.rows[["hour_start", "temp_f"]].to_numpy().tolist() == [[pd.Timestamp("2024-07-01 20:00Z"), 70]]


def feed(*kinds):
    entries = ""
    for number, (uom, flow, value) in enumerate(kinds):
        reading = f"/UsagePoint/{'gas' if uom == 169 else 'home'}/MeterReading/{number}"
        entries += (
            f'<entry><link rel="self" href="/T/{number}"/><content><ReadingType><uom>{uom}</uom>'
            f"<flowDirection>{flow}</flowDirection></ReadingType></content></entry>"
            f'<entry><link rel="self" href="{reading}"/><link rel="related" href="/T/{number}"/>'
            "<content><MeterReading/></content></entry>"
            f'<entry><link rel="up" href="{reading}/IntervalBlock"/><content><IntervalBlock><IntervalReading>'
            "<timePeriod><duration>3600</duration><start>1723672800</start></timePeriod>"
            f"<value>{value}</value></IntervalReading></IntervalBlock></content></entry>"
        )
    return f"<feed>{entries}</feed>"


def test_a_feed_nets_its_channels_and_skips_gas(tmp_path):
    found = read_readings(saved(tmp_path, feed((72, 1, 300), (72, 19, 1000), (169, 1, 5))))
    assert (found.rows.kwh.tolist(), found.counts("rejected")) == ([-0.7], {"gas": 1})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE f [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><feed>&b;</feed>', "DOCTYPE or entities is refused"),
        ('<!DOCTYPE f [<!ENTITY a SYSTEM "other.txt">]><feed>&a;</feed>', "DOCTYPE or entities is refused"),
        (feed((72, 1, 3))[:-20], "XML is damaged"),
        ("<html><body>Please log in</body></html>", "from a Green Button feed"),
    ],
)
def test_other_xml_is_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=rf"input\.csv: .*{message}"):
        read_readings(saved(tmp_path, text))


def test_xml_over_the_limit_is_refused_even_when_compressed(tmp_path, monkeypatch):
    monkeypatch.setattr(markup, "MAX_XML_BYTES", 1 << 20)
    (tmp_path / "f.gz").write_bytes(gzip.compress(b"<feed>" + b" " * (2 << 20) + b"</feed>"))
    with pytest.raises(InputError, match="limited to 1 MB"):
        read_readings(tmp_path / "f.gz")
