"""Messages that name the cause: NUL bytes, and ZIP codes that lead nowhere."""

import pandas as pd
import pytest

from drspark.errors import InputError
from drspark.inputs.layouts import geography
from tests import planted
from tests.conftest import command
from tests.inputs.without_spark import read_events, read_readings, saved

TEXT = "meter_id,start,kwh\n" + "".join(f"a,2024-08-14 {hour:02d}:00,{hour}.25\n" for hour in range(24))


@pytest.mark.parametrize("count", [1, 4096])
@pytest.mark.parametrize(
    ("at", "hour"), [(TEXT.index("a,2024-08-14 09"), 9), (TEXT.index("12.25") + 2, 12), (len(TEXT), 24)]
)
def test_a_row_with_nul_bytes_is_rejected_for_them(at, hour, count, tmp_path):
    found = read_readings(saved(tmp_path, TEXT[:at] + "\0" * count + TEXT[at:]))
    assert found.counts("rejected") == {"nul_bytes": 1}
    assert found.rows.kwh.tolist() == [each + 0.25 for each in range(24) if each != hour]


@pytest.mark.parametrize("tail", ["e4,2024-08-17 16:00,2\0\0", "\0\0\0"])
def test_nul_bytes_among_events_stop_the_run(tail, tmp_path):
    text = "event_id,start,duration\n" + "".join(f"e{day},2024-08-1{day} 16:00,2\n" for day in range(3))
    with pytest.raises(InputError, match="NUL"):
        read_events(saved(tmp_path, text + tail))


@pytest.mark.parametrize(
    ("at", "count"), [(0, 1), (0, 4096), (5, 1), (0, 3 << 20), (200, 3 << 20), (len(TEXT), 3 << 20)]
)
def test_nul_bytes_in_the_header_or_by_the_megabyte_stop_the_run(at, count, tmp_path):
    with pytest.raises(InputError, match=r"input\.csv: .*NUL"):
        read_readings(saved(tmp_path, TEXT[:at] + "\0" * count + TEXT[at:]))


@pytest.mark.parametrize("title", ["", "電力使用量の一覧表 二〇二四年八月十四日\n"])
@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_wide_text_without_a_mark_is_read(encoding, title, tmp_path):
    found = read_readings(saved(tmp_path, title + TEXT, encoding=encoding))
    assert found.rows.kwh.tolist() == [hour + 0.25 for hour in range(24)]


@pytest.mark.skipif(not geography.is_installed(), reason="needs the extra 'geo'")
@pytest.mark.parametrize(
    ("code", "meters", "cause"), [("92101", 1, "has no station with"), ("00000", 50, "is not in the census's list")]
)
def test_a_zip_code_without_a_station_is_named(code, meters, cause, tmp_path):
    inputs = planted.inputs()
    listed = inputs["meters"].drop(columns="station_id").assign(zip_code="94607")
    listed.loc[listed.index[-meters:], "zip_code"] = code
    weather = inputs["weather"].assign(latitude=37.72, longitude=-122.22)
    weather = pd.concat([weather, weather.assign(station_id="north", latitude=41.0)])
    study = planted.write(tmp_path, meters=listed, weather=weather, readings=inputs["readings"][:48])
    assert f"ZIP code {code} {cause}" in " ".join(" ".join(command("check", study)[1:]).split())
