"""What `predict`, `target` and `value` write."""

from drspark.lake.tables.damage import damage_found_by
from drspark.lake.tables.table import COUNT, FLAG, INSTANT, NUMBER, TEXT, Table, columns

_FORECAST = {"event_id": TEXT, "group": TEXT, "basis": TEXT}
_KW = dict.fromkeys(("expected_kw", "p10_kw", "p50_kw", "p90_kw"), NUMBER)
_CONDITIONS = {"load_kw": NUMBER, "temp_f": NUMBER}

PREDICTIONS = Table(
    "predictions",
    "predict",
    columns(
        **_FORECAST,
        **_KW,
        delivered_p10_kw=NUMBER,
        delivered_p90_kw=NUMBER,
        participants=COUNT,
        **_CONDITIONS,
        kind=TEXT,
        past_events=COUNT,
        share_chance=NUMBER,
        cautions=TEXT,
        reason=TEXT,
    ),
    tuple(_FORECAST),
)
HOURLY_PREDICTIONS = Table(
    "hourly_predictions",
    "predict",
    columns(**_FORECAST, hour_start=INSTANT, **_KW, **_CONDITIONS),
    (*_FORECAST, "hour_start"),
)
PREDICTION_BACKTESTS = Table(
    "prediction_backtests",
    "predict",
    columns(kind=TEXT, **_FORECAST, past_events=COUNT, actual_kw=NUMBER, **_KW, last_three_kw=NUMBER),
    ("kind", "group", "basis", "past_events"),
)
NOMINATION_PAYMENTS = Table(
    "nomination_payments",
    "predict",
    columns(
        **_FORECAST,
        nomination=TEXT,
        **dict.fromkeys(("nominated_kw", "expected_payment", "p10_payment", "p90_payment", "full_payment"), NUMBER),
    ),
    (*_FORECAST, "nominated_kw", "nomination"),
)
METER_SCORES = Table(
    "meter_scores",
    "target",
    columns(
        meter_id=TEXT,
        sector=TEXT,
        is_participant=FLAG,
        events=COUNT,
        **dict.fromkeys(
            ("expected_kw", "expected_low_kw", "expected_high_kw", "measured_kw", "measured_se_kw"), NUMBER
        ),
        verdict=TEXT,
        responses=COUNT,
        response_rate=NUMBER,
        **{f"{name}{kind}": NUMBER for name in ("trend", "next_day") for kind in ("_kw", "_se_kw")},
        **dict.fromkeys(("event_load_kw", "weather_load_kw", "own_se_kw", "shared_se_kw"), NUMBER),
        reason=TEXT,
    ),
    ("meter_id",),
    is_large=True,
)
SCORE_SUMMARIES = Table(
    "score_summaries",
    "target",
    columns(is_participant=FLAG, verdict=TEXT, reason=TEXT, meters=COUNT, expected_kw=NUMBER),
    ("is_participant", "verdict", "reason"),
)
RANKING_TESTS = Table(
    "ranking_tests",
    "target",
    columns(
        test=TEXT,
        quarter=COUNT,
        meters=COUNT,
        **dict.fromkeys(("promised_kw", "unshrunk_kw", "delivered_kw", "delivered_se_kw"), NUMBER),
    ),
    ("test", "quarter"),
)
RECRUITS = Table(
    "recruits",
    "target",
    columns(rank=COUNT, meter_id=TEXT, expected_kw=NUMBER, total_kw=NUMBER, total_se_kw=NUMBER, chance=NUMBER),
    ("rank",),
    is_large=True,
)
_VALUES = {
    "direction": TEXT,
    **dict.fromkeys(("savings_kwh", "event_hours_savings_kwh"), NUMBER),
    **{f"{name}{kind}": NUMBER for name in ("value", "event_hours_value") for kind in ("", "_low", "_high")},
    **dict.fromkeys(("scaled_value", "capacity_value", "capacity_value_low", "capacity_value_high"), NUMBER),
    **dict.fromkeys(("co2_kg", "co2_low_kg", "co2_high_kg"), NUMBER),
}
EVENT_VALUES = Table(
    "event_values",
    "value",
    columns(event_id=TEXT, participants=COUNT, meters=COUNT, **_VALUES, reason=TEXT, notes=TEXT),
    ("event_id",),
)
SEASON_VALUES = Table(
    "season_values",
    "value",
    columns(
        events=COUNT,
        events_left_out=COUNT,
        **{name: kind for name, kind in _VALUES.items() if name != "direction"},
        **dict.fromkeys(("benefit", "benefit_low", "benefit_high", "administration_cost", "incentive_cost"), NUMBER),
        **dict.fromkeys(("benefit_cost_ratio", "benefit_cost_ratio_low", "benefit_cost_ratio_high"), NUMBER),
    ),
    ("events",),
)
CREDITED_SAVINGS = Table(
    "credited_savings",
    "value",
    columns(
        rule=TEXT,
        event_id=TEXT,
        **dict.fromkeys(("credited_kwh", "measured_kwh", "measured_low_kwh", "measured_high_kwh", "payment"), NUMBER),
    ),
    ("rule", "event_id"),
)
DAMAGE_OF_PREDICT = damage_found_by("predict")
DAMAGE_OF_TARGET = damage_found_by("target")
