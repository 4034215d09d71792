"""What a nomination can be expected to earn under a program's capacity terms."""

from datetime import date

import numpy as np

from drspark.methods.calendar.clock import HOUR_SECONDS, Clock
from drspark.methods.calendar.events import Event
from drspark.methods.payments.statements import CalledHour, Offer, statements
from drspark.methods.prediction.backtest import Prospect
from drspark.settings.markets.capacity import Capacity

# Outcomes that are equally likely.
_SHARES = (np.arange(50) + 0.5) / 50


def month_of(event: Event) -> date:
    return event.first_day.replace(day=1)


def payments(event: Event, clock: Clock, credit: Prospect, offer: Offer, terms: Capacity) -> np.ndarray:
    """Work out the month's payment in each of fifty equally likely outcomes, if this is the month's only event.

    `credit` is the saving that the rule will credit. All hours of the event fall short, or do well, together.

    Source: the terms' own, as in `payments.statements`.
    """
    month, shape = month_of(event), credit.spread.hourly_kwh / credit.spread.hourly_kwh.sum()
    totals = []
    for share in _SHARES:
        savings_kwh = credit.savings_kwh + shape * (credit.total_kwh(share) - credit.savings_kwh.sum())
        hours = []
        for hour, kwh in zip(event.hours, savings_kwh.tolist(), strict=True):
            start = clock.start_of(hour)
            span = max(start, event.start), min(start + HOUR_SECONDS, event.end)
            clock_hour = clock.local(start).hour
            hours.append(CalledHour(event.event_id, start, *span, month, clock_hour, kwh, 0, direction=event.direction))
        totals.append(float(next(statements(hours, {month: offer}, terms, event.direction)).total()))
    return np.array(totals)
