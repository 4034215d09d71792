"""A made-up California utility, a block of meters at a time. A block depends only on the seed and its number."""

from dataclasses import dataclass
from datetime import timedelta
from math import ceil

import numpy as np
import pyarrow as pa

from drspark.errors import InputError
from drspark.simulate.customers import BUSINESSES, Load, Premises, draw_customers, undisturbed_load
from drspark.simulate.designs import DESIGNS, Enrolled, ProgramDesign, Response
from drspark.simulate.extremes import extreme_weather
from drspark.simulate.houses import physical_load, with_heating
from drspark.simulate.program import enrol, keenness_from_use
from drspark.simulate.summer import HEAT_WAVE, STATIONS, STATIONS_IN_ZONE, ZONES, Schedule, summer_of

BLOCK_METERS = 250
NO_READING = np.iinfo(np.int32).min
LOST_READING_SHARE = 0.004
# The share of meters that suffer one outage, and its shortest and longest length in hours.
OUTAGES = ((0.10, 2, 48), (0.015, 240, 900))


@dataclass(frozen=True)
class SimulatedMeters:
    meters: pa.Table
    wh: np.ndarray  # (meters, hours) int32, NO_READING in the gaps
    # A row for each participant of each event: what it saved in the event hours, and in those that have a reading.
    # Where the design has phases, it has the same for their net.
    truth: pa.Table
    participation: pa.Table


@dataclass(frozen=True)
class Utility:
    meters: int
    participants: int
    seed: int = 0
    one_stratum: float = 0  # the share of meters to put in the largest stratum, which otherwise holds a quarter
    schedule: Schedule = HEAT_WAVE
    enrols_by_use: bool = False  # whether size and evening use sway who signs up
    design: ProgramDesign = DESIGNS["events"]

    def __post_init__(self) -> None:
        if self.participants >= self.meters:
            raise InputError(f"{self.participants:,} participants leave no pool among {self.meters:,} meters.")

    @property
    def blocks(self) -> int:
        return ceil(self.meters / BLOCK_METERS)

    @property
    def events(self) -> dict[str, range]:
        """By their ids, as positions among the season's hours. Those of a schedule have their start as their id."""
        if not self.design.days:
            return self.schedule.events
        return {
            f"{self.day(hours.start // 24)} {hours.start % 24:02d}:00": hours for hours in self.schedule.events.values()
        }

    def day(self, number: int) -> str:
        return str(self.schedule.first_day + timedelta(number))

    def numbers(self, block: int) -> range:
        return range(block * BLOCK_METERS, min((block + 1) * BLOCK_METERS, self.meters))

    def meter_ids(self, block: int) -> pa.Array:
        return pa.array([f"{number + 1:010d}" for number in self.numbers(block)])

    @property
    def reported_f(self) -> np.ndarray:
        """(stations, hours), NaN in the weather file's gaps."""
        return (extreme_weather if self.schedule.spells else summer_of)(self.seed, self.schedule).reported_f

    def living(self, random: np.random.Generator, customers: Premises) -> tuple[Premises, Load]:
        """The customers, and what they would use with no program."""
        if not self.schedule.spells:
            return customers, undisturbed_load(random, customers, summer_of(self.seed, self.schedule))
        customers, heating = with_heating(random, customers, self.schedule.is_winter)
        weather = extreme_weather(self.seed, self.schedule)
        return customers, physical_load(random, customers, heating, weather, self.schedule)

    def block(self, number: int) -> SimulatedMeters:
        random, span = np.random.default_rng([self.seed, 1, number]), self.numbers(number)
        customers, load = self.living(random, draw_customers(random, len(span), one_stratum=self.one_stratum))
        before, after = (edge * self.participants // self.meters for edge in (span.start, span.stop))
        rows = enrol(random, customers, after - before, keenness_from_use(customers, load) if self.enrols_by_use else 0)
        response = self.design.respond(Enrolled(random, customers, load, rows, list(self.events.values())))

        kwh = load.cooling + load.other - load.generation
        kwh[rows] -= response.saved_kwh
        wh = np.rint(kwh * 1000).astype(np.int32)
        _lose_readings(random, wh)
        ids = self.meter_ids(number)
        meters, pairs = _meter_rows(ids, customers), self._pairs(ids.take(rows), response, wh[rows] != NO_READING)
        if response.enrolled_day is not None:
            enrolled_on = np.full(len(ids), None)
            enrolled_on[rows] = [self.day(day) for day in response.enrolled_day.tolist()]
            meters = meters.append_column("enrolled_on", pa.array(enrolled_on, pa.string()))
        truth = pairs.filter(response.is_called.ravel())
        participation = truth.select(["meter_id", "event_id"])
        if self.design.has_hold_out:
            assignment = pa.array(np.where(response.is_called.ravel(), "treated", "control"), pa.string())
            participation = pairs.select(["meter_id", "event_id"]).append_column("assignment", assignment)
            participation = participation.append_column("participated", pa.array(response.acted.ravel()))
        return SimulatedMeters(meters, wh, truth, participation)

    def _pairs(self, ids: pa.Array, response: Response, is_metered: np.ndarray) -> pa.Table:
        """Make a row for each participant and event, whether or not it was called, with its true savings."""
        events, (before, after) = self.events, self.design.phases
        spans = {"savings_kwh": list(events.values())}
        if before or after:
            spans["net_savings_kwh"] = [range(hours.start - before, hours.stop + after) for hours in events.values()]
        totals = {
            prefix + name: np.stack([kwh[:, hours].sum(axis=1) for hours in of_events], axis=1).ravel()
            for name, of_events in spans.items()
            for prefix, kwh in (("", response.saved_kwh), ("metered_", response.saved_kwh * is_metered))
        }
        meter, event = np.divmod(np.arange(len(ids) * len(events)), len(events))
        return pa.table({"meter_id": ids.take(meter), "event_id": pa.array(list(events)).take(event), **totals})


def _lose_readings(random: np.random.Generator, wh: np.ndarray) -> None:
    wh.flat[random.integers(wh.size, size=int(wh.size * LOST_READING_SHARE))] = NO_READING
    for share, shortest, longest in OUTAGES:
        for row in np.flatnonzero(random.random(len(wh)) < share):
            start = random.integers(wh.shape[1])
            wh[row, start : start + random.integers(shortest, longest)] = NO_READING


def _meter_rows(ids: pa.Array, customers: Premises) -> pa.Table:
    return pa.table(
        {
            "meter_id": ids,
            "sector": np.where(customers.business < 0, "residential", "non_residential"),
            "climate_zone": np.array([zone.name for zone in ZONES])[customers.station // STATIONS_IN_ZONE],
            "solar": customers.solar_kw > 0,
            "station_id": np.array(STATIONS)[customers.station],
            "building": np.array([*BUSINESSES, "home"])[customers.business],
        }
    )
