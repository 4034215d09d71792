"""One customer's result in each event by each baseline, and what they add up to."""

from collections import defaultdict
from dataclasses import dataclass, field
from math import inf, isfinite
from typing import Any

from markupsafe import Markup

from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.reports.text import ABSENT, Listing, counted, figure

Record = dict[str, Any]


@dataclass(frozen=True)
class SavedOverTime:
    """When an account's saving was made. Times are in Unix seconds."""

    start: int
    end: int
    first_hour: int
    saved_kw: list[float]  # in each hour from that one

    def kwh_until(self, until: float) -> float:
        kwh = 0.0
        for hour, kw in enumerate(self.saved_kw):
            opens = self.first_hour + hour * HOUR_SECONDS
            seconds = min(opens + HOUR_SECONDS, self.end, until) - max(opens, self.start)
            if seconds > 0 and isfinite(kw):
                kwh += kw * seconds / HOUR_SECONDS
        return kwh


@dataclass(frozen=True)
class Account:
    """One baseline of one event, and what follows from it."""

    name: str
    savings_kwh: float  # or the kWh added, if the event asked for more; NaN without a figure
    payment: float
    result: list[str]
    hourly_kwh: list[float]  # over the hours that are drawn
    listings: list[Listing]
    how: list[str]
    days: list[Listing] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    adjustment: list[str] = field(default_factory=list)
    over_time: SavedOverTime | None = None


@dataclass(frozen=True)
class EventPart:
    title: str
    when: str
    asks_for_more: bool
    chart: Markup | None
    accounts: list[Account]


def totals(parts: list[EventPart], statements: list[Record]) -> list[tuple[str, str]]:
    """Give the headline figures, each with what it is. Less load and more load are never added together.

    Time that several events share counts once, for the first of them.
    """
    accounts: dict[tuple[str, bool], list[Account]] = defaultdict(list)
    for part in parts:
        for account in part.accounts:
            accounts[account.name, part.asks_for_more].append(account)
    tiles = []
    for (name, asks_for_more), of_events in accounts.items():
        by = f"by {name[0].lower()}{name[1:]}"
        if kwh := [account.savings_kwh for account in of_events if isfinite(account.savings_kwh)]:
            count = (
                f"{len(kwh):,} of {len(of_events):,} events"
                if len(kwh) < len(of_events)
                else counted(len(kwh), "event")
            )
            tiles.append(
                (
                    f"{figure(_counted_once(of_events), 2)} kWh",
                    f"{'added' if asks_for_more else 'saved'} in {count}, {by}",
                )
            )
        if payments := [account.payment for account in of_events if isfinite(account.payment)]:
            tiles.append((figure(sum(payments), 2), f"earned for your bids in {counted(len(payments), 'event')}, {by}"))
    for rule in sorted({month["rule"] for month in statements}):
        if earned := [month["total"] for month in statements if month["rule"] == rule and month["total"] is not None]:
            tiles.append(
                (figure(sum(earned), 2), f"earned in {counted(len(earned), 'monthly statement')}, by rule {rule}")
            )
    return tiles


def _counted_once(accounts: list[Account]) -> float:
    """Add up the savings of events that are in order of their start."""
    kwh, counted_until = 0.0, -inf
    for account in accounts:
        if account.over_time and isfinite(account.savings_kwh) and account.over_time.end > counted_until:
            kwh += account.savings_kwh - account.over_time.kwh_until(counted_until)
            counted_until = account.over_time.end
    return kwh


def overview(parts: list[EventPart]) -> Listing:
    names = list(dict.fromkeys(account.name for part in parts for account in part.accounts))
    rows = []
    for part in parts:
        kwh = {account.name: figure(account.savings_kwh, 3) for account in part.accounts}
        title = f"{part.title}, to use more" if part.asks_for_more else part.title
        rows.append([title, part.when, *(kwh.get(name, ABSENT) for name in names)])
    added = ", or added where you were asked to use more" if any(part.asks_for_more for part in parts) else ""
    return Listing(f"kWh saved in each event{added}", ["Event", "When", *names], rows)


def monthly_statements(statements: list[Record]) -> Listing:
    amounts = ("capacity_payment", "energy_payment", "excess_charge", "total")
    rows = [
        [
            f"{month['month']:%B %Y}",
            month["rule"],
            figure(month["capacity_kw"], 2),
            figure(month["delivered_kwh"], 3),
            *(figure(month[name], 2) for name in amounts),
            month["status"],
        ]
        for month in sorted(statements, key=lambda month: (month["rule"], month["month"]))
    ]
    headers = [
        "Month",
        "Rule",
        "kW offered",
        "kWh delivered",
        "For capacity",
        "For energy",
        "Charges",
        "Earned",
        "Status",
    ]
    return Listing("What you earned each month", headers, rows)
