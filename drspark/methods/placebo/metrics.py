"""How wrong each method was over its draws, and which to choose."""

import numpy as np
import pandas as pd
from scipy.special import stdtr

from drspark.methods.placebo.resources import AGGREGATE, PER_METER

CELL = ["stratum", "scenario", "window", "group_size"]
ALL = "all"
PERCENTILES = (10, 25, 75, 90)
# A method that has an answer for fewer of the draws than this may have missed the hard ones, and is not ranked.
MIN_ANSWERED = 0.9


def is_variant(methods: pd.Series) -> pd.Series:
    """Whether each is a settlement rule with another cap, or applied in the other way than the study's."""
    return methods.str.contains(rf" (?:unadjusted|uncapped|cap [\d.]+|{PER_METER}|{AGGREGATE})$")


def scores(draws: pd.DataFrame, saving_share: float = 0.1) -> pd.DataFrame:
    """Each method's bias and precision, in percent, and its rank by CVRMSE.

    `draws` has the rows of `Tournament.play`, with their stratum. The result has a row for each method, stratum,
    scenario, window and group size. The stratum "all" pools the others, each relative to its own mean load. A positive
    MPE means that estimates are too high, and a positive NMBE that they are too low. The error is also given as a
    share of a saving that is `saving_share` of the load.

    Source: BAWG proposal, Table 2-1; LBNL assessment, equations 2 and 3; DBP evaluation, section 5.2, for the medians.
    """
    draws = draws[draws.true_kwh.notna()]
    draws = draws.assign(scale=draws.true_kwh.abs().groupby([draws[name] for name in CELL]).transform("mean"))
    both = pd.concat([draws, draws.assign(stratum=ALL)], ignore_index=True)
    key, column = [*CELL, "method"], {name: both[name].to_numpy() for name in both.columns}
    column["day"] = pd.factorize(both.day)[0]
    needed = ("true_kwh", "estimate_kwh", "scale", "hourly_rmse_kwh", "hours", "half_width_kwh", "day")
    rows = [
        dict(zip(key, names, strict=True))
        | _score(*(column[name][at[np.isfinite(column["estimate_kwh"][at])]] for name in needed))
        | {"offered": len(at)}
        for names, at in both.groupby(key).indices.items()
    ]
    found = pd.DataFrame(rows).dropna(subset="draws").astype({"draws": np.int64, "days": np.int64})
    found["error_of_saving_percent"] = found.cvrmse_percent / saving_share
    ranked = found.cvrmse_percent.where(found.draws >= MIN_ANSWERED * found.offered).round(9)
    return found.assign(rank=ranked.groupby([found[name] for name in CELL]).rank(method="min").astype("Int64"))


def _score(
    true: np.ndarray,
    estimate: np.ndarray,
    scale: np.ndarray,
    hourly_rmse: np.ndarray,
    hours: np.ndarray,
    half_width: np.ndarray,
    day: np.ndarray,
) -> dict[str, float]:
    if not (true != 0).any():
        return {"draws": np.nan}
    error = estimate - true
    percent = 100 * error[true != 0] / np.abs(true[true != 0])
    level = np.mean(np.abs(true) / scale)
    relative, has_interval = 100 * error / scale / level, np.isfinite(half_width)
    return {
        "draws": len(error),
        "days": len(np.unique(day)),
        "mpe_percent": relative.mean(),
        "mape_percent": np.abs(percent).mean(),
        "median_pe_percent": np.median(percent),
        "median_ape_percent": np.median(np.abs(percent)),
        "cvrmse_percent": np.sqrt(np.mean(relative**2)),
        "hourly_cvrmse_percent": 100 * np.sqrt(np.mean((hourly_rmse * hours / scale) ** 2)) / level,
        "nmbe_percent": -relative.mean(),
        "median_nmbe_percent": -np.median(percent),
        **{
            f"p{rank}_error_percent": value
            for rank, value in zip(PERCENTILES, np.percentile(percent, PERCENTILES), strict=True)
        },
        "bias_p_value": bias_p_value(relative, day),
        "coverage_percent": 100 * np.mean(np.abs(error[has_interval]) <= half_width[has_interval])
        if has_interval.any()
        else np.nan,
    }


def bias_p_value(errors: np.ndarray, day: np.ndarray) -> float:
    """The two-sided p-value of a t-test that the mean error is zero.

    `errors` and `day` are (draws,). Draws on one day share part of their error, so the standard error is clustered by
    day. The result is NaN with fewer than two days.

    Source: drspark's own; see docs/accuracy.md.
    """
    standard_error, days = clustered_error(errors, day)
    return float(2 * stdtr(days - 1, -abs(errors.mean()) / standard_error)) if standard_error > 0 else np.nan


def clustered_error(errors: np.ndarray, cluster: np.ndarray) -> tuple[float, int]:
    """The standard error of the mean of `errors` that are independent between clusters, and the number of clusters.

    Source: Liang and Zeger (1986), "Longitudinal data analysis using generalized linear models".
    """
    sums = np.bincount(np.unique(cluster, return_inverse=True)[1], errors - errors.mean())
    if len(sums) < 2:
        return np.nan, len(sums)
    return float(np.sqrt((sums**2).sum() * len(sums) / (len(sums) - 1)) / len(errors)), len(sums)
