"""Each event's value and the season's, as sums of the measured hours times their rates."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drspark.errors import InputError
from drspark.lake import tables
from drspark.methods.calendar.events import DOWN
from drspark.methods.savings.method import WHOLE
from drspark.methods.savings.summaries import COUNTED_ELSEWHERE, NOT_MEASURED
from drspark.methods.valuation import KWH_PER_MWH, SavedHours, at_the_generator, capacity_price_per_kwh, rated_sums
from drspark.stages.common.measured.savings import MethodSavings, headline_savings
from drspark.stages.common.stage_data import StageData
from drspark.stages.value import ValueInputs
from drspark.stages.value.credits import credited_savings
from drspark.stages.value.rates import Rates

NO_PRICE, NO_EMISSIONS = "no_price", "no_emissions_rate"
Rate = Callable[[pd.DataFrame], np.ndarray | pd.Series | float]


def value(inputs: ValueInputs, data: StageData) -> None:
    if not (measured := headline_savings(data, inputs.impacts)):
        raise InputError("No event was measured, so there is nothing to value. `drspark run` says why.")
    valuation = _Valuation(inputs, data, measured)
    valuation.add_savings()
    valuation.add_capacity()
    if data.has_input("prices"):
        valuation.add_energy()
    if data.has_input("emissions"):
        valuation.add_emissions()
    credits = credited_savings(inputs, data, valuation.event_hours())
    rows_of = {
        tables.EVENT_VALUES: valuation.event_rows(),
        tables.SEASON_VALUES: valuation.season_row(credits),
        tables.CREDITED_SAVINGS: credits,
    }
    data.lake.write_together({table: rows.reindex(columns=table.schema.names) for table, rows in rows_of.items()})


def _hours(savings: MethodSavings, group_by: str, is_wanted: Callable[[pd.DataFrame], pd.Series]) -> SavedHours:
    rows = savings.measured_shares
    return SavedHours(rows[(rows.group_by == group_by) & is_wanted(rows)].assign(season=0), savings.errors)


def _in_phases(rows: pd.DataFrame) -> pd.Series:
    """Each hour of each meter counts in one event, so that the events add up to the season."""
    return rows.counted & rows.phase.notna()


class _Valuation:
    def __init__(self, inputs: ValueInputs, data: StageData, measured: Sequence[MethodSavings]) -> None:
        self.inputs, self.data, self.measured = inputs, data, measured
        self.grossing_up = at_the_generator(inputs.value.line_loss_share)
        self.shares = pd.concat([savings.measured_shares for savings in measured])
        directions = {event.event_id: event.direction for event in data.events()}
        self.events, self.season = pd.DataFrame({"direction": directions}).rename_axis("event_id"), dict[str, float]()
        self.reasons: dict[str, list[str]] = defaultdict(list)
        self.notes: dict[str, list[str]] = defaultdict(list)
        self.energy_rate: tuple[str, Rate] | None = None  # with the savings that it applies to
        self.capacity_rate: Rate | None = None

        hours = self.shares[(self.shares.group_by == WHOLE) & _in_phases(self.shares)]
        by_hour = hours.groupby(["event_id", "position"]).agg(
            meters=("meters", "sum"), to_come=("is_after_data", "any")
        )
        self.counted = set(hours.event_id)
        for event_id in directions.keys() - self.counted:
            self.reasons[event_id].append(COUNTED_ELSEWHERE if event_id in set(self.shares.event_id) else NOT_MEASURED)
        gaps = by_hour[by_hour.meters == 0].groupby("event_id").to_come.any()
        for event_id, is_to_come in gaps.items():
            self.reasons[event_id].append("after_last_reading" if is_to_come else "hours_missing")
        self.whole = self.counted - set(gaps.index)  # the events whose every phase is known

        key, strata = ["event_id", "sector", "stratum"], pd.concat([each.hourly for each in measured])
        strata = strata[strata.is_event_hour].assign(lacks_a_figure=lambda rows: rows.savings_kwh.isna())
        strata = strata.groupby(key)[["participants", "meters", "lacks_a_figure"]].max()
        has_figure = ~strata.lacks_a_figure
        counts = {"called": strata.participants, "with_a_figure": strata.participants * has_figure}
        self.participants = pd.DataFrame(counts | {"meters": strata.meters * has_figure}).groupby(key[:2]).sum()
        of_events = self.participants.groupby("event_id").sum()
        self.events = self.events.assign(participants=of_events.called, meters=of_events.meters)

    def add_savings(self) -> None:
        self._add(["savings_kwh"], WHOLE, lambda rows: 1.0, self.whole)
        self._add(["event_hours_savings_kwh"], WHOLE, lambda rows: 1.0 * rows.is_event_hour, self.counted)

    def event_hours(self) -> list[SavedHours]:
        """Select them, with the `scale` that makes each the saving of all its own event's participants."""
        found = [_hours(savings, WHOLE, lambda rows: rows.is_event_hour) for savings in self.measured]
        return [
            SavedHours(each.rows.assign(scale=self._scale(each.rows) * self.data.own_shares(each.rows)), each.errors)
            for each in found
        ]

    def _scale(self, rows: pd.DataFrame) -> np.ndarray:
        """Allow for the participants who were not measured, and for strata with no figure by those of their sector.

        It is NaN in an event of which a whole sector has none.
        """
        by_sector = self.participants.called / self.participants.with_a_figure
        by_sector = by_sector.mask((self.participants.with_a_figure == 0).groupby("event_id").transform("any"))
        return np.asarray(
            rows.scale * by_sector.reindex(pd.MultiIndex.from_frame(rows[["event_id", "sector"]])).to_numpy()
        )

    def add_capacity(self) -> None:
        events = [event for event in self.data.events() if event.event_id in self.counted and event.direction == DOWN]
        if (price := self.inputs.value.capacity_price_per_kw_year) is None or not events:
            return
        per_kwh = self.grossing_up * capacity_price_per_kwh(events, price)
        self.capacity_rate = lambda rows: per_kwh * (rows.is_event_hour & (rows.direction == DOWN))
        self._add(_with_bounds("capacity_value"), WHOLE, self.capacity_rate, {event.event_id for event in events})

    def add_energy(self) -> None:
        group_by, rate = self.energy_rate = self._rate_of(tables.PRICES, NO_PRICE)
        self._add(_with_bounds("value"), group_by, rate, self.whole)
        self._add(["scaled_value"], group_by, lambda rows: rate(rows) * self._scale(rows), self.whole)

        def in_event_hours(rows: pd.DataFrame) -> np.ndarray:
            return np.where(rows.is_event_hour, rate(rows), 0)

        self._add(_with_bounds("event_hours_value"), group_by, in_event_hours, self.counted)

    def add_emissions(self) -> None:
        self._add(["co2_kg", "co2_low_kg", "co2_high_kg"], *self._rate_of(tables.EMISSIONS, NO_EMISSIONS), self.whole)

    def _rate_of(self, table: tables.Table, reason: str) -> tuple[str, Rate]:
        """Read an input's rates for each kWh saved, and note the first hour that it lacks in each event."""
        rates = Rates.of(self.data, table, self.inputs.location_column, self.shares)
        hours = self.shares[(self.shares.group_by == rates.group_by) & _in_phases(self.shares)]
        lacking = hours[np.isnan(rates.of_rows(hours))].sort_values(["hour_start", "group"])
        notes = {}
        for event_id, part in lacking.groupby("event_id", sort=False):
            first, count = part.iloc[0], part.hour_start.nunique()
            when = f"{first.hour_start.tz_convert(self.data.clock.timezone):%Y-%m-%d %H:%M}"
            where = "" if rates.group_by == WHOLE else f" at {first.group}"
            notes[event_id] = (
                f"The {table.name} lack all or part of {count:,} of its hours, the first from {when}{where}."
            )
            self.notes[event_id].append(notes[event_id])
            self.reasons[event_id].append(reason)
        if len(hours) and len(lacking) == len(hours):
            event_id, note = next(iter(notes.items()))
            raise InputError(
                f"{rates.label}: no hour of any event is in this series. For example, in {event_id!r}: {note} Add "
                f"those days, or check inputs.{table.name}.timezone. An interval longer than an hour needs its end."
            )
        return rates.group_by, lambda rows: self.grossing_up * rates.of_rows(rows) / KWH_PER_MWH

    def _sums(self, group_by: str, rate: Rate, event_ids: Collection[str], key: str) -> pd.DataFrame:
        measured = []
        for savings in self.measured:
            hours = _hours(savings, group_by, lambda rows: _in_phases(rows) & rows.event_id.isin(event_ids))
            measured.append(SavedHours(hours.rows.assign(rate=rate), hours.errors))
        return rated_sums(measured, "rate", [key])

    def _add(self, columns: list[str], group_by: str, rate: Rate, event_ids: Collection[str]) -> None:
        """Add a sum to those events, and its bounds if they are named. The season has the events that have one."""
        of_events = self._sums(group_by, rate, event_ids, "event_id")
        self.events = self.events.join(_as_columns(of_events, columns))
        season = self._sums(group_by, rate, set(of_events.total.dropna().index), "season")
        self.season |= _as_columns(season.reindex([0]), columns).iloc[0].to_dict()

    def event_rows(self) -> pd.DataFrame:
        texts = {"reason": self.reasons, "notes": self.notes}
        joined = {
            name: [" ".join(of[event_id]) or None for event_id in self.events.index] for name, of in texts.items()
        }
        return self.events.assign(**joined).reset_index()

    def season_row(self, credits: pd.DataFrame) -> pd.DataFrame:
        """The benefit is the energy and the capacity value, and the cost is administration and incentives."""
        settings, valued = self.inputs.value, self.whole
        if self.energy_rate:
            valued = set(self.events.value.dropna().index)
        row: dict[str, Any] = self.season | {"events": len(valued), "events_left_out": len(self.events) - len(valued)}
        if self.energy_rate or self.capacity_rate:
            group_by, energy = self.energy_rate or (WHOLE, lambda rows: 0.0)
            capacity = self.capacity_rate or (lambda rows: 0.0)

            def both(rows: pd.DataFrame) -> np.ndarray:
                return np.asarray(np.where(rows.event_id.isin(valued), energy(rows), 0) + capacity(rows))

            benefit = self._sums(group_by, both, self.counted, "season").reindex([0])
            row |= _as_columns(benefit, _with_bounds("benefit")).iloc[0].to_dict()
        incentives = settings.incentive_cost
        if incentives is None and self.inputs.rules:
            paid = credits.payment[credits.event_id.isna() & (credits.rule == self.inputs.rules[0])].iloc[0]
            incentives = paid if np.isfinite(paid) else None
        row |= {"administration_cost": settings.administration_cost, "incentive_cost": incentives}
        lacks_prices = any(NO_PRICE in reasons for reasons in self.reasons.values())
        if (
            "benefit" in row
            and not lacks_prices
            and (cost := (settings.administration_cost or 0) + (incentives or 0)) > 0
        ):
            row |= {name.replace("benefit", "benefit_cost_ratio"): row[name] / cost for name in _with_bounds("benefit")}
        return pd.DataFrame([row])


def _with_bounds(name: str) -> list[str]:
    return [name, f"{name}_low", f"{name}_high"]


def _as_columns(sums: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    figures = sums.total, sums.total - sums.half_width, sums.total + sums.half_width
    return pd.DataFrame(dict(zip(names, figures, strict=False)))
