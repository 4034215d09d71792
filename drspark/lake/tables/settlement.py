"""What `settle` writes."""

from drspark.lake.tables.table import COUNT, DAY, FLAG, INSTANT, NUMBER, TEXT, Table, columns

_KEY = {"rule": TEXT, "event_id": TEXT, "resource_id": TEXT}
_ENERGIES = {"baseline_kwh": NUMBER, "observed_kwh": NUMBER, "savings_kwh": NUMBER, "settled_kwh": NUMBER}

BASELINES = Table(
    "baselines",
    "settle",
    columns(**_KEY, hour_start=INSTANT, is_event_hour=FLAG, baseline_kwh=NUMBER, observed_kwh=NUMBER),
    (*_KEY, "hour_start"),
    is_large=True,
)
BASELINE_WORKINGS = Table(
    "baseline_workings",
    "settle",
    columns(
        **_KEY,
        part=TEXT,
        days=TEXT,
        adjustment=TEXT,
        adjustment_hours=TEXT,
        raw_adjustment=NUMBER,
        capped_adjustment=NUMBER,
        flags=TEXT,
        reason=TEXT,
    ),
    (*_KEY, "part"),
    is_large=True,
)
SETTLEMENTS = Table(
    "settlements",
    "settle",
    columns(
        **_KEY,
        meters=COUNT,
        coarse_meters=COUNT,
        **_ENERGIES,
        bid_kwh=NUMBER,
        paid_kwh=NUMBER,
        payment=NUMBER,
        realization_rate=NUMBER,
        flags=TEXT,
        reason=TEXT,
        cautions=TEXT,
    ),
    tuple(_KEY),
    is_large=True,
)
SETTLEMENT_TOTALS = Table(
    "settlement_totals",
    "settle",
    columns(
        rule=TEXT,
        event_id=TEXT,
        reason=TEXT,
        resources=COUNT,
        coarse_resources=COUNT,
        **_ENERGIES,
        payment=NUMBER,
        cautions=TEXT,
    ),
    ("rule", "event_id", "reason"),
)
# How many resources have each set of cautions, so that a summary need not read `settlements`.
SETTLEMENT_CAUTIONS = Table(
    "work_settlement_cautions",
    "settle",
    columns(rule=TEXT, event_id=TEXT, cautions=TEXT, resources=COUNT, capped_resources=COUNT),
    ("rule", "event_id", "cautions"),
)
FIVE_MINUTE_SETTLEMENTS = Table(
    "five_minute_settlements",
    "settle",
    columns(**_KEY, interval_start=INSTANT, event_seconds=COUNT, **_ENERGIES),
    (*_KEY, "interval_start"),
    is_large=True,
)
PAYMENTS = Table(
    "payments",
    "settle",
    columns(
        **_KEY,
        hour_start=INSTANT,
        bid_kwh=NUMBER,
        savings_kwh=NUMBER,
        paid_kwh=NUMBER,
        price_per_kwh=NUMBER,
        payment=NUMBER,
        realization_rate=NUMBER,
        reason=TEXT,
    ),
    (*_KEY, "hour_start"),
    is_large=True,
)
CONTROL_METERS = Table(
    "control_meters",
    "settle",
    columns(event_id=TEXT, control_group=TEXT, meter_id=TEXT),
    ("event_id", "control_group", "meter_id"),
    is_large=True,
)
CONTROL_VALIDATION = Table(
    "control_validation",
    "settle",
    columns(
        event_id=TEXT,
        resource_id=TEXT,
        sub_lap=TEXT,
        control_group=TEXT,
        meters=COUNT,
        control_meters=COUNT,
        validated_on=DAY,
        first_day=DAY,
        last_day=DAY,
        days=COUNT,
        slope=NUMBER,
        cvrmse=NUMBER,
        error_90=NUMBER,
        overlap=NUMBER,
        accounts_change=NUMBER,
        revalidate_by=DAY,
        passed=FLAG,
        reason=TEXT,
    ),
    ("event_id", "resource_id", "sub_lap", "control_group"),
)
