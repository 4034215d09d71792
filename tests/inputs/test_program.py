import pandas as pd
import pytest

from drspark import InputError
from tests.inputs.without_spark import read_optional, saved


def test_an_outage_with_only_a_date_covers_the_whole_day_even_when_the_clock_changes(tmp_path):
    row = read_optional("other_events", saved(tmp_path, "Date\n11/3/2024")).rows.iloc[0]
    assert (row.start, row.end - row.start) == (pd.Timestamp("2024-11-03 00:00-07:00"), pd.Timedelta(hours=25))
    assert (row.meter_id, row.program) == (None, "other")


def test_a_bid_needs_only_an_event_and_a_size(tmp_path):
    row = read_optional("bids", saved(tmp_path, 'Event ID,Bid kW\n007,"1,250.5"')).rows.iloc[0]
    assert (row.resource_id, row.event_id, row.bid_kw) == ("all", "007", 1250.5)


@pytest.mark.parametrize(
    ("name", "text", "complaint"),
    [
        ("bids", "event_id,bid_kw\ne,-5", "should be a number, zero or more"),
        ("bids", "event_id,bid_kw,price\ne,5,ask", "should be a number, zero or more"),
        ("bids", "event_id,bid_kw\n,5", "is blank"),
        ("bids", "event_id,bid_kw,start\ne,5,2024-08-14 16:00", "no 'end' or 'duration'"),
        ("other_events", "date\nsoon", "date"),
        ("other_events", "start,end\n2024-08-14 16:00,2024-08-14 15:00", "start"),
        ("control_group", "name\nm", "meter_id"),
    ],
)
def test_a_faulty_row_is_refused_with_its_file_and_cause(name, text, complaint, tmp_path):
    with pytest.raises(InputError, match=f"(?s)input.csv.*{complaint}"):
        read_optional(name, saved(tmp_path, text))
