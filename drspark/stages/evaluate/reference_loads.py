"""What tasks do to evaluate: find each customer's reference load, and sum the results by group."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd
import pyarrow as pa

from drspark.engine.tasks import with_schema
from drspark.lake import tables
from drspark.lake.readings.packing import instants_of
from drspark.methods.baselines.loads import mean_size_kw
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.events import Event, covered
from drspark.methods.cautions.codes import OUTSIDE_FIT_F, beyond_fit_f, is_weather_faulty
from drspark.methods.cautions.day_type import NEARBY_DAYS, usual_days
from drspark.methods.evaluation.ex_post import References, other_effects, references
from drspark.methods.evaluation.groups import ALL, group_name
from drspark.methods.evaluation.weather_terms import weather_terms
from drspark.methods.savings import uncertainty
from drspark.methods.savings.method import Arrays
from drspark.stages.common.calibrated.meters import StratumFits, some_at_a_time
from drspark.stages.common.customers import Program
from drspark.stages.common.roster import EventSets
from drspark.stages.common.tasks.blocks import Block
from drspark.stages.common.tasks.outputs import Output, Outputs
from drspark.stages.common.tasks.sums import Sums
from drspark.stages.evaluate.weather_search import Specification

CUSTOMERS_AT_ONCE = 128
GROUPS = Output("groups")  # sums by event, whose owners are the groups that results are shown for


@dataclass(frozen=True)
class ReferenceLoads:
    program: Program
    choices: dict[bool, Specification]
    humidity: dict[str, np.ndarray]
    damaged_weather: dict[str, list[range]]
    in_forecast: set[str]
    calibration: StratumFits | None  # without it, the regression gives the reference loads
    copied: frozenset[str]  # the participants that repeat another's load

    def __call__(self, block: Block, out: Outputs) -> None:
        program, called_in = self.program, EventSets.of(block.meters.event_ids, self.program.events)
        traits = program.groups(block)
        groups = np.array(
            [[ALL, *map(group_name, traits.columns, row)] for row in traits.to_numpy().tolist()], dtype=object
        )
        described = block.meters[["meter_id", "sector", "set_apart"]].assign(
            groups=[json.dumps(row, ensure_ascii=False) for row in traits.to_dict("records")],
            mean_kw=mean_size_kw(block.kwh)[:, 0],
        )
        references_on = self._calibrated(block, self.calibration) if self.calibration else self._regressed(block)
        for event in program.events.values():
            everyone = np.flatnonzero(called_in.include_any([event.event_id]))
            for rows in (everyone[some] for some in some_at_a_time(len(everyone))):
                found = references_on(event, rows) | {"in_events": called_in.hours_in_events(rows, event.day_hours)}
                self._put_out(block, event, rows, found, described.iloc[rows], groups[rows], out)

    def _weather_terms(self, block: Block) -> dict[bool, np.ndarray]:
        days = self.program.days
        humidity = self.humidity.get(block.meters.station_id[0], np.full(len(days.hours), np.nan))
        return {key: weather_terms(each.variables, days, block.temp_f, humidity) for key, each in self.choices.items()}

    def _regressed(self, block: Block) -> Callable[[Event, np.ndarray], Arrays]:
        customers, weather = self.program.customers(block), self._weather_terms(block)
        parts = [
            {
                is_off: references(
                    customers.take(slice(first, first + CUSTOMERS_AT_ONCE)),
                    weather[is_off],
                    is_off,
                    self.program.settings.summer_months,
                    choice.test_days,
                )
                for is_off, choice in self.choices.items()
            }
            for first in range(0, len(block.meters), CUSTOMERS_AT_ONCE)
        ]

        def on(event: Event, rows: np.ndarray) -> Arrays:
            part, row = np.divmod(rows, CUSTOMERS_AT_ONCE)
            each_part = [self._on_event(event, parts[number], row[part == number]) for number in np.unique(part)]
            return {name: np.concatenate([each[name] for each in each_part]) for name in each_part[0]}

        return on

    def _calibrated(self, block: Block, calibration: StratumFits) -> Callable[[Event, np.ndarray], Arrays]:
        days, others = self.program.days, self._other_effects(block)

        def on(event: Event, rows: np.ndarray) -> Arrays:
            kwh = block.during(block.kwh, calibration.periods.of(event).hours)[rows]
            found, today = calibration.of_meters(block, rows, kwh, event), positions(event.day_hours, days.hours)
            spread, _ = uncertainty.spread(np.where(found.has_errors[:, :, None], found.errors, np.nan).swapaxes(0, 1))
            reference = np.where(np.isnan(block.temp_f[today]), np.nan, found.kwh)
            return {
                "kwh": reference
                + (0 if others is None else others[rows][:, days.day_of_hour[today], days.clock_hour[today]]),
                "variance": spread**2,
                "errors": found.errors,
                "has_model": pd.isna(found.reason)[:, None],
                "has_morning": np.zeros((len(rows), 1), dtype=bool),
            }

        return on

    def _other_effects(self, block: Block) -> np.ndarray | None:
        """On a day with both programs' events, the other's usual effect belongs in the reference load."""
        if not self.program.other.events:
            return None
        customers, months = self.program.customers(block), self.program.settings.summer_months
        effects, both = np.zeros(customers.kwh.shape), customers.other_days.any(axis=2) & customers.event_days
        dual = np.flatnonzero(both.any(axis=1))
        for rows in np.split(dual, range(CUSTOMERS_AT_ONCE, len(dual), CUSTOMERS_AT_ONCE)) if len(dual) else ():
            for is_off, weather in self._weather_terms(block).items():
                effects[rows] += other_effects(customers.take(rows), weather, is_off, months)
        return effects

    def _on_event(self, event: Event, by_type: dict[bool, References], rows: np.ndarray) -> dict[str, np.ndarray]:
        """Laid over the hours of the event's days. Each of its days takes its errors from a different test day."""
        days, each_day = self.program.days, []
        for number, day in enumerate(days.of_event(event)):
            found = by_type[bool(days.is_off[day])]
            at, hours = np.searchsorted(found.days, day), days.clock_hour[days.day_of_hour == day]
            tested = np.roll(found.test_errors[1 * found.has_morning[rows, at], rows][:, :, hours], number, axis=1)
            errors = np.full((len(rows), self.program.settings.test_days, len(hours)), np.nan)
            errors[:, : tested.shape[1]] = tested
            values = {name: getattr(found, name)[rows, at][:, hours] for name in ("kwh", "variance")}
            each_day.append(
                values
                | {"errors": errors}
                | {name: getattr(found, name)[rows, at, None] for name in ("has_model", "has_morning")}
            )
        return {name: np.concatenate([each[name] for each in each_day], axis=-1) for name in each_day[0]}

    def _put_out(
        self,
        block: Block,
        event: Event,
        called: np.ndarray,
        found: dict[str, np.ndarray],
        described: pd.DataFrame,
        groups: np.ndarray,
        out: Outputs,
    ) -> None:
        during, set_apart = positions(event.hours, event.day_hours), described.set_apart.to_numpy()
        reference = np.where(pd.isna(set_apart)[:, None], found["kwh"], np.nan)
        observed = block.during(block.kwh, event.day_hours)[called]
        measured = np.isfinite(reference + observed)
        readings = block.readings
        left_out = readings.hours_in(event.hours)[called]
        causes = {
            "damaged_readings": (left_out > 0) & np.isnan(observed[:, during]).all(axis=1),
            "too_few_days": ~found["has_model"].all(axis=1),
            "no_weather": np.isnan(reference[:, during]).all(axis=1),
            "no_event_hour_data": np.ones(len(measured), dtype=bool),
        }
        reason = np.where(pd.isna(set_apart), np.select(list(causes.values()), list(causes), ""), set_apart)
        counts = measured[:, during].any(axis=1, keepdims=True)
        measured &= counts
        customers = with_schema(
            tables.EX_POST_CUSTOMERS.schema,
            len(observed),
            event_id=event.event_id,
            **{name: described[name] for name in ("meter_id", "sector", "groups", "mean_kw")},
            has_morning_load=found["has_morning"][:, 0],
            direction=event.direction,
            in_forecast=event.event_id in self.in_forecast,
            first_hour=instants_of(np.full(len(observed), self.program.days.clock.start_of(event.day_hours.start))),
            hours_before_event=during.start,
            event_hours=len(event.hours),
            savings_kwh=pa.array((reference - observed)[:, during].sum(axis=1), from_pandas=True),
            hourly_reference_kwh=_lists(reference),
            hourly_observed_kwh=_lists(observed),
            hourly_savings_se_kwh=_lists(np.sqrt(found["variance"])),
            reason=np.where(counts[:, 0], np.array(None), reason),
        )
        out.rows(tables.EX_POST_CUSTOMERS, customers)

        size = measured * (described.mean_kw.to_numpy()[:, None] + 1e-12)
        tested = np.isfinite(found["errors"]) & measured[:, None]
        values = {"reference_kwh": reference, "observed_kwh": observed, "summed_variance": found["variance"]}
        values["temp_f"] = np.nan_to_num(block.during(block.temp_f, event.day_hours))
        arrays = {name: np.where(measured, each, 0) for name, each in values.items()}
        arrays |= {"participants": np.ones((len(size), 1)), "customers": measured, "size": size}
        arrays["in_events"] = found["in_events"]
        arrays |= {"test_errors": np.where(tested, found["errors"], 0), "tested_size": tested * size[:, None]}
        temp_f, station = block.during(block.temp_f, event.hours), block.meters.station_id[0]
        signs = {
            "measured": counts,
            "copied": described.meter_id.isin(self.copied).to_numpy(),
            **{name: each[called] for name, each in readings.signs(event).items()},
            "faulty_weather": is_weather_faulty(temp_f, event.hours, self.damaged_weather.get(station, [])),
            "outside_fit": self._beyond_fit_f(block, event) > OUTSIDE_FIT_F,
            "without_weather": ~counts[:, 0] & np.isnan(temp_f).any(),
            "without_readings_for_damage": left_out > 0,
        }
        arrays |= {name: np.broadcast_to(np.reshape(each, (-1, 1)), counts.shape) for name, each in signs.items()}
        arrays["usual_days"] = counts * self._usual_days(block, event, called)
        members = np.arange(len(groups)).repeat(groups.shape[1])
        out.sums(GROUPS, event.event_id, Sums.of(groups.ravel(), "", arrays, members))

    def _usual_days(self, block: Block, event: Event, called: np.ndarray) -> np.ndarray:
        days = self.program.days.part(event.first_day - timedelta(NEARBY_DAYS), event.last_day + timedelta(NEARBY_DAYS))
        in_event = covered((each.hours for each in self.program.events.values()), days.hours)
        return usual_days(days, np.where(in_event, np.nan, block.during(block.kwh, days.hours)[called]), event)

    def _beyond_fit_f(self, block: Block, event: Event) -> np.ndarray:
        days = self.program.days
        ordinary = ~days.touched(self.program.events.values())[days.day_of_hour]
        return beyond_fit_f(block.temp_f, ordinary[None], positions(event.hours, days.hours))


def _lists(matrix: np.ndarray) -> pa.Array:
    offsets = np.arange(len(matrix) + 1, dtype=np.int32) * matrix.shape[1]
    return pa.ListArray.from_arrays(offsets, pa.array(matrix.ravel(), from_pandas=True))
