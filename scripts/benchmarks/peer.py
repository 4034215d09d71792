"""Runs in OpenDSM's environment: peer.py TASK ARRAYS.npz replaces the arrays by the seconds and results."""

import sys
import time
from typing import Any

import numpy as np
import pandas as pd


def fit(arrays: Any) -> dict[str, Any]:
    """The median for one meter, which leaves out the first fit's warm-up."""
    from opendsm.drmeter.models.caltrack import BaselineData, Model

    hours = pd.to_datetime(arrays["starts"], unit="s", utc=True).tz_convert(str(arrays["timezone"]))
    seconds = []
    for kwh in arrays["kwh"]:
        frame = pd.DataFrame({"observed": kwh, "temperature": arrays["temp_f"]}, hours)
        started = time.perf_counter()
        Model().fit(BaselineData(frame, is_electricity_data=True))
        seconds.append(time.perf_counter() - started)
    return {"seconds": np.median(seconds)}


def match(arrays: Any) -> dict[str, Any]:
    """Its defaults are four matches a participant, and no meter used twice."""
    from opendsm.comparison_groups.individual_meter_matching.distance_calc_selection import DistanceMatching
    from opendsm.comparison_groups.individual_meter_matching.settings import Settings

    treatment, pool = (pd.DataFrame(arrays[side]).rename(index=f"{side}{{}}".format) for side in ("treatment", "pool"))
    DistanceMatching(Settings()).get_comparison_group(treatment[:10], pool[:200])
    started = time.perf_counter()
    DistanceMatching(Settings()).get_comparison_group(treatment, pool)
    return {"seconds": time.perf_counter() - started}


def _data(shapes: np.ndarray, first_id: int) -> Any:
    """Its two features of use are here the mean, and the mean from 4 to 9 pm."""
    from opendsm.comparison_groups.common import Data

    ids, evening = first_id + np.arange(len(shapes)), np.isin(np.arange(168) % 24, range(16, 21))
    long = pd.DataFrame(
        {"id": ids.repeat(168), "time": np.tile(np.arange(1, 169), len(ids)), "loadshape": shapes.ravel()}
    )
    features = {"id": ids, "summer_usage": shapes.mean(axis=1), "winter_usage": shapes[:, evening].mean(axis=1)}
    return Data(loadshape_df=long, features_df=pd.DataFrame(features))


def _chosen(make: Any, arrays: Any) -> dict[str, Any]:
    """Each pool meter's cluster, or -1, and the participants' weights. Laying out its data is not timed."""
    treatment, pool = _data(arrays["treatment"], 10**7), _data(arrays["pool"], 0)
    started = time.perf_counter()
    clusters, weights = make().get_comparison_group(treatment, pool)
    seconds = time.perf_counter() - started
    labels = clusters.cluster.reindex(range(len(arrays["pool"])), fill_value=-1)
    return {"seconds": seconds, "cluster": labels.to_numpy(int), "weights": weights.sort_index().to_numpy(float)}


def stratified(arrays: Any) -> dict[str, Any]:
    from opendsm.comparison_groups.stratified_sampling import create_comparison_groups, settings

    kind = settings.DistanceStratifiedSamplingSettings if arrays["by_distance"] else settings.StratifiedSamplingSettings
    limits = {"n_bins": None, "min_value_allowed": 0, "max_value_allowed": 10**6}
    chosen = kind(stratification_column=[{"column_name": f"{each}_usage", **limits} for each in ("summer", "winter")])
    return _chosen(lambda: create_comparison_groups.Stratified_Sampling(chosen), arrays)


def clustered(arrays: Any) -> dict[str, Any]:
    from opendsm.comparison_groups.cg_clustering.create_comparison_groups import CG_Clustering

    _chosen(CG_Clustering, {"treatment": arrays["treatment"][:5], "pool": arrays["pool"][:200]})  # it compiles first
    return _chosen(CG_Clustering, arrays)


if __name__ == "__main__":
    np.savez(sys.argv[2], **globals()[sys.argv[1]](dict(np.load(sys.argv[2]))))
