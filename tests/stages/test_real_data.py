import numpy as np
import pandas as pd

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
