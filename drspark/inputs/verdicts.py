"""Conclusions about an input as a whole: whether too much of it was rejected, and whether it looks misread."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from drspark.inputs.tally import Outcome, Tally
from drspark.methods.calendar.clock import Clock
from drspark.methods.calendar.events import Event
from drspark.methods.cleaning import suspicions
from drspark.settings.inputs import ReadingsInput

CANCELLED_EVENT, TEST_EVENT, NORMAL_LEVEL = DROPPED_EVENTS = ("cancelled_event", "test_event", "normal_level")
NO_END = "event_has_no_end"
# Rows that are left out on purpose or by validation, and are no sign that a file is misread.
DID_NOT_TAKE_PART = "did_not_take_part"
SKIPPED = (
    *DROPPED_EVENTS,
    DID_NOT_TAKE_PART,
    "dropped_event",
    "gas",
    "gas_meter",
    "marked_missing",
    "no_earlier_read",
    "not_electric_energy",
    "other_location",
    "other_market",
    "register_jump",
    "skipped_hour",
    "stray_stamp",
    "summary_row",
    "weather_jump",
    "weather_placeholder",
    "weather_stuck",
    "zero_is_missing",
)
# Rows that wait in the lake for a later delivery to bring the rest of their hour.
WAITING = ("incomplete_hour", "missing_channel")
# In a later delivery of fewer rows, rejections are only counted: they are no sign that a format is misread.
MIN_ROWS_JUDGED = 100
FAR_EVENT, OVERLAPPING_EVENT, FARTHEST_EVENT_DAYS = "far_from_readings", "overlaps_another", 200
NO_WEATHER = "The study has no weather: add [inputs.weather] with its path."
EVERYONE_TOOK_PART = "everyone_took_part"
LOCAL_UNIX_TIMES = 'if the Unix times count the local clock and not UTC, set inputs.readings.unix_times = "local"'
_ADVICE = {
    "conflicting_duplicate": (
        "Rows give one meter different values for one time. If a column tells meters or directions apart, name it in "
        "inputs.readings.columns.meter_id or inputs.readings.columns.channel. If a file holds a meter's exports, name "
        "it in inputs.readings.exports."
    ),
    "missing_channel": (
        "An hour needs the energy delivered to the customer (the import, or first register), and a value in each other "
        "channel that has rows for it. Add the file with the missing channel, under the same meter id."
    ),
    "unsupported_interval": "An interval must be a whole number of minutes that divides an hour.",
}


def judge_rows(name: str, label: str, tally: Tally, max_rejected_share: float) -> None:
    tally.resolve_doubts(name)
    if tally.has_faults(name):
        return
    read, used, merged, rejected = (tally.rows(name, each) for each in ("read", "used", "merged", "rejected"))
    if read != used + merged + rejected:
        raise RuntimeError(f"{name}: {read} rows were read, but {used} used, {merged} merged and {rejected} rejected")
    reasons = {key.reason for key in tally.counts if (key.input, key.outcome) == (name, Outcome.REJECTED)}
    found = {reason: tally.found(name, Outcome.REJECTED, reason) for reason in sorted(map(str, reasons))}
    damage = {reason: each for reason, each in found.items() if reason not in SKIPPED or not used}
    damaged = sum(count for count, _ in damage.values())
    if not read:
        tally.fault(name, "no_rows", f"{label}: the {name} input has no rows.")
    elif not used or damaged > max_rejected_share * (used + merged + damaged):
        reason, (count, example) = max(damage.items(), key=lambda item: item[1][0])
        share = damaged / (used + merged + damaged)
        extent = f"{share:.1%} of the {name} rows are rejected, which is over quality.max_rejected_share = "
        extent = f"{extent}{max_rejected_share}" if used else f"none of the {name} rows is usable"
        message = f"{label}: {extent}. {count:,} were rejected as {reason}. For example: {example}."
        if name == "readings" and reason in _ADVICE:
            message += f" {_ADVICE[reason]}"
        tally.fault(name, "too_many_rejected", message)


def judge_delivery(label: str, tally: Tally, max_rejected_share: float) -> None:
    """Judge a later delivery of readings. The tally has its rows read, and the change in all other counts."""
    tally.resolve_doubts("readings")
    judged, read = Tally(), tally.rows("readings", Outcome.READ)
    for key, (rows, example) in tally.counts.items():
        if (key.input, key.outcome) == ("readings", Outcome.REJECTED) and key.reason not in WAITING:
            room = read - judged.rows("readings", Outcome.REJECTED)  # it may also have upset earlier rows
            judged.add("readings", key.outcome, min(max(rows, 0), room), key.reason, example)
    judged.add("readings", Outcome.READ, read)
    judged.add("readings", Outcome.USED, read - judged.rows("readings", Outcome.REJECTED))
    if read >= MIN_ROWS_JUDGED and not tally.has_faults("readings"):
        judge_rows("readings", label, judged, max_rejected_share)
        for message in judged.faults():
            tally.fault("readings", "too_many_rejected", message)


def judge_registers(label: str, tally: Tally, settings: ReadingsInput, least_meters: int) -> None:
    """Stops a run whose readings are mostly of the other kind than `cumulative` says."""
    registers, meters = tally.sums.pop("registers", (0, 0))
    if not settings.cumulative and 2 * registers > max(meters, least_meters):
        message = (
            f"{label}: the readings of most meters look cumulative: they are a register's "
            f"running total, and not each interval's use. For example: {min(tally.observed('readings', 'register'))}. "
            "Set inputs.readings.cumulative = true; if a stamp is the moment of the read, set "
            'inputs.readings.stamps = "end" too. If they are use after all, set validation.register_total = false.'
        )
        tally.fault("readings", "cumulative", message)
    count, example = tally.found("readings", Outcome.REJECTED, "not_cumulative")
    if count > max(tally.rows("readings", Outcome.USED), 0):
        message = (
            f"{label}: inputs.readings.cumulative is true, but the readings rise and fall as each interval's use does. "
            f"For example: {example}. Remove that setting. If they are cumulative after all, set "
            "validation.register_total = false."
        )
        tally.fault("readings", "not_cumulative", message)


def suspect_events(events: Sequence[Event], days_read: Collection[int], tally: Tally) -> None:
    """Note the events that lie far from all readings, and those that overlap. Days are counted from 1970."""
    tally.observe("events", FAR_EVENT)
    days, ended, earlier = np.array(list(days_read)), 0, None
    for event in events:
        if len(days) and np.abs(days - event.hours.start // 24).min() > FARTHEST_EVENT_DAYS:
            remark = f"{event.event_id!r}, on {event.first_day}, is over {FARTHEST_EVENT_DAYS} days from any reading"
            tally.add("events", Outcome.SUSPECTED, 1, FAR_EVENT, f"{remark}; check its date")
        if earlier and event.start < ended:
            remark = f"{event.event_id!r} starts before {earlier.event_id!r} ends"
            advice = "where a meter has both, a sum over events counts that time twice (see docs/tables.md)"
            tally.add("events", Outcome.NOTED, 1, OVERLAPPING_EVENT, f"{remark}; {advice}")
        if event.end > ended:
            ended, earlier = event.end, event


def suspect_weather(weather: pd.DataFrame, clock: Clock, tally: Tally, input_name: str = "weather") -> None:
    span = range(weather.hour.min(), weather.hour.max() + 1)
    clock_hour = clock.slots(span) % 24
    for station_id, station in weather.groupby("station_id"):
        temp_f = station.temp_f.to_numpy()
        if (peak := suspicions.odd_warmest_hour(clock_hour[station.hour - span.start], temp_f)) is not None:
            remark = f"station {station_id!r} is warmest around {int(peak):02d}:00; check inputs.{input_name}.timezone"
            tally.add(input_name, Outcome.SUSPECTED, 1, "shifted_hours", remark)
        if unit := suspicions.likely_unit(temp_f):
            remark = (
                f"station {station_id!r} stays between {temp_f.min():.0f} and {temp_f.max():.0f} °F; "
                f'if the file is in °{unit}, set inputs.{input_name}.unit = "{unit}"'
            )
            tally.add(input_name, Outcome.SUSPECTED, 1, "wrong_unit", remark)


def suspect_readings(tally: Tally, settings: ReadingsInput) -> None:
    count, _ = tally.found("readings", Outcome.REJECTED, "nonexistent_local_time")
    remark = (
        f"there are stamps in the hour that {settings.zone} skips in spring; "
        'if the meters keep standard time all year, set inputs.readings.timezone = "standard"'
    )
    tally.add("readings", Outcome.SUSPECTED, count, "standard_time_all_year", remark)
    if "profile totals" in tally.sums:
        totals, counts = (np.reshape(tally.sums[f"profile {name}"], (2, 24)) for name in ("totals", "counts"))
        # Meters without solar tell the time best, where there are any.
        solar = not counts[0].any()
        if (hour := suspicions.odd_trough(totals[int(solar)] / 1000, counts[int(solar)], solar)) is not None:
            remark = f"load is lowest at {hour:02d}:00; check inputs.readings.timezone and inputs.readings.stamps"
            if tally.observed("readings", "unix_times"):
                remark = f"load is lowest at {hour:02d}:00; {LOCAL_UNIX_TIMES}"
            tally.add("readings", Outcome.SUSPECTED, 1, "shifted_hours", remark)
