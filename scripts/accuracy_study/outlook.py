"""How well `predict` and `target` look ahead, on simulated fleets and on London's homes."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import drspark
from drspark.simulate.extremes import HOT_SUMMER
from drspark.simulate.summer import CLOCK, SEASON
from scripts.accuracy_study.data import london
from scripts.accuracy_study.designs import as_inputs
from scripts.accuracy_study.fleets import FLEETS, simulated_fleet

METERS, PARTICIPANTS = 2400, 800
SEEDS = range(10, 14)  # none of which was tuned on


def tables_of(stage: str, study: dict[str, Any], inputs: dict[str, pd.DataFrame], *names: str) -> list[pd.DataFrame]:
    with TemporaryDirectory() as lake:
        results = drspark.run(study, lake=lake, stages=[stage], engine="embedded", inputs=inputs)
        return [results.to_pandas(name) for name in names]


def backtest_figures(backtests: pd.DataFrame) -> pd.DataFrame:
    """Score the events that have three before them, for each basis."""
    rows = []
    for basis, tested in backtests.query("group == 'all' and past_events >= 3").groupby("basis"):
        size_kw = tested.actual_kw.abs().mean()
        error, of_last_three = (
            (tested[name] - tested.actual_kw).abs().mean() for name in ("expected_kw", "last_three_kw")
        )
        figures = {"Error": 100 * error / size_kw, "Last three": 100 * of_last_three / size_kw}
        figures["Less by"] = 100 * (1 - error / of_last_three)
        held = 100 * tested.actual_kw.between(tested.p10_kw, tested.p90_kw).mean()
        rows.append({"Basis": basis, "Events": len(tested), **figures, "Band held": held})
    return pd.DataFrame(rows)


def fleet_backtests(kind: str, seed: int, meters: int = METERS, participants: int = PARTICIPANTS) -> pd.DataFrame:
    """Odd seeds have the load of physical houses, and four long heat waves."""
    fleet = simulated_fleet(kind, seed, meters, participants, HOT_SUMMER if seed % 2 else SEASON)
    inputs = fleet.before(len(fleet.inputs["events"]) - 1)
    return tables_of("predict", {"timezone": CLOCK.timezone}, inputs, "prediction_backtests")[0]


def london_backtests(data: Path, name: str = "High") -> pd.DataFrame:
    folder = data / "london"
    study = {
        "timezone": "Europe/London",
        "inputs": {
            "readings": {"path": folder / "readings.parquet", "timezone": "UTC", "stamps": "end"},
            "weather": {"path": folder / "weather.parquet", "timezone": "UTC"},
            "weather_forecast": {"path": folder / "weather.parquet", "timezone": "UTC"},
            "events": {"path": folder / "events.csv", "more_load": ["Low"]},
            **{each: {"path": folder / f"{each}.csv"} for each in ("meters", "participation")},
        },
    }
    upcoming = {
        "name": [name],
        "start": "2014-02-28 17:00",
        "duration": 3,
        "direction": "up" if name == "Low" else "down",
    }
    return tables_of("predict", study, {"upcoming": pd.DataFrame(upcoming)}, "prediction_backtests")[0]


def predictions(data: Path, seeds: Sequence[int] = SEEDS) -> pd.DataFrame:
    backtests = {f"Simulated {kind}": pd.concat(fleet_backtests(kind, seed) for seed in seeds) for kind in FLEETS}
    backtests |= {f"London, {name}": london_backtests(data, name) for name in ("High", "Low")}
    figures = pd.concat({name: backtest_figures(rows) for name, rows in backtests.items()}, names=["Data"])
    return figures.reset_index(level=0).sort_values("Basis", ascending=False, kind="stable")


def top_quarters(scores: pd.DataFrame, true_kw: pd.Series) -> pd.DataFrame:
    """Hold what the best quarter was promised against the truth, among participants and among the others."""
    scores = scores.dropna(subset="expected_kw").join(true_kw.rename("true_kw"), "meter_id")
    rows = []
    for is_participant, part in scores.groupby("is_participant"):
        top = part.nlargest(len(part) // 4, "expected_kw")
        row = {"Among": "participants" if is_participant else "recruits", "promised_kw": top.expected_kw.mean()}
        held = 100 * part.true_kw.between(part.expected_low_kw, part.expected_high_kw).mean()
        rows.append(row | {"true_kw": top.true_kw.mean(), "everyone_kw": part.true_kw.mean(), "held": held})
    return pd.DataFrame(rows)


def fleet_rankings(seeds: Sequence[int] = SEEDS) -> pd.DataFrame:
    rows = []
    for kind in FLEETS:
        quarters = []
        for seed in seeds:
            fleet = simulated_fleet(kind, seed, METERS, PARTICIPANTS, HOT_SUMMER if seed % 2 else SEASON)
            (scores,) = tables_of("target", {"timezone": CLOCK.timezone}, fleet.inputs, "meter_scores")
            quarters.append(top_quarters(scores, fleet.true_kw.mean(axis=1)))
        for among, part in pd.concat(quarters).groupby("Among"):
            miss = 100 * (part.true_kw / part.promised_kw - 1).to_numpy()
            figures = {"Delivered less promised": miss.mean(), "Worst": miss[np.abs(miss).argmax()]}
            figures |= {
                "Above the mean": 100 * (part.true_kw / part.everyone_kw - 1).mean(),
                "Interval held": part.held.mean(),
            }
            rows.append({"Fleet": kind, "Among": among, **figures})
    return pd.DataFrame(rows)


def false_event_scores(data: Path, seed: int) -> pd.DataFrame:
    """Call 30 of London's flat-tariff homes to the High events of the others, which they never heard of."""
    homes = london(data, date(2012, 10, 15), date(2014, 2, 27))
    inputs, events = as_inputs(homes, homes.kwh, "residential"), pd.read_csv(data / "london" / "events.csv")
    inputs["events"] = events = events[events.name == "High"]
    called = inputs["meters"].sample(30, random_state=seed)
    inputs["participation"] = called[["meter_id"]].merge(events[["event_id"]], "cross")
    return tables_of("target", {"timezone": "Europe/London"}, inputs, "meter_scores")[0]


def false_rankings(data: Path, seeds: Sequence[int] = SEEDS) -> pd.DataFrame:
    rows = []
    for seed in seeds:
        scores = false_event_scores(data, seed)
        row = {"Draw": seed, "Load": 1000 * scores.event_load_kw.mean()}
        for name, column, is_participant in (
            ("Unshrunk", "measured_kw", True),
            ("Participants", "expected_kw", True),
            ("Recruits", "expected_kw", False),
        ):
            figures_kw = scores[column][scores.is_participant == is_participant].dropna()
            row[name] = 1000 * figures_kw.nlargest(len(figures_kw) // 4).mean()
        rows.append(row | {"Said to respond": f"{(scores.verdict == 'responds').sum()} of {scores.verdict.count()}"})
    return pd.DataFrame(rows)
