"""The tables of groups, for all events, from their stored sums."""

from collections import defaultdict

import pandas as pd
import pyarrow as pa

from drspark.lake import tables
from drspark.lake.store import typed
from drspark.methods.contrast.method import contrast_named
from drspark.methods.experiment import EXPERIMENT
from drspark.methods.savings import group_impacts, summaries
from drspark.methods.savings.intervals import Errors
from drspark.methods.savings.method import METHOD_NAMES, method_named
from drspark.methods.savings.phases import by_phase
from drspark.methods.savings.second_opinion import gaps_between, opinions
from drspark.stages.common.baseline_periods import Periods
from drspark.stages.common.columns import BLANK
from drspark.stages.common.stage_data import StageData
from drspark.stages.impacts import ImpactsInputs, cells
from drspark.stages.impacts.cautions import Cautions
from drspark.stages.impacts.contrasts.deviations import contrast_errors
from drspark.stages.impacts.contrasts.groups import experiment_groups
from drspark.stages.impacts.estimates import CHECK, as_errors
from drspark.stages.impacts.meters import (
    CALIBRATED,
    FLEXMETER,
    models_of,
)
from drspark.stages.impacts.roll_ups import reach_of_groups
from drspark.stages.impacts.stored_sums import stored_sums


def summarise(inputs: ImpactsInputs, data: StageData, periods: Periods) -> dict[str, pd.DataFrame]:
    """Write the tables of groups. Returns each method's hourly savings, in the study's order."""
    events, settings = data.events(), inputs.impacts
    participants, estimates = _in_order(stored_sums(data, "participants")), stored_sums(data, "estimates")
    methods = [*settings.methods, CALIBRATED] if settings.fall_back else settings.methods
    cells_of = {name: participants[participants.method == models_of(name)] for name in methods}
    errors_of: dict[str, Errors] = {
        name: as_errors(estimates[estimates.method == name], events) for name in (*METHOD_NAMES, CHECK)
    }
    hourly_of = {}
    for method, method_cells in cells_of.items():
        if len(method_cells):
            hourly_of[method], errors_of[method] = _hourly(inputs, data, periods, method, method_cells, errors_of)

    of_strata, of_totals = _opinions(hourly_of, errors_of, CALIBRATED in settings.methods)
    groups = pd.DataFrame()
    if EXPERIMENT in hourly_of:
        arms = stored_sums(data, "arms").query("method == @EXPERIMENT")
        groups = experiment_groups(arms, hourly_of[EXPERIMENT], errors_of[EXPERIMENT])
    cautions = Cautions.of(data, periods, stored_sums(data, "signs"), estimates, of_strata, groups)
    written, reach = defaultdict(list), reach_of_groups(inputs, data)
    written[tables.OPINIONS].append(typed(tables.OPINIONS, of_totals))
    written[tables.EXPERIMENT_GROUPS].append(typed(tables.EXPERIMENT_GROUPS, groups))
    for method, hourly in hourly_of.items():
        errors, method_reach = errors_of[method], reach[reach.method == models_of(method)]
        is_matched = method in METHOD_NAMES and not method_named(method).learns_from_pool
        shares = summaries.group_shares(cells_of[method], hourly, events, BLANK, errors)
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
        for direction, of_direction in shares.groupby("direction"):
            by_program = summaries.by_program(of_direction, method_reach[method_reach.direction == direction], errors)
            by_hour_type = summaries.by_hour_type(of_direction, errors)
            results.append((tables.PROGRAM_SUMMARIES, by_program.assign(direction=direction)))
            results.append((tables.HOUR_TYPE_SUMMARIES, by_hour_type.assign(direction=direction)))
        for table, rows in results:
            grouping = inputs.matching.method if is_matched else None
            written[table].append(typed(table, rows.assign(method=method, grouping=grouping)))
    data.lake.write_together({table: pa.concat_tables(parts) for table, parts in written.items()})
    return hourly_of


def _in_order(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.sort_values([name for name in cells.CELL if name in rows], ignore_index=True)


def _hourly(
    inputs: ImpactsInputs,
    data: StageData,
    periods: Periods,
    method: str,
    method_cells: pd.DataFrame,
    day_errors: dict[str, Errors],
) -> tuple[pd.DataFrame, Errors]:
    """Work out one method's savings in each event, stratum and hour. Also returns its errors."""
    events = data.events()
    strata = stored_sums(data, "strata").drop(columns="event_id").drop_duplicates().sort_values("stratum")
    hourly = group_impacts.hourly_sums(method_cells, strata, events, data.clock, periods.data_end)
    if method in METHOD_NAMES:
        errors, comparison = day_errors[method], _in_order(stored_sums(data, "comparison"))
        hourly = method_named(method).hourly_savings(hourly, comparison, errors, inputs.impacts.solar_guard)
    else:
        compared = stored_sums(data, "compared").query("method == @method")
        errors = contrast_errors(method, data.lake, method_cells, compared)
        hourly = group_impacts.by_contrast(hourly, compared, contrast_named(method).lack_of_units)
    provisional = {event.event_id: periods.fitted(event).provisional for event in events}
    return group_impacts.with_intervals(hourly.assign(provisional=hourly.event_id.map(provisional)), errors), errors


def _opinions(
    hourly_of: dict[str, pd.DataFrame], errors_of: dict[str, Errors], has_both: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`calibrated` beside FLEXmeter: for each event and stratum, and for each event and the program."""
    if (hourly := hourly_of.get(FLEXMETER)) is None:
        return pd.DataFrame(), pd.DataFrame()
    others = errors_of[CALIBRATED if has_both else CHECK]
    gaps = others.cells[group_impacts.HOUR].assign(gap_kwh=others.cells.adjustment_kwh)
    gaps = gaps_between(hourly, hourly_of[CALIBRATED]) if has_both else gaps
    keys = [group_impacts.GROUP, ["event_id"]]
    if hourly.direction.nunique() == 1:  # or the total would mean nothing
        keys.append([])
    of_strata, *totals = (opinions(hourly, errors_of[FLEXMETER], gaps, others, key) for key in keys)
    return of_strata, pd.concat(totals, ignore_index=True)
