"""What could be known the day before each event: each group's load, and the baseline that each rule would give it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from itertools import chain

import numpy as np
import pandas as pd

from drspark.engine.tasks import from_arrays, to_arrow
from drspark.inputs.layouts.meters import RESIDENTIAL
from drspark.lake.tables import COUNT, NUMBER, TEXT, columns
from drspark.methods.baselines.baseline import baseline
from drspark.methods.baselines.loads import SMALLEST_SIZE_KWH, Loads, gap_scale, mean_size_kw
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event, covered
from drspark.methods.evaluation.groups import ALL
from drspark.methods.prediction.backtest import MEASURED
from drspark.methods.prediction.group_load import HISTORY_DAYS, forecast_load
from drspark.methods.savings.method import Arrays
from drspark.settings.rules import WHOLE, Parts, Rule, options_of
from drspark.stages.common.roster import EventSets, OtherEvents
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import Block, run_on_blocks
from drspark.stages.common.tasks.outputs import Output, Outputs
from drspark.stages.common.tasks.sums import Sums
from drspark.stages.common.tasks.totals import run_on_totals
from drspark.stages.predict import PredictInputs
from drspark.stages.predict.participants import Roster
from drspark.stages.predict.temperatures import temperatures

# The key is the cohort, the owner the group, and the part the sector.
_LOADS = Output("loads")
# A row for each event hour. Under the basis `measured`, rows have the load of the group and of each of its sectors.
# Under a rule, they have the group's `Gap`.
CONDITIONS = Output(
    "conditions",
    columns(
        **dict.fromkeys(("event_id", "group", "basis", "sector", "reason"), TEXT),
        position=COUNT,
        **dict.fromkeys(("warmer_f", "temp_f", "load_kw", "weather_kw", "meters", "size_kw"), NUMBER),
        **dict.fromkeys(("gap_kwh", "most_kwh", "loss_factor"), NUMBER),
    ),
)
# Where more of a group than this has no reading, its load is not known.
MOST_MISSING = 0.5


@dataclass(frozen=True)
class _Outline:
    """What every task needs to know."""

    days: Days
    lookback_days: int
    first_unread_day: date
    events_of: dict[str, list[Event]]  # by cohort
    upcoming: Sequence[Event]

    def first_unseen_day(self, event: Event) -> date:
        return min(event.first_day, self.first_unread_day)

    def days_of(self, events: Sequence[Event]) -> Days:
        first = min(map(self.first_unseen_day, events)) - timedelta(self.lookback_days)
        return self.days.part(first, max(event.last_day for event in events) + timedelta(1))


def conditions(
    inputs: PredictInputs,
    data: StageData,
    roster: Roster,
    past: Sequence[Event],
    upcoming: Sequence[Event],
    saved_per_meter: Mapping[tuple[str, str], pd.Series],
) -> pd.DataFrame:
    """Work out the rows of CONDITIONS for those events.

    `saved_per_meter` has, for each group and sector, the kWh in each hour of the past events' days that was measured.
    """
    events, events_of = [*past, *upcoming], defaultdict(list)
    for event in events:
        events_of[roster.cohort_of[event.event_id]].append(event)
    lookback_days = max(HISTORY_DAYS, inputs.settlement.lookback_days)
    first_unread_day = data.reading_days().last + timedelta(1)
    first_day = min(events[0].first_day, first_unread_day) - timedelta(lookback_days)
    days = data.days(first_day, max(event.last_day for event in events) + timedelta(1))
    outline = _Outline(days, lookback_days, first_unread_day, dict(events_of), upcoming)

    temp_f = temperatures(data, roster, upcoming, days.hours)
    with_phases = data.with_phases_of(inputs.impacts).events_by_id()
    summing = _SumLoads(outline, temp_f, with_phases, roster.other)
    read = range(days.hours.start, data.reading_hours().stop)
    loads = run_on_blocks(data, roster.meters, read, summing, [_LOADS], other=roster.other)
    work = _Foresee(outline, inputs, saved_per_meter, data.events())
    return to_arrow(run_on_totals(loads, _LOADS, 4 * data.lake.cores, work, [CONDITIONS]).frame(CONDITIONS)).to_pandas()


@dataclass(frozen=True)
class _SumLoads:
    outline: _Outline
    temp_f: dict[str, np.ndarray]  # by station
    events: dict[str, Event]
    other: OtherEvents

    def __call__(self, block: Block, out: Outputs) -> None:
        meters, all_hours = block.meters, self.outline.days.hours
        kwh = np.full((len(meters), len(all_hours)), np.nan)
        kwh[:, : len(block.hours)] = block.kwh
        size = np.where(np.isfinite(kwh).any(axis=1, keepdims=True), mean_size_kw(kwh).clip(SMALLEST_SIZE_KWH), 0)
        temp_f = self.temp_f.get(meters.station_id[0], np.full(len(all_hours), np.nan))
        called_in, in_other = EventSets.of(meters.event_ids, self.events), self.other.of(meters)
        members = pd.Series(np.arange(len(meters)).repeat(meters.cohorts.map(len)))
        for cohort, of_cohort in members.groupby(np.concatenate(meters.cohorts.tolist())):
            rows, hours = of_cohort.to_numpy(), self.outline.days_of(self.outline.events_of[str(cohort)]).hours
            span, groups = positions(hours, all_hours), np.array(meters.groups[rows].tolist(), dtype=object)
            arrays = {
                "meters": np.ones((1, 1)),
                "size": size[rows],
                "sized": size[rows] > 0,
                "kwh": np.nan_to_num(kwh[rows, span]),
                "exports": np.fmax(-kwh[rows, span], 0),
                "read_size": np.isfinite(kwh[rows, span]) * size[rows],
                "temp_f": np.nan_to_num(temp_f[None, span]),
                "with_temp": np.isfinite(temp_f[None, span]),
                "in_event": called_in.hours_in_events(rows, hours),
                "on_event_day": called_in.blackout(rows, hours),
                "in_other": in_other.hours_in_events(rows, hours),
                "firm_kw": meters.firm_kw.to_numpy(float)[rows, None] if "firm_kw" in meters else np.zeros((1, 1)),
            }
            sector, place = (
                each.repeat(groups.shape[1]) for each in (meters.sector.to_numpy()[rows], np.arange(len(rows)))
            )
            out.sums(_LOADS, str(cohort), Sums.of(groups.ravel(), sector, arrays, place))


@dataclass(frozen=True)
class _Outlook:
    """One sector of a group, around one event. From the first day that was not seen, its load is the forecast."""

    loads: Loads
    forecast_kw: np.ndarray
    weather_kw: np.ndarray
    meters: float
    size_kw: float


@dataclass(frozen=True)
class _Foresee:
    outline: _Outline
    inputs: PredictInputs
    saved_per_meter: Mapping[tuple[str, str], pd.Series]
    listed_events: Sequence[Event]

    def __call__(self, totals: dict[str, Sums], out: Outputs) -> None:
        rules, warmer_f = self.inputs.settlement.parts(), self.inputs.predict.weather_error_f
        for cohort, sums in totals.items():
            events = self.outline.events_of[cohort]
            hours = self.outline.days_of(events).hours
            for group in sorted(set(sums.owner)):
                sectors = {
                    str(sums.part[row]): sums.where(np.array([row])).total()
                    for row in np.flatnonzero(sums.owner == group)
                }
                for event in events:
                    for shift_f in {0.0, warmer_f} if event in self.outline.upcoming else [0.0]:
                        self._add(event, group, sectors, hours, shift_f, rules, out)

    def _add(
        self,
        event: Event,
        group: str,
        sectors: Mapping[str, Arrays],
        hours: range,
        warmer_f: float,
        rules: Mapping[str, Parts],
        out: Outputs,
    ) -> None:
        parts = {sector: self._part(event, group, sector, sums, hours, warmer_f) for sector, sums in sectors.items()}
        whole = _added(list(parts.values()))
        during = positions(event.hours, whole.loads.days.hours)
        labels = {"event_id": event.event_id, "group": group, "warmer_f": warmer_f}
        position = np.arange(len(event.hours))
        for sector, part in {WHOLE: whole, **parts}.items():
            hourly = {"position": position, "temp_f": part.loads.temp_f[0, during]}
            hourly |= {"load_kw": part.forecast_kw[during], "weather_kw": part.weather_kw[during]}
            described: dict[str, object] = {
                "basis": MEASURED,
                "sector": sector,
                "meters": part.meters,
                "size_kw": part.size_kw,
            }
            out.rows(CONDITIONS, from_arrays(CONDITIONS.schema, hourly, **labels, **described))
        settlement = self.inputs.settlement
        settled_share = 1 - settlement.control.share if settlement.control.source == "random" else 1
        for name, of_rule in rules.items():
            if options_of(of_rule):  # the loads here are by sector, not by the rule that each meter chose
                lacking = {"basis": name, "reason": "rule_differs_by_meter"}
                out.rows(CONDITIONS, from_arrays(CONDITIONS.schema, {"position": position}, **labels, **lacking))
                continue
            ruled = [(whole, of_rule[WHOLE])] if WHOLE in of_rule else [(parts[each], of_rule[each]) for each in parts]
            gaps, loads, reasons = zip(*(_gap(part, event, rule) for part, rule in ruled), strict=True)
            keys = ruled[0][1].weekday
            hourly = {"position": position, "gap_kwh": settled_share * np.sum(gaps, axis=0)}
            if settlement.floor_exports or keys.floor_exports:
                hourly["most_kwh"] = settled_share * np.sum(loads, axis=0) / keys.loss_factor
            described = {
                "basis": name,
                "reason": next(filter(None, reasons), None),
                "loss_factor": float(keys.loss_factor),
            }
            out.rows(CONDITIONS, from_arrays(CONDITIONS.schema, hourly, **labels, **described))

    def _part(self, event: Event, group: str, sector: str, sums: Arrays, hours: range, warmer_f: float) -> _Outlook:
        days = self.outline.days_of([event])
        span, first_unseen = positions(days.hours, hours), days.index(self.outline.first_unseen_day(event))
        size, sized, meters = (sums[name] for name in ("size", "sized", "meters"))
        scale = gap_scale(sums["read_size"][None, span], size, sized, meters, MOST_MISSING)[0]
        kwh = sums["kwh"][span] * scale
        temp_f = sums["temp_f"][span] / np.where(sums["with_temp"][span] > 0, sums["with_temp"][span], np.nan)
        temp_f = temp_f + warmer_f * (days.day_of_hour >= days.index(event.first_day))

        # Events fall on the harshest days, so those days teach most once their savings are added back.
        saved = self.saved_per_meter.get((group, sector), self.saved_per_meter.get((ALL, sector)))
        saved_kwh = np.nan if saved is None else saved.reindex(days.hours).to_numpy()
        responding = sums["on_event_day"][span]
        ordinary_kwh = kwh + np.where(responding > 0, responding * saved_kwh, 0)
        forecast_kw, weather_kw = forecast_load(days, ordinary_kwh, temp_f, first_unseen)

        is_unseen = (days.day_of_hour >= first_unseen) | (np.isnan(kwh) & (days.day_of_hour == first_unseen - 1))
        as_read_kwh = np.where(is_unseen, forecast_kw, kwh)
        if self.inputs.settlement.floor_exports:
            exports_kwh = sums["exports"][span] * scale
            usual_kwh, _ = forecast_load(days, np.where(responding > 0, np.nan, exports_kwh), temp_f, first_unseen)
            as_read_kwh = as_read_kwh + np.where(is_unseen, np.nan_to_num(usual_kwh).clip(0), exports_kwh)
        coming = [each for each in chain([event], self.outline.upcoming) if each.start <= event.start]
        in_event = (sums["in_event"][span] > 0) | covered((each.hours for each in coming), days.hours)
        restored = [each for each in self.listed_events if each.last_day < event.first_day]
        loads = Loads(
            days,
            as_read_kwh[None],
            temp_f[None],
            in_event[None],
            sums["in_other"][None, span] > 0,
            firm_kw=sums["firm_kw"],
            earlier_events=restored if self.inputs.settlement.adds_back else [],
        )
        size_kw = meters if sector == RESIDENTIAL else size * meters / sized.clip(1)
        return _Outlook(loads, forecast_kw, weather_kw, float(meters[0]), float(size_kw[0]))


def _added(parts: list[_Outlook]) -> _Outlook:
    meters = [part.meters for part in parts]
    loads = replace(
        parts[0].loads,
        kwh=np.sum([part.loads.kwh for part in parts], axis=0),
        temp_f=np.average([part.loads.temp_f for part in parts], axis=0, weights=meters),
        in_event=np.any([part.loads.in_event for part in parts], axis=0),
        in_other=np.any([part.loads.in_other for part in parts], axis=0),
        firm_kw=np.sum([np.asarray(part.loads.firm_kw) for part in parts], axis=0),
    )
    forecast_kw, weather_kw = np.sum([(part.forecast_kw, part.weather_kw) for part in parts], axis=0)
    return _Outlook(loads, forecast_kw, weather_kw, sum(meters), sum(part.size_kw for part in parts))


def _gap(part: _Outlook, event: Event, rule: Rule) -> tuple[np.ndarray, np.ndarray, str | None]:
    """Find by how much a rule's baseline exceeds the load in each event hour, that load, and why there is no baseline.

    A control group lives through the same day, so it is expected to show that load.
    """
    forecast_kwh = part.loads.during(part.loads.kwh, event.day_hours)
    found = baseline(part.loads, event, rule.changed(allow_coarser=True), control_kwh=forecast_kwh)
    during = positions(event.hours, event.day_hours)
    return (found.kwh - found.observed_kwh)[0, during], found.observed_kwh[0, during].clip(0), found.reason[0]
