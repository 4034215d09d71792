"""The published baseline rules, as the keys of a definition and what they rest on. None is the tariff itself."""

from dataclasses import dataclass
from typing import Any

LONGEST_LOOKBACK = 366
SECTORS = ("residential", "non_residential")


@dataclass(frozen=True)
class Preset:
    keys: dict[str, Any]
    source: str
    date: str
    unconfirmed: str = ""
    market: str | None = None  # whose qualification test goes with it


def _around(cap: float) -> dict[str, Any]:
    return {"adjustment": "ratio", "hours_before": [4, 3], "hours_after": [2, 3], "limits": [1 / cap, cap]}


def _pjm(weekend: dict[str, Any], **weekday: Any) -> dict[str, Any]:
    off_peak = {"days": 3, "lookback_days": 60, "skip_days": 0, "drop_high": 0, "drop_low": 1}
    return {"low_usage_share": 0.25, "skip_holidays": True, **weekday, "weekend": off_peak | weekend}


BAWG = ("The proposal of CAISO's Baseline Accuracy Work Group", "2017")
_DBP = ("The load impact evaluation of California's Demand Bidding Program", "2014")
_REVIEW = ("CAISO's Customer Baseline Load Review and Recommendation", "2009")
_NO_LIMIT = "how far back to look"
_OUTDATED = "that it is in force; see "

_REPORTS = {
    "caiso_10_in_10": Preset(
        {
            "lookback_days": 45,
            "top_up_with_event_days": True,
            "adjustment": "ratio",
            "limits": [0.8, 1.2],
            "weekend": {"days": 4, "top_up_with_event_days": False},
        },
        *_REVIEW,
        _OUTDATED + "caiso_tariff_10_in_10",
    ),
    "bawg_non_residential_day_matching": Preset({**_around(1.2), "weekend": {"days": 4}}, *BAWG),
    "bawg_residential_day_matching": Preset(
        {
            **_around(1.4),
            "keep": 5,
            "weekend": {"days": 5, "keep": 3, "weights": [0.5, 0.3, 0.2], "limits": [0.5, 2.0]},
        },
        *BAWG,
    ),
    "bawg_day_matching": Preset({sector: f"bawg_{sector}_day_matching" for sector in SECTORS}, *BAWG),
    "bawg_weather_matching": Preset({**_around(1.4), "days": "all", "select": "nearest", "keep": 4}, *BAWG),
    "bawg_control_group": Preset(
        {**_around(1.4), "method": "control_group"}, *BAWG, _OUTDATED + "caiso_tariff_control_group"
    ),
    "dbp_10_in_10": Preset(
        {"lookback_days": LONGEST_LOOKBACK, "limits": [0.8, 1.2], "weekend": {"method": "none"}}, *_DBP, _NO_LIMIT
    ),
    "dbp_10_in_10_adjusted": Preset({"based_on": "dbp_10_in_10", "adjustment": "ratio"}, *_DBP, _NO_LIMIT),
    "dbp_1_in_1": Preset(
        {
            "days": 1,
            "lookback_days": LONGEST_LOOKBACK,
            "adjustment": "ratio",
            "hours_before": [4, 3],
            "limits": [0.6, 1.4],
        },
        *_DBP,
        _NO_LIMIT,
    ),
    **{
        name: Preset(keys, *_REVIEW, _OUTDATED + "pjm_cbl", "pjm")
        for name, keys in {
            "pjm_high_5_of_10": _pjm(
                {"low_usage_share": 0.0}, drop_low=5, lookback_days=LONGEST_LOOKBACK, skip_days=1, low_usage_share=0.75
            ),
            "pjm_high_5_of_7": _pjm({}, days=7, drop_low=2, lookback_days=45),
            "pjm_high_4_of_5": _pjm({"lookback_days": 45, "drop_low": 0}, days=5, drop_low=1, lookback_days=30),
            "pjm_mid_6_of_10": _pjm(
                {"low_usage_share": 0.0, "drop_low": 0},
                drop_high=2,
                drop_low=2,
                lookback_days=45,
                adjustment="additive",
            ),
        }.items()
    },
}

_NERC = {"holidays": "NERC"}
_RATIO = {"adjustment": "ratio", "limits": [0.8, 1.2]}
_BENCHMARK = "Second-hand: the shlokDS16/demand-response-baseline-benchmark project, on "
_CAISO = {
    "lookback_days": 45,
    "min_days": 5,
    "top_up_to": 5,
    **_RATIO,
    "weekend": {"days": 4, "min_days": 4, "top_up_to": 4},
}
_MIDDLE = {"drop_high": 1, "drop_low": 1, "rank_by": "day"}
_KOREA = {"holidays": "KR", "adjustment": "additive", "weekend": {"method": "none"}}
_OF_KOREA = (
    "Second-hand: columns in Electimes",
    "undated",
    "the adjustment, which is optional; weekends, which are unknown; how far back to look",
    "korea",
)

_MARKETS = {
    "caiso_tariff_10_in_10": Preset(
        _CAISO | _NERC, _BENCHMARK + "CAISO's tariff, 4.13.4.1", "2025", "weekends and holidays"
    ),
    "caiso_tariff_control_group": Preset(
        {"method": "control_group", "control_window": "most_recent", **_NERC},
        "Second-hand: CAISO's tariff and manual, as the FLEXmeter report quotes them",
        "undated",
        "the holidays",
    ),
    "pge_cbp": Preset(
        {"adjustment": "ratio", "limits": [0.6, 1.4], "weekend": {"days": 4}, **_NERC},
        "Second-hand: the we3lab/dr-simulator project, on PG&E's Capacity Bidding Program",
        "2020",
        "weekends and holidays; the adjustment, which is optional; how far back to look",
    ),
    "pjm_cbl": Preset(
        {
            "days": 5,
            "keep": 4,
            "min_days": 4,
            "top_up_to": 4,
            "lookback_days": 45,
            "day_types": 3,
            "low_usage_share": 0.25,
            "adjustment": "additive",
            "weekend": {"days": 3, "keep": 2, "min_days": 2, "top_up_to": 2},
            **_NERC,
        },
        _BENCHMARK + "PJM's Manual 11, 10.4.2",
        "2026",
        "weekends and holidays",
        "pjm",
    ),
    "nyiso_average_day": Preset(
        {
            "keep": 5,
            "min_days": 5,
            "lookback_days": 30,
            "day_types": 3,
            "skip_day_before_events": True,
            "low_usage_share": 0.25,
            "low_usage_of": "peak",
            **_RATIO,
            "hours_before": [4, 3],
            "weekend": {"days": 3, "keep": 2, "min_days": 2, "skip_day_before_events": False, "low_usage_share": 0.0},
            **_NERC,
        },
        _BENCHMARK + "NYISO's Manual 7, 5.2.2",
        "2025",
        "weekends and holidays; the adjustment is optional",
    ),
    "nyiso_ecbl": Preset(
        {
            "combine": "median",
            "day_types": 3,
            "add_back": True,
            "floor_exports": True,
            **_RATIO,
            "hours_before": [4, 3],
            "weekend": {"days": 3, "combine": "mean"},
            **_NERC,
        },
        "Second-hand: one unattributed model that cites NYISO's Manual 38, 7.5.1",
        "undated",
        "weekends and holidays; the adjustment's limits and hours; how far back to look",
    ),
    "iso_ne": Preset(
        {
            "min_days": 5,
            "lookback_like_days": 30,
            "lookback_days": 50,
            "day_types": 3,
            "adjustment": "additive",
            "hours_before": [3, 2],
            "floor_kwh": 0.0,
            "interval_minutes": 5,
            "weekend": {"days": 5, "lookback_days": 42, "lookback_like_days": None},
            **_NERC,
        },
        _BENCHMARK + "ISO-NE's Market Rule 1, III.8, and ISO-NE's slides of 9 July 2015",
        "2015",
        "weekends and holidays; the fewest days; flooring each interval; the adjustment's hours, which stand in for "
        "the minutes just before dispatch (see minutes_before)",
    ),
    "ercot_mid_8_of_10": Preset(
        {**_MIDDLE, "adjustment": "ratio", "hours_before": [3, 2], "interval_minutes": 15, **_NERC},
        "Second-hand, and old: ERCOT's EILS Default Baseline Methodologies and Third Baseline Analysis",
        "2009",
        "ranking by the whole day; weekends and holidays; the adjustment's hours and lack of a cap; " + _NO_LIMIT,
    ),
    "gb_bl01": Preset(
        {
            "min_days": 5,
            "lookback_days": 60,
            "skip_clock_changes": True,
            "when_too_few": "metered",
            "adjustment": "additive",
            "adjust_from": "first_event",
            "adjust_across_midnight": True,
            "adjust_despite_gaps": False,
            "interval_minutes": 30,
            "holidays": "GB-ENG",
            "weekend": {"days": 4, "min_days": 4, **_MIDDLE},
        },
        "Rule text: Elexon's Baselining Methodology Document v3.0, 3.4",
        "2024",
        "that gate closure is an hour ahead; five weekdays as enough, where one clause says six; days of wholesale "
        "trades only, which should have no adjustment",
    ),
    "aemo_10_of_10": Preset(
        _CAISO | {"holidays": "AU"},
        "Second-hand: AEMO's Baseline Methodology Register page, and WattClarity",
        "2021",
        "all but the ten days, which is taken from CAISO's rule; the holidays, which leave out each state's own",
        "aemo",
    ),
    "korea_mid_6_of_10": Preset({"drop_high": 2, "drop_low": 2, **_KOREA}, *_OF_KOREA),
    "korea_high_4_of_5": Preset({"days": 5, "keep": 4, **_KOREA}, *_OF_KOREA),
    "firm_service_level": Preset(
        {"method": "firm_level", **_NERC},
        "Second-hand: PG&E's page on its Base Interruptible Program, and PJM's issue-tracking pages",
        "undated",
        "PJM's loss factor, which you must give as loss_factor",
    ),
}

_MORNING = {"adjustment": "ratio", "hours_before": [2, 1], "weekend": {"method": "none"}}
_SEASON = {"days": "all", "lookback_days": 183, "min_days": 10, "combine": "regression"}
_OF_BERKELEY = "the adjustment's hours and lack of a cap; weekdays alone; " + _NO_LIMIT
_OF_SEASON = "a line in each hour's temperature, over the half year before the event; " + _OF_BERKELEY

# The review only names these, so all that its Table 3 does not say is drspark's choice.
REVIEWED = {
    "blp1": Preset(_MORNING, *_REVIEW, _OF_BERKELEY),
    "blp2": Preset({**_MORNING, "days": 20, "smoothing": 0.1}, *_REVIEW, "the weights; " + _OF_BERKELEY),
    "blp3": Preset({**_MORNING, "keep": 3}, *_REVIEW, _OF_BERKELEY),
    "blp3n": Preset({**_MORNING, "keep": 3, "adjustment": "none"}, *_REVIEW, "weekdays alone; " + _NO_LIMIT),
    "blp4": Preset({**_MORNING, "keep": 5}, *_REVIEW, _OF_BERKELEY),
    "blp5": Preset(_MORNING | _SEASON, *_REVIEW, _OF_SEASON),
    "blp6": Preset(
        {**_MORNING, "combine": "regression"}, *_REVIEW, "a line in each hour's temperature; " + _OF_BERKELEY
    ),
    "blp7": Preset(_MORNING | _SEASON | {"min_mean_temp_f": 60.0}, *_REVIEW, "the limit of 60 °F; " + _OF_SEASON),
    "rolling_baseline": Preset(
        {**_MORNING, "days": "all", "min_days": 5, "smoothing": 0.1, "adjustment": "additive"},
        *_REVIEW,
        "the weights; the fewest days; the adjustment's hours; weekdays alone; " + _NO_LIMIT,
    ),
}
PUBLISHED = _REPORTS | REVIEWED | _MARKETS
