"""Learn each group's response from the past events, one at a time, and then forecast the upcoming ones."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cache

import numpy as np
import pandas as pd

from drspark.errors import InputError
from drspark.lake import tables
from drspark.methods.calendar.events import UP, Event
from drspark.methods.evaluation.groups import ALL
from drspark.methods.prediction import cautions
from drspark.methods.prediction.backtest import MEASURED, Forecaster, Prospect
from drspark.methods.prediction.credit import Gap
from drspark.methods.prediction.group_load import FEWEST_DAYS
from drspark.methods.prediction.response import Call
from drspark.methods.prediction.turnover import Change, change_of_participants
from drspark.settings.rules import WHOLE
from drspark.stages.common.stage_data import StageData
from drspark.stages.predict import PredictInputs, events_to_predict, past_events
from drspark.stages.predict.conditions import conditions
from drspark.stages.predict.history import EventHistory, event_history
from drspark.stages.predict.participants import Roster, of_the_same_fleet, roster_of, turnover_by_group
from drspark.stages.predict.payments import Nominations

# Older events add time, and nothing that the recent ones do not say better.
MOST_PAST_EVENTS = 400
# With this many past events of its name, an event learns from those alone.
EVENTS_OF_A_NAME = 5
_WRITTEN = (tables.PREDICTIONS, tables.HOURLY_PREDICTIONS, tables.PREDICTION_BACKTESTS, tables.NOMINATION_PAYMENTS)
Rows = dict[tables.Table, list[dict[str, object]]]


@dataclass(frozen=True)
class Foreseen:
    """One group in one event, as it could be known the day before."""

    call: Call
    gaps: dict[str, Gap]  # by rule
    reasons: dict[str, str]  # why each of the other rules has no baseline

    @property
    def has_load(self) -> bool:
        return bool(np.isfinite(self.call.load_kw).all() and self.call.size_kw > 0)


@dataclass(frozen=True)
class Trained:
    forecaster: Forecaster
    calls: list[Call]  # that it has learnt from


def predict(inputs: PredictInputs, data: StageData) -> None:
    known = data.as_it_stood
    upcoming = events_to_predict(data)
    past = past_events(data)[-MOST_PAST_EVENTS:]
    roster = roster_of(inputs, known, past, upcoming)
    results = event_history(inputs, known, roster, past)
    foreseen = _laid_out(known, conditions(inputs, known, roster, past, upcoming, results.saved_per_meter), upcoming)
    study = _Forecasts(inputs, data, roster, results, foreseen, Nominations(inputs, known, upcoming))
    for event in upcoming:
        if not foreseen[event.event_id, 0][ALL].has_load:
            raise InputError(
                f"{data.labels['readings']}: the load of the participants in {event.event_id!r} cannot be forecast. "
                f"At least half of each sector needs readings on {FEWEST_DAYS} of the days before it."
            )
        study.add(event, past)
    data.lake.write_together({table: pd.DataFrame(study.rows[table], columns=table.schema.names) for table in _WRITTEN})


def _laid_out(
    data: StageData, rows: pd.DataFrame, upcoming: Sequence[Event]
) -> dict[tuple[str, float], dict[str, Foreseen]]:
    """Sort the rows of CONDITIONS by event and by how much warmer they suppose it to be, and then by group."""
    events = data.events_by_id() | {event.event_id: event for event in upcoming}
    event_days = {day for event in events.values() for day in (event.first_day, event.last_day)} | data.event_days
    foreseen: dict[tuple[str, float], dict[str, Foreseen]] = defaultdict(dict)
    for (event_id, warmer_f, group), part in rows.sort_values("position").groupby(["event_id", "warmer_f", "group"]):
        event, by_basis = events[event_id], dict(list(part.groupby("basis")))
        shares, is_off = event.shares_of_hours(data.clock), bool(data.days(event.first_day, event.first_day).is_off[0])
        calls = {
            str(sector): Call(
                clock_hour=data.clock.slots(event.hours) % 24,
                called_share=shares,
                temp_f=load.temp_f.to_numpy(float),
                load_kw=load.load_kw.to_numpy(float),
                weather_kw=load.weather_kw.to_numpy(float),
                size_kw=load.size_kw.iloc[0],
                participants=round(load.meters.iloc[0]),
                days_in_a_row=_days_in_a_row(event.first_day, event_days),
                is_off=is_off,
            )
            for sector, load in by_basis.pop(MEASURED).groupby("sector")
        }
        gaps = {
            rule: Gap(
                each.gap_kwh.to_numpy(float) * shares,
                each.most_kwh.fillna(np.inf).to_numpy(float) * shares,
                each.loss_factor.iloc[0],
            )
            for rule, each in by_basis.items()
            if each.gap_kwh.notna().all()
        }
        reasons = {rule: each.reason.iloc[0] or "no_baseline" for rule, each in by_basis.items() if rule not in gaps}
        foreseen[event_id, warmer_f][group] = Foreseen(replace(calls.pop(WHOLE), sectors=calls), gaps, reasons)
    return foreseen


def _days_in_a_row(day: date, event_days: set[date]) -> int:
    count = 0
    while day - timedelta(count + 1) in event_days:
        count += 1
    return count


def _kw(prospect: Prospect, hours: float) -> dict[str, float]:
    percentiles = {f"p{percent}_kw": prospect.total_kwh(percent / 100) / hours for percent in (10, 50, 90)}
    return {"expected_kw": prospect.savings_kwh.sum() / hours, **percentiles}


class _Forecasts:
    """Gathers the tables' rows. Upcoming events that learn from the same past ones are of one **kind**."""

    def __init__(
        self,
        inputs: PredictInputs,
        data: StageData,
        roster: Roster,
        results: EventHistory,
        foreseen: dict[tuple[str, float], dict[str, Foreseen]],
        nominations: Nominations,
    ) -> None:
        self.inputs, self.data, self.roster, self.results = inputs, data, roster, results
        self.foreseen, self.nominations = foreseen, nominations
        self.rows: Rows = defaultdict(list)
        self._kinds: dict[tuple[str, ...], str] = {}
        self._trained: dict[tuple[str, str], Trained] = {}

    def add(self, event: Event, past: Sequence[Event]) -> None:
        kind, earlier = self._kind_of(event, past)
        turnovers = cache(lambda: turnover_by_group(self.data.as_it_stood, self.roster, event, earlier))
        everyone = self._train(kind, ALL, earlier, event.sign)
        for group, foreseen in self.foreseen[event.event_id, 0].items():
            own = self._train(kind, group, earlier, event.sign)
            trained, change = own if own.calls else everyone, Change()
            trained.forecaster.borrow_credits(everyone.forecaster)
            key = {"event_id": event.event_id, "group": group, "kind": kind}
            if foreseen.has_load:
                if trained.calls and not (own.calls and self.roster.is_unchanged(event, earlier)):
                    strangers = {sector: each.of_strangers() for sector, each in turnovers()[ALL].items()}
                    sectors = turnovers()[group] if own.calls else strangers
                    change = change_of_participants(
                        trained.forecaster.learner, foreseen.call, trained.calls, sectors, event.sign
                    )
                self._add_group(event, key, foreseen, trained, change)
            else:
                bases = (MEASURED, *self.inputs.settlement.rules)
                self.rows[tables.PREDICTIONS] += [key | {"basis": each, "reason": "too_few_readings"} for each in bases]

    def _kind_of(self, event: Event, past: Sequence[Event]) -> tuple[str, list[Event]]:
        """Choose the past events that an upcoming one learns from, and name them."""
        earlier = [each for each in past if each.direction == event.direction]
        name = "more load" if event.direction == UP else "less load"
        if event.name and len(named := [each for each in earlier if each.name == event.name]) >= EVENTS_OF_A_NAME:
            earlier, name = named, event.name
        of_fleet = of_the_same_fleet(self.roster, event, earlier)
        ids = (event.direction, *(each.event_id for each in of_fleet))
        if len(of_fleet) < len(earlier) or name in self._kinds.values():
            name = f"{name}, like {event.event_id}"
        return self._kinds.setdefault(ids, name), of_fleet

    def _train(self, kind: str, group: str, earlier: Sequence[Event], sign: int) -> Trained:
        """Learn from those events in turn, and record how each would have been forecast from those before it."""
        if (kind, group) in self._trained:
            return self._trained[kind, group]
        trained = self._trained[kind, group] = Trained(Forecaster(self.inputs.predict, sign), [])
        actuals_kw: dict[str, list[float]] = defaultdict(list)
        for event in earlier:
            foreseen, key = self.foreseen[event.event_id, 0].get(group), (event.event_id, group)
            if not (foreseen and foreseen.has_load and (outcome := self.results.outcome(key, foreseen.call))):
                continue
            call = foreseen.call
            credits_kwh = self.results.credits_kwh.get(key, {})
            prospects = {} if trained.forecaster.assumes else trained.forecaster.forecast(call, foreseen.gaps)
            for basis, kwh in {MEASURED: outcome.savings_kwh, **credits_kwh}.items():
                if basis in prospects:
                    last_three_kw = np.mean(actuals_kw[basis][-3:]) if actuals_kw[basis] else None
                    row = {"kind": kind, "event_id": event.event_id, "group": group, "basis": basis}
                    figures = {"actual_kw": kwh.sum() / call.hours, "last_three_kw": last_three_kw}
                    figures |= _kw(prospects[basis], call.hours) | {"past_events": len(trained.calls)}
                    self.rows[tables.PREDICTION_BACKTESTS].append(row | figures)
                actuals_kw[basis].append(kwh.sum() / call.hours)
            trained.forecaster.learn(call, foreseen.gaps, outcome, credits_kwh)
            trained.calls.append(call)
        return trained

    def _add_group(
        self, event: Event, key: dict[str, str], foreseen: Foreseen, trained: Trained, change: Change
    ) -> None:
        call, forecaster = foreseen.call, trained.forecaster
        prospects = forecaster.forecast(call, foreseen.gaps, change)
        delivery = forecaster.forecast_delivery(call, change)
        if warmer_f := self.inputs.predict.weather_error_f:
            warmer = self.foreseen[event.event_id, warmer_f][key["group"]]
            if_warmer = forecaster.forecast(warmer.call, warmer.gaps, change)
            delivery = _widened(delivery, if_warmer[MEASURED])
            prospects = {basis: _widened(each, if_warmer.get(basis, each)) for basis, each in prospects.items()}
        described = {
            "participants": call.participants,
            "load_kw": np.average(call.load_kw, weights=call.called_share),
            "temp_f": np.average(call.temp_f, weights=call.called_share),
            "past_events": len(trained.calls),
            "share_chance": forecaster.share_chance,
            "cautions": " ".join(self._cautions(event, call, trained, change)) or None,
        }
        for basis, prospect in prospects.items():
            row = {**key, "basis": basis}
            figures = _kw(prospect, call.hours)
            if basis == MEASURED:
                figures |= {f"delivered_{name}": _kw(delivery, call.hours)[name] for name in ("p10_kw", "p90_kw")}
            else:
                paid = self.nominations.rows(event, key["group"], prospect, call.hours)
                self.rows[tables.NOMINATION_PAYMENTS] += [row | each for each in paid]
            self.rows[tables.PREDICTIONS].append(row | described | figures)
            self.rows[tables.HOURLY_PREDICTIONS] += self._hours(event, call, prospect).assign(**row).to_dict("records")
        for rule, reason in foreseen.reasons.items():
            self.rows[tables.PREDICTIONS].append({**key, "basis": rule, "reason": reason} | described)

    def _hours(self, event: Event, call: Call, prospect: Prospect) -> pd.DataFrame:
        """An hour's kW are those of its part that lies in the event."""
        hourly_kwh = {f"p{percent}_kw": prospect.hourly_kwh(percent / 100) for percent in (10, 50, 90)}
        hours = pd.DataFrame({"expected_kw": prospect.savings_kwh, **hourly_kwh}).div(call.called_share, axis=0)
        starts = pd.to_datetime(self.data.clock.start_of(np.array(event.hours)), unit="s", utc=True)
        return hours.assign(hour_start=starts, load_kw=call.load_kw, temp_f=call.temp_f)

    def _cautions(self, event: Event, call: Call, trained: Trained, change: Change) -> list[str]:
        data, is_stated = self.data, self.inputs.predict.is_stated
        first_unknown, read_until = data.as_it_stood.reading_hours().stop, data.reading_hours().stop
        of_its_name = {each.direction for each in data.events() if event.name and each.name == event.name}
        upcoming = {each.event_id for each in data.upcoming_events()}
        applies = {
            "assumed_response": trained.forecaster.assumes,
            "stated_response": is_stated,
            "other_participants": not is_stated and change.newcomer_share > cautions.MOST_NEWCOMERS,
            "name_of_other_direction": bool(of_its_name) and event.direction not in of_its_name,
            "old_readings": event.hours.start - first_unknown > 24 * cautions.OLD_READINGS_DAYS,
            "later_events_unused": any(
                first_unknown < each.hours.stop <= min(read_until, event.day_hours.start)
                and each.event_id not in upcoming
                for each in data.events()
            ),
        }
        if code := cautions.contradiction(
            self.inputs.predict.response, trained.forecaster.learner.share_chance_by_events
        ):
            applies[code] = True
        unlike_the_past = [] if is_stated else cautions.cautions_of_call(call, trained.calls)
        return [*(code for code, does in applies.items() if does), *unlike_the_past]


def _widened(prospect: Prospect, if_warmer: Prospect) -> Prospect:
    return prospect.widened(if_warmer.savings_kwh - prospect.savings_kwh)
