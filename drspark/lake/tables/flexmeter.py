"""Load shapes, matches and impacts."""

import pyarrow as pa

from drspark.lake.tables.damage import damage_found_by
from drspark.lake.tables.table import BYTES, COUNT, DAY, FLAG, INSTANT, NUMBER, NUMBERS, TEXT, Table, columns

_STRATUM = {"stratum": TEXT, "sector": TEXT, "climate_zone": TEXT, "solar": FLAG}
_FIT = {"coverage": NUMBER, "cvrmse": NUMBER, "rank_deficient": FLAG}
_GROUP_SUMS = {
    "observed_kwh": NUMBER,
    "counterfactual_kwh": NUMBER,
    "comparison_meters": COUNT,
    "comparison_observed_kwh": NUMBER,
    "comparison_counterfactual_kwh": NUMBER,
    "unadjusted_savings_kwh": NUMBER,
    "savings_kwh": NUMBER,
    "scaled_savings_kwh": NUMBER,
    "counted_savings_kwh": NUMBER,
}
_INTERVAL = {"savings_se_kwh": NUMBER, "savings_low_kwh": NUMBER, "savings_high_kwh": NUMBER, "differs_from_zero": FLAG}
_GROUP = {"group_by": TEXT, "group": TEXT}
_SUMMARY = {
    "meter_hours": COUNT,
    "mean_temp_f": NUMBER,
    "counterfactual_kwh": NUMBER,
    "savings_kwh": NUMBER,
    "mean_savings_kw": NUMBER,
    "mean_adjustment_kw": NUMBER,
    "savings_percent": NUMBER,
    **_INTERVAL,
}
_METER_RESULT = columns(
    event_id=TEXT,
    meter_id=TEXT,
    stratum=TEXT,
    reason=TEXT,
    excluded_in=TEXT,
    **_FIT,
    usual_kwh=NUMBER,
    measured_event_hours=COUNT,
    observed_kwh=NUMBER,
    counterfactual_kwh=NUMBER,
    unadjusted_savings_kwh=NUMBER,
    first_hour=INSTANT,
    hourly_observed_kwh=NUMBERS,
    hourly_counterfactual_kwh=NUMBERS,
)

LOAD_SHAPES = Table(
    "load_shapes",
    "shapes",
    columns(
        sampling_start=DAY,
        stratum=TEXT,
        meter_id=TEXT,
        role=TEXT,
        reason=TEXT,
        **_FIT,
        mean_kwh=NUMBER,
        shape_kwh=BYTES,
    ),
    ("sampling_start", "stratum", "meter_id"),
    partitions=("role",),
    is_large=True,
    uncompressed=("shape_kwh",),
)
COPIES = Table(
    "copies",
    "shapes",
    columns(sampling_start=DAY, meter_id=TEXT, role=TEXT, kind=TEXT, participant_id=TEXT, ratio=NUMBER),
    ("sampling_start", "participant_id", "meter_id"),
)
MATCHES = Table(
    "matches",
    "match",
    columns(
        sampling_start=DAY,
        stratum=TEXT,
        treatment_meter_id=TEXT,
        comparison_meter_id=TEXT,
        round=COUNT,
        sum_of_squares=NUMBER,
    ),
    ("sampling_start", "stratum", "round", "sum_of_squares", "treatment_meter_id"),
    is_large=True,
)
MATCH_GROUPS = Table(
    "match_groups",
    "match",
    columns(
        sampling_start=DAY,
        stratum=TEXT,
        participants=COUNT,
        eligible_participants=COUNT,
        matched_participants=COUNT,
        pool_meters=COUNT,
        eligible_pool_meters=COUNT,
        rounds=COUNT,
        comparison_meters=COUNT,
        search=TEXT,
        recall=NUMBER,
        warnings=TEXT,
        grouping=TEXT,
        cells=COUNT,
    ),
    ("sampling_start", "stratum"),
)
MATCH_TESTS = Table(
    "match_tests",
    "match",
    columns(
        sampling_start=DAY,
        stratum=TEXT,
        day_type=TEXT,
        hour=COUNT,
        treatment_mean_kwh=NUMBER,
        comparison_mean_kwh=NUMBER,
        t_statistic=NUMBER,
        t_p_value=NUMBER,
        ks_statistic=NUMBER,
        ks_p_value=NUMBER,
    ),
    ("sampling_start", "stratum", "day_type", "hour"),
)
MATCH_SHAPES = Table(
    "match_shapes",
    "match",
    columns(
        sampling_start=DAY,
        stratum=TEXT,
        role=TEXT,
        quartile=TEXT,
        day_type=TEXT,
        hour=COUNT,
        meters=COUNT,
        mean_kwh=NUMBER,
    ),
    ("sampling_start", "stratum", "role", "quartile", "day_type", "hour"),
)
_CALIBRATED = columns(
    **{f"calibrated_{name}_kwh": NUMBER for name in ("counterfactual", "savings", "savings_low", "savings_high")},
    calibrated_reason=TEXT,
    hourly_calibrated_kwh=NUMBERS,
)
_ADJUSTED = columns(adjusted_savings_kwh=NUMBER, adjusted_by=TEXT, hourly_adjusted_counterfactual_kwh=NUMBERS)
METER_IMPACTS = Table(
    "meter_impacts",
    "impacts",
    pa.unify_schemas([_METER_RESULT, _CALIBRATED, _ADJUSTED]),
    ("event_id", "meter_id"),
    is_large=True,
)
COMPARISON_METERS = Table("comparison_meters", "impacts", _METER_RESULT, ("event_id", "meter_id"), is_large=True)
HOURLY_IMPACTS = Table(
    "hourly_impacts",
    "impacts",
    columns(
        method=TEXT,
        event_id=TEXT,
        **_STRATUM,
        hour_start=INSTANT,
        is_event_hour=FLAG,
        hours_from_event=COUNT,
        temp_f=NUMBER,
        participants=COUNT,
        meters=COUNT,
        meters_in_other_events=COUNT,
        **_GROUP_SUMS,
        **_INTERVAL,
        solar_guarded=FLAG,
        provisional=FLAG,
        reason=TEXT,
        grouping=TEXT,
    ),
    ("method", "event_id", "stratum", "hour_start"),
)
HOURLY_TOTALS = Table(
    "hourly_totals",
    "impacts",
    columns(
        method=TEXT,
        event_id=TEXT,
        hour_start=INSTANT,
        is_event_hour=FLAG,
        temp_f=NUMBER,
        meters=COUNT,
        **_GROUP_SUMS,
        **_INTERVAL,
    ),
    ("method", "event_id", "hour_start"),
)
EVENT_IMPACTS = Table(
    "event_impacts",
    "impacts",
    columns(
        method=TEXT,
        event_id=TEXT,
        **_STRATUM,
        event_hours=COUNT,
        participants=COUNT,
        meters=COUNT,
        **_GROUP_SUMS,
        **_INTERVAL,
        savings_percent=NUMBER,
        provisional=FLAG,
        reason=TEXT,
        meter_hours=COUNT,
        scaled_savings_low_kwh=NUMBER,
        scaled_savings_high_kwh=NUMBER,
        cautions=TEXT,
        notes=TEXT,
        grouping=TEXT,
        direction=TEXT,
    ),
    ("method", "event_id", "stratum"),
)
EVENT_SUMMARIES = Table(
    "event_summaries",
    "impacts",
    columns(
        method=TEXT,
        event_id=TEXT,
        **_GROUP,
        is_event_hour=FLAG,
        meters=COUNT,
        **_SUMMARY,
        reason=TEXT,
        whole_event_half_kwh=NUMBER,
        direction=TEXT,
    ),
    ("method", "event_id", "group_by", "group", "is_event_hour"),
)
HOUR_TYPE_SUMMARIES = Table(
    "hour_type_summaries",
    "impacts",
    columns(method=TEXT, **_GROUP, hour_type=TEXT, event_hour=COUNT, **_SUMMARY, reason=TEXT, direction=TEXT),
    ("method", "direction", "group_by", "group", "event_hour", "hour_type"),
)
PROGRAM_SUMMARIES = Table(
    "program_summaries",
    "impacts",
    columns(
        method=TEXT,
        **_GROUP,
        events=COUNT,
        unique_participants=COUNT,
        climate_zones=COUNT,
        participant_event_hours=COUNT,
        mean_event_hours=NUMBER,
        event_savings_kwh=NUMBER,
        mean_event_savings_kw=NUMBER,
        event_savings_percent=NUMBER,
        non_event_savings_kwh=NUMBER,
        total_savings_kwh=NUMBER,
        mean_total_savings_kw=NUMBER,
        total_savings_percent=NUMBER,
        **{
            f"{hours}_savings_{kind}_kwh": NUMBER
            for hours in ("event", "non_event", "total")
            for kind in ("se", "low", "high")
        },
        differs_from_zero=FLAG,
        reason=TEXT,
        group_mean_event_savings_kw=NUMBER,
        direction=TEXT,
    ),
    ("method", "direction", "group_by", "group"),
)
_PHASE = {
    "meter_hours": COUNT,
    "counterfactual_kwh": NUMBER,
    "savings_kwh": NUMBER,
    "savings_percent": NUMBER,
    **_INTERVAL,
}
EVENT_PHASES = Table(
    "event_phases",
    "impacts",
    columns(method=TEXT, event_id=TEXT, direction=TEXT, phase=TEXT, **_PHASE, reason=TEXT),
    ("method", "event_id", "phase"),
)
PHASE_SUMMARIES = Table(
    "phase_summaries",
    "impacts",
    columns(method=TEXT, direction=TEXT, phase=TEXT, events=COUNT, **_PHASE),
    ("method", "direction", "phase"),
)
EXPERIMENT_GROUPS = Table(
    "experiment_groups",
    "impacts",
    columns(
        event_id=TEXT,
        **{
            f"{group}_{name}": kind
            for name, kind in (("meters", COUNT), ("lost", COUNT), ("usual_kw", NUMBER), ("take_up", NUMBER))
            for group in ("treated", "control")
        },
        balance_p_value=NUMBER,
        loss_p_value=NUMBER,
        drawn_by=TEXT,
        compliers=NUMBER,
        **{f"complier_savings{kind}_kwh": NUMBER for kind in ("", "_low", "_high")},
    ),
    ("event_id",),
)
SET_APART_IMPACTS = Table(
    "set_apart_impacts",
    "impacts",
    columns(
        event_id=TEXT,
        meter_id=TEXT,
        stratum=TEXT,
        flag=TEXT,
        measured_event_hours=COUNT,
        **dict.fromkeys(("observed_kwh", "counterfactual_kwh", "savings_kwh"), NUMBER),
        **dict.fromkeys(("savings_low_kwh", "savings_high_kwh"), NUMBER),
        reason=TEXT,
    ),
    ("event_id", "meter_id"),
    is_large=True,
)
EXCLUSIONS = Table(
    "exclusions",
    "impacts",
    columns(event_id=TEXT, stratum=TEXT, role=TEXT, excluded_in=TEXT, reason=TEXT, meters=COUNT),
    ("event_id", "stratum", "role", "excluded_in", "reason"),
)
SAVINGS_DISTRIBUTION = Table(
    "savings_distribution",
    "impacts",
    columns(event_id=TEXT, stratum=TEXT, role=TEXT, from_percent=COUNT, meters=COUNT),
    ("event_id", "stratum", "role", "from_percent"),
)
# What the summaries are made from, so that one event's results can be redone without the others'.
IMPACT_SUMS = Table("work_impact_sums", "impacts", columns(event_id=TEXT, kind=TEXT, rows=BYTES), ("event_id", "kind"))
MEASURED_METERS = Table(
    "work_measured_meters",
    "impacts",
    columns(method=TEXT, event_id=TEXT, meter_id=TEXT, stratum=TEXT, solar=FLAG, measured_event_hours=COUNT),
    ("method", "event_id", "meter_id"),
    is_large=True,
)
# What each meter adds to the error of `experiment` or `before_after`; see `methods/contrast/errors.py`.
DEVIATIONS = Table(
    "work_deviations",
    "impacts",
    columns(method=TEXT, event_id=TEXT, stratum=TEXT, unit=TEXT, groups=TEXT, treated=FLAG, kwh=BYTES),
    ("method", "event_id", "unit"),
    is_large=True,
)
# Each event's total by both methods, and with no event the program's, for the headline.
OPINIONS = Table(
    "work_opinions",
    "impacts",
    columns(
        event_id=TEXT,
        **{f"{method}_{name}": NUMBER for method in ("flexmeter", "calibrated") for name in ("kwh", "half_kwh")},
        disagree=FLAG,
    ),
    ("event_id",),
)
DAMAGE_OF_SHAPES = damage_found_by("shapes")
DAMAGE_OF_IMPACTS = damage_found_by("impacts")
