"""Savings from sums that have noise in them, and how far that noise may have moved each figure."""

import numpy as np
import pandas as pd

from drspark.methods.privacy.mechanisms import Z_95
from drspark.methods.savings.difference import comparison_adjustment

SUMS = ("observed_kwh", "counterfactual_kwh", "comparison_observed_kwh", "comparison_counterfactual_kwh")
DRAWS = 1000


def savings_with_noise(hours: pd.DataFrame, solar_guard: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Savings from noised sums, in kWh and percent, each with a 95% bound on its noise.

    `hours` has a row for each event, group and hour, with SUMS and the noise's standard deviation, `scale_kwh`. Returns
    those rows, and totals over the event hours for each group and for all. The bounds come from adding such noise again
    many times, which reads only the noised sums and so costs no privacy.

    Source: FLEXmeter report, sections III.3 and III.4; simulating the bounds is drspark's own.
    """
    random, by_hour, events = np.random.default_rng(0), [], []
    for event_id, of_event in hours.groupby("event_id", sort=False):
        totals = {}
        for group, rows in of_event.groupby("group", sort=False):
            # The first draw is the release itself.
            noise = (
                random.normal(0, rows.scale_kwh.iloc[0], (4, 1 + DRAWS, len(rows)))
                * (np.arange(1 + DRAWS) > 0)[:, None]
            )
            observed, expected, *comparison = rows[list(SUMS)].to_numpy().T[:, None] + noise
            guard, draw = solar_guard if rows.may_export.iloc[0] else None, np.arange(1 + DRAWS).repeat(len(rows))
            added, _ = comparison_adjustment(
                expected.ravel(), comparison[0].ravel(), comparison[1].ravel(), draw, guard
            )
            saved, during = expected - observed + added.reshape(expected.shape), rows.is_event_hour.to_numpy()
            by_hour.append(rows.assign(sums_noise_kwh=Z_95 * rows.scale_kwh, **_figures(saved, expected)))
            totals[group] = np.array([saved[:, during].sum(axis=1), expected[:, during].sum(axis=1)])
        counts = of_event.groupby("group")[["meters", "comparison_meters", "meters_scale"]].first()
        totals["all"] = np.sum(list(totals.values()), axis=0)
        counts.loc["all"] = [counts.meters.sum(), counts.comparison_meters.sum(), np.hypot.reduce(counts.meters_scale)]
        events += [
            {"event_id": event_id, "group": group, "event_hours": during.sum(), **counts.loc[group], **_figures(*each)}
            for group, each in totals.items()
        ]
    by_event = pd.DataFrame(events).astype({"meters": int, "comparison_meters": int})
    by_event.insert(5, "meters_noise", Z_95 * by_event.pop("meters_scale"))
    return pd.concat(by_hour).drop(
        columns=["scale_kwh", "may_export", "meters", "comparison_meters", "meters_scale"]
    ), by_event


def _figures(saved: np.ndarray, expected: np.ndarray) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for unit, draws in (("kwh", saved), ("percent", 100 * saved / np.where(expected != 0, np.abs(expected), np.nan))):
        found |= {
            f"savings_{unit}": draws[0],
            f"savings_noise_{unit}": np.quantile(np.abs(draws[1:] - draws[0]), 0.95, axis=0),
        }
    return found
