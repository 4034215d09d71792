"""Readings from a Delta table: after any commits, the lake is what one full read of the last version gives."""

import json
import shutil
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake

from drspark.engine.embedded import Embedded
from drspark.engine.files import LocalFiles
from drspark.errors import InputError
from drspark.lake import tables
from drspark.lake.delta.history import TableVersion
from drspark.lake.readings.month_rows import stored_hours
from drspark.lake.store import typed
from drspark.methods.calendar.clock import Clock
from drspark.stages.ingest import reader
from drspark.stages.ingest.delta_input.position import Position
from tests import season
from tests.conftest import Run, assert_same_tables, command, embedded_run

READINGS = season.READINGS.assign(start=season.READINGS.start.dt.tz_convert("UTC").dt.as_unit("us"))
FEW = READINGS[READINGS.meter_id < "m06"]
HOUR = pd.Timedelta(hours=1)


def utc(text):
    return pd.Timestamp(text, tz="UTC")


def between(first, stop, rows=FEW):
    return rows[(rows.start >= utc(first)) & (rows.start < utc(stop))]


def one(meter, start, kwh):
    return pd.DataFrame({"meter_id": [meter], "start": utc(start).as_unit("us"), "kwh": kwh})


class Feed(Run):
    """A study whose readings are a Delta table."""

    @classmethod
    def of(cls, folder, rows, **options):
        feed = cls(season.deliver(folder, {}), folder / "lake")
        feed.append(rows, **options)
        return feed

    @property
    def path(self):
        return self.study.parent / "readings"

    @property
    def table(self):
        return DeltaTable(self.path)

    def append(self, rows, mode="append", **options):
        write_deltalake(self.path, rows.reset_index(drop=True), mode=mode, **options)

    def run(self, stages=("ingest",)):
        embedded_run(self.study, lake=self.lake, stages=list(stages))
        return self

    def ingest(self, in_full=False):
        """Returns the hours that the new deliveries cover."""
        before = self["deliveries"].delivery.max()
        with patch.object(reader, "read_tiles", wraps=reader.read_tiles) as full_read:
            self.run()
        assert full_read.called == in_full
        new = self["deliveries"].query(f"delivery > {before}")
        return {hour for row in new.itertuples() for hour in pd.date_range(row.start, row.end - HOUR, freq="h")}

    def last(self, column):
        return json.loads(self["runs"].sort_values("number")[column].iloc[-1])

    def afresh(self, stages=("ingest",)):
        shutil.rmtree(lake := self.study.parent / "fresh", ignore_errors=True)
        return Feed(self.study, lake).run(stages)

    def intervals(self):
        rows = DeltaTable(self.lake / "readings").to_pyarrow_table(engine="datafusion")
        rows = typed(tables.READINGS, rows)
        ids = rows["meter_id"].unique()
        found = stored_hours(rows, ids, Clock("UTC")).channels[0][0]
        columns = {"meter": ids.take(found.meter), "start": found.start, "seconds": found.seconds, "kwh": found.kwh}
        return pd.DataFrame(columns).sort_values(["meter", "start"], ignore_index=True)

    def counts(self):
        """Less those of changes, which a full read has not seen."""
        counts = self["ingest_counts"].query("reason not in ('corrected_hour', 'removed_hour')")
        return counts.fillna("").groupby(["input", "outcome", "reason"]).rows.sum().to_dict()

    def assert_as_full_read(self, stages=("ingest",)):
        fresh = self.afresh(stages)
        pd.testing.assert_frame_equal(self.intervals(), fresh.intervals(), check_exact=True)
        assert self.counts() == fresh.counts()
        assert_same_tables(self, fresh, but=["readings", "ingest_counts"], stages=stages)
        for name in ("span", "hours_by_day"):
            assert self.last("state")["contents"][name] == fresh.last("state")["contents"][name]

    @contextmanager
    def without_its_files(self):
        """Those that it has now cannot be read meanwhile."""
        contents = {path: path.read_bytes() for path in self.path.glob("*.parquet")}
        for path in contents:
            path.write_bytes(b"")
        yield
        for path, content in contents.items():
            path.write_bytes(content)


def differing(before, after):
    rows = pd.concat([before, after]).drop_duplicates(keep=False)
    return set(pd.to_datetime(rows.start, unit="s", utc=True).dt.floor("h"))


@pytest.fixture(scope="module")
def _ingested(tmp_path_factory):
    return Feed.of(tmp_path_factory.mktemp("delta"), between("2024", "2024-08-20")).run()


@pytest.fixture
def feed(_ingested, tmp_path):
    shutil.copytree(_ingested.study.parent, tmp_path, dirs_exist_ok=True)
    return Feed(tmp_path / "study.toml", tmp_path / "lake")


def test_an_append_reads_only_its_files_and_upkeep_changes_nothing(feed):
    night = between("2024-08-20", "2024-08-21", READINGS[READINGS.meter_id < "m07"])  # with a new meter
    with feed.without_its_files():
        feed.append(night)
        assert feed.ingest() == set(night.start.dt.floor("h"))
    assert feed.last("rows_written")["readings"] == 7
    feed.table.optimize.compact()
    feed.table.alter.set_table_description("Interval readings")
    feed.append(night[:0].assign(remark=pd.Series(dtype="string")), schema_mode="merge")
    feed.table.vacuum(0, dry_run=False, enforce_retention_duration=False)
    assert feed.ingest() == set()
    assert feed.last("seconds") == feed.last("versions_written") == {}
    assert feed.last("inputs")["readings version"] == str(feed.table.version())


def test_corrections_change_only_their_own_hours(feed):
    feed.table.update({"kwh": "kwh + 1"}, predicate="meter_id = 'm02' and start = '2024-07-01T10:00:00Z'")
    feed.table.delete("meter_id = 'm03' and start = '2024-06-25T07:00:00Z'")
    # Within its hour, whose sum stays.
    for minute, sign in (("15", "+"), ("30", "-")):
        feed.table.update({"kwh": f"kwh {sign} 0.125"}, predicate=f"start = '2024-08-02T03:{minute}:00Z'")
    quarters = between("2024-08-20", "2024-08-20 01:00").query(f"meter_id == '{season.QUARTERLY}'")
    conflict, copy = one("m04", "2024-07-15 12:00", 99.0), between("2024-07-20", "2024-07-20 01:00")
    feed.append(pd.concat([conflict, copy, quarters[:2], one("stranger", "2024-08-01", 1.0)]))
    hours = ["2024-07-01 10:00", "2024-06-25 07:00", "2024-08-02 03:00", "2024-07-15 12:00"]
    assert feed.ingest() == set(map(utc, hours))
    feed.append(quarters[2:])
    feed.table.delete("kwh = 99")
    assert feed.ingest() == {utc("2024-08-20"), utc("2024-07-15 12:00")}
    feed.assert_as_full_read()


def test_an_interval_is_judged_by_the_meters_whole_history(feed):
    """A day of rows on the hour is lost quarters. A week of them is a new meter, from its first day."""
    hourly = between("2024-08-20", "2024-08-28").loc[lambda rows: rows.start.dt.minute == 0]
    feed.append(between("2024-08-20", "2024-08-22", hourly))
    feed.ingest()
    assert feed.intervals().query(f"meter == '{season.QUARTERLY}'").start.max() < utc("2024-08-20").timestamp()
    feed.append(between("2024-08-22", "2024-08-28", hourly))
    assert feed.ingest() == set(hourly.start)
    feed.assert_as_full_read()


@pytest.mark.parametrize("loss", ["files", "log", "table", "type"])
def test_where_the_log_cannot_be_followed_all_is_read_and_only_what_differs_is_stale(feed, loss):
    before, rows = feed.intervals(), between("2024", "2024-08-20")
    rows = rows[(rows.meter_id != "m02") | (rows.start != utc("2024-07-01"))]
    if loss == "table":
        shutil.rmtree(feed.path)
    if loss == "type":
        rows = rows.assign(kwh=rows.kwh.astype(str))
    feed.append(rows, "overwrite", schema_mode="overwrite")
    if loss == "files":
        feed.table.vacuum(0, dry_run=False, enforce_retention_duration=False)
    if loss == "log":
        feed.table.create_checkpoint()
        (feed.path / "_delta_log" / f"{0:020d}.json").unlink()
    assert feed.ingest(in_full=True) == differing(before, feed.intervals()) == {utc("2024-07-01")}
    assert len(feed.intervals()) == len(rows)


def test_a_fault_in_reading_the_changes_is_named_and_the_whole_table_is_read(feed, monkeypatch, caplog):
    monkeypatch.setenv("DRSPARK_LOG_FORMAT", "json")
    feed.append(between("2024-08-20", "2024-08-21"))
    fault = OSError("Refused: abfss://a@b/c?sig=AbCdEf123456")
    with patch("drspark.stages.ingest.delta_input.update.changed_window", side_effect=fault):
        code, _, errors = command("ingest", feed.study, "--lake", feed.lake)
    (warning,) = [line["message"] for line in map(json.loads, errors.splitlines()) if line["event"] == "warning"]
    assert (code, "since version 0" in warning) == (0, True)
    assert warning.endswith("OSError: Refused: abfss://a@b/c?sig=(hidden)")
    assert warning in caplog.messages  # as a program that calls the Python API gets it
    assert len(feed.intervals()) == len(between("2024", "2024-08-21"))


def test_a_customer_who_leaves_both_inputs_leaves_the_lake(feed):
    meters = feed.study.parent / "meters.csv"
    pd.read_csv(meters).query("meter_id != 'm05'").to_csv(meters, index=False)
    feed.table.delete("meter_id = 'm05'")
    feed.run()
    assert set(feed["readings"].meter_id) == set(FEW.meter_id) - {"m05"}


def test_the_limit_on_rejected_rows_is_the_whole_tables(feed):
    feed.append(between("2024", "2024-08-20").assign(kwh=123.0)[::2])
    with pytest.raises(InputError, match="rejected as conflicting_duplicate"):
        feed.run()
    feed.table.delete("kwh = 123")
    assert feed.ingest() == set()


def test_a_lake_that_has_only_a_fingerprint_of_the_table_goes_on(tmp_path):
    with patch.object(Position, "as_fingerprints", return_value={}):
        feed = Feed.of(tmp_path, between("2024", "2024-08-20")).run()
    assert feed.ingest() == set()
    assert feed.last("seconds") == {}
    assert feed.last("inputs")["readings version"] == "0"


def test_deletion_vectors_mapped_columns_and_partitions(tmp_path):
    settings = {"delta.enableDeletionVectors": "true", "delta.columnMapping.mode": "name"}
    rows = between("2024-07-25", "2024-08-20").assign(feeder=lambda rows: "a:b " + rows.meter_id)
    feed, session = Feed(season.deliver(tmp_path, {}), tmp_path / "lake"), Embedded().start()
    # The deltalake package writes no deletion vectors.
    session.createDataFrame(rows).write.format("delta").options(**settings).partitionBy("feeder").save(str(feed.path))
    feed.run()
    session.sql(f"DELETE FROM delta.`{feed.path}` WHERE kwh = {rows.kwh.max()}").collect()
    assert "deletionVector" in (feed.path / "_delta_log" / f"{1:020d}.json").read_text()
    assert feed.ingest() == set(rows.start[rows.kwh == rows.kwh.max()])
    assert len(feed.intervals()) == (rows.kwh < rows.kwh.max()).sum()


def test_a_checkpoint_since_the_last_run_does_not_have_the_whole_table_read(feed, caplog):
    for meter in ("m02", "m03"):
        feed.append(one(meter, "2024-09-10", 1.0))
        feed.run()
    feed.append(one("m04", "2024-09-10", 1.0))
    feed.table.create_checkpoint()
    assert (feed.ingest(), caplog.text) == ({utc("2024-09-10")}, "")


def test_the_columns_are_found_in_a_checkpoint(feed):
    feed.append(one("m02", "2024-08-20", 1.0))
    feed.table.create_checkpoint()
    (feed.path / "_delta_log" / f"{0:020d}.json").unlink()
    assert TableVersion(str(feed.path), 1, LocalFiles(feed.path)).metadata["id"] == feed.table.metadata().id


def local(rows):
    return rows.start.dt.tz_convert("America/Los_Angeles").dt.tz_localize(None)


def numbered_hours(rows):
    rows = rows[rows.start.dt.minute == 0]
    return rows.assign(date=local(rows).dt.date, hour_ending=local(rows).dt.hour + 1).drop(columns="start")


FORMS = {
    "local": lambda rows: rows.assign(start=local(rows)),
    "text": lambda rows: rows.assign(start=local(rows).astype(str), meter_id=" " + rows.meter_id),
    "ends": lambda rows: rows.assign(
        end=rows.start + pd.to_timedelta(np.where(rows.meter_id == "m01", 15, 60), "m")
    ).drop(columns="start"),
    "numbered": numbered_hours,
    "american": lambda rows: rows.assign(start=local(rows).dt.strftime("%m/%d/%Y %H:%M")),
}


@pytest.mark.slow
@pytest.mark.no_java
@pytest.mark.parametrize("form", FORMS)
def test_stamps_of_other_forms(tmp_path, form):
    shaped, options = FORMS[form], {"partition_by": ["date"]} if form == "numbered" else {}
    feed = Feed.of(tmp_path, shaped(between("2024-08-01", "2024-08-19 10:30")), **options).run()
    before = feed.intervals()
    feed.append(shaped(pd.concat([between("2024-08-19 10:30", "2024-08-21"), one("m02", "2024-08-05", 77.0)])))
    feed.table.delete(f"kwh = {between('2024-08-09', '2024-08-10').kwh.max()}")
    assert feed.ingest(in_full=form == "american") == differing(before, feed.intervals())
    feed.assert_as_full_read()


@pytest.mark.slow
@pytest.mark.no_java
def test_thirty_nights_end_as_one_full_run(tmp_path):
    random, stages = np.random.default_rng(0), ("ingest", "shapes", "match", "impacts")
    rows = READINGS[READINGS.meter_id < "m16"]
    # Each cut falls within an hour of the meter that is read every 15 minutes.
    cuts = pd.date_range("2024-08-08 07:30", periods=31, freq="D", tz="UTC")
    feed = Feed.of(tmp_path, rows[rows.start < cuts[0]]).run()
    after = feed.intervals()
    for night in range(30):
        feed.append(rows[(rows.start >= cuts[night]) & (rows.start < cuts[night + 1])])
        row = rows[rows.start < cuts[night]].sample(random_state=random).iloc[0]
        that = f"meter_id = '{row.meter_id}' and start = '{row.start.isoformat()}'"
        that_row = pd.DataFrame([row]).assign(kwh=50.0).astype(rows.dtypes).reset_index(drop=True)
        if night in (8, 22):
            merge = feed.table.merge(that_row, "s.meter_id = t.meter_id and s.start = t.start", "s", "t")
            merge.when_matched_update_all().execute()
        elif night in (1, 15):
            feed.table.update({"kwh": "kwh * 1.5"}, predicate=that)
        elif night % 7 == 3:
            feed.table.delete(that)
        elif night % 7 == 5:
            feed.append(that_row)
        elif night == 11:
            feed.table.restore(feed.table.version() - 2)
            feed.append(rows[(rows.start >= cuts[night]) & (rows.start < cuts[night + 1])])
        elif night == 16:
            feed.table.optimize.compact()
        before, hours, after = after, feed.ingest(), feed.intervals()
        assert hours == differing(before, after)
        if night == 28:
            feed.run(stages)
    made_from = feed.last("state")["made_from"]["impacts"]
    feed.run(stages)
    assert feed.last("state")["made_from"]["impacts"] == made_from  # both events were final
    feed.assert_as_full_read(stages)
