"""The baseline rules that BAWG tested (its Tables 2-2 and 2-3), as the keys of definitions.

The tables give no weights for the most recent days, so those of Table 3-5 stand in.
"""

from typing import Any

from drspark.settings.markets.presets import BAWG, Preset

Keys = dict[str, Any]

_BY_RECENCY = {"weights": [0.5, 0.3, 0.2], "weight_by": "recency"}
_WEEKEND_LOOKBACK_DAYS = 56
# Section 2.2.2. `assess` tries the other caps, and none.
_ADJUSTMENTS = {
    "before": {"hours_before": [4, 3]},
    "around": {"hours_before": [4, 3], "hours_after": [2, 3]},
}


def _highest(pairs: list[tuple[int, int]]) -> dict[str, Keys]:
    rules: dict[str, Keys] = {f"{keep}_of_{days}": {"days": days, "keep": keep} for keep, days in pairs}
    return rules | {f"3_of_{days}_weighted": {"days": days, "keep": 3, **_BY_RECENCY} for days in (3, 5)}


def _nearest(counts: range, measures: list[str]) -> dict[str, Keys]:
    return {
        f"nearest_{count}_{measure}": {"days": "all", "select": "nearest", "keep": count, "match_on": measure}
        for measure in measures
        for count in counts
    }


def _adjusted(prefix: str, rules: dict[str, Keys], **shared: object) -> dict[str, Keys]:
    return {
        f"{prefix}_{name}_{hours}": {**keys, **shared, "adjustment": "ratio", "limits": [1 / 1.4, 1.4], **adjustment}
        for name, keys in rules.items()
        for hours, adjustment in _ADJUSTMENTS.items()
    }


_OF_WEEKDAYS: dict[str, Keys] = {
    **_highest([(3, 3), (3, 5), (4, 5), (5, 5), (3, 10), (5, 10), (10, 10), (3, 20), (5, 20), (10, 20)]),
    "3_of_5_plus_5_percent": {"days": 5, "keep": 3, "uplift": 0.05},
    **_nearest(range(3, 6), ["max_temp"]),
    **{f"bin_{each}": {"days": "all", "select": "same_bin", "match_on": each} for each in ("max_temp", "cdd", "cdh")},
}
_OF_WEEKENDS = {
    **_highest([(keep, days) for days in range(1, 6) for keep in range(1, days + 1)]),
    **_nearest(range(1, 6), ["mean_temp", "cdh", "max_temp"]),
}
BAWG_WEEKDAY = _adjusted("bawg", _OF_WEEKDAYS)
BAWG_WEEKEND = _adjusted("bawg_weekend", _OF_WEEKENDS, lookback_days=_WEEKEND_LOOKBACK_DAYS)
CANDIDATES = {
    name: Preset(keys, *BAWG, "any weights by recency, and the base of cooling degrees")
    for name, keys in (BAWG_WEEKDAY | BAWG_WEEKEND).items()
}
