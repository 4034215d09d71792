"""What `settle`, `statement` and `qualify` write."""

from drspark.lake.tables.damage import damage_found_by
from drspark.lake.tables.table import BYTES, COUNT, DAY, FLAG, INSTANT, MONEY, NUMBER, NUMBERS, TEXT, Table, columns

_KEY = {"rule": TEXT, "event_id": TEXT, "resource_id": TEXT}
_ENERGIES = {"baseline_kwh": NUMBER, "observed_kwh": NUMBER, "savings_kwh": NUMBER, "settled_kwh": NUMBER}

BASELINES = Table(
    "baselines",
    "settle",
    columns(**_KEY, hour_start=INSTANT, is_event_hour=FLAG, baseline_kwh=NUMBER, observed_kwh=NUMBER),
    (*_KEY, "hour_start"),
    is_large=True,
)
METER_BASELINES = Table(
    "meter_baselines",
    "settle",
    columns(
        **_KEY,
        meter_id=TEXT,
        **dict.fromkeys(("baseline_kwh", "observed_kwh", "savings_kwh"), NUMBER),
        first_hour=INSTANT,
        hourly_baseline_kwh=NUMBERS,
        hourly_observed_kwh=NUMBERS,
    ),
    (*_KEY, "meter_id"),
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
        window=TEXT,
        matched_on=DAY,
    ),
    ("event_id", "resource_id", "sub_lap", "control_group", "window"),
)
# The energies are of the part of each hour that lies in the event.
CALLED_HOURS = Table(
    "work_called_hours",
    "settle",
    columns(
        **_KEY,
        hour_start=INSTANT,
        **dict.fromkeys(
            ["savings_kwh", "baseline_kwh", "observed_kwh", "excess_kwh", "in_other", "read_share"], NUMBER
        ),
        reason=TEXT,
        cautions=TEXT,
        # Only for an event that overlaps another: the hour's twelve five-minute intervals, as float64.
        baseline_intervals=BYTES,
        observed_intervals=BYTES,
    ),
    (*_KEY, "hour_start"),
    is_large=True,
)
_OF_MONTH = {"rule": TEXT, "resource_id": TEXT, "month": DAY}
STATEMENTS = Table(
    "statements",
    "statement",
    columns(
        **_OF_MONTH,
        capacity_kw=NUMBER,
        events=COUNT,
        event_hours=NUMBER,
        delivered_kwh=NUMBER,
        performance_factor=NUMBER,
        capacity_payment=MONEY,
        energy_payment=MONEY,
        excess_charge=MONEY,
        total=MONEY,
        status=TEXT,
        notes=TEXT,
    ),
    tuple(_OF_MONTH),
    is_large=True,
)
STATEMENT_LINES = Table(
    "statement_lines",
    "statement",
    columns(
        **_OF_MONTH,
        line=COUNT,
        kind=TEXT,
        event_id=TEXT,
        hour_start=INSTANT,
        hours=NUMBER,
        baseline_kwh=NUMBER,
        observed_kwh=NUMBER,
        delivered_kwh=NUMBER,
        ratio=NUMBER,
        quantity=NUMBER,
        price=NUMBER,
        factor=NUMBER,
        amount=MONEY,
        note=TEXT,
    ),
    (*_OF_MONTH, "line"),
    is_large=True,
)
QUALIFICATIONS = Table(
    "qualifications",
    "qualify",
    columns(
        market=TEXT,
        site_id=TEXT,
        rule=TEXT,
        meters=COUNT,
        first_day=DAY,
        last_day=DAY,
        days=COUNT,
        hours=COUNT,
        mean_kw=NUMBER,
        rrmse_percent=NUMBER,
        bias_percent=NUMBER,
        passed=FLAG,
        reason=TEXT,
        is_best=FLAG,
    ),
    ("market", "site_id", "rule"),
    is_large=True,
)
DAMAGE_OF_SETTLE = damage_found_by("settle")
DAMAGE_OF_QUALIFY = damage_found_by("qualify")
