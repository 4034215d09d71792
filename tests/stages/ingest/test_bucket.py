"""The one operation, with no engine: deliveries that are applied in turn give what all of them give at once."""

from collections import Counter
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from drspark.lake import tables
from drspark.lake.readings.month_rows import stored_hours
from drspark.lake.readings.tiles import to_tiles
from drspark.methods.calendar.clock import Clock
from drspark.methods.cleaning.hourly_readings import Readings, Trait
from drspark.stages.common.tasks.outputs import Outputs
from drspark.stages.ingest.readings import bucket as bucket_module
from drspark.stages.ingest.readings.arrivals import TileCutter
from drspark.stages.ingest.readings.bucket import (
    ATTRIBUTES,
    MONTH_ROWS,
    OUTPUTS,
    PUT_OFF,
    REPLACED,
    SUMMARY,
    Bucket,
    UpdatePlan,
)
from drspark.stages.ingest.readings.findings import take_day_counts

CLOCK, IDS = Clock("UTC"), pa.array([f"m{number}" for number in range(8)])
START = int(pd.Timestamp("2024-05-26", tz="UTC").timestamp())
DAY = 86_400


class Memory:
    """What the lake would hold."""

    def __init__(self):
        self.tiles, self.summaries = tables.TILES.schema.empty_table(), SUMMARY.empty_table()
        self.rows, self.counts, self.number, self.put_off = tables.READINGS.schema.empty_table(), Counter(), 0, 0
        self.days = Counter()

    def deliver(self, *deliveries, layer=None):
        """Each delivery is a layer. A single one is first tried against the last day's tiles."""
        self.number += 1
        new = [
            TileCutter(1).cut(tile, origin="", is_retraction=False, arrival=0, layer=layer or 2 * (self.number + turn))
            for turn, rows in enumerate(deliveries)
            for tile in to_tiles(IDS, rows)
        ]
        new = pa.Table.from_batches(new).select(tables.TILES.schema.names)
        plan = UpdatePlan(CLOCK, self.number, meters_are_listed=False, is_first=self.number == 1)
        since = None if plan.is_first else pc.max(self.summaries["stop_hour"]).as_py() - 26
        recent = self.tiles.filter(pc.field("last_stamp") >= 3600 * (since or 0))
        first = self._pass(replace(plan, since_hour=since), [recent, new], self.summaries)
        second = self._pass(replace(plan, is_second_pass=True), [self.tiles, new], first(PUT_OFF))
        self.put_off += len(first(PUT_OFF))
        self.tiles = pa.concat_tables([self.tiles, first(tables.TILES)])
        self.summaries = pa.concat_tables([each(tables.METER_SUMMARIES) for each in (first, second)])
        for span in pa.concat_tables([first(REPLACED), second(REPLACED)]).to_pylist():
            is_in_span = (pc.field("start") >= span["since"]) & (pc.field("start") < span["until"])
            self.rows = self.rows.filter(~((pc.field("meter_id") == span["meter_id"]) & is_in_span))
        self.rows = pa.concat_tables([self.rows, first(MONTH_ROWS), second(MONTH_ROWS)])
        return self

    def _pass(self, plan, tiles, summaries):
        out = Outputs([*OUTPUTS, tables.TILES, tables.METER_SUMMARIES])
        bucket = Bucket(plan, pa.concat_tables(tiles), ATTRIBUTES.empty_table(), summaries, out)
        bucket.update()
        self.counts.update({(key.outcome, key.reason): rows for key, (rows, _) in bucket.tally.counts.items()})
        self.days.update(take_day_counts(bucket.tally))
        return lambda output: pa.Table.from_batches(out.batches[output.name], output.schema)

    def intervals(self):
        ((rows, _),) = stored_hours(self.rows, IDS, CLOCK).channels
        return pd.DataFrame(vars(rows)).sort_values(["meter", "start"], ignore_index=True)

    def hours(self):
        return stored_hours(self.rows, IDS, CLOCK).kwh.tolist()


def rows_of(meter, seconds, first, stop, kwh=1.0, traits=0, is_stated=False):
    start = START + np.arange(first, stop, seconds) + seconds * bool(traits & Trait.MARKS_END)
    return Readings(
        np.full(len(start), meter, np.int32),
        start,
        np.full(len(start), seconds * is_stated, np.int32),
        np.broadcast_to(kwh, len(start)).astype(float),
        np.full(len(start), traits, np.uint8),
    )


def random_history(random, days):
    """Meters of every kind, of which some change interval, lose rows, repeat rows or stand still."""
    parts = []
    for meter in range(len(IDS)):
        marks, is_stated = Trait.MARKS_END * random.integers(2), random.random() < 0.2
        before = random.choice([900, 1800, 3600])
        after, change = (
            before if random.random() < 0.7 else random.choice([900, 3600]),
            3600 * random.integers(24 * days),
        )
        for channel in [[0], [0], [0, Trait.RECEIVED], [Trait.NET], [0, Trait.NET]][random.integers(5)]:
            spans = (before, 0, change), (after, change, days * DAY)
            rows = Readings.joined([rows_of(meter, *span, 1.0, marks | channel, is_stated) for span in spans])
            rows.kwh[:] = random.integers(-2, 9, len(rows)) / 8 if meter else 0.25
            rows.kwh[random.random(len(rows)) < random.choice([0, 0, 0.003])] = np.nan
            parts.append(rows.take(random.random(len(rows)) >= random.choice([0, 0, 0.005, 0.3])))
    return Readings.joined(parts)


def assert_same(nightly, at_once):
    pd.testing.assert_frame_equal(nightly.intervals(), at_once.intervals(), check_exact=True)
    pd.testing.assert_frame_equal(
        *(
            each.summaries.sort_by("meter_id").to_pandas().drop(columns=["interval", "kinds"])
            for each in (nightly, at_once)
        )
    )
    of_changes = ("corrected_hour", "removed_hour")
    counts = [
        {key: rows for key, rows in each.counts.items() if rows and key[1] not in of_changes}
        for each in (nightly, at_once)
    ]
    assert (counts[0], +nightly.days) == (counts[1], at_once.days)


@pytest.mark.parametrize("seed", range(25))
def test_nights_cut_anywhere_give_the_whole_history(seed):
    random = np.random.default_rng(seed)
    rows, nightly = random_history(random, 14), Memory()
    cuts = START + np.sort(random.integers(2 * DAY, 14 * DAY, 7))
    night = cuts.searchsorted(rows.start + DAY * (random.random(len(rows)) < 0.001))  # and a few rows come late
    for number in np.unique(night):
        nightly.deliver(rows.take(night == number))
    assert_same(nightly, Memory().deliver(rows))


@pytest.mark.parametrize("seed", range(25))
def test_repeats_and_corrections_give_what_their_layers_give_at_once(seed):
    random = np.random.default_rng(seed)
    rows, nightly, deliveries = random_history(random, 10), Memory(), []
    for day in range(4, 11):
        first = 0 if day == 4 else day - random.choice([1, 1.5, 2])
        is_corrected = (random.random(len(rows)) < 0.0005) & (rows.start < START + day * DAY)
        rows = replace(rows, kwh=rows.kwh + is_corrected)
        deliveries.append(
            rows.take(is_corrected | ((rows.start >= START + first * DAY) & (rows.start < START + day * DAY)))
        )
        nightly.deliver(deliveries[-1])
    assert_same(nightly, Memory().deliver(*deliveries))


@pytest.mark.parametrize("seed", range(25))
def test_meters_that_fall_silent_for_days_give_the_whole_history(seed):
    random = np.random.default_rng(seed)
    rows, nightly = random_history(random, 9), Memory()
    silent_from = START + random.integers(0, 5 * DAY, len(IDS))
    silent_until = silent_from + random.integers(DAY, 4 * DAY, len(IDS))
    rows = rows.take((rows.start < silent_from[rows.meter]) | (rows.start >= silent_until[rows.meter]))
    night = (rows.start - START) // DAY
    for number in np.unique(night):
        nightly.deliver(rows.take(night == number))
    assert_same(nightly, Memory().deliver(rows))


def test_a_meter_that_comes_back_after_a_silence_needs_no_history():
    lake = Memory().deliver(Readings.joined([rows_of(0, 900, 0, DAY + 900), rows_of(1, 900, 0, 5 * DAY)]))
    lake.deliver(Readings.joined([rows_of(meter, 900, 5 * DAY, 6 * DAY) for meter in (0, 1)]))
    assert (lake.put_off, lake.hours()) == (0, [4] * (48 + 144))


@pytest.mark.parametrize("seed", range(30))
def test_meters_that_are_taken_from_the_grid_get_what_their_rows_would_give(seed, monkeypatch):
    random, parts = np.random.default_rng(seed), []
    seconds, traits = random.choice([900, 1800, 3600, 3600]), random.choice([0, Trait.MARKS_END, Trait.NET])
    for meter in range(len(IDS)):
        own = seconds if meter < 7 else random.choice([900, 3600])
        rows = rows_of(meter, own, 0, 9 * DAY, 0.0, traits, is_stated=seed % 3 == 0)
        rows.kwh[:] = random.integers(-50, 900, len(rows)) / random.choice([1000, 7])
        rows.kwh[random.integers(len(rows))] *= np.nan if meter == 3 else 1
        is_kept = random.random(len(rows)) >= (random.choice([0.02, 0.5]) if meter in (4, 5) else 0)
        parts.append(rows.take(np.r_[np.flatnonzero(is_kept), [9] if meter == 6 else []].astype(int)))
    rows = Readings.joined(parts)
    days = [rows.take((rows.start - START - 1) // (3 * DAY) == part) for part in range(-1, 3)]
    days = [day for day in days if len(day)]
    monkeypatch.setattr(bucket_module, "READINGS_AT_ONCE", 1)
    with patch.object(bucket_module, "months_of_matrix", wraps=bucket_module.months_of_matrix) as taken:
        by_grid = Memory().deliver(*days, layer=2)
    assert taken.call_count >= 2 or own < seconds  # a finer meter makes the grid finer
    monkeypatch.setattr(bucket_module, "grid_of", lambda axis: None)
    by_rows = Memory().deliver(*days, layer=2)
    for name, order in (("rows", ["meter_id", "start"]), ("summaries", ["meter_id"])):
        found, expected = (
            getattr(each, name).sort_by([(key, "ascending") for key in order]) for each in (by_grid, by_rows)
        )
        assert found.equals(expected)
    assert (by_grid.counts, by_grid.days) == (by_rows.counts, by_rows.days)


@pytest.mark.parametrize("seconds", [900, 3600])
@pytest.mark.parametrize("traits", [0, Trait.MARKS_END])
def test_a_night_that_only_goes_on_needs_no_history_even_if_it_is_cut_within_an_hour(seconds, traits):
    lake, cut = Memory(), 3 * DAY - 900 * (seconds == 900)
    for first, stop in ((0, cut), (cut, cut + DAY), (cut + DAY - 7200, 5 * DAY)):
        lake.deliver(rows_of(0, seconds, first, stop, traits=traits))
    assert (lake.put_off, lake.hours()) == (0, [3600 / seconds] * 120)


def test_either_channel_may_come_first_and_be_corrected_alone():
    lake = Memory().deliver(rows_of(0, 3600, 0, DAY, 5.0))
    lake.deliver(rows_of(0, 3600, DAY, 2 * DAY, 2.0, Trait.RECEIVED))
    lake.deliver(rows_of(0, 3600, DAY, 2 * DAY, 5.0))
    lake.deliver(rows_of(0, 3600, DAY, DAY + 3600, 0.5, Trait.RECEIVED))
    assert lake.hours() == [5] * 24 + [4.5] + [3] * 23


@pytest.mark.parametrize(("earlier", "later"), [(900, 3600), (3600, 900), (1800, 900)])
def test_a_day_that_is_sent_again_at_another_interval_replaces_all_of_that_day(earlier, later):
    lake = Memory().deliver(rows_of(0, earlier, 0, 10 * DAY, earlier / 3600))
    lake.deliver(rows_of(0, later, DAY, 2 * DAY, 2 * later / 3600))
    assert lake.hours() == [1] * 24 + [2] * 24 + [1] * 8 * 24


def test_a_correction_without_a_value_or_off_the_grid_takes_nothing_away():
    lake = Memory().deliver(rows_of(0, 3600, 0, DAY))
    lake.deliver(Readings.joined([rows_of(0, 3600, 0, 3600, np.nan), rows_of(0, 3600, 7620, 7621, 9.0)]))
    assert lake.hours() == [1] * 24


def test_an_hour_that_an_earlier_release_stored_as_net_gives_way_only_to_both_channels():
    lake = Memory().deliver(rows_of(0, 3600, 0, DAY, 3.0, is_stated=True), layer=1)
    lake.deliver(rows_of(0, 3600, 0, 7200, 1.0, Trait.RECEIVED))
    assert lake.hours()[0] == 3
    lake.deliver(rows_of(0, 3600, 0, 7200, 5.0))
    assert lake.hours()[:3] == [4, 4, 3]


@pytest.mark.parametrize(("before", "after"), [(3600, 1800), (1800, 3600), (3600, 900), (900, 1800), (1200, 1800)])
@pytest.mark.parametrize("traits", [0, Trait.MARKS_END])
@pytest.mark.parametrize("change_hour", [3, 24 * 2 + 13, 24 * 9, 24 * 20 + 22, 24 * 29 + 19])
def test_a_change_of_interval_never_gives_a_wrong_hour(before, after, traits, change_hour):
    spans = (before, 0, 3600 * change_hour), (after, 3600 * change_hour, 30 * DAY)
    hours = Memory().deliver(Readings.joined([rows_of(0, *span, span[0] / 3600, traits) for span in spans])).hours()
    assert hours == pytest.approx([1] * len(hours))
    # A short stretch of coarser rows cannot be told from lost readings, and is left out.
    coarser_hours = change_hour if before > after else 720 - change_hour
    assert len(hours) == 720 or (
        coarser_hours < (12 if before > after else 6 * 24) and len(hours) >= 720 - coarser_hours
    )
