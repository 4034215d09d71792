"""What the report shows of a chosen event and stratum, as blocks of data that the page opens on demand."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.calendar.clock import Clock
from drspark.methods.calendar.events import DOWN, Event, Phases, batches_of, hour_types, hours_from
from drspark.methods.savings.method import METHOD_NAMES
from drspark.reports.cautions import notes_by_code
from drspark.reports.charts import numbers
from drspark.reports.event_totals import METHODS, events_in_order
from drspark.reports.headline import Headline
from drspark.reports.html.left_out import reason_in_words
from drspark.reports.html.worries import evidence_of, title_of
from drspark.reports.plain_words import stratum_in_words, with_advice_apart
from drspark.reports.terminal.assessment import SIGNIFICANT
from drspark.reports.text import decimals_for, figure, span
from drspark.settings.study import Study

ALL = ""  # in place of a stratum
# The hour types join the two sides of an event, but pre-cooling and snapback each need a bar.
_SIDES = {-2: "two_before", -1: "one_before", 1: "one_after", 2: "two_after"}


@dataclass(frozen=True)
class Details:
    events: list[tuple[str, str]]  # id and label
    strata: list[str]  # labels; the page knows a stratum by its place here
    methods: dict[str, str]
    blocks: dict[str, Any]  # event-N, stratum-N and period-N
    has_groups: bool  # whether any participant has a comparison group
    has_matches: bool  # or one that was matched to it
    is_one_meter: bool


def event_details(study: Study, lake: Lake, found: Headline) -> Details:
    def read(table: tables.Table) -> pd.DataFrame:
        return lake.collect(table).to_pandas()

    events, clock = events_in_order(study, lake), Clock(study.timezone)
    by_stratum = read(tables.HOURLY_IMPACTS)
    largest_first = by_stratum.groupby("stratum").participants.sum().sort_values(ascending=False, kind="stable")
    strata = {name: at for at, name in enumerate([ALL, *largest_first.index])}
    totals = read(tables.HOURLY_TOTALS).assign(stratum=ALL)
    hourly = _per_meter(pd.concat([each for each in (totals, by_stratum) if len(each)]))
    counted = [_with_all(read(table), table) for table in (tables.SAVINGS_DISTRIBUTION, tables.EXCLUSIONS)]
    parsed = [
        Event.on(clock, row.event_id, int(row.start.timestamp()), int(row.end.timestamp()), direction=row.direction)
        for row in events.itertuples()
    ]
    batches = batches_of(parsed, clock, study.matching.sampling_days, study.matching.batch_days)
    parsed = [event.with_phases(clock, Phases(*study.impacts.phases)) for event in parsed]
    period_of = {event_id: at for at, batch in enumerate(batches) for event_id in batch.event_ids}

    blocks: dict[str, Any] = {}
    of_event = [dict(list(rows.groupby("event_id"))) for rows in (hourly, *counted)]
    for at, event in enumerate(parsed):
        event_rows = [
            each.get(event.event_id, rows[:0]) for each, rows in zip(of_event, (hourly, *counted), strict=True)
        ]
        blocks[f"event-{at}"] = _event(event, clock, strata, *event_rows) | {"period": period_of[event.event_id]}
    places = {event.event_id: at for at, event in enumerate(parsed)}
    for (method, event_id, stratum), sentences in _results(read(tables.EVENT_IMPACTS), found).items():
        if event_id in places and (
            of_method := blocks[f"event-{places[event_id]}"]["strata"][strata[stratum]].get(method)
        ):
            of_method["result"] = sentences
    blocks |= _across_events(hourly.merge(events[["event_id", "direction"]]), read(tables.HOUR_TYPE_SUMMARIES), strata)
    for (method, direction, stratum), kw in _around_events(by_stratum.merge(events[["event_id", "direction"]])).items():
        blocks[f"stratum-{strata[stratum]}"][f"{method} {direction}"].setdefault("types", {}).update(kw)
    matching = [read(table) for table in (tables.MATCH_SHAPES, tables.MATCH_TESTS, tables.MATCH_GROUPS)]
    for at, batch in enumerate(batches):
        blocks[f"period-{at}"] = _period(
            strata, *(rows[rows.sampling_start == batch.sampling_start] for rows in matching)
        )
    labels = events.event_id.where(events.event_id == events.when, events.event_id + ", " + events.when)
    labels += (", " + events.name).fillna("")
    methods = {name: METHODS[name] for name in (*found.methods, *METHODS) if name in set(hourly.method)}
    has_matches = (
        bool(hourly.comparison_observed[hourly.method.isin(METHOD_NAMES)].notna().any()) or len(matching[1]) > 0
    )
    return Details(
        list(zip(events.event_id, labels, strict=True)),
        ["All participants", *map(stratum_in_words, largest_first.index)],
        methods,
        blocks,
        has_groups=bool(hourly.comparison_observed.notna().any()) or has_matches,
        has_matches=has_matches,
        is_one_meter=len(strata) == 2 and by_stratum.participants.max() == 1,
    )


def _results(strata: pd.DataFrame, found: Headline) -> dict[tuple[str, str, str], list[str]]:
    """Give each method, event and stratum's total as a sentence, and then its cautions."""
    totals = found.of_methods[found.of_methods.participants > 0].assign(stratum=ALL)
    results = {}
    for rows in (totals, strata.assign(half_width_kwh=strata.savings_high_kwh - strata.savings_kwh)):
        for row in rows.itertuples():
            sentence = f"{row.event_id} has no figure here."
            if np.isfinite(row.savings_kwh):
                kwh, decimals = abs(row.savings_kwh), max(1, decimals_for([row.savings_kwh]))
                interval = span(kwh - row.half_width_kwh, kwh + row.half_width_kwh, decimals)
                sentence = (
                    f"{row.event_id} {'added' if row.savings_kwh < 0 else 'saved'} {figure(kwh, decimals)} kWh in its "
                    f"hours (90% interval: {interval}), among {row.meters:,} of {row.participants:,} participants."
                )
            results[row.method, row.event_id, row.stratum] = [sentence]
    for row in notes_by_code(strata).itertuples():
        evidence = with_advice_apart(evidence_of(row.code, row.note))[0]
        results[row.method, row.event_id, row.stratum].append(f"{title_of(row.code)}. {evidence}".strip())
    return results


def _per_meter(rows: pd.DataFrame) -> pd.DataFrame:
    meters, compared = (rows[name].where(rows[name] > 0) for name in ("meters", "comparison_meters"))
    return rows[["method", "event_id", "stratum", "hour_start", "is_event_hour", "meters", "temp_f"]].assign(
        observed=rows.observed_kwh / meters,
        expected=rows.counterfactual_kwh / meters,
        comparison_observed=rows.comparison_observed_kwh / compared,
        comparison_expected=rows.comparison_counterfactual_kwh / compared,
        saved=rows.savings_kwh / meters,
        half=(rows.savings_high_kwh - rows.savings_kwh) / meters,
    )


def _with_all(rows: pd.DataFrame, table: tables.Table) -> pd.DataFrame:
    both = pd.concat([rows, rows.assign(stratum=ALL)])
    return both.groupby(list(table.order), dropna=False, as_index=False).meters.sum()


def _event(
    event: Event,
    clock: Clock,
    strata: dict[str, int],
    hourly: pd.DataFrame,
    spread: pd.DataFrame,
    left_out: pd.DataFrame,
) -> dict[str, Any]:
    times = [clock.local(clock.start_of(hour)) for hour in event.day_hours]
    found: dict[int, dict[str, Any]] = defaultdict(lambda: {"spread": {}, "left_out": []})
    names = list(hourly.columns[5:])
    position, values = (
        clock.hour_of(hourly.hour_start.astype("datetime64[s, UTC]").astype("int64").to_numpy())
        - event.day_hours.start,
        hourly[names].to_numpy(float),
    )
    for (method, stratum), rows in hourly.groupby(["method", "stratum"]).indices.items():
        grid = np.full((len(times), len(names)), np.nan)
        rows = rows[(position[rows] >= 0) & (position[rows] < len(times))]  # stale results may be for other days
        grid[position[rows]] = values[rows]
        found[strata[stratum]][method] = {name: numbers(column) for name, column in zip(names, grid.T, strict=True)}
    for row in spread.itertuples():
        found[strata[row.stratum]]["spread"].setdefault(row.role, []).append([row.from_percent, row.meters])
    for row in (
        left_out.fillna({"reason": ""}).groupby(["stratum", "role", "reason"], as_index=False).meters.sum().itertuples()
    ):
        found[strata[row.stratum]]["left_out"].append(
            [row.role, reason_in_words(row.reason) if row.reason else "Measured", row.meters]
        )
    return {
        "hours": [f"{each:%H:%M}" if event.first_day == event.last_day else f"{each:%a %H:%M}" for each in times],
        "shaded": [hour - event.day_hours.start for hour in (event.hours[0], event.hours[-1])],
        "types": [
            _SIDES.get(away, kind)
            for away, kind in zip(hours_from(event, event.day_hours).tolist(), hour_types(event), strict=True)
        ],
        "direction": event.direction,
        "strata": found,
    }


def _across_events(hourly: pd.DataFrame, types: pd.DataFrame, strata: dict[str, int]) -> dict[str, Any]:
    blocks: dict[str, Any] = {f"stratum-{at}": defaultdict(dict) for at in strata.values()}
    for (method, direction, stratum), rows in hourly[hourly.is_event_hour].groupby(["method", "direction", "stratum"]):
        blocks[f"stratum-{strata[stratum]}"][f"{method} {direction}"] |= {
            "temp_f": numbers(rows.temp_f, 3),
            "saved": numbers(rows.saved, 3),
        }
    types = types[types.group_by.isin(["all", "stratum"])].fillna({"direction": DOWN})
    for (method, direction, group_by, group), rows in types.groupby(["method", "direction", "group_by", "group"]):
        halves = numbers((rows.savings_high_kwh - rows.savings_kwh) / rows.meter_hours)
        figures = dict(zip(rows.hour_type, zip(numbers(rows.mean_savings_kw), halves, strict=True), strict=True))
        blocks[f"stratum-{strata[ALL if group_by == 'all' else group]}"][f"{method} {direction}"]["types"] = figures
    return blocks


def _around_events(hourly: pd.DataFrame) -> dict[tuple[str, str, str], dict[str, tuple[float | None, None]]]:
    """Give a meter's mean saving in each of _SIDES, by method, direction and stratum. These have no interval."""
    rows = hourly[
        hourly.hours_from_event.isin(_SIDES) & hourly.savings_kwh.notna() & (hourly.meters_in_other_events == 0)
    ]
    key = ["method", "direction", "stratum", "hours_from_event"]
    sums = pd.concat([rows, rows.assign(stratum=ALL)]).groupby(key)[["savings_kwh", "meters"]].sum()
    found: dict[tuple[str, str, str], dict[str, tuple[float | None, None]]] = defaultdict(dict)
    for (method, direction, stratum, away), kw in zip(sums.index, numbers(sums.savings_kwh / sums.meters), strict=True):
        found[method, direction, stratum][_SIDES[away]] = kw, None
    return found


def _period(strata: dict[str, int], shapes: pd.DataFrame, tests: pd.DataFrame, groups: pd.DataFrame) -> dict[str, Any]:
    """Weekday hours, and then weekend hours."""
    found: dict[int, dict[str, Any]] = defaultdict(dict)
    # Over all strata, each is weighted by its participants, so that the groups stay comparable.
    weight = shapes.stratum.map(groups[groups.rounds > 0].set_index("stratum").eligible_participants).fillna(0)
    key = ["role", "quartile", "day_type", "hour"]
    sums = shapes.assign(weight=weight, total=weight * shapes.mean_kwh).groupby(key)[["weight", "total"]].sum()
    whole = (sums.total / sums.weight.where(sums.weight > 0)).rename("mean_kwh").reset_index().assign(stratum=ALL)
    shapes = (pd.concat([shapes, whole]) if len(shapes) else shapes).sort_values(key)
    mean_kwh = shapes.mean_kwh.to_numpy(float)
    for (stratum, role, quartile), rows in shapes.groupby(["stratum", "role", "quartile"]).indices.items():
        if stratum in strata and (quartile == "all" or role != tables.POOL):
            found[strata[stratum]][f"{role} {quartile}"] = numbers(mean_kwh[rows], 3)
    passed = {}
    for stratum, rows in tests.sort_values(["day_type", "hour"]).groupby("stratum"):
        passed[stratum] = [f"{(rows[name] >= SIGNIFICANT).sum()}/{len(rows)}" for name in ("t_p_value", "ks_p_value")]
        if stratum in strata:
            found[strata[stratum]] |= {name: numbers(rows[f"{name}_p_value"], 2) for name in ("t", "ks")}
    listed = [
        [
            strata[row.stratum],
            *(f"{each:,}" for each in (row.eligible_participants, row.eligible_pool_meters, row.comparison_meters)),
            *passed.get(row.stratum, ["-", "-"]),
            (row.warnings or "").replace(" ", ", ").replace("_", " "),
        ]
        for row in groups.itertuples()
        if row.stratum in strata
    ]
    return {"strata": found, "groups": sorted(listed)}
