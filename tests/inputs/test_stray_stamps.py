"""A few readings stamped far from the others move neither end of the data."""

import json

import numpy as np
import pandas as pd
import pytest

from drspark.inputs.times.local_time import to_instants
from drspark.methods.damage.span import trusted_days
from tests import season
from tests.conftest import command, run_study

DAYS = range(20_000, 20_060)


def trusted(meters, extra, event_days=()):
    days, counts = np.array(sorted((dict.fromkeys(DAYS, 24 * meters) | extra).items())).T
    return trusted_days(days, counts, event_days)


@pytest.mark.parametrize("meters", [1, 20, 200_000])
@pytest.mark.parametrize("days", [[5], [19_979], [20_063], [20_080], [26_600], [5, 20_080, 20_081, 26_600]])
def test_a_few_readings_beyond_a_gap_are_stray(meters, days):
    assert trusted(meters, dict.fromkeys(days, 1 + meters // 10)) == DAYS


def test_a_whole_day_is_stray_only_with_the_wrong_year_and_no_event():
    assert trusted(20, {20_080: 480}).stop == 20_081
    assert trusted(20, {20_059 + 365: 480}) == DAYS
    assert trusted(20, {20_059 + 365: 480}, [20_059 + 365]).stop == 20_060 + 365


def test_an_event_vouches_for_its_hours_but_not_for_one_reading():
    assert trusted(20, {20_080: 80}, [20_080]).stop == 20_081
    assert trusted(20, {20_080: 1}, [20_080]) == DAYS


def test_one_meter_that_starts_early_and_another_season_are_not_stray():
    assert trusted(1000, dict.fromkeys(range(19_900, 20_000), 24)).start == 19_900
    assert trusted(20, dict.fromkeys(range(20_365, 20_400), 480)).stop == 20_400


def test_local_times_that_lie_decades_apart_each_get_their_own_offset():
    wall = pd.DatetimeIndex(
        ["1971-01-05 03:00", "2024-03-10 01:00", "2024-03-10 03:00", "2036-08-08 12:00"], dtype="M8[s]"
    )
    assert ((to_instants(wall.asi8, "America/Los_Angeles").seconds - wall.asi8) / 3600).tolist() == [8, 8, 7, 7]


def local(text):
    return pd.Timestamp(text, tz=season.HOURS.tz)


def strays(*stamps):
    return pd.DataFrame({"meter_id": "m07", "start": list(map(local, stamps)), "kwh": 1.5})


def ingested(study):
    """The span, the strays' starts, and how many the account has."""
    run = run_study(study, study.parent / "lake", "ingest")
    state = json.loads(run["runs"].sort_values("number").state.iloc[-1])
    found = run["work_damage_ingest"]
    assert (found.meter_id + found.reason == "m07stray_stamp").all()
    assert found.left_out.all()
    counted = run["ingest_counts"].query("reason == 'stray_stamp'").rows.sum()
    return [pd.Timestamp(each, unit="s", tz="UTC") for each in state["contents"]["span"]], sorted(found.start), counted


def test_strays_in_first_and_later_deliveries_until_real_readings_reach_them(tmp_path):
    first = pd.concat([season.between("2024", "2024-08-08"), strays("2024-08-29 12:00", "2042-08-08")])
    study = season.deliver(tmp_path, {"a": first})
    expected = [local("2024-08-29 12:00"), local("2042-08-08")]
    assert "stray_stamp, 2" in command("check", study)[1]
    assert ingested(study) == ([season.HOURS[0], local("2024-08-08")], expected, 2)

    season.deliver(tmp_path, {"b": pd.concat([season.between("2024-08-08", "2024-08-15"), strays("1970-01-09")])})
    assert ingested(study) == ([season.HOURS[0], local("2024-08-15")], [local("1970-01-09"), *expected], 3)
    # Results that rest on the weeks between are not made stale.
    later = run_study(study, tmp_path / "lake", "ingest")["deliveries"].query("delivery == 2")
    assert (later.end - later.start).sum() < pd.Timedelta(days=8)

    season.deliver(tmp_path, {"b": season.between("2024-08-08", "2024-08-30")})
    assert ingested(study) == ([season.HOURS[0], local("2024-08-30")], expected[1:], 1)

    study.write_text(season.STUDY + "validation.stray_stamp = false")
    assert ingested(study) == ([season.HOURS[0], local("2042-08-08 01:00")], [], 0)


def test_a_delivery_that_fills_the_gap_within_a_stored_row_is_merged_into_it(tmp_path):
    days = ("2024", "2024-08-05", "2024-08-10", "2025")
    before, gap, after = map(season.between, days, days[1:])
    for name, rows in (("a", before), ("c", after)):
        study = season.deliver(tmp_path, {name: rows})
        run_study(study, tmp_path / "lake", "ingest")
    run_study(study, tmp_path / "lake", "compact")
    season.deliver(tmp_path, {"b": gap})
    rows = run_study(study, tmp_path / "lake", "ingest")["readings"].query("meter_id == 'm00'").sort_values("start")
    assert list(rows.start[1:]) == list(rows.end[:-1])
