import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tests.shared_data import shared

PAIR = ["sampling_start", "treatment_meter_id", "comparison_meter_id", "round"]


def test_cambridge_gives_the_expected_pairs_and_rounds(cambridge):
    expected = pd.read_csv(shared("cambridge") / "expected_matches.csv", dtype=dict.fromkeys(PAIR, str))
    found = cambridge["matches"].astype(dict.fromkeys(PAIR, str))
    both = expected.merge(found, "outer", PAIR, validate="one_to_one", indicator=True)
    assert (both["_merge"] == "both").all()
    # In this period two of b8's occupancy residuals are exactly zero, and the reference rounded them to above it.
    both = both.query("not (comparison_meter_id == 'b8' and sampling_start == '2019-07-13')")
    np.testing.assert_allclose(both.sum_of_squares_y, both.sum_of_squares_x, rtol=1e-8, atol=1e-4)


def test_cambridge_gives_the_expected_hourly_impacts(cambridge):
    key = ["event_id", "hour_start"]
    expected = pd.read_csv(shared("cambridge") / "expected_hourly_impacts.csv")
    expected = expected.assign(hour_start=pd.to_datetime(expected.hour_start, utc=True)).set_index(key).sort_index()
    found = cambridge["hourly_impacts"].set_index(key).sort_index()
    assert list(found.index) == list(expected.index)
    for column in expected:
        allowed = 1e-5 * expected.counterfactual_kwh.to_numpy() if column.endswith("_kwh") else 0
        assert (np.abs(found[column].to_numpy(float) - expected[column].to_numpy(float)) <= allowed).all(), column


def test_run_ends_with_each_events_savings_and_where_the_tables_are(cambridge):
    expected = pd.read_csv(shared("cambridge") / "expected_hourly_impacts.csv").query("is_event_hour")
    for event_id, saved_kwh in expected.groupby("event_id").savings_kwh.sum().items():
        assert any(event_id in line and f"{saved_kwh:,.1f}" in line for line in cambridge.printed.splitlines())
    assert str(cambridge.lake) in cambridge.printed


def test_every_cambridge_row_is_accounted_for(cambridge):
    counts = cambridge["ingest_counts"].query("input == 'readings'")
    kwh = pd.read_parquet(shared("cambridge") / "readings.parquet").kwh
    by_outcome = counts.groupby("outcome").rows.sum()
    assert by_outcome["read"] == len(kwh) == by_outcome.filter(["used", "merged", "rejected"]).sum()
    assert counts.query("reason == 'zero_is_missing'").rows.sum() == (kwh == 0).sum()


def test_london_load_falls_in_high_price_periods_and_rises_in_low_ones(london):
    impacts = london["event_impacts"].merge(pd.read_csv(shared("london") / "events.csv"), on="event_id")
    assert impacts.event_id.nunique() == len(impacts) == 161
    assert impacts.savings_kwh.notna().all()
    mean_kwh = impacts.groupby("name").savings_kwh.mean()
    assert mean_kwh["High"] > 0 > mean_kwh["Low"]


def london_by_ratio():
    """Each event's `savings_kwh` and `counterfactual_kwh` from the raw files, with no model, weather or matching.

    The counterfactual is the other homes' mean load, times the usual ratio of the participants' to it. That ratio
    is from the same half hour, on days of the same type (weekday or weekend) within 30 days that have no event.
    """
    folder = shared("london")
    events = pd.read_csv(folder / "events.csv", parse_dates=["start", "end"], index_col="event_id")
    participation = pd.read_csv(folder / "participation.csv")
    readings = pd.read_parquet(folder / "readings.parquet").drop_duplicates(["meter_id", "start"])
    readings = readings[readings.start == readings.start.dt.floor("30min")]
    means = readings.groupby(["start", readings.meter_id.isin(participation.meter_id)]).kwh.mean().unstack().dropna()
    treated, others = means[True].to_numpy(), means[False].to_numpy()
    # Despite its name, the column holds the end of each half hour, in UTC. Events are in local time.
    start = (means.index - pd.Timedelta("30min")).tz_localize("UTC").tz_convert("Europe/London").tz_localize(None)
    day, slot = start.normalize(), np.asarray(2 * start.hour + start.minute // 30 + 48 * (start.weekday >= 5))
    during = {event.Index: (start >= event.start) & (start < event.end) for event in events.itertuples()}
    is_ordinary = ~day.isin(day[np.any(list(during.values()), axis=0)])
    for event_id, now in during.items():
        near = is_ordinary & (abs(day - day[now][0]) <= pd.Timedelta(days=30))
        ratio = np.bincount(slot[near], treated[near], 96) / np.bincount(slot[near], others[near], 96)
        homes = (participation.event_id == event_id).sum()
        counterfactual_kwh = homes * others[now] @ ratio[slot[now]]
        events.loc[event_id, "counterfactual_kwh"] = counterfactual_kwh
        events.loc[event_id, "savings_kwh"] = counterfactual_kwh - homes * treated[now].sum()
    return events


@pytest.fixture(scope="module")
def london_both_ways(london):
    """drspark's event impacts with the files on their true clocks, and the estimate by ratio in `ratio_` columns."""
    return london["event_impacts"].join(london_by_ratio().add_prefix("ratio_"), "event_id")


@pytest.mark.parametrize(("price", "count"), [("High", 69), ("Low", 92)])
def test_london_savings_are_as_large_as_a_plain_ratio_estimate(london_both_ways, price, count):
    events = london_both_ways.query("ratio_name == @price")
    assert events.savings_kwh.count() == events.ratio_savings_kwh.count() == count
    total = events.sum(numeric_only=True)
    # Both estimates see the same event hours, so the participants' noise in them cancels. Different baseline days,
    # comparison homes and exclusions leave about 7% of load in one event, and about 1% over all of a price's events.
    ratio_share = total.ratio_savings_kwh / total.ratio_counterfactual_kwh
    assert total.savings_kwh / total.counterfactual_kwh == approx(ratio_share, abs=0.025)
    assert total.scaled_savings_kwh == approx(total.ratio_savings_kwh, abs=0.025 * total.ratio_counterfactual_kwh)
    # The noise that they share is about 11% of load in one event, which makes for a correlation of 0.8.
    assert events.savings_kwh.corr(events.ratio_savings_kwh) > 0.6
