"""One data set's placebo tests, as a row of a table."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from drspark.methods.calendar.clock import positions
from drspark.methods.calibrated import METHOD as CALIBRATED
from drspark.methods.calibrated.group import counterfactual
from drspark.methods.placebo.contestants import rules_for
from drspark.methods.placebo.metrics import ALL, scores
from drspark.methods.placebo.models import DayModels
from drspark.methods.placebo.sample import Sample
from drspark.methods.placebo.tournament import PLAIN, Tournament, with_notice
from drspark.methods.savings.group_history import History
from drspark.methods.savings.method import WHOLE
from drspark.settings.study import load_study
from drspark.simulate.extremes import COLD_WINTER, HOT_SUMMER
from scripts.accuracy_study.data import cambridge, campus, london, simulated_homes

WINDOW, NOTICE_HOURS = range(16, 20), 2
SEEDS = range(10, 16)  # 0 to 2 were tuned on
NO_POOL, GROUPINGS = "calibrated, no pool", ("stratified", "clustered")
HOMES, BUILDINGS = "residential", "non_residential"


@dataclass(frozen=True)
class DataSet:
    samples: Callable[[Path], list[Sample]]
    sector: str
    days: str
    is_tuned_on: bool


def _london(first: date, last: date) -> Callable[[Path], list[Sample]]:
    return lambda data: [london(data, first, last)]


DATA_SETS = {
    "New York campus, hot": DataSet(lambda data: [campus(data, "new_york")], BUILDINGS, "hottest", False),
    "New York campus, cold": DataSet(lambda data: [campus(data, "new_york")], BUILDINGS, "coldest", False),
    "London homes, hot": DataSet(_london(date(2013, 4, 1), date(2013, 10, 15)), HOMES, "hottest", False),
    "London homes, second winter": DataSet(_london(date(2013, 9, 1), date(2014, 2, 27)), HOMES, "coldest", False),
    "Simulated homes, hot": DataSet(lambda _: [simulated_homes(n, HOT_SUMMER) for n in SEEDS], HOMES, "hottest", False),
    "Simulated homes, cold": DataSet(
        lambda _: [simulated_homes(n, COLD_WINTER) for n in SEEDS], HOMES, "coldest", False
    ),
    "Simulated solar homes, hot": DataSet(
        lambda _: [simulated_homes(n, HOT_SUMMER, solar=True) for n in SEEDS], HOMES, "hottest", False
    ),
    "Cambridge, hot": DataSet(lambda data: [cambridge(data)], BUILDINGS, "hottest", True),
    "Cambridge, cold": DataSet(lambda data: [cambridge(data)], BUILDINGS, "coldest", True),
    "Chicago campus, hot": DataSet(lambda data: [campus(data, "chicago")], BUILDINGS, "hottest", True),
    "Chicago campus, cold": DataSet(lambda data: [campus(data, "chicago")], BUILDINGS, "coldest", True),
    "London homes, first winter": DataSet(_london(date(2012, 10, 1), date(2013, 5, 15)), HOMES, "coldest", True),
}


def measured(name: str, data: Path, scenario: str, size: int, draws: int) -> dict[str, object]:
    data_set, rows, floors = DATA_SETS[name], [], list[tuple[float, float]]()
    samples = [sample.without_copies() for sample in data_set.samples(data)]
    settings = {"days": "all" if scenario == PLAIN else data_set.days, "group_sizes": [size], "caps": []}
    # Keeping out the solar homes that net to near zero would make FLEXmeter's figure one of fewer homes.
    eligibility = {"cvrmse_mean": "absolute"}
    study = load_study({"timezone": samples[0].days.clock.timezone, "assess": settings, "eligibility": eligibility})
    for number, sample in enumerate(samples):
        tournament = Tournament(sample, data_set.sector, study, [WINDOW], np.empty(0, int), -(-draws // len(samples)))
        alone = replace(tournament, sample=replace(sample, is_pool=np.zeros_like(sample.is_pool)))
        found = pd.concat(tournament.play_scenario(scenario))
        without = pd.concat(alone.play_scenario(scenario)).query(f"method == '{with_notice(NOTICE_HOURS)}'")
        found = pd.concat([found, without.assign(method=NO_POOL)]).query("scenario == @scenario")
        rows.append(found.assign(stratum="", day=found.day.astype(str) + f" {number}"))
        floors += _floors(tournament, scenario)
    accuracy = scores(pd.concat(rows, ignore_index=True)).query(f"stratum == '{ALL}'").set_index("method")
    errors, rules = accuracy.dropna(subset="rank").cvrmse_percent, rules_for(study, data_set.sector)
    of_rules = errors[errors.index.isin(list(rules))]
    before_only = of_rules[[not rules[each].weekday.hours_after for each in of_rules.index]]
    floor_kwh, true_kwh = np.array(floors).T
    methods = {
        "2 h notice": with_notice(NOTICE_HOURS),
        "No notice": "calibrated",
        "No pool": NO_POOL,
        "FLEXmeter": "flexmeter",
    }
    return {
        "Data set": name,
        "Tuned on": "yes" if data_set.is_tuned_on else "no",
        "Floor": 100 * np.sqrt(np.mean((floor_kwh - true_kwh) ** 2)) / np.abs(true_kwh).mean(),
        **{label: accuracy.cvrmse_percent[method] for label, method in methods.items()},
        **{each.capitalize(): accuracy.cvrmse_percent[f"flexmeter {each}"] for each in GROUPINGS},
        "Best rule": of_rules.min(),
        "Best rule, no later hours": before_only.min(),
        "Bias": accuracy.mpe_percent[with_notice(NOTICE_HOURS)],
        **{f"Covered: {label}": round(accuracy.coverage_percent[method]) for label, method in methods.items()},
        **{f"Covered: {each}": round(accuracy.coverage_percent[f"flexmeter {each}"]) for each in GROUPINGS},
    }


def _floors(tournament: Tournament, scenario: str) -> Iterator[tuple[float, float]]:
    """Estimate and truth, for a `calibrated` that sees every other day, and all hours but those of notice and event."""
    sample = tournament.sample
    for day, sizes in tournament.cases(scenario).items():
        event = tournament.event(day, WINDOW)
        models, during = (
            DayModels(sample, event, sample.event_days, tournament.study),
            positions(event.hours, event.day_hours),
        )
        for group in (group for groups in sizes.values() for group in groups):
            members, sums = models.sums(CALIBRATED, group, group[:0])
            if sums and (fit := CALIBRATED.fit(sums)):
                kwh = History(**sums.participants[WHOLE]).filled_kwh
                known = models.period.grid(kwh)[models.period.index(event.first_day)].copy()
                known[WINDOW.start - NOTICE_HOURS : WINDOW.stop] = np.nan
                true_kwh = sample.kwh[members, positions(event.hours, sample.days.hours)].sum()
                yield counterfactual(fit, event, known)[0][during].sum(), true_kwh
