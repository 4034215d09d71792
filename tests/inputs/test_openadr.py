"""Events as OpenADR dispatches them. Times are hours of one day in UTC."""

import json

import numpy as np
import pandas as pd
import pytest

from drspark.errors import InputError
from tests.inputs.without_spark import read_events, saved

MIDNIGHT = pd.Timestamp("2024-08-14", tz="UTC")


def at(hour):
    return f"{MIDNIGHT + pd.Timedelta(hours=hour):%FT%T}Z"


def event_2(name="E", number=0, start=16, levels=(1, 1), created=10, status="far", notice=None, test=None, hours=None):
    intervals = "".join(
        f"<ei:interval><x:duration><x:duration>PT1H</x:duration></x:duration><ei:signalPayload><ei:payloadFloat>"
        f"<ei:value>{level}.0</ei:value></ei:payloadFloat></ei:signalPayload></ei:interval>"
        for level in levels
    )
    notification = f"<ei:x-eiNotification><x:duration>{notice}</x:duration></ei:x-eiNotification>" if notice else ""
    return f"""<oadrEvent><ei:eiEvent>
<ei:eventDescriptor><ei:eventID>{name}</ei:eventID><ei:modificationNumber>{number}</ei:modificationNumber>
<ei:createdDateTime>{at(created)}</ei:createdDateTime><ei:eventStatus>{status}</ei:eventStatus>
{f"<ei:testEvent>{test}</ei:testEvent>" if test else ""}</ei:eventDescriptor>
<ei:eiActivePeriod><x:properties><x:dtstart><x:date-time>{at(start)}</x:date-time></x:dtstart>
<x:duration><x:duration>PT{len(levels) if hours is None else hours}H</x:duration></x:duration>{notification}
</x:properties></ei:eiActivePeriod>
<ei:eiEventSignals><ei:eiEventSignal><s:intervals>{intervals}</s:intervals><ei:signalName>SIMPLE</ei:signalName>
</ei:eiEventSignal></ei:eiEventSignals></ei:eiEvent></oadrEvent>"""


def message(*events):
    return f"""<oadrPayload xmlns="http://openadr.org/oadr-2.0b/2012/07" xmlns:x="urn:ietf:params:xml:ns:icalendar-2.0"
xmlns:ei="http://docs.oasis-open.org/ns/energyinterop/201110" xmlns:s="urn:ietf:params:xml:ns:icalendar-2.0:stream">
<oadrSignedObject><oadrDistributeEvent><ei:vtnID>V</ei:vtnID>{"".join(events)}</oadrDistributeEvent></oadrSignedObject>
</oadrPayload>"""


def event_3(name="E", modified=10, start=None, duration="PT1H", levels=(1, 1), kind="SIMPLE", **others):
    return {
        "id": name,
        "objectType": "EVENT",
        "programID": "P",
        "createdDateTime": at(10),
        "modificationDateTime": at(modified),
        "intervalPeriod": {"start": start or at(16), "duration": duration},
        "intervals": [{"id": 0, "payloads": [{"type": kind, "values": [level]}]} for level in levels],
    } | others


def hours_of(path):
    rows = read_events(path).rows.set_index("event_id")[["start", "end", "notified_at"]].astype(float)
    return {name: tuple(each) for name, each in ((rows - MIDNIGHT.timestamp()) / 3600).iterrows()}


def test_the_latest_modification_stands_with_the_first_notice_whatever_the_order_of_the_files(tmp_path):
    saved(tmp_path, message(event_2(number=10, start=17, created=13), event_2("F", status="completed")), "a.xml")
    saved(tmp_path, message(event_2(number=9), event_2("F"), event_2("G", notice="PT2H", test="false")), "b.xml")
    assert hours_of(tmp_path) == {"E": (17, 19, 10), "F": (16, 18, 10), "G": (16, 18, 14)}
    assert read_events(tmp_path).counts("merged") == {"earlier_modification": 1, "identical_duplicate": 1}


def test_cancelled_and_test_events_are_dropped_and_counted(tmp_path):
    saved(tmp_path, message(event_2(), event_2("C"), event_2("T", test="yes"), event_2("N", levels=[0])), "a.xml")
    saved(tmp_path, message(event_2("C", 1, status="cancelled"), event_2("H", 1, created=17, status="cancelled")), "b")
    assert {name: times[:2] for name, times in hours_of(tmp_path).items()} == {"E": (16, 18), "H": (16, 17)}
    assert read_events(tmp_path).counts("rejected") == {"cancelled_event": 1, "test_event": 1, "normal_level": 1}


def test_time_at_the_normal_level_is_no_part_of_an_event(tmp_path):
    expected = {"E#1": (17, 19, 10), "E#2": (20, 21, 10)}
    assert hours_of(saved(tmp_path, message(event_2(levels=[0, 1, 3, 0, 2])))) == expected
    assert hours_of(saved(tmp_path, json.dumps(event_3(levels=[0, 1, 3, 0, 2])))) == expected


def test_an_event_without_an_end_is_refused_until_a_later_message_ends_it(tmp_path):
    saved(tmp_path, message(event_2(levels=[], hours=0)), "a.xml")
    with pytest.raises(InputError, match=r"a\.xml: the event 'E' has no end"):
        read_events(tmp_path)
    saved(tmp_path, message(event_2(number=1)), "b.xml")
    assert hours_of(tmp_path) == {"E": (16, 18, 10)}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "written",
    [
        json.dumps,
        lambda events: json.dumps({"events": events}, indent=2),
        lambda events: "\n".join(map(json.dumps, events)),
    ],
)
def test_version_3_as_a_list_or_a_log_of_notifications(tmp_path, written, encoding):
    own = [{"id": 0, "intervalPeriod": {"start": "2024-08-14T12:00:00-07:00", "duration": "P0Y0M0DT0H30M0S"}}]
    events = [
        event_3(modified=12, start=at(17)),
        event_3(),
        event_3("price", kind="PRICE", levels=[0, 0, 0]),
        event_3("own", intervals=own),
        event_3("looped", levels=[1]) | {"duration": "PT2H30M"},
        event_3("now", modified=15, start="0001-01-01T00:00:00"),
        *(event_3(name) for name in ("deleted", "emptied")),
        {"objectType": "EVENT", "operation": "DELETE", "object": event_3("deleted")},
        event_3("emptied", modified=11, start="0001-01-01", duration="PT0S"),
    ]
    assert hours_of(saved(tmp_path, written(events), encoding=encoding)) == {
        "E": (17, 19, 10),
        "price": (16, 19, 10),
        "own": (19, 19.5, 10),
        "looped": (16, 18.5, 10),
        "now": (15, 17, 10),
    }


@pytest.mark.parametrize("text", [message(event_2(notice="PT2H")), json.dumps([event_3()], indent=1)], ids=["2", "3"])
def test_damage_gives_a_refusal_that_names_the_file_or_the_right_times(tmp_path, text):
    random, outcomes = np.random.default_rng(30), set()
    for _ in range(400):
        cut, lines = random.integers(len(text)), text.splitlines(keepends=True)
        line = random.integers(len(lines))
        damaged = [
            text[:cut],
            text[:cut] + random.choice(['"', "\0", "é", "<", "[", "-", "null"]) + text[cut:],
            "".join(lines[:line] + lines[line + 1 :]),
            "".join(lines[: line + 1] + lines[line:]),
        ][random.integers(4)]
        try:
            found = hours_of(saved(tmp_path, damaged, "events.dat"))
        except InputError as error:
            assert "events.dat" in str(error)
            outcomes.add("refused")
        else:
            assert [times[:2] for times in found.values()] == [(16, 18)], damaged
            outcomes.add("right")
    assert outcomes == {"refused", "right"}


@pytest.mark.parametrize("odd", [None, 7, -1.5, True, "", "x", [], [[]], {}, {"a": 1}])
def test_a_value_of_the_wrong_kind_anywhere_is_refused_or_passed_over(tmp_path, odd):
    def with_each_replaced(value):
        yield odd
        for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
            for changed in with_each_replaced(value[key]):
                copy = value.copy()
                copy[key] = changed
                yield copy

    for event in with_each_replaced(event_3(levels=[1])):
        try:
            assert [times[:2] for times in hours_of(saved(tmp_path, json.dumps([event]))).values()] == [(16, 17)]
        except InputError as error:
            assert "input.csv" in str(error)


@pytest.mark.parametrize("level", [float("nan"), -1])
def test_a_level_that_is_none_does_not_shorten_an_event(tmp_path, level):
    in_xml = message(event_2(levels=(7, 1))).replace(">7.0<", f">{level}<")
    for text in (in_xml, json.dumps([event_3(levels=(level, 1))])):
        with pytest.raises(InputError, match="has the level"):
            hours_of(saved(tmp_path, text))
