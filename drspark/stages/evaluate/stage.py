"""The ex post evaluation."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from drspark.errors import InputError, suggestion
from drspark.lake import tables
from drspark.methods.evaluation import results
from drspark.methods.evaluation.groups import ALL
from drspark.stages.common.baseline_periods import Periods
from drspark.stages.common.blocks import map_blocks
from drspark.stages.common.calibration import calibrate
from drspark.stages.common.context import Context
from drspark.stages.common.customers import Program, participants
from drspark.stages.common.damage import DamageLog
from drspark.stages.common.sums import totals_of
from drspark.stages.evaluate.reference_loads import ROWS, ReferenceLoads
from drspark.stages.evaluate.weather_search import search
from drspark.stages.evaluate.withheld_hours import withheld_hours

DAYS_BEFORE, DAYS_AFTER = 60, 30


def evaluate(context: Context) -> None:
    lake, settings = context.lake, context.study.evaluate
    with lake.scratch():
        roster, program = participants(context, *regression_days(context))
        days, typical = program.days, _typical_events(program)
        humidity = context.weather(days.hours, "humidity_percent")
        choices, calibration, log = search(context, roster, program), None, DamageLog(lake, "evaluate")
        if settings.method == "calibrated":
            periods = Periods(days, context.study.impacts, context.data_hours().stop)
            calibration = calibrate(context, periods, context.batches(), log, is_evaluation=True)
        work = ReferenceLoads(program, choices, humidity, context.damaged_weather(), typical, calibration)
        rows = map_blocks(context, roster, days.hours, work, ROWS, other=program.other, log=log)
        log.write()
        customers = rows.where(F.col("layout").isNull())
        lake.write(tables.EX_POST_CUSTOMERS, customers)
        sums = totals_of(context, rows.where(F.col("layout").isNotNull()))
        hidden = withheld_hours(context, customers)

    found = [
        results.of_event(days.clock, program.events[key], each.resource_id, each.arrays) for key, each in sums.items()
    ]
    hourly, events = (pd.concat(parts, ignore_index=True) for parts in zip(*found, strict=True))
    starts, key = hourly.hour_start.map(pd.Timestamp.timestamp), ["event_id", "group"]
    hourly["withheld"] = [each in hidden for each in zip(hourly.event_id, hourly.group, starts, strict=True)]
    # The mean of the event hours would reveal one that is withheld.
    whole = hourly[hourly.is_event_hour].groupby(key).withheld.any()
    events, hourly["withheld"] = events.join(whole, key), hourly.withheld | hourly[key].join(whole, key).withheld
    measured = events[(events.group == ALL) & events.event_id.isin(typical) & events.reference_kwh.notna()]
    called = measured.set_index("event_id").participants
    full = called.index[called >= settings.full_dispatch_share * called.max()]
    links = [(each.persistence, each.shared) for each in calibration.strata.values()] if calibration else []
    first_days = np.array([program.events[event_id].first_day.toordinal() for event_id in full])
    correlation = results.event_correlation(first_days, *np.mean(links or [(0, 0)], axis=0))
    hours = results.averaged(
        hourly[hourly.event_id.isin(full) & hourly.is_first_day], ["group", "hour_ending"], correlation
    )
    parts = {
        tables.EX_POST_IMPACTS: hourly,
        tables.EX_POST_EVENTS: events.assign(in_average=events.event_id.isin(full)),
        tables.EX_POST_AVERAGE_HOURS: hours.rename(columns={"is_event_hour": "event_share"}),
        tables.EX_POST_AVERAGE_EVENT: results.averaged(events[events.event_id.isin(full)], ["group"], correlation),
    }
    lake.write_together(
        {table: results.with_placebo_interval(part) if len(part) else part for table, part in parts.items()}
    )


def regression_days(context: Context) -> tuple[date, date]:
    settings, events, data = context.study.evaluate, context.events(), context.data_days()
    first, last = events[0].first_day, max(event.last_day for event in events)
    if (settings.first_day or first) > first or (settings.last_day or last) < last:
        raise InputError(f"evaluate.first_day and last_day must take in every event, from {first} to {last}.")
    before, after, impacts = DAYS_BEFORE, DAYS_AFTER, context.study.impacts
    if settings.method == "calibrated":
        before, after = max(before, impacts.days_before), max(after, impacts.days_after)
    start, end = settings.first_day or first - timedelta(before), settings.last_day or last + timedelta(after)
    return min(max(start, data.first), first), max(min(end, data.last), last)


def _typical_events(program: Program) -> set[str]:
    """Those that `average_of` names; otherwise those on weekdays, if there are any."""
    events, wanted = program.events.values(), program.settings.average_of
    known = sorted({name for event in events for name in (event.event_id, event.name) if name})
    for name in set(wanted) - set(known):
        raise InputError(f"evaluate.average_of: no event has the id or name '{name}'.{suggestion(name, known)}")
    if wanted:
        return {event.event_id for event in events if {event.event_id, event.name} & set(wanted)}
    is_off = {event.event_id: program.days.is_off[program.days.index(event.first_day)] for event in events}
    return {event_id for event_id, off in is_off.items() if not off or all(is_off.values())}
