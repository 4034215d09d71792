"""After any series of deliveries, the lake equals one that is given their final contents at once.

DRSPARK_SERIES sets how many series are tried.
"""

import json
import os
import shutil
import tempfile
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test

from drspark.lake import tables
from drspark.lake.readings.month_rows import stored_hours
from drspark.lake.store import typed
from drspark.methods.calendar.clock import Clock
from tests.conftest import Run, embedded_run, run_study

METERS, KEY = ["a", "b", "c"], ["meter_id", "stamp", "channel"]
ORIGIN, HOUR = pd.Timestamp("2024-06-29", tz="UTC"), pd.Timedelta(hours=1)
SEEDS = st.integers(0, 2**16)


def state_of(lake):
    """The readings, and all that is derived from them."""
    run = Run(None, lake)
    rows = typed(tables.READINGS, DeltaTable(lake / "readings").to_pyarrow_table(engine="datafusion"))
    ids = rows["meter_id"].unique().sort()
    ((found, _),) = stored_hours(rows, ids, Clock("UTC")).channels
    intervals = pd.DataFrame(vars(found)).assign(meter=ids.take(found.meter)).sort_values(["meter", "start"])
    contents = json.loads(run["runs"].sort_values("number").state.iloc[-1])["contents"]
    counts = run["ingest_counts"].fillna("").query("input == 'readings'")
    outcomes = counts.groupby("outcome").rows.sum()
    assert outcomes["read"] == outcomes.reindex(["used", "merged", "rejected"]).sum()
    return {
        "intervals": intervals.to_numpy().tolist(),
        "labels": sorted(set(map(tuple, rows.select(tables.METER_COLUMNS).to_pandas().to_numpy()))),
        "meters": run["meters"].sort_values("meter_id").to_json(orient="records"),
        "participation": sorted(run["participation"].meter_id),
        "rejected": counts.query("outcome == 'rejected' and reason != 'unknown_meter'")
        .groupby("reason")
        .rows.sum()
        .to_dict(),
        **{name: contents[name] for name in ("span", "hours_by_day", "meter_count", "meters", "findings")},
    }


class Deliveries(RuleBasedStateMachine):
    """`sent` has each file's rows in order of delivery, whether or not the file is still there."""

    def __init__(self):
        super().__init__()
        self.top = Path(tempfile.mkdtemp())
        self.folder, self.numbers, self.sent, self.present = self.top / "study", count(), {}, {}

    def teardown(self):
        shutil.rmtree(self.top)

    @initialize(
        is_listed=st.booleans(),
        minutes=st.sampled_from([60, 15]),
        stamps=st.sampled_from(["start", "end"]),
        kind=st.sampled_from(["use", "two channels", "registers"]),
        is_delta=st.sampled_from([False, False, True]),
    )
    def first_load(self, is_listed, minutes, stamps, kind, is_delta):
        self.is_listed, self.step, self.stamps, self.kind = is_listed, pd.Timedelta(minutes=minutes), stamps, kind
        self.is_delta, self.listed, self.first, self.stop = is_delta, METERS, ORIGIN, ORIGIN + 40 * HOUR
        (self.folder / "readings").mkdir(parents=True)
        self.send(self.rows(self.first, self.stop))

    def rows(self, first, stop, meters=METERS):
        stamps = pd.date_range(first, stop, freq=self.step, inclusive="left").as_unit("us")
        channels = ["delivered", "received"] if self.kind == "two channels" else ["delivered"]
        rows = pd.MultiIndex.from_product([meters, stamps, channels], names=KEY).to_frame(index=False)
        steps = (rows.stamp - ORIGIN) // self.step + 1000
        use = np.where(rows.meter_id == "c", 4, steps * 7 % 11 + 1) / np.where(rows.channel == "received", 32, 8)
        return rows.assign(kwh=steps + steps % 3 / 4 if self.kind == "registers" else use)

    def write(self, rows, path):
        """A column of its own makes each file's content differ from every other's."""
        rows = rows.rename(columns={"stamp": self.stamps}).assign(batch=next(self.numbers))
        rows.to_csv(path, index=False)

    def send(self, rows, name=None):
        if rows.empty:
            return
        number = next(self.numbers)
        self.sent[number] = rows
        if not self.is_delta:
            self.present[number] = name or f"{number}.csv"
            self.write(rows, self.folder / "readings" / self.present[number])
        self.ingest_and_compare()

    def final_rows(self):
        return pd.concat(self.sent.values()).drop_duplicates(KEY, keep="last").sort_values(KEY, ignore_index=True)

    def study(self, folder):
        hours = pd.date_range(ORIGIN - 240 * HOUR, periods=720, freq="h")
        pd.DataFrame({"station_id": "S", "time": hours, "temp_f": 70 + np.arange(720) % 24}).to_csv(
            folder / "weather.csv", index=False
        )
        (folder / "events.csv").write_text("event_id,start,end\nE,2024-06-30 16:00,2024-06-30 18:00\n")
        meters = "".join(f"{meter_id},residential,3,S\n" for meter_id in self.listed)
        (folder / "meters.csv").write_text(f"meter_id,sector,climate_zone,station_id\n{meters}")
        lines = ['timezone = "UTC"', "quality.max_rejected_share = 1.0", 'inputs.readings.path = "readings"']
        lines += [
            f'inputs.{name}.path = "{name}.csv"' for name in ("weather", "events", "meters")[: 2 + self.is_listed]
        ]
        if self.kind == "registers":
            lines += ["inputs.readings.cumulative = true", "validation.register_total = false"]
        (folder / "study.toml").write_text("\n".join(lines))
        return folder / "study.toml"

    def ingest_and_compare(self):
        final = self.final_rows()
        if self.is_delta:
            self.commit(final.rename(columns={"stamp": self.stamps}))
        embedded_run(self.study(self.folder), stages=["ingest"])
        shutil.rmtree(fresh := self.top / "fresh", ignore_errors=True)
        (fresh / "readings").mkdir(parents=True)
        self.write(final, fresh / "readings" / "all.csv")
        embedded_run(self.study(fresh), stages=["ingest"])
        assert state_of(self.folder / "lake") == state_of(fresh / "lake")

    def commit(self, rows):
        """Append if rows have only come, and otherwise write the table again."""
        earlier, self.committed = getattr(self, "committed", rows[:0]), rows
        added = pd.concat([rows, earlier, earlier]).drop_duplicates(keep=False)
        if len(added) != len(rows) - len(earlier):
            write_deltalake(self.folder / "readings", rows, mode="overwrite")
        elif len(added):
            write_deltalake(self.folder / "readings", added.reset_index(drop=True), mode="append")

    @rule(steps=st.integers(3, 110), again=st.sampled_from([0, 0, 5]), meters=st.sampled_from([METERS, METERS, ["a"]]))
    def night(self, steps, again, meters):
        first, self.stop = self.stop - again * self.step, self.stop + steps * self.step
        self.send(self.rows(first, self.stop, meters))

    @precondition(lambda self: self.kind == "two channels")
    @rule(order=st.permutations(["delivered", "received"]))
    def one_channel_and_then_the_other(self, order):
        rows, self.stop = self.rows(self.stop, self.stop + 6 * HOUR), self.stop + 6 * HOUR
        for channel in order:
            self.send(rows[rows.channel == channel])

    @rule(steps=st.integers(1, 60))
    def backfill(self, steps):
        self.first, stop = self.first - steps * self.step, self.first
        self.send(self.rows(self.first, stop))

    @rule(random=SEEDS, by=st.sampled_from([0.125, -3, 500]))
    def correction(self, random, by):
        rows = self.final_rows().sample(3, random_state=random)
        self.send(rows.assign(kwh=rows.kwh + by))

    @rule()
    def mistyped_id_that_is_mended_in_place(self):
        rows, self.stop = self.rows(self.stop, self.stop + 5 * HOUR), self.stop + 5 * HOUR
        self.send(rows.assign(meter_id=rows.meter_id.replace("a", "A")))
        self.rewrite(max(self.sent), rows)

    def rewrite(self, number, rows):
        self.sent[number] = rows
        if not self.is_delta:
            self.write(rows, self.folder / "readings" / self.present[number])
        self.ingest_and_compare()

    def some(self, random):
        return int(np.random.default_rng(random).choice(list(self.sent if self.is_delta else self.present)))

    @precondition(lambda self: self.is_delta or self.present)
    @rule(random=SEEDS, moves=st.booleans())
    def removal_of_rows(self, random, moves):
        if moves:
            self.move(ingests=False)
        rows = self.sent[number := self.some(random)]
        is_at_an_edge = rows.stamp.isin([rows.stamp.min(), rows.stamp.max()])
        self.rewrite(number, rows[is_at_an_edge | (np.random.default_rng(random).random(len(rows)) > 0.1)])

    @precondition(lambda self: self.present)
    @rule(random=SEEDS, is_noticed=st.booleans(), is_reused=st.booleans())
    def archive(self, random, is_noticed, is_reused):
        name = self.present.pop(self.some(random))
        (self.folder / "readings" / name).unlink()
        if is_noticed or not is_reused:
            self.ingest_and_compare()
        if is_reused:
            first, self.stop = self.stop + HOUR, self.stop + 7 * HOUR
            self.send(self.rows(first, self.stop), name)

    @precondition(lambda self: self.present)
    @rule(random=SEEDS)
    def rename(self, random):
        number, name = self.some(random), f"renamed {next(self.numbers)}.csv"
        (self.folder / "readings" / self.present[number]).rename(self.folder / "readings" / name)
        self.present[number] = name
        self.ingest_and_compare()

    @rule(ingests=st.just(True))
    def move(self, ingests):
        self.folder = self.folder.rename(self.top / f"moved{next(self.numbers)}")
        if ingests:
            self.ingest_and_compare()

    @precondition(lambda self: self.is_listed)
    @rule(listed=st.sampled_from([METERS, ["a", "c"], ["A", *METERS]]))
    def other_list_of_meters(self, listed):
        self.listed = listed
        self.ingest_and_compare()

    @rule()
    def compaction(self):
        run_study(self.folder / "study.toml", self.folder / "lake", "compact")
        self.ingest_and_compare()


@pytest.mark.slow
@pytest.mark.no_java
def test_any_series_of_deliveries_gives_a_fresh_lake():
    chosen = settings(
        max_examples=int(os.environ.get("DRSPARK_SERIES", 6)),
        stateful_step_count=5,
        deadline=None,
        database=None,
        phases=[Phase.generate],  # each step takes seconds, so a failure is not made smaller
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(int(os.environ.get("DRSPARK_SEED", 0)))(Deliveries), settings=chosen)
