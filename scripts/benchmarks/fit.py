"""One TOWT fit, on one core."""

import numpy as np
import pandas as pd

import drspark
from drspark.methods.towt.model import fit_towt
from drspark.reports.terminal.console import print_table
from drspark.simulate.summer import CLOCK
from drspark.simulate.utility import Utility
from scripts.benchmarks.sample import PERIOD, SLOTS, Sample, samples
from scripts.benchmarks.timing import median_seconds, peer_seconds

PEER_METERS = 30


def _sample() -> Sample:
    utility = Utility(3000, 1, one_stratum=1)
    return next(samples(utility, range(utility.blocks)))


def peer_fit_seconds() -> float:
    sample, starts = _sample(), CLOCK.start_of(np.array(PERIOD))
    return peer_seconds(
        "fit", kwh=sample.kwh[:PEER_METERS], temp_f=sample.temp_f, starts=starts, timezone=CLOCK.timezone
    )


def report() -> None:
    sample = _sample()
    ours = median_seconds(lambda: fit_towt(sample.kwh, SLOTS, sample.temp_f), repeats=30) / len(sample.kwh)
    hours = pd.to_datetime(CLOCK.start_of(np.array(PERIOD)), unit="s", utc=True).tz_convert(CLOCK.timezone)
    kwh, temp_f = pd.DataFrame(np.resize(sample.kwh, (1000, len(hours))).T, hours), pd.Series(sample.temp_f, hours)
    seconds = {
        "In a job": ours,
        "fit_towt, one Series": median_seconds(lambda: drspark.fit_towt(kwh[0], temp_f), repeats=30),
        "fit_towt, a DataFrame of 1,000": median_seconds(lambda: drspark.fit_towt(kwh, temp_f), repeats=30) / 1000,
    }
    peer = peer_fit_seconds()
    print_table(
        f"One 45-day fit on one core ({np.isnan(sample.kwh).any(axis=1).mean():.0%} of the meters have gaps)",
        ["A meter", "drspark", "OpenDSM", "Ratio"],
        [
            [name, f"{each * 1e3:.3f} ms", f"{peer * 1e3:.0f} ms", f"{peer / each:,.0f}"]
            for name, each in seconds.items()
        ],
        text_columns=[0],
    )
