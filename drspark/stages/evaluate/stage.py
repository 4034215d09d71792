"""The ex post evaluation."""

import numpy as np
import pandas as pd

from drspark.errors import InputError, suggestion
from drspark.lake import tables
from drspark.methods.calendar.events import main_direction
from drspark.methods.evaluation import results
from drspark.methods.evaluation.groups import ALL
from drspark.stages.common.baseline_periods import Periods
from drspark.stages.common.calibrated.strata import sum_strata
from drspark.stages.common.copies import CopySearch
from drspark.stages.common.customers import Program, participants
from drspark.stages.common.roster import with_events
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import run_on_blocks
from drspark.stages.common.tasks.outputs import write_table
from drspark.stages.common.tasks.totals import totals_of
from drspark.stages.evaluate import EvaluateInputs
from drspark.stages.evaluate.bids import with_enrolment_and_bids
from drspark.stages.evaluate.reference_loads import GROUPS, ReferenceLoads
from drspark.stages.evaluate.weather_search import search
from drspark.stages.evaluate.withheld_hours import withheld_hours


def evaluate(inputs: EvaluateInputs, data: StageData) -> None:
    lake, settings = data.lake, inputs.evaluate
    roster, program = participants(data, settings, inputs.first_day, inputs.last_day)
    days, typical = program.days, _typical_events(program)
    choices, calibration = search(data, roster, program), None
    copied: frozenset[str] = frozenset()
    if given := inputs.calibration:
        copies = CopySearch.in_lake(data, given.batches).among(with_events(data, data.meters()))
        copied = frozenset(copies.meter_id[copies.role == tables.TREATMENT])
        periods = Periods(days, given.days_before, given.days_after, data.reading_hours().stop)
        calibration = sum_strata(
            data, periods, given.batches, given.min_coverage, given.seed, copies, is_evaluation=True
        ).fitted()
    humidity = data.weather(days.hours, "humidity_percent")
    work = ReferenceLoads(program, choices, humidity, data.damaged_weather(), typical, calibration, copied)
    outputs = run_on_blocks(data, roster, days.hours, work, [tables.EX_POST_CUSTOMERS, GROUPS], other=program.other)
    write_table(tables.EX_POST_CUSTOMERS, outputs)
    hidden = withheld_hours(lake.read(tables.EX_POST_CUSTOMERS), settings.withhold)

    of_events = [
        results.of_event(days, program.events[event_id], sums.owner, sums.arrays)
        for event_id, sums in totals_of(outputs, GROUPS)[GROUPS].items()
    ]
    hourly, events = (pd.concat(parts, ignore_index=True) for parts in zip(*of_events, strict=True))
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
    for table, part in parts.items():
        if len(part):
            parts[table] = results.with_placebo_interval(part, settings.sums_variances)
    lake.write_together(with_enrolment_and_bids(inputs, data, parts))


def _typical_events(program: Program) -> set[str]:
    """Choose those that `average_of` names, or else those of the main direction, on weekdays if there are any."""
    events, wanted = list(program.events.values()), program.settings.average_of
    known = sorted({name for event in events for name in (event.event_id, event.name) if name})
    for name in set(wanted) - set(known):
        raise InputError(f"evaluate.average_of: no event has the id or name '{name}'.{suggestion(name, known)}")
    if wanted:
        events = [event for event in events if {event.event_id, event.name} & set(wanted)]
        if len({event.direction for event in events}) > 1:
            raise InputError(
                "evaluate.average_of names events that ask for less load and events that ask for more, which would "
                "cancel out. Name those of one direction."
            )
        return {event.event_id for event in events}
    direction = main_direction(events)
    events = [event for event in events if event.direction == direction]
    is_off = {event.event_id: program.days.is_off[program.days.index(event.first_day)] for event in events}
    return {event_id for event_id, off in is_off.items() if not off or all(is_off.values())}
