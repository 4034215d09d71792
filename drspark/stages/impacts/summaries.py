"""The tables of groups, for all events, from their stored sums."""

from collections import defaultdict

import pandas as pd
import pyarrow as pa

from drspark.lake import tables
from drspark.lake.store import typed
from drspark.methods.experiment import EXPERIMENT
from drspark.methods.savings import group_impacts, summaries
from drspark.methods.savings.method import CALIBRATED, FLEXMETER, METHOD_NAMES, WHOLE, method_named, models_of
from drspark.methods.savings.phases import by_phase
from drspark.methods.savings.second_opinion import gaps_between, opinions
from drspark.stages.common.baseline_periods import Periods
from drspark.stages.common.measured.savings import MethodSavings, day_errors, savings_by_method
from drspark.stages.common.measured.stored_sums import stored_sums
from drspark.stages.common.stage_data import StageData
from drspark.stages.impacts import ImpactsInputs
from drspark.stages.impacts.cautions import Cautions
from drspark.stages.impacts.contrasts.groups import experiment_groups
from drspark.stages.impacts.estimates import CHECK
from drspark.stages.impacts.roll_ups import reach_of_groups


def summarise(inputs: ImpactsInputs, data: StageData, periods: Periods) -> dict[str, pd.DataFrame]:
    """Write the tables of groups. Returns each method's hourly savings, in the study's order."""
    settings = inputs.impacts
    savings_of = savings_by_method(data, settings, settings.methods)
    provisional = {event.event_id: periods.fitted(event).provisional for event in data.events()}
    hourly_of = {}
    for method, savings in savings_of.items():
        hourly = savings.hourly.assign(provisional=savings.hourly.event_id.map(provisional))
        hourly_of[method] = group_impacts.with_intervals(hourly, savings.errors)

    of_strata, of_totals = _opinions(data, savings_of, hourly_of, CALIBRATED in settings.methods)
    groups = pd.DataFrame()
    if EXPERIMENT in hourly_of:
        arms = stored_sums(data, "arms", method=EXPERIMENT)
        groups = experiment_groups(arms, hourly_of[EXPERIMENT], savings_of[EXPERIMENT].errors)
    signs, estimates = stored_sums(data, "signs"), stored_sums(data, "estimates", group_by=WHOLE)
    cautions = Cautions.of(inputs, data, periods, signs, estimates, of_strata, groups)
    written, reach = defaultdict(list), reach_of_groups(inputs, data)
    written[tables.OPINIONS].append(typed(tables.OPINIONS, of_totals))
    written[tables.EXPERIMENT_GROUPS].append(typed(tables.EXPERIMENT_GROUPS, groups))
    for method, hourly in hourly_of.items():
        errors, shares = savings_of[method].errors, savings_of[method].shares
        method_reach = reach[reach.method == models_of(method)]
        is_matched = method in METHOD_NAMES and not method_named(method).learns_from_pool
        hourly = hourly.assign(counted_savings_kwh=summaries.counted_savings(shares, hourly))
        totals = cautions.added_to(group_impacts.event_impacts(hourly, errors), hourly, method)
        phases_of_events, phases_overall = by_phase(shares, totals, data.phases.names, errors)
        results = [
            (tables.HOURLY_IMPACTS, hourly),
            (tables.HOURLY_TOTALS, group_impacts.hourly_totals(hourly, errors)),
            (tables.EVENT_IMPACTS, totals),
            (tables.EVENT_SUMMARIES, summaries.by_event(shares, errors)),
            (tables.EVENT_PHASES, phases_of_events),
            (tables.PHASE_SUMMARIES, phases_overall),
        ]
        directions = sorted(set(shares.direction))
        for direction in directions:
            # With many roll-up groups, a copy of all the shares is large.
            of_direction = shares if len(directions) == 1 else shares[shares.direction == direction]
            by_program = summaries.by_program(of_direction, method_reach[method_reach.direction == direction], errors)
            by_hour_type = summaries.by_hour_type(of_direction, errors)
            results.append((tables.PROGRAM_SUMMARIES, by_program.assign(direction=direction)))
            results.append((tables.HOUR_TYPE_SUMMARIES, by_hour_type.assign(direction=direction)))
        for table, rows in results:
            grouping = inputs.matching.method if is_matched else None
            written[table].append(typed(table, rows.assign(method=method, grouping=grouping)))
    data.lake.write_together({table: pa.concat_tables(parts) for table, parts in written.items()})
    return hourly_of


def _opinions(
    data: StageData, savings_of: dict[str, MethodSavings], hourly_of: dict[str, pd.DataFrame], has_both: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`calibrated` beside FLEXmeter: for each event and stratum, and for each event and the program."""
    if (hourly := hourly_of.get(FLEXMETER)) is None:
        return pd.DataFrame(), pd.DataFrame()
    others = savings_of[CALIBRATED].errors if has_both else day_errors(data, CHECK)
    gaps = others.cells[group_impacts.HOUR].assign(gap_kwh=others.cells.adjustment_kwh)
    gaps = gaps_between(hourly, hourly_of[CALIBRATED]) if has_both else gaps
    keys = [group_impacts.GROUP, ["event_id"]]
    if hourly.direction.nunique() == 1:  # or the total would mean nothing
        keys.append([])
    of_strata, *totals = (opinions(hourly, savings_of[FLEXMETER].errors, gaps, others, key) for key in keys)
    return of_strata, pd.concat(totals, ignore_index=True)
