"""Names that are used again, copies, and files that were gone before the lake kept tiles."""

import shutil

import numpy as np
import pandas as pd
import pytest

from tests.conftest import Run, embedded_open_results, run_study

ZONE = "America/Los_Angeles"


class Folder(Run):
    def send(self, name, first, stop, kwh=1.0, step="h", stamps="start", **columns):
        """Days of November 2024, in local time. It has the hour that repeats, on the 3rd."""
        first, stop = (pd.Timestamp("2024-10-31", tz=ZONE) + pd.Timedelta(days=day) for day in (first, stop))
        times = pd.date_range(first, stop, freq=step, inclusive="left" if stamps == "start" else "right")
        rows = pd.DataFrame({"meter_id": "a", stamps: times.tz_localize(None), "kwh": kwh, **columns})
        rows.to_csv(self.file(name), index=False)
        return self

    def file(self, name):
        return self.study.parent / "readings" / f"{name}.csv"

    def archive(self, *names):
        for name in names:
            self.file(name).unlink()
        return self

    def ingest(self):
        self.printed = run_study(self.study, self.lake, "ingest").printed
        return self

    def lose_tiles(self):
        """The lake is then mended as one of an earlier release is upgraded."""
        next((self.lake / "work_tiles").glob("*.parquet")).unlink()
        return self.ingest()

    def kwh(self):
        return embedded_open_results(self.study).to_pandas("readings").kwh.tolist()


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "readings").mkdir()
    hours = pd.date_range("2024-10-01", "2024-11-30", freq="h", tz="UTC")
    weather = pd.DataFrame({"station_id": "S", "time": hours, "temp_f": 60 + np.arange(len(hours)) % 24})
    weather.to_csv(tmp_path / "weather.csv", index=False)
    (tmp_path / "events.csv").write_text("event_id,start,end\nE,2024-11-08 16:00,2024-11-08 18:00\n")
    inputs = 'readings.path = "readings"\nweather.path = "weather.csv"\nevents.path = "events.csv"\n'
    (tmp_path / "study.toml").write_text(f'timezone = "{ZONE}"\n[inputs]\n{inputs}')
    return Folder(tmp_path / "study.toml", tmp_path / "lake")


def test_a_name_that_comes_back_with_other_days_no_rows_or_after_its_file_was_gone_keeps_the_earlier_days(folder):
    folder.send("export", 4, 6).ingest().send("export", 6, 8, 2.0).ingest()
    folder.file("export").write_text("meter_id,start,kwh\n")
    assert folder.ingest().kwh() == [1] * 48 + [2] * 48
    folder.send("export", 7, 9, 3.0).ingest().archive("export").ingest().send("export", 8, 10, 4.0).ingest()
    assert folder.kwh() == [1] * 48 + [2] * 24 + [3] * 24 + [4] * 48


def test_an_archived_file_keeps_its_readings_when_its_copy_is_overwritten(folder):
    shutil.copy(folder.send("dated", 4, 7).file("dated"), folder.file("latest"))
    folder.ingest().archive("dated").ingest().send("latest", 6, 8, 2.0).ingest()
    assert folder.kwh() == [1] * 48 + [2] * 48


def test_a_study_that_names_the_next_export_keeps_the_archived_one(folder):
    for name, first in (("first", 4), ("second", 5)):
        folder.send(name, first, first + 2, first)
        settings = folder.study.read_text()
        folder.study.write_text(settings.replace('"readings"', f'"readings/{name}.csv"'))
        folder.ingest().archive(name).study.write_text(settings)
    assert folder.kwh() == [4] * 24 + [5] * 48


def test_a_changed_file_says_that_later_deliveries_still_lie_over_it(folder):
    folder.send("history", 4, 7).ingest().send("fix", 5, 6, 2.0).ingest().send("history", 4, 7, 3.0).ingest()
    assert (folder.kwh(), "changed_file" in folder.printed) == ([3] * 24 + [2] * 24 + [3] * 24, True)


@pytest.mark.parametrize("gone", ["delivered", "received"])
def test_stored_hours_stand_in_for_a_channel_whose_file_is_gone(folder, gone):
    folder.send("delivered", 4, 6, 5.0, channel="delivered").send("received", 4, 6, 2.0, channel="received")
    assert folder.ingest().archive(gone).lose_tiles().kwh() == [3] * 48


def test_only_the_hours_that_a_gone_file_changed_are_taken_from_the_lake(folder):
    folder.send("history", 4, 7).ingest().send("fix", 4, 7, np.r_[2, [np.nan] * 70, 2]).ingest()
    folder.archive("fix").lose_tiles().send("history", 4, 7, 3.0).send("fix", 5, 5.125, 4.0).ingest()
    assert folder.kwh() == [2] + [3] * 23 + [4] * 3 + [3] * 44 + [2]


def test_a_single_quarter_with_an_end_stamp_corrects_a_stored_hour(folder):
    folder.send("history", 4, 6, 1.0, "15min", "end").ingest().archive("history").lose_tiles()
    folder.file("fix").write_text("meter_id,end,kwh\na,2024-11-04 01:00,2\na,2024-11-04 02:00,2\n")
    assert folder.ingest().kwh() == [4, 5, 5] + [4] * 45  # the days start an hour early once the clocks have changed


@pytest.mark.parametrize("is_adopted", [False, True])
def test_the_day_with_the_repeated_hour_can_be_sent_again(folder, is_adopted):
    folder.send("history", 1, 6).ingest().archive("history")
    if is_adopted:
        folder.lose_tiles()
    assert folder.send("again", 3, 4, np.arange(24) + 2.0).ingest().kwh() == [1] * 48 + list(range(2, 26)) + [1] * 48
