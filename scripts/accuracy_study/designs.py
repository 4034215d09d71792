"""`experiment` on London's homes, and `before_after` on simulated programs and real buildings, all through `run`."""

from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import drspark
from drspark.engine.embedded import Embedded
from drspark.methods.placebo.sample import Sample
from drspark.simulate.designs import DESIGNS
from drspark.simulate.files import write_utility
from drspark.simulate.utility import Utility
from scripts.accuracy_study.data import campus, london

METERS, PARTICIPANTS = 3000, 600
SEEDS = range(20, 30)  # none of which was tuned on
EVENING = range(17, 21)


def season_beside_truth(utility: Utility) -> pd.DataFrame:
    """Give the season's saving and interval in each phase, with the `true_kwh` of the meters that were measured."""
    with TemporaryDirectory() as name:
        results = drspark.run(
            write_utility(utility, Path(name), Embedded()), stages=["ingest", "impacts"], engine="embedded"
        )
        measured = results.to_pandas("meter_impacts").dropna(subset="adjusted_savings_kwh")[["event_id", "meter_id"]]
        truth = measured.merge(pd.read_parquet(f"{name}/truth"))
        phases = results.to_pandas("phase_summaries").set_index("phase")
    true_kwh = {"during": truth.metered_savings_kwh.sum(), "net": truth.metered_net_savings_kwh.sum()}
    return phases.loc[list(true_kwh)].assign(true_kwh=list(true_kwh.values())).reset_index()


def everyday_programs(seeds: range = SEEDS) -> pd.DataFrame:
    rows = []
    for name in ("batteries", "time_of_use"):
        design = DESIGNS[name]
        utilities = (
            Utility(METERS, PARTICIPANTS, seed, schedule=design.season(), enrols_by_use=seed % 2 == 1, design=design)
            for seed in seeds
        )
        seasons = pd.concat(map(season_beside_truth, utilities))
        saved_kwh = seasons.true_kwh[seasons.phase == "during"].to_numpy()
        for phase, found in seasons.groupby("phase"):
            error = 100 * (found.savings_kwh - found.true_kwh).to_numpy() / saved_kwh
            is_held = found.true_kwh.between(found.savings_low_kwh, found.savings_high_kwh)
            rows.append(
                {
                    "Program": name,
                    "Phase": phase,
                    "Bias": error.mean(),
                    "Worst": error[np.abs(error).argmax()],
                    "Interval": 100 * np.mean((found.savings_high_kwh - found.savings_kwh) / saved_kwh),
                    "Held the truth": f"{is_held.sum()} of {len(found)}",
                }
            )
    return pd.DataFrame(rows)


def _run(timezone: str, impacts: dict[str, object], table: str, **frames: pd.DataFrame) -> pd.DataFrame:
    with TemporaryDirectory() as lake:
        study = {"timezone": timezone, "lake": lake, "impacts": impacts}
        return drspark.run(study, stages=["ingest", "impacts"], engine="embedded", inputs=frames).to_pandas(table)


def as_inputs(sample: Sample, kwh: np.ndarray, sector: str) -> dict[str, pd.DataFrame]:
    starts, ids = (
        pd.to_datetime(np.array(sample.days.hours) * 3600, unit="s", utc=True),
        np.arange(len(kwh)).astype(str),
    )
    readings = pd.DataFrame(
        {"meter_id": ids.repeat(len(starts)), "start": np.tile(starts, len(ids)), "kwh": kwh.ravel()}
    )
    return {
        "readings": readings.dropna(),
        "weather": pd.DataFrame({"station_id": "S", "time": starts, "temp_f": sample.temp_f[0]}).dropna(),
        "meters": pd.DataFrame({"meter_id": ids, "sector": sector, "climate_zone": "1", "solar": False}),
    }


def random_hold_outs(homes: Sample, seed: int) -> pd.DataFrame:
    """Plant an event on every third working day, each with its own assignment, and measure them in one run.

    Everyone's load rises by a fifth that evening, and the treated homes then save a quarter of it.
    """
    days, random, kwh = homes.days, np.random.default_rng(seed), homes.kwh.copy()
    working = np.flatnonzero(~days.is_off)
    event_days, rows, assigned = working[30 + seed % 3 :: 3], [], []
    for day in event_days:
        hours = days.first_hours[day] + np.flatnonzero(np.isin(days.clock_hour[days.day_of_hour == day], EVENING))
        is_control = random.permutation(len(kwh)) < len(kwh) // 5
        kwh[:, hours] *= 1.2
        saved_kwh = 0.25 * kwh[:, hours] * ~is_control[:, None]
        kwh[:, hours] -= saved_kwh
        start = f"{days.date(day)} {EVENING.start}:00"
        earlier = np.setdiff1d(working[working < day], event_days)[-10:]
        change_kwh = kwh[:, hours] - pd.DataFrame(
            np.ma.masked_invalid(days.grid(kwh)[:, earlier][..., EVENING]).mean(axis=1)
        )
        plain_kwh = (change_kwh[is_control].mean() - change_kwh[~is_control]).sum().sum()
        rows.append({"event_id": start, "start": start, "true_kwh": np.nansum(saved_kwh), "plain_kwh": plain_kwh})
        groups = np.where(is_control, "control", "treated")
        assigned.append(
            pd.DataFrame({"meter_id": np.arange(len(kwh)).astype(str), "event_id": start, "assignment": groups})
        )
    planted = pd.DataFrame(rows)
    events = planted[["event_id", "start"]].assign(duration=len(EVENING))
    inputs = as_inputs(homes, kwh, "residential") | {"events": events, "participation": pd.concat(assigned)}
    return _run(days.clock.timezone, {}, "event_impacts", **inputs).merge(planted)


def hold_outs(data: Path, runs: int = 10) -> pd.DataFrame:
    homes = london(data, date(2012, 10, 15), date(2014, 2, 27))
    events = pd.concat(random_hold_outs(homes, seed) for seed in range(runs))
    rows = []
    for method, column in (("experiment", "savings_kwh"), ("plain difference in differences", "plain_kwh")):
        error = 100 * (events[column] - events.true_kwh) / events.true_kwh.mean()
        rows.append(
            {
                "Method": method,
                "Bias": error.mean(),
                "Its standard error": error.sem(),
                "Error": np.sqrt((error**2).mean()),
            }
        )
    is_held = events.true_kwh.between(events.savings_low_kwh, events.savings_high_kwh)
    return pd.DataFrame(rows).assign(**{"Held the truth": [f"{is_held.sum()} of {len(events)}", ""]})


def false_enrolment(buildings: Sample, seed: int) -> pd.Series:
    """Pretend that ten buildings joined a program that acted on every weekday for four weeks. Gives the total."""
    days, random = buildings.days, np.random.default_rng(seed)
    first = days.date(int(random.integers(90, len(days) - 28)))
    inputs = as_inputs(buildings, buildings.kwh, "non_residential")
    inputs["meters"]["enrolled_on"] = np.where(random.permutation(len(buildings.kwh)) < 10, str(first), "")
    starts = pd.bdate_range(first, periods=20) + pd.Timedelta(hours=EVENING.start)
    events = pd.DataFrame({"start": starts, "duration": len(EVENING)})
    phases = _run(days.clock.timezone, {"methods": ["before_after"]}, "phase_summaries", events=events, **inputs)
    return phases[phases.phase == "during"].iloc[0]


def false_enrolments(data: Path, runs: int = 15) -> pd.DataFrame:
    rows = []
    for name in ("chicago", "new_york"):
        buildings = campus(data, name)
        totals = pd.DataFrame(false_enrolment(buildings, seed) for seed in range(runs))
        half_percent = 100 * (totals.savings_high_kwh - totals.savings_kwh) / totals.counterfactual_kwh
        found = {"Mean saving": totals.savings_percent.mean(), "Interval": half_percent.mean()}
        rows.append({"Campus": name, **found, "Differed from zero": f"{totals.differs_from_zero.sum()} of {runs}"})
    return pd.DataFrame(rows)
