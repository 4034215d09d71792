"""A layout that nobody described is read right, or refused with advice that leads to the right result."""

import gzip
import io
import re
import tomllib
import zipfile

import pandas as pd
import pytest

from drspark.errors import InputError
from tests.inputs.download_samples import SAMPLES
from tests.inputs.resave import green_button
from tests.inputs.without_spark import PACIFIC, read_readings, saved

KWH = [1.0, 3.0, 2.0, 1.5] * 6
FIRST = pd.Timestamp("2024-07-15 07:00Z")


def table(header, row, title=""):
    """`row` is filled with each hour's local start, its UTC start and its kWh."""
    starts = pd.date_range(FIRST, periods=len(KWH), freq="h")
    lines = (
        row.format(t=f"{at.tz_convert(PACIFIC):%F %H:%M}", utc=f"{at:%F %H:%M}", kwh=kwh, tenth=kwh / 10, more=kwh + 1)
        for at, kwh in zip(starts, KWH, strict=True)
    )
    return f"{title}{header}\n" + "\n".join(lines) + "\n"


def assert_right(read):
    assert (read.rows.start.iloc[0], list(read.rows.kwh)) == (FIRST, pytest.approx(KWH))


@pytest.mark.parametrize(
    "text",
    [
        table("Start,Usage (kWh),Cost,Notes", "{t},{kwh},$1"),
        table("Start,Imported (kWh),Exported (kWh)", "{t},{more},1"),
        table("Start,Import kWh,Export kWh,Net kWh", "{t},{more},1,{kwh}"),
        table("meter,start,kwh,Meter Multiplier", "a,{t},{tenth},10"),
        table("meter,start,kwh,tz", "a,{utc},{kwh},UTC"),
        table("meter,start,kwh,clock", "a,{utc},{kwh},UTC"),
        table("Start,Value", "{utc},{kwh}e3", title="Report\nAll times are in UTC\nUnits: Wh\n\n"),
        table("meter,start,value,measure", "a,{t},{kwh}e3,Wh"),
        table("meter,start,kwh,status", "a,{t},{kwh},Estimated") + "a,2024-07-16 00:00,0,MISSING\n",
        table("meter,start,kwh,kind", "a,{t},{more},Import\na,{t},1,Export"),
    ],
    ids=lambda text: text.split("\n2024")[0].split("\na,")[0][-40:],
)
def test_what_a_file_says_beside_its_values_is_heeded(text, tmp_path):
    assert_right(read_readings(saved(tmp_path, text)))


@pytest.mark.parametrize(
    "text",
    [
        table("meter,start,kwh,CT Ratio", "a,{t},{tenth},10"),
        table("Start,kWh", "{t},{tenth}", title="Multiplier,10\n"),
        table("meter,start,kwh,flag", "a,{t},{kwh},Q") + "a,2024-07-16 00:00,0,Z\n",
    ],
)
def test_the_first_setting_that_a_refusal_names_gives_the_right_result(text, tmp_path):
    with pytest.raises(InputError) as refusal:
        read_readings(file := saved(tmp_path, text))
    advice = re.search(r"inputs\.readings\.(\w+ = (true|\{.*?\}))", str(refusal.value))[1]
    assert_right(read_readings(file, **tomllib.loads(advice)))


def test_the_advice_on_register_reads_is_one_setting_that_is_enough(tmp_path):
    moments = pd.date_range("2024-07-15", periods=len(KWH) + 1, freq="h")
    reads = pd.DataFrame({"Meter": "a", "Read Time": moments, "Reading (kWh)": 5000 + pd.Series([0, *KWH]).cumsum()})
    with pytest.raises(InputError, match=r"running total.*set inputs\.readings\.cumulative = true"):
        read_readings(file := saved(tmp_path, reads.to_csv(index=False)))
    assert_right(read_readings(file, cumulative=True))


def test_a_column_that_might_change_the_meaning_is_named_in_a_note(tmp_path):
    read = read_readings(saved(tmp_path, table("meter,start,kwh,Solar Output", "a,{t},{kwh},1")))
    assert "'Solar Output'" in read.tally.found("readings", "noted", "column_not_read")[1]


def test_naming_one_part_of_a_net_reading_is_refused(tmp_path):
    with pytest.raises(InputError, match="leaves out the energy sent"):
        read_readings(saved(tmp_path, SAMPLES["sdge"].made("2025-07-14")[0]), columns={"kwh": "Consumption"})


def test_a_feed_on_the_local_clock_is_suspected_and_its_setting_reads_it(tmp_path):
    rows = pd.DataFrame({"start": pd.date_range("2024-07-15", periods=24, freq="h", tz="UTC"), "kwh": KWH})
    file = saved(tmp_path, green_button("a", rows), "feed.xml")
    assert 'unix_times = "local"' in read_readings(file).tally.found("readings", "suspected", "local_unix_times")[1]
    assert_right(read_readings(file, unix_times="local"))


def _zipped(content, name="inner.zip"):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return out.getvalue()


ROWS = b"meter_id,start,kwh\n"


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: _zipped(ROWS + b"\n" * (40 << 20), "a.csv"), "150 times"),
        (lambda: gzip.compress(ROWS + b"a,2024-07-15 00:00,1\n" * (3 << 20), 6), "150 times"),
        (lambda: gzip.compress(ROWS + b"1" * (40 << 20), 1), "1 MB"),
        (lambda: b"100,NEM12\n" + b"300," * (1 << 20), "1 MB"),
        (lambda: _zipped(_zipped(_zipped(ROWS, "a.csv"))), "2 deep"),
        (lambda: b"<a>" * 100_000, "100 deep"),
    ],
)
def test_what_would_exhaust_the_machine_is_refused_at_a_stated_limit(make, limit, tmp_path):
    (tmp_path / "file").write_bytes(make())
    with pytest.raises(InputError, match=limit):
        read_readings(tmp_path / "file")
