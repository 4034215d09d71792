"""One resource's monthly statements. Amounts are exact fractions until a statement's total is rounded."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from fractions import Fraction
from math import floor, isfinite

import numpy as np

from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.calendar.events import DOWN
from drspark.methods.cleaning.sub_hourly import INTERVAL_SECONDS, INTERVALS
from drspark.settings.markets.capacity import Capacity, Tier

# Energy is taken to a milliwatt-hour, so that a delivery at a tier's bound is not pushed under it by binary rounding.
KWH_DECIMALS = 6
CAPACITY, ENERGY, EXCESS, NOT_COUNTED = "capacity", "energy", "excess", "not_counted"
OVERLAP = "overlaps_another_event"
ZERO, ONE = Fraction(0), Fraction(1)


@dataclass(frozen=True)
class CalledHour:
    """The part of a clock hour that lies in an event. Times are Unix seconds, and an energy that is unknown is NaN."""

    event_id: str
    hour_start: int
    start: int
    end: int
    month: date
    clock_hour: int
    baseline_kwh: float
    observed_kwh: float
    excess_kwh: float = 0  # of the load over the baseline, in the intervals in which it is over
    read_share: float = 1  # of the resource; the rest has no sound reading
    excuse: str | None = None  # why the hour does not count
    reason: str | None = None  # why it has no baseline or no load
    # Where its event overlaps another: the baseline and the load in each of the clock hour's five minutes, as (2, 12).
    intervals_kwh: np.ndarray | None = field(default=None, compare=False)
    # The first of the events that overlap one another without a break. They are paid as one.
    dispatch: str | None = None
    direction: str = DOWN

    def between(self, start: int, end: int) -> "CalledHour":
        """Cut out a part of it. An interval that is cut is shared by time."""
        if self.intervals_kwh is None:
            share = (end - start) / (self.end - self.start)
            energies = {name: share * getattr(self, name) for name in ("baseline_kwh", "observed_kwh", "excess_kwh")}
            return replace(self, start=start, end=end, **energies)
        edges = self.hour_start + INTERVAL_SECONDS * np.arange(INTERVALS + 1)
        shares = np.diff(edges.clip(start, end)) / np.diff(edges.clip(self.start, self.end)).clip(1)
        baseline, observed = intervals_kwh = self.intervals_kwh * shares
        return replace(
            self,
            start=start,
            end=end,
            baseline_kwh=baseline.sum(),
            observed_kwh=observed.sum(),
            excess_kwh=np.maximum(observed - baseline, 0).sum(),
            intervals_kwh=intervals_kwh,
        )

    @property
    def length(self) -> Fraction:
        return Fraction(self.end - self.start, HOUR_SECONDS)

    @property
    def known_share(self) -> Fraction:
        return _exact(self.read_share) if isfinite(self.baseline_kwh + self.observed_kwh + self.read_share) else ZERO

    @property
    def delivered_kwh(self) -> Fraction:
        """The change in load in the direction that was asked for. What has no sound reading delivers nothing."""
        if not self.known_share:
            return ZERO
        savings_kwh = _exact((self.baseline_kwh - self.observed_kwh) * self.read_share)
        return savings_kwh if self.direction == DOWN else -savings_kwh

    @property
    def note(self) -> str | None:
        if self.known_share == 1:
            return None
        if self.known_share:
            return f"{float(1 - self.known_share):.1%} of the resource has no sound reading, and counts as no reduction"
        return f"{self.reason or 'no_event_data'}: counts as no reduction"


@dataclass(frozen=True)
class Offer:
    """What a resource stands ready to shed in a month."""

    kw: float
    price_per_kw_month: float
    note: str | None = None


@dataclass(frozen=True)
class Line:
    """Its amount is quantity × price × factor. The quantity is kW-months for capacity, and otherwise kWh."""

    kind: str
    hour: CalledHour | None
    quantity: Fraction = ZERO
    price: Fraction = ZERO
    factor: Fraction = ONE
    ratio: Fraction | None = None
    note: str | None = None
    amount: Decimal = Decimal("0.00")


@dataclass(frozen=True)
class Statement:
    month: date
    offer: Offer | None
    counted: list[CalledHour]
    performance_factor: Fraction | None
    lines: list[Line] = field(default_factory=list)

    def total(self, kind: str | None = None) -> Decimal:
        return sum((line.amount for line in self.lines if kind in (None, line.kind)), Decimal("0.00"))


def statements(
    hours: Sequence[CalledHour], offers: Mapping[date, Offer], terms: Capacity, direction: str = DOWN
) -> Iterator[Statement]:
    """One for each month that has an offer or an event, in order.

    The offers are to move load in `direction`. An event that asks for the other earns its energy payment alone.

    Source: the programs' terms, as docs/statements.md lists them.
    """
    by_month, last_factor = defaultdict(list), ONE
    for hour in _excused(hours, offers, terms):
        by_month[hour.month].append(hour)
    for month in sorted({*by_month, *offers}):
        counted, offer = [hour for hour in by_month[month] if not hour.excuse], offers.get(month)
        lines, factor = [], None
        if offer and terms.method != "energy":
            judged = [hour for hour in counted if hour.direction == direction]
            lines = list(_capacity_lines(judged, offer, last_factor, terms))
            if kw := sum(line.quantity for line in lines):
                factor = sum(line.quantity * line.factor for line in lines) / Fraction(kw)
                last_factor = factor if judged else last_factor
        lines += _energy_lines(counted, terms) if terms.price_per_kwh else ()
        lines += _excess_lines(counted, offer, terms) if terms.method == "firm_level" else ()
        lines += [Line(NOT_COUNTED, hour, note=hour.excuse) for hour in by_month[month] if hour.excuse]
        amounts = in_cents([line.quantity * line.price * line.factor for line in lines])
        lines = [replace(line, amount=amount) for line, amount in zip(lines, amounts, strict=True)]
        yield Statement(month, offer, counted, factor, lines)


def in_cents(amounts: Sequence[Fraction]) -> list[Decimal]:
    """Round the sum to a cent, with halves away from zero. Each amount gets a cent below or above it, so they add up.

    Source: the largest remainder method; in a tie, the earlier amount gets the cent.
    """
    total, cents = 100 * sum(amounts, ZERO), [floor(100 * each) for each in amounts]
    rounded = floor(abs(total) + Fraction(1, 2)) * (1 if total > 0 else -1)
    for at in sorted(range(len(cents)), key=lambda at: cents[at] - 100 * amounts[at])[: rounded - sum(cents)]:
        cents[at] += 1
    return [Decimal(each).scaleb(-2) for each in cents]


def tier_factor(ratio: Fraction, tiers: Sequence[Tier]) -> Fraction:
    """A tier includes its lower bound.

    Source: PG&E's Capacity Bidding Program; see docs/statements.md.
    """
    reached = (each for each in tiers if each.at_least is None or ratio >= _exact(each.at_least))
    tier = next(each for each in reached if each.below is None or ratio < _exact(each.below))
    return _exact(tier.factor) + _exact(tier.slope) * ratio


def _exact(value: float) -> Fraction:
    return Fraction(f"{value:.{KWH_DECIMALS}f}")


def _excused(hours: Sequence[CalledHour], offers: Mapping[date, Offer], terms: Capacity) -> Iterator[CalledHour]:
    """In order of time. No moment is paid for twice, and none is lost for sharing its hour with one that is paid."""
    used: Counter[int] = Counter()
    counted_until, dispatch = 0, _dispatches(hours)
    for hour in sorted(hours, key=lambda each: (each.start, -each.end, each.event_id)):
        if hour.start < counted_until < hour.end and not hour.excuse:
            yield replace(hour.between(hour.start, counted_until), excuse=OVERLAP)
            hour = hour.between(counted_until, hour.end)
        causes = {
            "outside_program_months": hour.month.month not in terms.months,
            "outside_program_hours": hour.clock_hour not in range(*terms.hours),
            "no_nomination": terms.needs_nominations and not (hour.month in offers and _exact(offers[hour.month].kw)),
            "asks_for_more_load": terms.method == "firm_level" and hour.direction != DOWN,
            OVERLAP: hour.start < counted_until,
            "over_yearly_hours": used[hour.month.year] + hour.end - hour.start > terms.max_hours_a_year * HOUR_SECONDS,
        }
        if not (excuse := hour.excuse or next((cause for cause, applies in causes.items() if applies), None)):
            used[hour.month.year] += hour.end - hour.start
            counted_until = hour.end
        yield replace(hour, excuse=excuse, dispatch=dispatch[hour.event_id])


def _dispatches(hours: Sequence[CalledHour]) -> dict[str, str]:
    """Name, for each event, the first of those that it is joined to by overlaps."""
    spans: dict[str, tuple[int, int]] = {}
    for hour in hours:
        start, end = spans.get(hour.event_id, (hour.start, hour.end))
        spans[hour.event_id] = min(start, hour.start), max(end, hour.end)
    dispatch, first, ended = {}, "", 0
    for event_id, (start, end) in sorted(spans.items(), key=lambda item: (item[1], item[0])):
        if start >= ended:
            first = event_id
        dispatch[event_id], ended = first, max(ended, end)
    return dispatch


def _judged_together(hours: Sequence[CalledHour], by_event: bool) -> list[list[CalledHour]]:
    """Group the hours by dispatch, or else by its clock hours."""
    groups = defaultdict(list)
    for hour in hours:
        groups[hour.dispatch, None if by_event else hour.hour_start].append(hour)
    return list(groups.values())


def _capacity_lines(
    hours: Sequence[CalledHour], offer: Offer, last_factor: Fraction, terms: Capacity
) -> Iterator[Line]:
    kw, price = _exact(offer.kw), _exact(offer.price_per_kw_month)
    if terms.method == "firm_level":
        yield Line(CAPACITY, None, kw, price, note=offer.note)
        return
    is_by_factor = terms.method == "performance_factor"
    if not hours:
        idle = terms.month_without_events or ("last_factor" if is_by_factor else "full")
        factor = {"full": ONE, "last_factor": last_factor, "nothing": ZERO}[idle]
        yield Line(CAPACITY, None, kw, price, factor, note=f"no event hour counts; the month pays: {idle}")
    groups = _judged_together(hours, by_event=is_by_factor or terms.tiers_on == "events")
    called = sum(hour.length for hour in hours)
    for group in groups:
        length = sum((hour.length for hour in group), ZERO)
        ratio = sum(hour.delivered_kwh for hour in group) / (kw * length)
        factor = min(max(ratio, ZERO), ONE) if is_by_factor else tier_factor(ratio, terms.tiers)
        for hour in group:
            # A performance factor is a mean over events, however long each was.
            share = hour.length / (length * len(groups) if is_by_factor else called)
            yield Line(CAPACITY, hour, kw * share, price, factor, ratio, hour.note)


def _energy_lines(hours: Sequence[CalledHour], terms: Capacity) -> Iterator[Line]:
    for group in _judged_together(hours, by_event=terms.energy_floor == "events"):
        factor = ZERO if sum(hour.delivered_kwh for hour in group) < 0 else ONE
        for hour in group:
            yield Line(ENERGY, hour, hour.delivered_kwh, _exact(terms.price_per_kwh), factor, note=hour.note)


def _excess_lines(hours: Sequence[CalledHour], offer: Offer | None, terms: Capacity) -> Iterator[Line]:
    """What has no sound reading is taken to have stayed at its usual load."""
    for hour in hours:
        read_kwh = _exact(hour.excess_kwh * hour.read_share) if hour.known_share else ZERO
        unread_kwh = (1 - hour.known_share) * _exact(offer.kw if offer else 0) * hour.length
        yield Line(EXCESS, hour, read_kwh + unread_kwh, _exact(terms.excess_charge_per_kwh), -ONE, note=hour.note)
