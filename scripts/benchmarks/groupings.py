"""Stratified and clustered groups beside OpenDSM's: how long they take, and how well they follow the participants."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from drspark.methods.matching.cells import draw_group
from drspark.methods.matching.groupings import find_cells
from drspark.methods.matching.search import MatchPlan, match_shapes
from drspark.methods.towt.model import fit_towt
from drspark.reports.terminal.console import print_table
from drspark.settings.measurement import Matching
from drspark.simulate.extremes import COLD_WINTER, HOT_SUMMER
from drspark.simulate.summer import Schedule
from scripts.accuracy_study.data import simulated_homes
from scripts.benchmarks.harness.inputs import Request
from scripts.benchmarks.harness.watch import HEADERS, watch
from scripts.benchmarks.timing import median_seconds, peer_results

SAMPLING_HOURS, PLACEBO_DAYS = 45 * 24, 15
SEASONS = [(seed, COLD_WINTER if seed % 2 else HOT_SUMMER) for seed in range(10, 16)]
# The peer takes no pool over 10,000, and the time of its clustering grows with the cube of the pool: hours at that
# size.
WAYS_BY_POOL = {10_000: ("stratified", "stratified by distance"), 1500: ("clustered",)}


@dataclass(frozen=True)
class Homes:
    """The first rows are the participants. Loads are (meters, placebo days, hours from 4 to 8 pm)."""

    participants: int
    shapes: np.ndarray
    model_kwh: np.ndarray
    observed_kwh: np.ndarray

    @classmethod
    def simulated(cls, seed: int, schedule: Schedule, pool: int) -> "Homes":
        sample = simulated_homes(seed, schedule, count=pool * 5 // 4)
        random, days, sign = np.random.default_rng(seed), sample.days, 1 if schedule is HOT_SUMMER else -1
        rows = np.r_[
            random.permutation(np.flatnonzero(sample.is_drawn))[: pool // 10],
            random.permutation(np.flatnonzero(sample.is_pool))[:pool],
        ]
        harshness = np.where(days.is_off | (np.arange(len(days)) < 45), -np.inf, sign * sample.mean_temp_f.mean(axis=1))
        is_placebo = np.isin(days.day_of_hour, np.argsort(-harshness)[:PLACEBO_DAYS])
        kwh, shapes, model = sample.kwh[rows], np.empty((len(rows), 168)), np.empty((len(rows), len(days.hours)))
        for station in np.unique(sample.station[rows]):
            at, temp_f, early = sample.station[rows] == station, sample.temp_f[station], slice(SAMPLING_HOURS)
            fit = fit_towt(kwh[at, early], days.slots[early], temp_f[early])
            shapes[at] = fit.load_shape(days.slots[early], temp_f[early])
            model[at] = fit_towt(np.where(is_placebo, np.nan, kwh[at]), days.slots, temp_f).predict(days.slots, temp_f)
        tested = is_placebo & np.isin(days.clock_hour, range(16, 20))
        return cls(pool // 10, shapes, *(each[:, tested].reshape(len(rows), PLACEBO_DAYS, -1) for each in (model, kwh)))

    def error(self, estimate_kwh: np.ndarray) -> float:
        """The root mean square error of the days' totals, in percent of the participants' load."""
        true_kwh = self.observed_kwh[: self.participants].sum(axis=(0, 2))
        return float(100 * np.sqrt(((estimate_kwh.sum(axis=1) - true_kwh) ** 2).mean()) / true_kwh.mean())

    def by_group(self, drawn: np.ndarray) -> float:
        observed, model = (each[self.participants :][drawn].sum(axis=0) for each in (self.observed_kwh, self.model_kwh))
        return self.error(self.model_kwh[: self.participants].sum(axis=0) * observed / model)

    def by_peers_clusters(self, cluster: np.ndarray, weights: np.ndarray) -> float:
        """As the peer corrects: each pool meter's percent error, averaged in its cluster and mixed by the weights."""
        ours, model = self.model_kwh[: self.participants], self.model_kwh[self.participants :]
        errors = (model - self.observed_kwh[self.participants :]) / np.abs(model)
        errors = np.where(np.abs(model) < 1 / 3, errors.clip(-3, 3), errors)
        means = np.array([errors[cluster == each].mean(axis=0) for each in range(weights.shape[1])])
        return self.error((ours - np.abs(ours) * np.tensordot(weights, means, 1)).sum(axis=0))


def _draw(way: str, treatment: np.ndarray, pool: np.ndarray) -> np.ndarray:
    cells = find_cells(way.split()[0], treatment, pool, "distance" if "distance" in way else "auto", seed=0)
    return draw_group(cells, cells.of_participants(treatment), cells.of_pool(pool), Matching().max_comparison_meters)


def _beside_the_peer(pool_meters: int) -> Iterator[list[object]]:
    for seed, schedule in SEASONS:
        homes = Homes.simulated(seed, schedule, pool_meters)
        treatment, pool = np.split(homes.shapes, [homes.participants])
        nearest = homes.by_group(match_shapes(treatment, pool, MatchPlan(4)).taken)
        for way in WAYS_BY_POOL[pool_meters]:
            draw = partial(_draw, way, treatment, pool)
            peer = peer_results(way.split()[0], treatment=treatment, pool=pool, by_distance="distance" in way)
            theirs = homes.by_group(peer["cluster"] >= 0)
            if way == "clustered":
                theirs = homes.by_peers_clusters(peer["cluster"], peer["weights"])
            figures = homes.by_group(draw()), theirs, nearest, median_seconds(draw, 3), float(peer["seconds"])
            print(f"{way}, seed {seed}:", *(f"{each:.3f}" for each in figures), flush=True)
            yield [way, pool_meters, *figures]


def report(request: Request, _: object) -> None:
    headers = ["Grouping", "Pool", "Error %", "OpenDSM's", "Nearest's", "Seconds", "OpenDSM's seconds"]
    found = pd.DataFrame([row for each in WAYS_BY_POOL for row in _beside_the_peer(each)], columns=headers)
    cells = [
        [way, f"{pool:,}", *(f"{each:.3f}" for each in row), f"{row[-1] / row[-2]:,.0f}"]
        for way, pool, *row in found.groupby(headers[:2]).mean().reset_index().to_numpy()
    ]
    title = f"Means of {len(SEASONS)} seasons, with a participant for every ten pool meters, on one core"
    print_table(title, [*headers, "Ratio"], cells, [0])
    for pool_meters in request.sizes:
        _at_size(request, pool_meters)


def _at_size(request: Request, pool_meters: int) -> None:
    lake = request.data / f"{pool_meters}-one-stratum"
    command = [sys.executable, "-m", "scripts.benchmarks.one_stratum", str(lake), str(pool_meters)]
    if not (lake / "load_shapes" / "_delta_log" / f"{0:020d}.json").exists():
        watch([*command, "shapes", "nearest", request.engines[0]])
    rows = [
        [method, engine, *watch([*command, "match", method, engine])[-1].cells()[1:]]
        for engine in request.engines
        for method in ("stratified", "clustered")
    ]
    print_table(
        f"A pool of {pool_meters:,} in one stratum; peak memory in GB",
        ["Grouping", "Engine", *HEADERS[1:]],
        rows,
        [0, 1],
    )
