"""The search for the weather variables, on the average customer."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame

from drspark.errors import InputError
from drspark.lake import tables
from drspark.methods.baselines.loads import mean_size_kw
from drspark.methods.calendar.events import covered
from drspark.methods.evaluation import specifications
from drspark.methods.evaluation.ex_post import DAY_TYPES, Customers
from drspark.methods.evaluation.weather_terms import SPECIFICATIONS, needs_humidity, weather_terms, with_heating
from drspark.methods.savings.group_history import MAX_MISSING_SHARE, weighted_mean
from drspark.stages.common.customers import Program
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import Block, run_on_blocks
from drspark.stages.common.tasks.outputs import Output, Outputs
from drspark.stages.common.tasks.sums import Sums
from drspark.stages.common.tasks.totals import totals_of

MIN_HUMIDITY_COVERAGE = 0.85
_STATIONS = Output("stations")  # sums whose parts are the stations


@dataclass(frozen=True)
class Specification:
    variables: list[str]
    test_days: np.ndarray


def search(data: StageData, roster: DataFrame, program: Program) -> dict[bool, Specification]:
    """Choose them for weekdays (False) and for days off, where those have events, and write the search and its test."""
    days, settings, events = program.days, program.settings, program.events.values()
    work = _SumStations(program)
    results = run_on_blocks(data, roster, days.hours, work, [_STATIONS], other=program.other, lists_damage=False)
    (stations,) = totals_of(results, _STATIONS)[_STATIONS].values()
    weights, average = stations["size"][:, 0], _average_customer(stations, program)
    temp_f, humidity = (
        np.array([each.get(name, np.full(len(days.hours), np.nan)) for name in stations.part])
        for each in (data.weather(days.hours, name) for name in ("temp_f", "humidity_percent"))
    )
    has_humidity = (np.isfinite(humidity).sum(axis=1) >= MIN_HUMIDITY_COVERAGE * np.isfinite(temp_f).sum(axis=1)).all()
    if settings.specification and needs_humidity(SPECIFICATIONS[settings.specification]) and not has_humidity:
        raise InputError(f"evaluate.specification {settings.specification} needs humidity_percent at every station.")
    in_winter = any(event.first_day.month not in settings.summer_months for event in events)
    heats = in_winter if settings.heating == "auto" else settings.heating
    event_hours = days.grid(1.0 * covered((event.hours for event in events), days.hours)) > 0

    def weather_of(names: list[str]) -> np.ndarray:
        terms = np.array([weather_terms(names, days, *each) for each in zip(temp_f, humidity, strict=True)])
        return weighted_mean(weights, terms.reshape(len(terms), -1)).reshape(terms.shape[1:])

    chosen, tried, loads, tests = {}, [], [], []
    for is_off in np.unique(days.is_off[days.touched(events)]).tolist():
        hours = specifications.usual_event_hours(event_hours[days.is_off == is_off])
        mean_f = days.grid(weighted_mean(weights, temp_f))[:, hours].mean(axis=1)
        test_days = specifications.event_like_days(average, mean_f, is_off, settings.test_days)
        rows = {}
        for number, names in SPECIFICATIONS.items():
            names = with_heating(names) if heats else names
            rows[number] = {"variables": " ".join(names), "mape_percent": np.nan, "reason": "no_humidity"}
            if has_humidity or not needs_humidity(names):
                model = specifications.model_of(average, weather_of(names), is_off, settings.summer_months, hours)
                rows[number]["reason"] = "too_few_days"
                if len(test_days) and model.can_predict(test_days).any():
                    rows[number] |= specifications.score(model, test_days, hours) | {"reason": None}
                    on_test_days = specifications.loads_on_test_days(model, test_days, hours)
                    loads.append(on_test_days.assign(day_type=DAY_TYPES[is_off], specification=number))
        found = pd.DataFrame.from_dict(rows, "index").reindex(columns=tables.WEATHER_SPECIFICATIONS.schema.names)
        # With nothing to choose by, plain cooling degree hours.
        best = settings.specification or (
            found.mape_percent.round(9).idxmin() if found.mape_percent.notna().any() else 3
        )
        chosen[is_off] = Specification(found.variables[best].split(), test_days)
        listed = " ".join(str(days.date(day)) for day in test_days)
        tried.append(
            found.assign(
                day_type=DAY_TYPES[is_off], specification=found.index, chosen=found.index == best, test_days=listed
            )
        )
        if pd.isna(found.reason[best]):
            weather = weather_of(chosen[is_off].variables)
            test = specifications.synthetic_event_test(
                average, weather, is_off, settings.summer_months, hours, test_days
            )
            tests.append(test.assign(day_type=DAY_TYPES[is_off]))
    data.lake.write(tables.WEATHER_SPECIFICATIONS, pd.concat(tried))
    data.lake.write(tables.SPECIFICATION_LOADS, pd.concat(loads) if loads else pd.DataFrame())
    data.lake.write(tables.SYNTHETIC_EVENT_TESTS, pd.concat(tests) if tests else pd.DataFrame())
    return chosen


@dataclass(frozen=True)
class _SumStations:
    program: Program

    def __call__(self, block: Block, out: Outputs) -> None:
        size, read = mean_size_kw(block.kwh), np.isfinite(block.kwh)
        arrays = {"meters": size > 0, "size": size, "kwh": np.nan_to_num(block.kwh), "read_size": read * size}
        if self.program.other.events:
            arrays["other_size"] = self.program.customers(block).other_days * size[:, None]
        out.sums(_STATIONS, "", Sums.of(np.full(len(size), ""), block.meters.station_id.to_numpy(), arrays))


def _average_customer(stations: Sums, program: Program) -> Customers:
    """Customers without a reading are scaled for. Its event days are everyone's."""
    days, total = program.days, stations.total()
    if not total["size"][0]:
        raise InputError(
            f"No participant has a reading from {days.first} to {days.last}, other than damaged ones. "
            "See evaluate.first_day and [validation]."
        )
    share = total["read_size"] / total["size"]
    kwh = total["kwh"] / np.where(share >= 1 - 2 * MAX_MISSING_SHARE, share, np.nan) / total["meters"]
    other = (
        total["other_size"].reshape(1, len(days), -1) / total["size"]
        if program.other.events
        else np.empty((1, len(days), 0))
    )
    event_days = days.touched(program.events.values())[None]
    skipped_mornings = np.full_like(event_days, not program.settings.morning_load)
    return Customers(days, days.grid(kwh)[None], event_days, other, skipped_mornings)
