"""The markets' baselines, worked out slowly with dictionaries and loops, from their rules as summarised."""

from collections import defaultdict
from datetime import date, timedelta
from statistics import mean, median

import numpy as np
import pandas as pd

DAY, HOUR = timedelta(1), pd.Timedelta(hours=1)
# From October 2024 to March 2025.
NERC = {date(2024, 11, 28), date(2024, 12, 25), date(2025, 1, 1)}
HOLIDAYS = {
    "gb_bl01": {date(2024, 12, 25), date(2024, 12, 26), date(2025, 1, 1)},
    "aemo_10_of_10": {date(2024, 12, 25), date(2024, 12, 26), date(2025, 1, 1), date(2025, 1, 27)},
    "korea": {date(2024, 10, 1), date(2024, 10, 3), date(2024, 10, 9), date(2024, 12, 25), date(2025, 1, 1)}
    | {date(2025, 1, day) for day in range(27, 31)}
    | {date(2025, 3, 1), date(2025, 3, 3)},
}


class Site:
    """`kwh` maps each interval's local start to its load, and `events` are (start, end) pairs."""

    def __init__(self, kwh, events, step, preset):
        self.kwh, self.events, self.step, self.preset = dict(kwh), sorted(events), step, preset
        self.holidays = HOLIDAYS.get("korea" if "korea" in preset else preset, NERC)
        self.by_day = defaultdict(list)
        for at in self.kwh:
            self.by_day[at.date()].append(at)
        self.called = {at for start, end in events for at in self.between(start, end)}
        self.event_days = {at.date() for at in self.called}
        if preset == "nyiso_ecbl":
            self.kwh = {at: max(value, 0) if value == value else value for at, value in self.kwh.items()}
            self.metered = dict(self.kwh)
            for start, end in self.events:
                for at, value in (self.baseline(start, end) or {}).items():
                    if value > self.metered[at]:
                        self.kwh[at] = value

    def between(self, start, end):
        return list(pd.date_range(start, end, freq=self.step, inclusive="left"))

    def kind(self, day, saturdays_apart):
        if day in self.holidays or day.weekday() == 6:
            return "sunday" if saturdays_apart else "off"
        return "work" if day.weekday() < 5 else "saturday" if saturdays_apart else "off"

    def like_days(self, day, back, saturdays_apart=False):
        earlier = (day - n * DAY for n in range(1, back + 1))
        return [
            d for d in earlier if d in self.by_day and self.kind(d, saturdays_apart) == self.kind(day, saturdays_apart)
        ]

    def whole(self, days):
        return [d for d in days if not np.isnan([self.kwh[at] for at in self.by_day[d]]).any()]

    def quiet(self, days):
        return [d for d in self.whole(days) if d not in self.event_days]

    def load(self, day, like):
        """At the same time on the clock. A repeated hour gives its mean, and a skipped one that of its neighbours."""
        same = [self.kwh[at] for at in self.by_day[day] if at.time() == like.time()]
        return mean(
            same
            or [self.kwh[at] for at in self.by_day[day] if abs(at.hour - like.hour) == 1 and at.minute == like.minute]
        )

    def baseline(self, start, end):
        """By interval of the event, or None."""
        times = self.between(start, end)
        day = start.date()
        if (days := self.days(day, times)) is None:
            return {at: self.kwh[at] for at in times} if self.preset == "gb_bl01" else None
        combine = median if self.preset == "nyiso_ecbl" and self.kind(day, False) == "work" else mean

        def plain(at):
            chosen = days if at.date() == day else self.days(at.date(), [at])
            return combine(self.load(d, at) for d in chosen) if chosen else np.nan

        opens, closes = {"nyiso": (4, 2), "iso": (3, 1), "ercot": (3, 1)}.get(self.preset.split("_")[0], (4, 1))
        if self.preset == "gb_bl01":
            start = min(at for at in self.called if at.date() == day)
        window = [at for at in self.between(start - opens * HOUR, start - closes * HOUR) if at not in self.called]
        window = [at for at in window if at.date() == day or self.preset == "gb_bl01"]
        pairs = [(self.kwh[at], plain(at)) for at in window]
        known = [pair for pair in pairs if not np.isnan(sum(pair))]
        if not known or (self.preset == "gb_bl01" and len(known) < len(pairs)):
            known = [(1, 1)]
        seen, usual = (mean(each) for each in zip(*known, strict=True))
        if self.preset in ("pjm_cbl", "iso_ne", "gb_bl01") or "korea" in self.preset:
            return {at: max(plain(at) + seen - usual, 0 if self.preset == "iso_ne" else -np.inf) for at in times}
        low, high = {"pge_cbp": (0.6, 1.4), "ercot_mid_8_of_10": (0, np.inf)}.get(self.preset, (0.8, 1.2))
        ratio = min(max(seen / usual, low), high) if seen > 0 and usual > 0 else 1
        return {at: plain(at) * ratio for at in times}

    def days(self, day, times):
        works, preset = self.kind(day, False) == "work", self.preset

        def energy(d):
            return sum(self.load(d, at) for at in times)

        def highest(days):
            return sorted(days, key=energy, reverse=True)

        def middle(days):
            return sorted(days, key=lambda d: sum(self.kwh[at] for at in self.by_day[d]))[1:-1]

        def topped_up(days, like, count):
            return days + highest(d for d in self.whole(like) if d in self.event_days)[: max(count - len(days), 0)]

        def enough(days, count):
            return days if len(days) >= count else None

        if preset in ("caiso_tariff_10_in_10", "aemo_10_of_10"):
            like, (most, least) = self.like_days(day, 45), (10, 5) if works else (4, 4)
            return enough(topped_up(self.quiet(like)[:most], like, least), least)
        if preset == "pge_cbp":
            return enough(self.quiet(self.like_days(day, 90))[: 10 if works else 4], 10 if works else 4)
        if preset == "pjm_cbl":
            like, count = self.like_days(day, 45, True), 5 if works else 3
            days = self.quiet(like)
            if days and (usual := mean(map(energy, days[:count]))) > 0:
                days = [d for d in days if energy(d) >= 0.25 * usual]
            return enough(highest(topped_up(days[:count], like, count - 1))[: count - 1], count - 1)
        if preset == "nyiso_average_day":
            days = self.quiet(self.like_days(day, 30, True))
            if not works:
                return enough(highest(days[:3])[:2], 2)
            month = [day - n * DAY for n in range(1, 31) if day - n * DAY in self.by_day]
            peak = np.nanmax([0, *(self.load(d, at) for d in month for at in times)])
            days = [d for d in days if d + DAY not in self.event_days and energy(d) / len(times) >= 0.25 * peak]
            return enough(highest(days[:10])[:5], 5)
        if preset == "nyiso_ecbl":
            return enough(self.whole(self.like_days(day, 90, True))[: 10 if works else 3], 10 if works else 3)
        if preset == "iso_ne":
            like = self.like_days(day, 90, True)[:30] if works else self.like_days(day, 42, True)
            return enough(self.quiet(like)[: 10 if works else 5], 5)
        if preset == "ercot_mid_8_of_10":
            return enough(middle(self.quiet(self.like_days(day, 90))[:10]), 8)
        if preset == "gb_bl01":
            days = [d for d in self.quiet(self.like_days(day, 60)) if len(self.by_day[d]) * self.step == DAY]
            return enough(days[:10], 5) if works else enough(middle(days[:4]), 2)
        days = self.quiet(self.like_days(day, 90)) if works else []
        if preset == "korea_mid_6_of_10":
            return enough(highest(days[:10])[2:-2], 6)
        return highest(days[:5])[:4] if len(days) >= 5 else None
