"""Whole runs of `evaluate` on simulated programs, beside the savings that were planted."""

from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

import drspark
from drspark.engine.embedded import Embedded
from drspark.engine.tasks import to_arrow
from drspark.simulate.extremes import SEASONS
from drspark.simulate.files import write_utility
from drspark.simulate.utility import Utility

METERS, PARTICIPANTS = 2000, 300
SEEDS = {"heat_wave": range(10, 20), "hot_summer": range(10, 13), "cold_winter": range(10, 13)}


def beside_truth(folder: Path, study: Path) -> tuple[pd.DataFrame, pd.Series]:
    """Each event's mean kW by `evaluate`, with `true_kwh`; and the average event's."""
    results = drspark.run(study, stages=["ingest", "evaluate"], engine="embedded")
    events, average, customers = (
        to_arrow(results.table(name)).to_pandas()
        for name in ("ex_post_events", "ex_post_average_event", "ex_post_customers")
    )
    truth = customers[customers.reason.isna()].merge(pd.read_parquet(folder / "truth"), on=["event_id", "meter_id"])
    true_kwh = (truth.metered_savings_kwh / truth.event_hours).groupby(truth.event_id).sum()
    events = events[events.group == "all"].set_index("event_id").assign(true_kwh=true_kwh)
    return events, average[average.group == "all"].assign(true_kwh=events.true_kwh[events.in_average].mean()).iloc[0]


def measured() -> pd.DataFrame:
    rows = []
    for season, seeds in SEEDS.items():
        found: dict[str, list[tuple[pd.DataFrame, pd.Series]]] = {"calibrated": [], "regression": []}
        for seed in seeds:
            with TemporaryDirectory() as name:
                study = write_utility(
                    Utility(METERS, PARTICIPANTS, seed, schedule=SEASONS[season]), Path(name), Embedded()
                )
                text = study.read_text()
                for method, results in found.items():
                    study.write_text(f'{text}\n[evaluate]\nmethod = "{method}"\n')
                    results.append(beside_truth(Path(name), study))
        for method, results in found.items():
            events, averages = pd.concat(each[0] for each in results), pd.DataFrame([each[1] for each in results])
            rows.append(
                {"Season": season, "Seeds": len(seeds), "Method": method}
                | _scores(averages, "total")
                | _scores(events, "event")
            )
    return pd.DataFrame(rows)


def _scores(rows: pd.DataFrame, of: str) -> dict[str, object]:
    errors = (100 * (rows.savings_kwh / rows.true_kwh - 1)).to_numpy()
    covered = rows.true_kwh.between(rows.placebo_low_kwh, rows.placebo_high_kwh)
    worst = errors[abs(errors).argmax()]
    return {f"Mean {of}": errors.mean(), f"Worst {of}": worst, f"Covered {of}s": f"{covered.sum()} of {len(rows)}"}
