"""This season against an earlier one, with a planted effect of the weather."""

import html
import re

import numpy as np
import pandas as pd
import statsmodels.api as sm
from pytest import approx

from drspark.methods.savings.seasons import weather_effect
from tests import small_study
from tests.conftest import run_study
from tests.small_study import HOURS, shedding, shop


def test_the_weathers_part_is_that_of_a_regression_with_a_level_for_each_season():
    random, season = np.random.default_rng(0), np.repeat([0, 1, 2], 6)
    temp_f = random.normal(85, 5, 18) + 3 * season
    kw = 0.02 * temp_f + 0.3 * season + random.normal(0, 0.05, 18)
    fit = sm.OLS(kw, np.c_[temp_f, np.eye(3)[season]]).fit()
    warmer_f = temp_f[12:].mean() - temp_f.reshape(3, 6).mean(axis=1)
    effect = weather_effect(season, temp_f, kw, np.ones(18))
    assert effect.kw == approx(fit.params[0] * warmer_f)
    assert effect.half_kw == approx(np.ptp(fit.conf_int(0.1)[0]) / 2 * abs(warmer_f))
    assert weather_effect(season, 80.0 + season, kw, np.ones(18)) is None


def season(folder, first_day, temps_f, own_kw, settings=""):
    """Each participant sheds its own kW, and half a kW more for each degree over 80."""
    days = pd.bdate_range(first_day, periods=len(temps_f), freq="2B")
    events = {f"{day:%m%d}": (f"{day:%F} 13:00", f"{day:%F} 17:00") for day in days}
    loads, temp_f = {f"shop{n}": shop(n) for n in range(24)}, pd.Series(small_study.TEMP_F, HOURS)
    for day, span, degrees in zip(days, events.values(), temps_f, strict=True):
        temp_f[f"{day:%F}"] += degrees - temp_f[span[0] : f"{day:%F} 16:00"].mean()
        loads |= {name: shedding(loads[name], *span, own_kw + (degrees - 80) / 2) for name in list(loads)[:5]}
    weather = pd.DataFrame({"station_id": "S", "time": HOURS, "temp_f": temp_f.to_numpy()})
    return run_study(
        small_study.write(folder, loads, events, list(loads)[:5], settings, weather=weather), folder / "lake"
    )


def test_the_report_splits_the_change_into_the_weathers_part_and_the_rest(tmp_path):
    season(tmp_path / "then", "2024-08-05", [74, 86, 78, 82], 10)
    now = season(tmp_path / "now", "2024-09-02", [80, 92, 84, 88], 12, 'forecast.past_lakes = ["../then/lake", "gone"]')
    page = html.unescape((now.lake / "report/index.html").read_text())
    figures = re.search(
        r"delivered (\S+) kW, against (\S+) in Aug 2024.* change of (\S+) kW, the weather explains (\S+)", page
    )
    assert list(map(float, figures.groups())) == approx([15, 10, 5, 3], abs=0.6)
    assert "/gone' is left out. There is no lake there." in page
