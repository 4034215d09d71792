"""What `assess` writes."""

from drspark.lake.tables.damage import damage_found_by
from drspark.lake.tables.table import COUNT, DAY, FLAG, NUMBER, TEXT, Table, columns

_KEY = {"stratum": TEXT, "scenario": TEXT, "window": TEXT, "group_size": COUNT, "method": TEXT}
_PERCENTS = ("mpe", "mape", "median_pe", "median_ape", "cvrmse", "hourly_cvrmse", "nmbe", "median_nmbe")

PLACEBO_DRAWS = Table(
    "placebo_draws",
    "assess",
    columns(
        **_KEY,
        day=DAY,
        draw=COUNT,
        hours=COUNT,
        true_kwh=NUMBER,
        estimate_kwh=NUMBER,
        hourly_rmse_kwh=NUMBER,
        half_width_kwh=NUMBER,
    ),
    (*_KEY, "day", "draw", "true_kwh"),
)
ACCURACY = Table(
    "accuracy",
    "assess",
    columns(
        **_KEY,
        rank=COUNT,
        draws=COUNT,
        days=COUNT,
        **{f"{name}_percent": NUMBER for name in _PERCENTS},
        **{f"p{rank}_error_percent": NUMBER for rank in (10, 25, 75, 90)},
        bias_p_value=NUMBER,
        coverage_percent=NUMBER,
        error_of_saving_percent=NUMBER,
    ),
    ("stratum", "scenario", "window", "group_size", "rank", "method"),
)
_SITE = {"stratum": TEXT, "meter_id": TEXT, "window": TEXT, "method": TEXT}
SITE_HOURS = Table(
    "site_hours",
    "assess",
    columns(**_SITE, day=DAY, event_hour=COUNT, true_kwh=NUMBER, estimate_kwh=NUMBER),
    (*_SITE, "day", "event_hour"),
)
SITE_ACCURACY = Table(
    "site_accuracy",
    "assess",
    columns(
        **_SITE,
        days=COUNT,
        hours=COUNT,
        mean_kw=NUMBER,
        **{f"{name}_percent": NUMBER for name in ("median_pe", "mape", "nmbe", "cvrmse")},
    ),
    tuple(_SITE),
)
HOURLY_ERRORS = Table(
    "hourly_errors",
    "assess",
    columns(
        stratum=TEXT,
        method=TEXT,
        meters=COUNT,
        hours=COUNT,
        **dict.fromkeys(("mean_error_kwh", "half_width_kwh", "half_width_by_day_kwh"), NUMBER),
        **{f"p{rank}_error_kwh": NUMBER for rank in (10, 50, 90)},
    ),
    ("stratum", "method"),
)
HOLD_OUT_SIZES = Table(
    "hold_out_sizes",
    "assess",
    columns(
        enrolled=COUNT,
        held_out=COUNT,
        **dict.fromkeys(("load_kw", "saving_kw", "error_kw", "error_of_saving_percent"), NUMBER),
        **dict.fromkeys(("detectable_kw", "detectable_percent"), NUMBER),
        is_enough=FLAG,
    ),
    ("enrolled", "held_out"),
)
DAMAGE_OF_ASSESS = damage_found_by("assess")
