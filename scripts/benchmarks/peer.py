"""Runs in OpenDSM's environment: peer.py TASK ARRAYS.npz prints the seconds that the task took."""

import sys
import time
from typing import Any

import numpy as np
import pandas as pd


def fit(arrays: Any) -> float:
    """The median for one meter, which leaves out the first fit's warm-up."""
    from opendsm.drmeter.models.caltrack import BaselineData, Model

    hours = pd.to_datetime(arrays["starts"], unit="s", utc=True).tz_convert(str(arrays["timezone"]))
    seconds = []
    for kwh in arrays["kwh"]:
        frame = pd.DataFrame({"observed": kwh, "temperature": arrays["temp_f"]}, hours)
        started = time.perf_counter()
        Model().fit(BaselineData(frame, is_electricity_data=True))
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds))


def match(arrays: Any) -> float:
    """Its defaults are four matches a participant, and no meter used twice."""
    from opendsm.comparison_groups.individual_meter_matching.distance_calc_selection import DistanceMatching
    from opendsm.comparison_groups.individual_meter_matching.settings import Settings

    treatment, pool = (pd.DataFrame(arrays[side]).rename(index=f"{side}{{}}".format) for side in ("treatment", "pool"))
    DistanceMatching(Settings()).get_comparison_group(treatment[:10], pool[:200])
    started = time.perf_counter()
    DistanceMatching(Settings()).get_comparison_group(treatment, pool)
    return time.perf_counter() - started


if __name__ == "__main__":
    print({"fit": fit, "match": match}[sys.argv[1]](np.load(sys.argv[2])))
