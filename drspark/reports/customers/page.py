"""What one customer's page says."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import isfinite, nan

import numpy as np
from markupsafe import Markup

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import UP, Event
from drspark.methods.savings.method import CALIBRATED
from drspark.methods.towt.eligibility import MEANINGS
from drspark.reports.customers.accounts import (
    Account,
    EventPart,
    Record,
    SavedOverTime,
    monthly_statements,
    overview,
    totals,
)
from drspark.reports.customers.chart import hourly_chart
from drspark.reports.customers.estimates import Estimator
from drspark.reports.customers.rules import RuleTeller, adjustment_in_words
from drspark.reports.html.render import template_named
from drspark.reports.plain_words import day_in_words, words_of
from drspark.reports.text import Listing, figure
from drspark.settings.study import Study
from drspark.stages.common.tasks.blocks import Block

MARK = '<meta name="generator" content="drspark customers">'
ESTIMATE = "The program's estimate"
HOURS_CHECKED, DOUBTFUL_SHARE = 4, 0.5
_WHY_NOT = MEANINGS | {
    "too_few_days": "too few usable days",
    "no_event_data": "readings that are missing during the event",
    "no_temperature": "missing temperatures",
    "no_weather": "missing temperatures",
    "cvrmse_out_of_range": "use that varies too much to be predicted",
    "control_group_failed": "a control group that failed its test",
}


@dataclass(frozen=True)
class _Times:
    """An event's hours in words, which all of its customers share."""

    when: str
    of_hours: list[str]  # of its own days
    shaded: tuple[float, float]
    during: slice


@dataclass(frozen=True)
class Pages:
    study: Study
    events: dict[str, Event]  # in order of time, and without phases
    days: Days
    estimator: Estimator
    settles: bool

    @cached_property
    def _rules(self) -> RuleTeller:
        return RuleTeller(self.study.settlement.parts(), self.days, self.study.settlement.floor_exports)

    @cached_property
    def _times(self) -> dict[str, _Times]:
        clock, times = self.days.clock, {}
        for event in self.events.values():
            start, end, midnight = (
                clock.local(event.start),
                clock.local(event.end),
                clock.start_of(event.day_hours.start),
            )
            is_one_day = event.first_day == event.last_day
            until = f"{end:%H:%M}" if is_one_day else f"{day_in_words(end.date())}, {end:%H:%M}"
            starts = [clock.local(clock.start_of(hour)) for hour in event.day_hours]
            times[event.event_id] = _Times(
                f"{day_in_words(event.first_day)}, {start:%H:%M} to {until}",
                [f"{each:%H:%M}" if is_one_day else f"{each:%a %H:%M}" for each in starts],
                ((event.start - midnight) / 3600, (event.end - midnight) / 3600),
                positions(event.hours, event.day_hours),
            )
        return times

    def of_block(self, block: Block) -> Iterator[tuple[Record, bytes]]:
        """Yield each meter's row of the roster, with its page."""
        hours_read, template = self.estimator.hours_read(block.raw_kwh), template_named("customer.html")
        for row, meter in enumerate(block.meters.to_dict("records")):
            records: dict[tuple[str, str], list[Record]] = defaultdict(list)
            for kind in ("estimates", "settled", "paid_hours"):
                for record in _listed(meter, kind):
                    records[kind, record["event_id"]].append(record)
            called = sorted(
                (self.events[event_id] for event_id in meter["event_ids"]), key=lambda each: (each.start, each.event_id)
            )
            parts = [self._event(event, meter, records, block.raw_kwh[row], hours_read[row]) for event in called]
            statements = monthly_statements(_listed(meter, "statements"))
            page = template.render(
                mark=Markup(MARK),
                study=self.study,
                meter_id=meter["meter_id"],
                totals=totals(parts, _listed(meter, "statements")),
                overview=overview(parts),
                statements=statements,
                about_payment=self._about_payment(meter, parts, bool(statements.rows)),
                events=parts,
            )
            yield meter, page.encode()

    def _event(
        self,
        event: Event,
        meter: Record,
        records: dict[tuple[str, str], list[Record]],
        kwh: np.ndarray,
        hours_read: np.ndarray,
    ) -> EventPart:
        order, times = self.study.settlement.rules, self._times[event.event_id]
        settled = sorted(records["settled", event.event_id], key=lambda record: order.index(record["rule"]))
        accounts = [self._by_rule(event, meter, each, records["paid_hours", event.event_id], kwh) for each in settled]
        accounts += [self._by_estimate(event, meter, each, hours_read) for each in records["estimates", event.event_id]]
        used_kwh, chart = kwh[positions(event.day_hours, self.days.hours)].tolist(), None
        if any(map(isfinite, used_kwh)):
            chart = hourly_chart(used_kwh, [account.hourly_kwh for account in accounts], times.of_hours, times.shaded)
        title = f"Event {event.event_id}" + (f" ({event.name})" if event.name else "")
        return EventPart(title, times.when, event.direction == UP, chart, accounts)

    def _by_rule(self, event: Event, meter: Record, settled: Record, paid: list[Record], kwh: np.ndarray) -> Account:
        rule, baseline_kwh = settled["rule"], settled["hourly_baseline_kwh"].tolist()
        used_kwh, applying = settled["hourly_observed_kwh"].tolist(), self._rules.rule_for(rule, meter["kind"], event)
        listings, payment = [], _number(settled["payment"])
        if settled["savings_kwh"] is None:
            result = [_no_figure(settled["why_no_baseline"] or settled["reason"] or "no_event_data")]
        else:
            result = [_result(event, settled["baseline_kwh"], settled["observed_kwh"])]
            listings.append(self._hours(event, baseline_kwh, used_kwh))
            if self._whole_hours(event) != (event.start, event.end):
                result.append("Those figures are for the event's own minutes, and the table is for whole hours.")
            if abs(_number(settled["settled_kwh"]) - settled["savings_kwh"]) > 5e-4:
                floored = figure(event.sign * settled["settled_kwh"], 3)
                result.append(f"Leaving out the times at which your use moved the wrong way, it is {floored} kWh.")
        if hours := sorted((each for each in paid if each["rule"] == rule), key=lambda each: each["hour_start"]):
            listings.append(self._paid_hours(hours))
        if isfinite(payment):
            result.append(f"You earned {figure(payment, 2)}.")
        return Account(
            f"Rule {rule}",
            event.sign * _number(settled["savings_kwh"]),
            payment,
            result,
            baseline_kwh,
            listings,
            self._rules.description(applying),
            *self._rules.chosen_days(settled["days"], applying, event, self.days.grid(kwh)),
            adjustment_in_words(settled) if settled["savings_kwh"] is not None else [],
            self._over_time((event.start, event.end), event, baseline_kwh, used_kwh),
        )

    def _by_estimate(self, event: Event, meter: Record, estimate: Record, hours_read: np.ndarray) -> Account:
        if (saved_kwh := estimate["savings_kwh"]) is None:
            return Account(ESTIMATE, nan, nan, [_no_figure(estimate["reason"])], [], [], [])
        method, with_phases = estimate["method"], self.estimator.calendar.events[event.event_id]
        own_days = positions(event.day_hours, with_phases.day_hours)
        baseline_kwh, used_kwh = (
            estimate[f"hourly_{name}_kwh"][own_days].tolist() for name in ("baseline", "observed")
        )
        during = self._times[event.event_id].during
        pairs = [pair for pair in zip(baseline_kwh[during], used_kwh[during], strict=True) if isfinite(sum(pair))]
        result = [_result(event, *map(sum, zip(*pairs, strict=True)))]
        if (span := self._whole_hours(event)) != (event.start, event.end):
            result.append("Those figures are for the whole of each hour that the event touches.")
        if len(pairs) < len(event.hours):
            result.append("Hours without a sound reading are left out.")
        if method == CALIBRATED and estimate["high_kwh"] is not None:
            result.append(
                f"That is sure to within {figure(estimate['high_kwh'] - saved_kwh, 3)} kWh, nine times in ten."
            )
        result += _doubts(baseline_kwh, used_kwh, during, saved_kwh / len(pairs))
        how = [self.estimator.how(method), self.estimator.days_used(method, with_phases, meter, hours_read)]
        listings = [self._hours(event, baseline_kwh, used_kwh)]
        over_time = self._over_time(span, event, baseline_kwh, used_kwh)
        return Account(ESTIMATE, event.sign * saved_kwh, nan, result, baseline_kwh, listings, how, over_time=over_time)

    def _whole_hours(self, event: Event) -> tuple[int, int]:
        return self.days.clock.start_of(event.hours.start), self.days.clock.start_of(event.hours.stop)

    def _over_time(
        self, span: tuple[int, int], event: Event, baseline_kwh: list[float], used_kwh: list[float]
    ) -> SavedOverTime:
        during = self._times[event.event_id].during
        saved_kw = [
            event.sign * (each - used) for each, used in zip(baseline_kwh[during], used_kwh[during], strict=True)
        ]
        return SavedOverTime(*span, self._whole_hours(event)[0], saved_kw)

    def _hours(self, event: Event, baseline_kwh: list[float], used_kwh: list[float]) -> Listing:
        times = self._times[event.event_id]
        hours = zip(times.of_hours[times.during], baseline_kwh[times.during], used_kwh[times.during], strict=True)
        rows = [
            [time, figure(expected, 3), figure(used, 3), figure(event.sign * (expected - used), 3)]
            for time, expected, used in hours
        ]
        headers = ["Hour from", "Baseline", "Your use", "Added" if event.direction == UP else "Saved"]
        return Listing("kWh in each whole hour", headers, rows)

    def _paid_hours(self, hours: list[Record]) -> Listing:
        rows = [
            [
                f"{self.days.clock.local(hour['hour_start']):%H:%M}",
                *(figure(hour[name], 3) for name in ("bid_kwh", "paid_kwh", "price_per_kwh")),
                figure(hour["payment"], 2),
                words_of(hour["reason"] or ""),
            ]
            for hour in hours
        ]
        return Listing(
            "Payment for your bid", ["Hour from", "Bid kWh", "Paid kWh", "Price", "Earned", "Why not"], rows
        ).without_blank_columns()

    def _about_payment(self, meter: Record, parts: list[EventPart], has_statements: bool) -> str:
        if has_statements or any(isfinite(account.payment) for part in parts for account in part.accounts):
            return ""
        is_alone = any(record["settled_kwh"] is not None for record in _listed(meter, "settled"))
        if (
            self.settles
            and (self.study.settlement.capacity or not is_alone)
            and not self.study.settlement.each_meter_alone
        ):
            return "Any payment is worked out for a group of customers as a whole, so this page shows none."
        return "No payment has been worked out for these events."


def _listed(meter: Record, kind: str) -> list[Record]:
    return [] if meter.get(kind) is None else list(meter[kind])


def _number(value: float | None) -> float:
    return nan if value is None else value


def _result(event: Event, baseline_kwh: float, used_kwh: float) -> str:
    apart = f"{figure(abs(baseline_kwh - used_kwh), 3)} kWh"
    outcome = f"you saved {apart}" if used_kwh <= baseline_kwh else f"you used {apart} more than the baseline"
    if event.direction == UP:
        outcome = f"you added {apart}" if used_kwh >= baseline_kwh else f"you used {apart} less than the baseline"
    return f"Your baseline was {figure(baseline_kwh, 3)} kWh, and you used {figure(used_kwh, 3)} kWh. So {outcome}."


def _doubts(baseline_kwh: list[float], used_kwh: list[float], during: slice, saved_kw: float) -> list[str]:
    """One meter's model can be far out. Say so if much of the result was there already before the event."""
    before = slice(max(during.start - HOURS_CHECKED, 0), during.start)
    gaps = [expected - used for expected, used in zip(baseline_kwh[before], used_kwh[before], strict=True)]
    gaps = list(filter(isfinite, gaps))
    if not gaps or not saved_kw or (gap_kw := sum(gaps) / len(gaps)) / saved_kw < DOUBTFUL_SHARE:
        return []
    side, fault = ("under", "high") if gap_kw > 0 else ("over", "low")
    return [
        f"But in the hours before the event, you were already {figure(abs(gap_kw), 3)} kWh an hour {side} the "
        f"baseline. So it may be too {fault}, and this result says little about how you responded."
    ]


def _no_figure(reason: str | None) -> str:
    cause = _WHY_NOT.get(reason, words_of(reason)) if reason else "too little data for your group of customers"
    return f"There is no figure for this event, because of {cause}. That does not mean that you did not respond."
