"""This year against last, and ex post against ex ante (DBP evaluation, section 7)."""

import pandas as pd

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.evaluation.enrolment import LEVELS
from drspark.methods.evaluation.groups import ALL
from drspark.methods.evaluation.results import with_savings

_MEANS = ["customers", "temp_f", "reference_kwh", "observed_kwh"]


def comparisons(this_lake: Lake, month: int, impacts: pd.DataFrame, earlier: list[Lake]) -> pd.DataFrame:
    """Each row is a mean over event hours. A comparison that lacks one of its sides is left out."""
    year, first_year = _year(this_lake), impacts.year.min()
    earlier = sorted(earlier, key=_year)
    forecasts = [
        lake.collect(tables.EX_ANTE_IMPACTS).to_pandas() for lake in earlier if lake.has(tables.EX_ANTE_IMPACTS)
    ]
    previous = forecasts[-1] if forecasts else impacts[:0]
    peaks = [
        _ex_ante(rows, study, level, first_year, "monthly_peak", month)
        for level in LEVELS
        for study, rows in (("Previous", previous), ("Current", impacts))
    ]
    sides = {
        "Previous against current ex post": [_ex_post(lake) for lake in (*earlier, this_lake)],
        "Previous against current ex ante": peaks,
        "Previous ex ante against current ex post": [
            _ex_ante(previous, "Previous", "program", year, "typical_event", month),
            _ex_post(this_lake),
        ],
        "Current ex post against current ex ante": [_ex_post(this_lake), peaks[1]],
    }
    rows = [
        {"comparison": name, **side} for name, each in sides.items() if len(each) > 1 and all(each) for side in each
    ]
    if not rows:
        return pd.DataFrame()
    return with_savings(pd.DataFrame(rows).assign(position=range(len(rows)), group=ALL, variance=0.0))


def _year(lake: Lake) -> int:
    return lake.collect(tables.EVENTS).to_pandas().start.median().year


def _ex_post(lake: Lake) -> dict[str, object]:
    for row in lake.collect(tables.EX_POST_AVERAGE_EVENT).to_pylist():
        if row["group"] == ALL:
            return {name: row[name] for name in (*_MEANS, "event_hours", "withheld")} | {
                "result": f"Ex post, average event of {_year(lake)}"
            }
    return {}


def _ex_ante(impacts: pd.DataFrame, study: str, level: str, year: int, day: str, month: int) -> dict[str, object]:
    wanted = {"level": level, "weather": "1-in-2", "year": year, "day": day, "group": ALL, "is_event_hour": True}
    hours = impacts.merge(pd.DataFrame([wanted | ({"month": month} if day == "monthly_peak" else {})]))
    if hours.empty:
        return {}
    when = f"peak of {year}-{month:02d}" if day == "monthly_peak" else f"typical event day of {year}"
    described = {
        "result": f"{study} ex ante, {level}, 1-in-2 {when}",
        "event_hours": len(hours),
        "withheld": hours.withheld.any(),
    }
    return hours[_MEANS].mean().to_dict() | described
