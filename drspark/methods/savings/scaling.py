"""How sure scaled savings are, which take the participants that were not measured to be like those that were."""

import numpy as np
import pandas as pd

from drspark.methods.savings.uncertainty import half_width

# Sums over an hour's participants. A meter's weight is 1 in a residential stratum, and otherwise its usual load.
MEASURED_SUMS = ["measured_weight", "weight_squares", "savings_squares", "savings_by_weight"]
MISSING_SUMS = ["missing_weight", "missing_weight_squares", "unsized"]


def with_unsized(hours: pd.DataFrame) -> pd.Series:
    """The weight of the participants not measured in each hour. One whose every reading is damaged counts as average.

    Source: drspark's own; see docs/method.md.
    """
    return hours.missing_weight.fillna(0) + (hours.unsized * hours.measured_weight / hours.meters).fillna(0)


def scaling_error_kwh(hours: pd.DataFrame) -> pd.Series:
    """The standard error of what scaling adds to each hour's savings, from how much the measured meters differ.

    `hours` has `meters`, the three kinds of savings, and the sums above. The result is 0 where nobody is missing.
    Where only one meter was measured, the others may differ from it by as much as it saved.

    Source: drspark's own, as the error of a ratio estimate; see docs/method.md.
    """
    missing, others = with_unsized(hours), (hours.meters - 1).clip(lower=1)
    ratio = hours.unadjusted_savings_kwh / hours.measured_weight
    scatter = hours.savings_squares - 2 * ratio * hours.savings_by_weight + ratio**2 * hours.weight_squares
    variance = (
        scatter.clip(lower=0).where(hours.meters > 1, hours.savings_squares)
        * hours.meters
        / others
        / hours.weight_squares
    )
    variance *= hours.missing_weight_squares.fillna(0) + missing**2 * hours.weight_squares / hours.measured_weight**2
    variance += hours.unsized * hours.savings_squares / hours.meters
    # A business's usual load stands in for its load in this hour. The measured ones show how far off that is.
    bias = hours.scaled_savings_kwh - hours.savings_kwh * (1 + missing / hours.measured_weight)
    return np.sqrt(variance + bias**2).where(hours.participants > hours.meters, 0)


def scaled_half_width(event_hours: pd.DataFrame, key: list[str], half_kwh: pd.Series) -> pd.Series:
    """Half the 90% interval of scaled savings, summed by `key`. `half_kwh` is that of the savings that were measured.

    A meter that would have saved more than the others in one hour is taken to do so in all.

    Source: drspark's own; see docs/method.md.
    """
    added = half_width(scaling_error_kwh(event_hours), event_hours.meters - 1)
    groups = event_hours.assign(added=added, missing=with_unsized(event_hours)).groupby(key)
    scale = 1 + (groups.missing.sum() / groups.measured_weight.sum()).fillna(0)
    return np.hypot(half_kwh * scale, groups.added.sum().where(groups.added.count() == groups.size()))
