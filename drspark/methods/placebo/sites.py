"""The errors of single meters, hour by hour."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from drspark.methods.placebo.metrics import ALL, clustered_error, is_variant

SITE = ["stratum", "meter_id", "window", "method"]


def site_hours(draws: pd.DataFrame) -> pd.DataFrame:
    """Unpack draws of one meter into a row for each method and hour, with its true and estimated kWh.

    A meter that was drawn twice for a day counts once, and the rules' variants are left out.

    Source: LBNL assessment, Figures 2 and 3.
    """
    draws = draws[~is_variant(draws.method)].drop_duplicates([*SITE, "day"])
    hours = draws[[*SITE, "day"]].assign(true_kwh=draws.hourly_true_kwh, estimate_kwh=draws.hourly_estimate_kwh)
    hours = hours.explode(["true_kwh", "estimate_kwh"]).astype({"true_kwh": float, "estimate_kwh": float})
    return hours.assign(event_hour=hours.groupby(level=0).cumcount() + 1).dropna().reset_index(drop=True)


def site_scores(hours: pd.DataFrame) -> pd.DataFrame:
    """Each method's hourly errors at each meter, in percent.

    As in `scores`, an error is the estimate less the truth, and NMBE has the opposite sign. An hour without load has no
    percentage error, but counts in NMBE and CVRMSE.

    Source: 2009 review, Table 5, for the median and the mean size; LBNL assessment, equations 2 and 3.
    """
    error = hours.estimate_kwh - hours.true_kwh
    percent = 100 * error / hours.true_kwh.abs().where(hours.true_kwh != 0)
    values = hours.assign(error=error, squared=error**2, percent=percent, size=percent.abs(), kw=hours.true_kwh.abs())
    sites = values.groupby(SITE)
    mean_kw = sites.kw.mean()
    level = mean_kw.where(mean_kw > 0)
    found = {
        "days": sites.day.nunique(),
        "hours": sites.size(),
        "mean_kw": mean_kw,
        "median_pe_percent": sites.percent.median(),
        "mape_percent": sites["size"].mean(),
        "nmbe_percent": -100 * sites.error.mean() / level,
        "cvrmse_percent": 100 * np.sqrt(sites.squared.mean()) / level,
    }
    return pd.DataFrame(found).reset_index()


def hourly_errors(hours: pd.DataFrame) -> pd.DataFrame:
    """Each method's mean error over all single meters' hours, in kWh, by stratum and in all, with its 95% interval.

    `half_width_kwh` takes the hours as independent. Those of one day are not, and `half_width_by_day_kwh` allows for
    that.

    Source: FLEXmeter report, section VI; clustering by day is drspark's own.
    """
    hours = hours.assign(error=hours.estimate_kwh - hours.true_kwh)
    rows = []
    for (stratum, method), part in pd.concat([hours, hours.assign(stratum=ALL)]).groupby(["stratum", "method"]):
        errors, days = part.error.to_numpy(), pd.factorize(part.day)[0]
        low, median, high = np.percentile(errors, [10, 50, 90])
        rows.append(
            {
                "stratum": stratum,
                "method": method,
                "meters": part.meter_id.nunique(),
                "hours": len(errors),
                "mean_error_kwh": errors.mean(),
                "half_width_kwh": _half_width(errors, np.arange(len(errors))),
                "half_width_by_day_kwh": _half_width(errors, days),
                "p10_error_kwh": low,
                "p50_error_kwh": median,
                "p90_error_kwh": high,
            }
        )
    return pd.DataFrame(rows)


def _half_width(errors: np.ndarray, cluster: np.ndarray) -> float:
    standard_error, clusters = clustered_error(errors, cluster)
    return float(stdtrit(clusters - 1, 0.975) * standard_error)
