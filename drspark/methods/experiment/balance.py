"""Whether an experiment's groups differ by more than chance, in what the event cannot have changed."""

import numpy as np
import pandas as pd
from scipy.special import stdtr

from drspark.methods.savings.group_impacts import GROUP

# A season has many events, and at this level few of them raise a false alarm.
UNLIKELY = 0.005
# So many meters would be expected to split from their cluster, had they been drawn one by one.
EXPECTED_SPLITS, FEWEST_CLUSTERS = 8, 4
MOMENTS = ("total", "squares", "products")


def difference_p_values(treated: pd.DataFrame, controls: pd.DataFrame, name: str) -> pd.Series:
    """For each event, the p-value of the groups' difference in a mean, within strata and weighted by the treated.

    Both frames are indexed by event and stratum. They count `units` and `meters`, and sum each unit's `meter_squares`.
    For the quantity `name` they have MOMENTS: the sums of each unit's total, of its square, and of its product with
    the unit's meters. The variance is that of the randomisation, so it is taken over both groups together.

    Source: Imbens and Rubin, Causal Inference, 2015, chapter 9.
    """
    treated, controls = treated.align(controls, "inner", axis=0)
    both = treated + controls
    total, squares, products = (both[f"{name}_{moment}"] for moment in MOMENTS)
    mean = total / both.meters
    spread = (squares - 2 * mean * products + mean**2 * both.meter_squares).clip(lower=0) / (both.units - 1)
    strata = pd.DataFrame(
        {
            "gap": treated[f"{name}_total"] - treated.meters * controls[f"{name}_total"] / controls.meters,
            "variance": spread * treated.units * both.units / controls.units,
            "freedom": both.units - 1,
        }
    )
    events = strata.groupby(GROUP[0]).sum()
    ratio = events.gap.abs() / np.sqrt(events.variance.where(events.variance > 1e-12))
    return pd.Series(2 * stdtr(events.freedom.astype(float), -ratio.astype(float)), events.index)


def is_drawn_together(values: pd.DataFrame) -> pd.Series:
    """Say whether the meters that share a value of some column were assigned together, beyond any chance.

    Each row is about one event and column. It counts the `meters`, the `controls`, the `clusters` of meters that have
    one value, and how many of those are `split` between the groups.
    """
    share = values.controls / values.meters
    expected_splits = (values.meters - values.clusters) * 2 * share * (1 - share)
    return (values.split == 0) & (values.clusters >= FEWEST_CLUSTERS) & (expected_splits >= EXPECTED_SPLITS)
