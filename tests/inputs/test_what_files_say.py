"""Clocks, units, channels and flags that a file states in a place that is easy to miss."""

import numpy as np
import pandas as pd
import pytest

from drspark.errors import InputError
from tests.inputs.download_samples import SAMPLES
from tests.inputs.without_spark import read_events, read_optional, read_readings, read_weather, saved
from tests.shared_data import shared

EASTERN = "America/New_York"


def first_start(tmp_path, header, stamp="2024-06-10 12:00", zone=EASTERN, **settings):
    text = f"meter_id,{header},kwh\nA,{stamp},1\nA,{stamp.replace('12:', '13:')},2\n"
    return f"{read_readings(saved(tmp_path, text), zone, **settings).rows.start[0]:%H:%M}"


@pytest.mark.parametrize(
    ("zone", "in_utc"),
    [
        ("(EDT)", "16:00"),
        ("[LST]", "17:00"),
        ("(local standard time)", "17:00"),
        ("(UTC-5)", "17:00"),
        ("GMT+02:00", "10:00"),
        ("(-07:00)", "19:00"),
        ("(America/Los_Angeles)", "19:00"),
        ("(Central Time)", "17:00"),
        ("Pacific Daylight Time", "19:00"),
        ("_ept", "16:00"),
        ("UTC", "12:00"),
        ("(local)", "16:00"),
    ],
)
def test_a_zone_in_a_header_counts_whether_or_not_the_column_is_mapped(tmp_path, zone, in_utc):
    assert first_start(tmp_path, f"Interval Beginning {zone}") == in_utc
    assert first_start(tmp_path, f"Zeit {zone}", columns={"start": f"Zeit {zone}"}) == in_utc


def test_an_abbreviation_in_a_header_is_asked_about_as_one_in_a_stamp_is(tmp_path):
    with pytest.raises(InputError, match=r'abbreviations.EST = "-05:00"'):
        first_start(tmp_path, "Interval Beginning (EST)")
    assert first_start(tmp_path, "Interval Beginning (EST)", abbreviations={"EST": "-05:00"}) == "17:00"
    assert first_start(tmp_path, "Interval Beginning (EST)", abbreviations={"EST": EASTERN}) == "16:00"
    assert first_start(tmp_path, "Interval Beginning (EST)", timezone="standard") == "17:00"
    assert first_start(tmp_path, "Interval Beginning (EST)", "2024-01-10 12:00") == "17:00"
    with pytest.raises(InputError, match=r'names the clock AEST.*abbreviations = { "AEST"'):
        first_start(tmp_path, "Start (AEST)", zone="Australia/Adelaide")
    assert first_start(tmp_path, "Start (AEST)", zone="Australia/Adelaide", abbreviations={"AEST": "+09:30"}) == "02:30"


@pytest.mark.parametrize("headers", ["Date,Hour Ending (EST)", "Date (EST),Hour Ending"])
def test_numbered_hours_heed_the_zone_in_either_header(tmp_path, headers):
    file = saved(tmp_path, f"meter_id,{headers},kwh\nA,2024-06-10,13,1\n")
    with pytest.raises(InputError, match=r"abbreviations.EST"):
        read_readings(file, EASTERN)
    assert read_readings(file, EASTERN, abbreviations={"EST": "-05:00"}).rows.start[0].hour == 17


def test_an_end_is_on_the_clock_of_its_start(tmp_path):
    file = saved(tmp_path, "Start (UTC-5),End\n2024-06-10 12:00,2024-06-10 14:00\n")
    (event,) = read_events(file, EASTERN).rows.itertuples()
    assert (event.start % 86400, event.end % 86400) == (17 * 3600, 19 * 3600)


def test_open_meteos_irradiance_belongs_to_the_hour_before_its_stamp(tmp_path):
    rows = "".join(f"2024-06-10T{hour}:00,{hour + 5},{10 * hour}\n" for hour in range(10, 14))
    head = "latitude,longitude,utc_offset_seconds\n1,2,0\n\ntime,temperature_2m (°C),shortwave_radiation (W/m²)\n"
    found = read_weather(saved(tmp_path, head + rows)).rows
    assert (found.hour % 24).tolist() == [10, 11, 12, 13]
    np.testing.assert_allclose(found.temp_f, np.arange(15, 19) * 1.8 + 32)
    np.testing.assert_allclose(found.irradiance_w_m2, [110, 120, 130, np.nan])


@pytest.mark.parametrize(
    ("code", "source", "is_used"),
    [("5", "343", True), ("5", "223", False), ("5", "347", False), ("C", "343", False), ("U", "220", False),
     ("9", "223", True), ("", "", True), ("1", "220", True), ("s", "343", False)],
)  # fmt: skip
def test_a_ghcnh_code_is_read_by_its_source(tmp_path, code, source, is_used):
    head = "STATION|DATE|temperature|temperature_Quality_Code|temperature_Source_Code\n"
    text = f"{head}X|2024-06-10T10:00:00|20.0|1|343\nX|2024-06-10T10:30:00|22.0|{code}|{source}\n"
    assert read_weather(saved(tmp_path, text)).rows.temp_f.item() == pytest.approx(69.8 if is_used else 68)


def test_green_button_values_that_are_no_readings_are_left_out_and_a_feed_needs_no_links(tmp_path):
    def reading(hour, codes):
        flags = "".join(f"<ReadingQuality><quality>{code}</quality></ReadingQuality>" for code in codes)
        period = f"<timePeriod><duration>3600</duration><start>{1721016000 + 3600 * hour}</start></timePeriod>"
        return f"<IntervalReading>{flags}{period}<value>{hour + 1}000</value></IntervalReading>"

    block = "".join(reading(*each) for each in enumerate([[], [10], [12], [15], [8], [17, 10], [19]]))
    entries = ("<ReadingType><uom>72</uom></ReadingType>", f"<IntervalBlock>{block}</IntervalBlock>")
    text = "".join(f"<entry><content>{each}</content></entry>" for each in entries)
    found = read_readings(saved(tmp_path, f"<feed>{text}</feed>", "home.xml"))
    assert found.rows[["meter_id", "kwh"]].to_numpy().tolist() == [["home", 1], ["home", 5], ["home", 7]]
    assert found.counts("rejected") == {"marked_suspect": 2, "marked_missing": 2}


def nem12(*registers, sender="FROM", minutes=30):
    """Each register is its configuration, suffix, serial number, days of July and kWh an interval."""
    lines = [f"100,NEM12,202501010000,{sender},TO"]
    for listed, suffix, serial, days, kwh in registers:
        lines.append(f"200,NMI0000042,{listed},1,{suffix},N1,{serial},kWh,{minutes:02d},")
        lines += [f"300,202407{day:02d},{f'{kwh},' * (1440 // minutes)}A,,,20250101000000," for day in days]
    return "\n".join([*lines, "900"])


@pytest.mark.parametrize(
    ("registers", "by_day"),
    [
        ([("B1", "B1", 7, [1], 2)], [-4]),
        ([("E1", "E1", 7, [1], 1), ("E2B2", "E2", 8, [2], 3), ("E2B2", "B2", 8, [2], 1)], [2, 4]),
        ([("E1", "E1", 7, [1], 1), ("E1B1", "E1", 8, [2], 3), ("E1B1", "B1", 8, [2], 1)], [2, 4]),
        # Controlled load alone is not the site's.
        ([("E1E2", "E1", 7, [1], 1), ("E1E2", "E2", 7, [1, 2], 3)], [8]),
        ([("E1", "E1", 7, [1], 1), ("E2", "E2", 7, [1, 2], 3)], [8]),
        ([("E2E3", "E2", 7, [1], 1), ("E2E3", "E3", 7, [1, 2], 3)], [8]),
        ([("B1", "B1", 7, [1], 2), ("E1", "E1", 7, [1], 3)], [2]),
    ],
)
def test_nem12_needs_only_the_registers_that_a_site_has_on_that_day(tmp_path, registers, by_day):
    found = read_readings(saved(tmp_path, nem12(*registers)), "Australia/Sydney").rows
    assert found.kwh.tolist() == np.repeat(by_day, 24).tolist()


@pytest.mark.parametrize(("zone", "sender"), [("Australia/Perth", "FROM"), ("UTC", "WPNTKS")])
def test_nem12_from_outside_the_market_is_asked_for_its_clock(tmp_path, zone, sender):
    file = saved(tmp_path, nem12(("E1", "E1", 7, [2], 1), sender=sender, minutes=5))
    with pytest.raises(InputError, match=r'timezone = "\+08:00"'):
        read_readings(file, zone)
    found = read_readings(file, zone, timezone="+08:00").rows
    assert (found.start[0], found.kwh[0]) == (pd.Timestamp("2024-07-02 00:00+08:00"), 12)


@pytest.mark.parametrize("minutes", [1, 2, 4, 6, 12])
@pytest.mark.parametrize("columns", [["start"], ["end"], ["start", "end"]])
def test_any_interval_that_divides_an_hour_is_summed(tmp_path, minutes, columns):
    start = pd.date_range("2024-06-10", periods=180 // minutes, freq=f"{minutes}min")
    rows = pd.DataFrame({"meter_id": "A", "start": start, "end": start + pd.Timedelta(minutes=minutes), "kW": 6})
    found = read_readings(saved(tmp_path, rows[["meter_id", *columns, "kW"]].to_csv(index=False)), "UTC").rows
    assert (found.start.dt.hour.tolist(), found.kwh.tolist()) == ([0, 1, 2], [6, 6, 6])


@pytest.mark.parametrize(("step", "words"), [("7min", "7 minutes"), ("1D", "1 day"), ("10s", "10 seconds")])
@pytest.mark.parametrize("columns", [["start"], ["start", "end"]])
def test_a_refusal_gives_the_interval_that_was_found(tmp_path, step, words, columns):
    start = pd.date_range("2024-06-10 00:00:20", periods=30, freq=step)
    rows = pd.DataFrame({"meter_id": "A", "start": start, "end": start + pd.Timedelta(step), "kwh": 1})
    with pytest.raises(InputError, match=f"unsupported_interval.* {words}"):
        read_readings(saved(tmp_path, rows[["meter_id", *columns, "kwh"]].to_csv(index=False)), "UTC")


def solar_home(**headers):
    hours = pd.date_range("2024-06-10", periods=48, freq="h")
    sun = 3.0 * ((hours.hour >= 10) & (hours.hour < 15))
    columns = {"taken": (1 - sun).clip(0), "made": sun, "sent": (sun - 1).clip(0)}
    rows = pd.DataFrame({"start": hours, **{header: columns[name] for name, header in headers.items()}})
    return rows.to_csv(index=False), 1 - sun


def test_every_piece_of_advice_keeps_the_exports(tmp_path):
    text, net = solar_home(taken="Bezug", made="generation", sent="returnedGeneration")
    with pytest.raises(InputError, match=r"columns.delivered, and the energy sent"):
        read_readings(saved(tmp_path, text))
    with pytest.raises(InputError, match=r"is not net. Name it in inputs.readings.columns.delivered"):
        read_readings(saved(tmp_path, text), columns={"kwh": "Bezug"})
    np.testing.assert_allclose(read_readings(saved(tmp_path, text), columns={"delivered": "Bezug"}).rows.kwh, net)


@pytest.mark.parametrize("header", ["Consumption (kWh)", "Export (kWh)"])
def test_a_file_of_exports_is_suspected_and_the_study_can_say_whose_it_is(tmp_path, header):
    text, net = solar_home(taken="Consumption (kWh)")
    saved(tmp_path, text, "home.csv")
    saved(tmp_path, solar_home(sent=header)[0], "roof [1].csv")
    if header.startswith("Consumption"):
        assert read_readings(tmp_path).counts("suspected") == {"looks_like_exports": 48}
    for pattern in ("roof [1].csv", "roof*"):
        found = read_readings(tmp_path, exports={pattern: "home"})
        assert (set(found.rows.meter_id), found.counts("suspected")) == ({"home"}, {})
        np.testing.assert_allclose(found.rows.kwh, net)


def test_smarthubs_blocks_are_told_apart_by_their_sums(tmp_path):
    text, expected = SAMPLES["smarthub"].made("2025-07-14", days=1)
    sent, taken, net = (f" Usage Information{each}" for each in text.split(" Usage Information")[1:])
    for blocks in ([net], [net, taken, sent], [taken, sent]):
        found = read_readings(saved(tmp_path, "".join(blocks)), "America/Chicago").rows
        np.testing.assert_allclose(found.kwh, expected, atol=1e-9)
    with pytest.raises(InputError, match=r"2 blocks cover the same times"):
        read_readings(saved(tmp_path, taken + net))


def test_a_text_files_folders_count_as_its_columns(tmp_path):
    (folder := tmp_path / "meter_id=007" / "multiplier=40").mkdir(parents=True)
    saved(folder, "start,kwh\n2024-06-10 12:00,1\n2024-06-10 13:00,2\n")
    assert read_readings(tmp_path).rows[["meter_id", "kwh"]].to_numpy().tolist() == [["007", 40], ["007", 80]]


def test_a_point_that_may_set_thousands_apart_is_asked_about(tmp_path):
    file = saved(tmp_path, "year,customers\n2025,1.200\n2026,12.500\n")
    with pytest.raises(InputError, match=r"may mark decimals or thousands"):
        read_optional("enrolment", file)
    assert read_optional("enrolment", file, decimal=",").rows.customers.tolist() == [1200, 12500]


@pytest.mark.parametrize(
    ("first", "settings", "expected"),
    [
        ("1.200", {}, [1200, 12500]),
        ("950", {}, [950, 12500]),
        ("1.25", {}, [1.25, 12.5]),
        ("1.200", {"decimal": "."}, [1.2, 12.5]),
    ],
)
def test_between_semicolons_such_a_point_sets_apart_the_thousands_of_a_count(tmp_path, first, settings, expected):
    file = saved(tmp_path, f"year;customers\n2025;{first}\n2026;12.500\n")
    assert read_optional("enrolment", file, **settings).rows.customers.tolist() == expected


@pytest.mark.parametrize(
    ("header", "price", "expected"),
    [("price", "$20.25", 20.25), ("price", '"$1,020.25"', 1020.25), ("price", '"20,25 €"', 20.25),
     ("Price ($/MWh)", "500", 0.5), ("Price (¢/kWh)", "50", 0.5)],
)  # fmt: skip
def test_prices_are_read_with_their_currency_and_unit(tmp_path, header, price, expected):
    file = saved(tmp_path, f"event_id,bid_kw,{header}\nE,100,{price}\n")
    assert read_optional("bids", file).rows.price_per_kwh.item() == expected


@pytest.mark.parametrize("prices", [("$1", "€1"), ("$1", "50¢")])
def test_prices_in_two_currencies_are_refused(tmp_path, prices):
    with pytest.raises(InputError, match=r"column 'price'"):
        read_optional("bids", saved(tmp_path, "event_id,bid_kw,price\nE,100,{}\nF,100,{}\n".format(*prices)))


@pytest.mark.parametrize(
    ("case", "zone", "settings"),
    [
        ("env_canada_lst/hourly.csv", "America/Toronto", {}),
        ("fluvius_english/usage.csv", "Europe/Brussels", {}),
        ("green_button_no_links/feed.xml", EASTERN, {}),
        ("gross_generation/usage.csv", EASTERN, {"stamps": "start", "columns": {"delivered": "consumed"}}),
        ("mixed_step_watts/usage.csv", "Europe/Paris", {}),
        ("nem12_export_only/meter.csv", "Australia/Melbourne", {}),
        ("nem12_interval_05/meter.csv", "Australia/Melbourne", {}),
        ("nem12_meter_swap/meter.csv", "Australia/Melbourne", {}),
        ("nem12_perth/meter.csv", "Australia/Perth", {"timezone": "+08:00"}),
        ("octopus_export_file/consumption*", "Europe/London", {"exports": {"consumption (1).csv": "consumption"}}),
        ("smarthub_three_blocks/usage.csv", EASTERN, {}),
        ("start_one_second_late/usage.csv", "Australia/Sydney", {}),
    ],
)
def test_the_reported_files_give_their_expected_hours(case, zone, settings):
    path = shared("../reported") / case
    expected = pd.read_csv(path.with_name("expected.csv"), parse_dates=["hour_start_utc"])
    if "hourly" in case:
        found = read_weather(path, zone).rows[["hour_start", "temp_f"]]
    else:
        found = read_readings(path, zone, **settings).rows[["start", "kwh"]]
    assert found.iloc[:, 0].tolist() == expected.hour_start_utc.tolist()
    np.testing.assert_allclose(found.iloc[:, 1], expected.value, atol=1e-3)
