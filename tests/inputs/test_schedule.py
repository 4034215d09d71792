from datetime import date

import pytest

import drspark
from drspark.inputs.layouts.schedule import scheduled_events
from drspark.settings.study import load_study
from tests.inputs.without_spark import read_meters, saved


def events(timezone=None, **keys):
    schedule = [{"first_day": date(2024, 7, 1), "last_day": "2024-07-07", "start": "16:00", "end": "21:00"} | keys]
    inputs = {"events": {"schedule": schedule, "timezone": timezone}}
    study = load_study({"timezone": "America/New_York", "inputs": inputs})
    return scheduled_events(study.inputs.events, study.holidays)


@pytest.mark.parametrize(
    ("days", "expected"),
    [("all", "1234567"), ("weekdays", "12345"), ("working_days", "1235"), ("weekends", "67")],
)
def test_a_schedule_has_an_event_on_each_of_its_days(days, expected):
    assert events(days=days).event_id.tolist() == [f"2024-07-0{day} 16:00" for day in expected]


@pytest.mark.parametrize(
    ("first_day", "last_day", "hours"), [("03-08", "03-10", [7, 6, 7]), ("11-01", "11-03", [7, 8, 7])]
)
def test_a_night_keeps_to_the_clock_when_that_changes(first_day, last_day, hours):
    rows = events(first_day=f"2024-{first_day}", last_day=f"2024-{last_day}", start="23:00", end="06:00")
    assert ((rows.end - rows.start).dt.total_seconds() / 3600).tolist() == hours


@pytest.mark.parametrize(("timezone", "hour"), [(None, 20), ("standard", 21), ("+02:00", 14)])
def test_a_schedule_is_on_its_inputs_clock(timezone, hour):
    assert set(events(timezone).start.dt.hour) == {hour}


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"start": "4pm"}, "time of day"),
        ({"last_day": "2024-06-01"}, "is before first_day"),
        ({"last_day": "2024-07-02", "days": "weekends"}, "no weekends"),
        ({"dyas": "all"}, "Did you mean 'days'"),
    ],
)
def test_a_faulty_schedule_is_refused(keys, complaint):
    with pytest.raises(drspark.InputError, match=complaint):
        events(**keys)


@pytest.mark.parametrize("written", ["2024-08-26", "8/26/2024", "2024-08-26T23:30:00-07:00", "2024-08-27T03:00:00Z"])
def test_an_enrolment_is_a_day_on_the_studys_clock(tmp_path, written):
    rows = read_meters(saved(tmp_path, f"meter_id,Enrolled On\na,{written}\nb,\n")).rows
    assert [each["enrolled_on"] for each in rows.extras] == ["2024-08-26", None]
