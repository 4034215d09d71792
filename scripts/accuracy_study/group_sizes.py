"""Whole runs on simulated programs of several sizes, beside the savings that were planted."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

import drspark
from drspark.engine.embedded import Embedded
from drspark.engine.tasks import to_arrow
from drspark.simulate.extremes import SEASONS
from drspark.simulate.files import write_utility
from drspark.simulate.utility import Utility

METERS_FOR = {17: 1000, 100: 2000, 1000: 8000, 10_000: 50_000}  # by the number of participants
SEEDS = range(40, 50)  # none of which was tuned on
_MEASURED = {"flexmeter": "unadjusted_savings_kwh", "calibrated": "calibrated_savings_kwh"}


def beside_truth(utility: Utility) -> pd.DataFrame:
    """Give each method and event's saving and interval by `run`, with the `true_kwh` of the meters that it measured."""
    with TemporaryDirectory() as name:
        study = write_utility(utility, Path(name), Embedded())
        study.write_text(study.read_text().replace('summarize_by = ["building"]', f"methods = {list(_MEASURED)}"))
        results = drspark.run(study, stages=["ingest", "impacts"], engine="embedded")
        meters = results.table("meter_impacts").select("event_id", "stratum", "meter_id", *_MEASURED.values())
        meters = to_arrow(meters).to_pandas().merge(pd.read_parquet(f"{name}/truth"), on=["event_id", "meter_id"])
        strata = to_arrow(results.table("event_impacts").where(F.col("savings_kwh").isNotNull())).to_pandas()
        events = to_arrow(results.table("event_summaries").where("group_by = 'all' and is_event_hour")).to_pandas()
    measured = pd.concat(meters.dropna(subset=column).assign(method=method) for method, column in _MEASURED.items())
    measured = measured.merge(strata[["method", "event_id", "stratum"]])
    true_kwh = measured.groupby(["method", "event_id"]).metered_savings_kwh.sum().rename("true_kwh")
    return events.join(true_kwh, ["method", "event_id"])


def measured(sizes: list[int], season: str, has_pool: bool) -> pd.DataFrame:
    rows = []
    for size in sizes:
        meters = METERS_FOR[size] if has_pool else size + 1  # a simulated utility must have one other meter
        utilities = (
            Utility(meters, size, seed, schedule=SEASONS[season], enrols_by_use=seed % 2 == 1) for seed in SEEDS
        )
        for method, events in pd.concat(map(beside_truth, utilities)).groupby("method", sort=False):
            error_kwh, mean_kwh = events.savings_kwh - events.true_kwh, events.true_kwh.mean()
            is_held = events.true_kwh.between(events.savings_low_kwh, events.savings_high_kwh)
            rows.append(
                {
                    "Participants": size,
                    "Method": method,
                    "Bias": 100 * error_kwh.mean() / mean_kwh,
                    "Error": 100 * np.sqrt((error_kwh**2).mean()) / mean_kwh,
                    "Interval": 100 * (events.savings_high_kwh - events.savings_kwh).mean() / mean_kwh,
                    "Held the truth": f"{is_held.sum()} of {len(events)}",
                }
            )
    return pd.DataFrame(rows)
