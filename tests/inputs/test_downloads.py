"""The layouts of utilities and weather services give their hours, however they were saved."""

import csv
import gzip
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import drspark
from drspark.errors import InputError
from tests.inputs.download_samples import SAMPLES
from tests.inputs.without_spark import read_readings, read_weather, saved
from tests.shared_data import shared

ZONES = {
    "America/Los_Angeles": "pge sce sdge cmep green ghcnh meteostat open",
    "America/Chicago": "smart comed ameren mv90 isd_full iem",
    "America/Winnipeg": "register",  # Chicago's clock, in a study of its own
    "America/New_York": "mdm isd_global",
    "Europe/London": "octopus",
    "Europe/Dublin": "esb",
    "Europe/Brussels": "fluvius",
    "Australia/Sydney": "ausgrid nem12",
}
# The day before each clock change of 2025.
CHANGES = {"America": ("03-08", "11-01"), "Europe": ("03-29", "10-25"), "Australia": ("04-05", "10-04")}


def hours_of(sample, file, **settings):
    """By id and hour."""
    settings = dict(sample.settings) | settings
    if sample.kind == "weather":
        rows = read_weather(file, sample.zone, **settings).rows
        return (
            rows.assign(start=pd.to_datetime(3600 * rows.hour, unit="s", utc=True))
            .set_index(["station_id", "start"])
            .temp_f
        )
    return read_readings(file, sample.zone, **settings).rows.set_index(["meter_id", "start"]).kwh.sort_index()


def assert_hours(found, name, expected):
    assert list(found.index) == [(name, hour) for hour in expected.index]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("layout", SAMPLES)
def test_each_layout_gives_its_hours_across_both_clock_changes_and_new_year(layout, tmp_path):
    sample = SAMPLES[layout]
    for day in (*CHANGES[sample.zone.partition("/")[0]], "12-30"):
        text, expected = sample.made(f"2025-{day}")
        assert_hours(hours_of(sample, saved(tmp_path, text, "usage.csv")), sample.name, expected)


def _cells(text):
    return list(csv.reader(io.StringIO(text), delimiter=max(",;|", key=text.count), skipinitialspace=True))


def _with_delimiter(text, delimiter, **options):
    rows, out = _cells(text), io.StringIO()
    width = max(map(len, rows))  # a spreadsheet pads every row
    csv.writer(out, delimiter=delimiter, **options).writerows(row + [""] * (width - len(row)) for row in rows)
    return out.getvalue()


def _zipped(text):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("download/usage.csv", text)
        archive.writestr("download/terms.pdf", "%PDF")
    return out.getvalue()


def _workbook(text):
    book = openpyxl.Workbook()
    for row in _cells(text):
        book.active.append([cell.strip('="') for cell in row])
    book.save(out := io.BytesIO())
    return out.getvalue()


SAVED_AGAIN = {
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old_mac": lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
    "padded": lambda text: _with_delimiter(text, ",").encode(),
    "quoted": lambda text: _with_delimiter(text, ",", quoting=csv.QUOTE_ALL).encode(),
    "semicolons": lambda text: _with_delimiter(text, ";").encode(),
    "unicode_text": lambda text: _with_delimiter(text, "\t").encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "zip": _zipped,
    "workbook": _workbook,
}


@pytest.mark.parametrize("layout", SAMPLES)
def test_saving_a_download_again_changes_nothing(layout, tmp_path):
    sample = SAMPLES[layout]
    text, expected = sample.made("2025-07-14", days=2)
    ways = ["windows", "old_mac", "gzip", "zip"] if layout == "isd" else SAVED_AGAIN
    for way in ways:
        (file := tmp_path / "usage.dat").write_bytes(SAVED_AGAIN[way](text))
        try:
            assert_hours(hours_of(sample, file), sample.name, expected)
        except (AssertionError, InputError) as error:
            pytest.fail(f"{way}: {error}")


def _damaged(text, random):
    """As a broken transfer, a careless edit or a bad join leaves a file. Nothing could show a changed digit."""
    lines = text.splitlines(keepends=True)
    at, cut = random.integers(len(lines)), random.integers(len(text))
    return [
        lambda: text[:cut].rpartition(",")[0],
        lambda: "".join(lines[:at] + lines[at + 1 :]),
        lambda: "".join(lines[: at + 1] + lines[at:]),
        lambda: text[:cut] + random.choice(["\0", '"', "é", "?", "\x1b"]) + text[cut:],
        lambda: "".join([*lines[:at], lines[at].replace(",", "", 1), *lines[at + 1 :]]),
        lambda: "".join([*lines[:at], lines[at].replace(",", ",,", 1), *lines[at + 1 :]]),
        lambda: "".join([*lines[:at], "".join(random.choice(list(text), 40)) + "\n", *lines[at:]]),
    ][random.integers(7)]()


@pytest.mark.parametrize("layout", ["nem12", "nem12_with_an_exchange", "cmep", "sce", "smarthub", "isd", "opower"])
def test_damage_to_a_file_gives_a_refusal_or_hours_that_are_right_or_noted(layout, tmp_path):
    sample, random, outcomes = SAMPLES[layout], np.random.default_rng(19), set()
    text, expected = sample.made("2025-07-14", days=2)
    read = read_weather if sample.kind == "weather" else read_readings
    for _ in range(60):
        file = saved(tmp_path, damaged := _damaged(text, random), "usage.csv")
        try:
            found = hours_of(sample, file).droplevel(0)
        except InputError as error:
            assert "usage.csv" in str(error)
            outcomes.add("refused")
            continue
        if np.allclose(found, expected.reindex(found.index), atol=1e-6 if read is read_readings else 1):
            outcomes.add("right")
        elif layout != "sce" or re.search(
            r"(?s)Received.*\n.2025.*,", damaged
        ):  # or it looks like a home without solar
            assert any(each.endswith("taken_as_zero") for each in read(file, sample.zone).counts("noted")), damaged
    assert "right" in outcomes


@pytest.mark.parametrize("zone", ZONES)
def test_the_shared_downloads_give_their_expected_hours(zone, engine, tmp_path):
    folder = shared("../downloads").resolve()
    expected = pd.read_csv(folder / "expected_hours.csv", dtype={"id": str}, parse_dates=["hour_start_utc"])
    expected = expected[expected.file.str.partition("/")[2].str.startswith(tuple(ZONES[zone].split()))]
    meters, weather = (expected[expected.file.str.startswith(kind)] for kind in ("meters", "weather"))
    stations = weather if len(weather) else pd.DataFrame({"file": ["weather/iem_asos.csv"], "id": "XXD"})
    pd.DataFrame({"meter_id": meters.id.unique(), "station_id": stations.id.iloc[0]}).to_csv(
        tmp_path / "meters.csv", index=False
    )
    inputs = {
        "readings": {"path": [str(folder / each) for each in meters.file.unique()], "cumulative": "Winnipeg" in zone},
        "weather": {"path": [str(folder / each) for each in stations.file.unique()]},
        "meters": {"path": str(tmp_path / "meters.csv")},
        "events": {"path": str(saved(tmp_path, "start,end\n2024-07-16 16:00,2024-07-16 18:00\n"))},
    }
    study = {"timezone": zone, "lake": str(tmp_path / "lake"), "inputs": inputs}
    results = drspark.run(study, engine="spark" if engine.is_spark else "embedded", stages=["ingest"])

    for table, rows, columns in (
        ("readings", meters, ["meter_id", "start", "kwh"]),
        ("weather", weather, ["station_id", "hour_start", "temp_f"]),
    ):
        if len(rows):
            results.export(table, tmp_path / "table.parquet")
            found = pd.read_parquet(tmp_path / "table.parquet", columns=columns)
            rows = rows.sort_values(["id", "hour_start_utc"])
            assert found[columns[:2]].to_numpy().tolist() == rows[["id", "hour_start_utc"]].to_numpy().tolist()
            np.testing.assert_allclose(found[columns[2]], rows.value, atol=1e-3)
