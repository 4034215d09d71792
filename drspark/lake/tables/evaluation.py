"""What `evaluate` and `forecast` write."""

from drspark.lake.tables.damage import damage_found_by
from drspark.lake.tables.table import COUNT, FLAG, INSTANT, NUMBER, NUMBERS, TEXT, Table, columns

_GROUP = {"group_by": TEXT, "group": TEXT}
_IMPACT = {
    "customers": NUMBER,
    "temp_f": NUMBER,
    "reference_kwh": NUMBER,
    "observed_kwh": NUMBER,
    "savings_kwh": NUMBER,
    "savings_percent": NUMBER,
    "reference_per_customer_kwh": NUMBER,
    "savings_per_customer_kwh": NUMBER,
    "savings_se_kwh": NUMBER,
    **{f"p{rank}_savings_kwh": NUMBER for rank in (10, 30, 50, 70, 90)},
    "withheld": FLAG,
    "reason": TEXT,
}
_EX_POST = {"participants": NUMBER, **_IMPACT, "placebo_low_kwh": NUMBER, "placebo_high_kwh": NUMBER}
_BIDS = {"bid_kw": NUMBER, "bid_realization_percent": NUMBER}

EX_POST_CUSTOMERS = Table(
    "ex_post_customers",
    "evaluate",
    columns(
        event_id=TEXT,
        meter_id=TEXT,
        sector=TEXT,
        groups=TEXT,
        mean_kw=NUMBER,
        has_morning_load=FLAG,
        in_forecast=FLAG,
        first_hour=INSTANT,
        hours_before_event=COUNT,
        event_hours=COUNT,
        savings_kwh=NUMBER,
        hourly_reference_kwh=NUMBERS,
        hourly_observed_kwh=NUMBERS,
        hourly_savings_se_kwh=NUMBERS,
        reason=TEXT,
        direction=TEXT,
    ),
    ("event_id", "meter_id"),
    is_large=True,
)
EX_POST_IMPACTS = Table(
    "ex_post_impacts",
    "evaluate",
    columns(event_id=TEXT, **_GROUP, hour_start=INSTANT, hour_ending=COUNT, is_event_hour=FLAG, **_EX_POST),
    ("event_id", "group", "hour_start"),
)
EX_POST_EVENTS = Table(
    "ex_post_events",
    "evaluate",
    columns(event_id=TEXT, **_GROUP, event_hours=NUMBER, in_average=FLAG, **_EX_POST, cautions=TEXT, **_BIDS),
    ("event_id", "group"),
)
EX_POST_AVERAGE_HOURS = Table(
    "ex_post_average_hours",
    "evaluate",
    columns(**_GROUP, hour_ending=COUNT, events=COUNT, event_share=NUMBER, **_EX_POST),
    ("group", "hour_ending"),
)
EX_POST_AVERAGE_EVENT = Table(
    "ex_post_average_event",
    "evaluate",
    columns(**_GROUP, events=COUNT, event_hours=NUMBER, **_EX_POST, **_BIDS),
    ("group",),
)
EX_POST_ENROLMENT = Table(
    "ex_post_enrolment",
    "evaluate",
    columns(
        **_GROUP,
        **dict.fromkeys(("participants", "customers", "max_kw", "max_percent", "max_per_customer_kw"), NUMBER),
        **dict.fromkeys(("bidders", "bid_kw", "bid_percent"), NUMBER),
        withheld=FLAG,
    ),
    ("group",),
)
WEATHER_SPECIFICATIONS = Table(
    "weather_specifications",
    "evaluate",
    columns(
        day_type=TEXT,
        specification=COUNT,
        variables=TEXT,
        chosen=FLAG,
        mape_percent=NUMBER,
        mpe_percent=NUMBER,
        adjusted_r_squared=NUMBER,
        test_days=TEXT,
        reason=TEXT,
    ),
    ("day_type", "specification"),
)
SPECIFICATION_LOADS = Table(
    "specification_loads",
    "evaluate",
    columns(
        day_type=TEXT,
        specification=COUNT,
        hour_ending=COUNT,
        is_event_hour=FLAG,
        observed_kwh=NUMBER,
        predicted_kwh=NUMBER,
    ),
    ("day_type", "specification", "hour_ending"),
)
SYNTHETIC_EVENT_TESTS = Table(
    "synthetic_event_tests",
    "evaluate",
    columns(
        day_type=TEXT, hour_ending=COUNT, is_event_hour=FLAG, savings_kwh=NUMBER, savings_se_kwh=NUMBER, p_value=NUMBER
    ),
    ("day_type", "hour_ending"),
)
EX_ANTE_IMPACTS = Table(
    "ex_ante_impacts",
    "forecast",
    columns(
        level=TEXT,
        weather=TEXT,
        year=COUNT,
        day=TEXT,
        month=COUNT,
        **_GROUP,
        hour_ending=COUNT,
        is_event_hour=FLAG,
        participants=NUMBER,
        **_IMPACT,
        cautions=TEXT,
    ),
    ("level", "weather", "year", "day", "month", "group", "hour_ending"),
)
EX_ANTE_COMPARISONS = Table(
    "ex_ante_comparisons",
    "forecast",
    columns(
        comparison=TEXT,
        position=COUNT,
        result=TEXT,
        event_hours=NUMBER,
        **{name: kind for name, kind in _IMPACT.items() if not name.startswith(("p", "savings_se", "reason"))},
    ),
    ("position",),
)
DAMAGE_OF_EVALUATE = damage_found_by("evaluate")
DAMAGE_OF_FORECAST = damage_found_by("forecast")
