"""Whatever changes, a result that still counts as current is the one that a fresh lake gives."""

import copy
import shutil
import tomllib
from datetime import date

import pandas as pd
import pytest
from pydantic import BaseModel

from drspark.engine.embedded import Embedded
from drspark.lake.store import Lake
from drspark.pipeline.freshness import Freshness
from drspark.pipeline.run import open_study
from drspark.pipeline.stage_list import RESULTS
from drspark.settings.study import load_study
from drspark.stages.common.context import Context
from tests import season
from tests.conftest import Run, assert_same_tables, embedded_run

pytestmark = [pytest.mark.slow, pytest.mark.no_java]
METERS = season.METERS[:16]
STUDY = f"""timezone = "{season.planted.TIMEZONE}"
impacts.methods = ["flexmeter", "calibrated"]
settlement.capacity = {{ terms = "pge_cbp", price_per_kw_month = 20 }}
settlement.payments.price_per_kwh = 0.5
qualification.market = "pjm"
assess = {{ draws = 5, day_count = 3, harsh_day_count = 3, group_sizes = [1], caps = [1.2] }}
forecast.windows = [{{ months = [7, 8], hours = [16, 19] }}]
"""
# Another value for every key that a stage could read. A new key must be added here.
OTHER_VALUES = {
    "name": "other",
    "seed": 7,
    "holidays": [date(2024, 8, 7)],
    "quality": {"max_rejected_share": 0.5, "set_apart": ["spike"]},
    "validation": dict.fromkeys(load_study({"timezone": "UTC"}).validation.model_dump(), False),
    "eligibility": {"min_coverage": 0.99, "max_cvrmse": 0.101, "cvrmse_mean": "absolute"},
    "matching": {
        "method": "stratified",
        "bins": [2, 1, 1],
        "max_comparison_meters": 5,
        "strata": ["lca"],
        "sampling_days": 30,
        "batch_days": 12,
        "min_pool_ratio": 2,
        "small_group": 1,
        "small_group_rounds": 2,
        "target_comparison_meters": 3,
        "two_round_pool_ratio": 5,
        "advised_participants": 1,
        "advised_pool_ratio": 1,
        "advised_pool_meters": 1,
        "advised_comparison_meters": 1,
        "search": "approximate",
        "probes": 2,
        "min_recall": 0.5,
        "shard_meters": 5000,
    },
    "impacts": {
        "methods": ["flexmeter"],
        "fall_back": False,
        "blackout": "stratum_events",
        "days_before": 35,
        "days_after": 5,
        "hours_before": 2,
        "hours_after": 8,
        "solar_guard": 0.5,
        "summarize_by": ["lca"],
    },
    "experiment": {"cluster_by": "lca"},
    "settlement": {
        "rules": ["pge_cbp"],
        "define": {"own": {"days": 3}},
        "resource_by": "lca",
        "per_meter": True,
        "floor_exports": True,
        "max_missing_share": 0.5,
        "five_minute": False,
        "real_time": True,
        "firm_level_by": "level",
        "capacity": {"price_per_kw_month": 30},
        "control": {
            "source": "random",
            "share": 0.3,
            "within": ["lca"],
            "sub_lap": "lca",
            "window": "most_recent",
            "days": "all",
            "validated_on": [date(2024, 8, 1)],
            "min_days": 5,
            "min_meters": 2,
            "max_bias": 0.5,
            "max_error": 0.5,
            "min_overlap": 0.1,
        },
        "payments": {
            "terms": "pge_dbp",
            "price_per_kwh": 2,
            "min_paid_share": 0.1,
            "max_paid_share": 3,
            "min_bid_kw": 0.1,
            "min_bid_hours": 1,
        },
    },
    "qualification": {
        "market": "korea",
        "last_day": date(2024, 8, 30),
        "days": 25,
        "weekends": False,
        "hours": [12, 18],
        "min_days": 5,
        "max_rrmse": 0.05,
        "max_bias": 0.01,
        "site_by": "lca",
    },
    "assess": {
        "days": "hottest",
        "day_count": 4,
        "harsh_day_count": 4,
        "months": [8],
        "weekends": True,
        "windows": [[12, 15]],
        "population": "all",
        "group_sizes": [2],
        "draws": 6,
        "by_site": True,
        "candidates": ["review_2009"],
        "compare_per_meter": True,
        "caps": [1.5],
        "notice_hours": 0,
        "events_per_year": [10],
        "behaviour_share": 0.5,
        "saving_share": 0.3,
        "enrolled": 500,
        "control_meters": 2,
        "max_meters": 20,
    },
    "evaluate": {
        "method": "regression",
        "first_day": date(2024, 7, 5),
        "last_day": date(2024, 9, 1),
        "summer_months": [7, 8],
        "specification": 2,
        "heating": True,
        "morning_load": False,
        "test_days": 6,
        "percentiles": "summed_variances",
        "naics": "naics",
        "lca": "lca",
        "dual": "dual",
        "group_by": ["lca"],
        "size_limits_kw": [2, 5],
        "full_dispatch_share": 0.5,
        "average_of": ["first"],
        "withhold": {"residential": 1, "others": 1, "max_share": 0.9},
    },
    "forecast": {
        "impact_years": 1,
        "typical_month": 7,
        "windows": [{"months": [7, 8], "hours": [15, 18]}],
        "response": "fixed_kw",
        "leave_out_non_performers": "dual",
    },
    "predict": {"response": "fixed_kw", "kw_per_meter": 2, "share_of_load": None, "weather_error_f": 3},
    "target": {"goal_kw": 1, "customers": 2, "chance": 0.6, "traits": ["lca"]},
    "value": {
        "location_by": "lca",
        "line_loss_share": 0.1,
        "capacity_price_per_kw_year": 50,
        "administration_cost": 10,
        "incentive_cost": 20,
    },
}
# These say where and how the inputs are read, or name other lakes. `publish` has no stored result.
OF_NO_STAGE = ("timezone", "lake", "inputs", "spark", "publish", "forecast.past_lakes")


def dotted(settings, prefix=""):
    for key, value in settings.items():
        if isinstance(value, dict) and key not in ("define", "capacity"):
            yield from dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def keys_of(section, prefix=""):
    for key, value in section:
        if f"{prefix}{key}" not in OF_NO_STAGE:
            yield from keys_of(value, f"{prefix}{key}.") if isinstance(value, BaseModel) else [f"{prefix}{key}"]


def with_value(settings, key, value):
    section = changed = copy.deepcopy(settings)
    *path, last = key.split(".")
    for name in path:
        section = section.setdefault(name, {})
    section[last] = section[last] | value if last == "capacity" else value
    return changed


def inputs():
    scenarios = pd.MultiIndex.from_product(
        [["KOAK"], ["1-in-2", "1-in-10"], ["7", "8", "typical"], range(1, 25)],
        names=["station_id", "weather", "month", "hour_ending"],
    )
    described = {"sector": "residential", "climate_zone": "3", "solar": False, "station_id": "KOAK"}
    hours = {"start": ["2024-08-06 14:00"], "end": "2024-08-06 18:00"}
    return {
        "readings": season.between("2024-07-02", "2024-08-31").query("meter_id in @METERS"),
        "weather": season.WEATHER,
        "meters": pd.DataFrame({"meter_id": METERS, **described, "lca": ["a", "b"] * 8, "naics": "31", "dual": False}),
        "events": season.EVENTS,
        "participation": pd.DataFrame({"meter_id": METERS[:3]}).merge(season.EVENTS[["event_id"]], "cross"),
        "other_events": pd.DataFrame({"meter_id": "m00", "program": "other", **hours}),
        "bids": season.EVENTS[["event_id"]].assign(resource_id="all", bid_kw=1),
        "nominations": pd.DataFrame({"resource_id": ["all"], "month": "2024-08", "nominated_kw": 2}),
        "scenario_weather": scenarios.to_frame(index=False).assign(temp_f=85),
        "enrolment": pd.DataFrame({"year": [2025], "customers": 10}),
        "upcoming": pd.DataFrame({"event_id": ["soon"], "start": "2024-09-07 16:00", "duration": 3}),
        "weather_forecast": season.WEATHER[-24:],
        "prices": pd.DataFrame({"start": season.HOURS, "price_per_mwh": 50 + season.HOURS.hour}),
        "emissions": pd.DataFrame({"start": season.HOURS, "kg_per_mwh": 400}),
    }


def write(folder, frames, file="first.csv"):
    """Readings are one more delivery. Any other input replaces its file."""
    for name, rows in frames.items():
        (folder / name).mkdir(parents=True, exist_ok=True)
        rows.to_csv(folder / name / (file if name == "readings" else "first.csv"), index=False)


def settings_in(folder):
    paths = {name: {"path": str(folder / name)} for name in inputs()}
    return tomllib.loads(STUDY) | {"inputs": paths, "lake": str(folder / "lake")}


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    write(folder := tmp_path_factory.mktemp("base"), inputs())
    embedded_run(settings_in(folder), stages=["ingest", *RESULTS])
    return folder


def test_every_setting_has_another_value():
    assert sorted(dict(dotted(OTHER_VALUES))) == sorted(keys_of(load_study({"timezone": "UTC"})))


@pytest.mark.parametrize("stage", RESULTS)
def test_the_settings_that_leave_a_stage_current_do_not_change_its_results(base, stage, tmp_path):
    """Each is tried in turn for whether it makes the stage stale. Those that do not are then changed together."""

    lake = Lake(str(base / "lake"), Embedded())

    def is_current(settings):
        return Freshness(Context(load_study(settings), lake)).wanted(stage) == lake.state.made_from[stage]

    changed = original = settings_in(base)
    assert is_current(original)
    for key, value in dotted(OTHER_VALUES):
        # This one acts through `ingest`, which finds out whether it matters.
        if key != "quality.set_apart" and is_current(tried := with_value(changed, key, value)):
            changed = tried
    assert changed != original
    # `assess` also ranks the evaluation's method, if that has run.
    embedded_run(
        changed, lake=tmp_path, stages=["ingest", "evaluate", stage] if stage == "assess" else ["ingest", stage]
    )
    assert_same_tables(Run(None, tmp_path), Run(None, base / "lake"), stages=[stage])


def readings(first, stop, factor=1.0, meters=METERS):
    rows = season.between(first, stop)
    return rows[rows.meter_id.isin(meters)].assign(kwh=lambda rows: (factor * rows.kwh).round(3))


CHANGES = {
    "older readings, beyond a gap": lambda _: {
        "readings": readings("2024-06-25", "2024-06-27").assign(start=lambda rows: rows.start - pd.Timedelta(days=10))
    },
    "later readings": lambda _: {"readings": readings("2024-09-06", "2024-09-08")},
    "a participant's correction": lambda _: {"readings": readings("2024-08-21", "2024-08-22", 0.5, ["m00"])},
    "a correction in the pool": lambda _: {"readings": readings("2024-07-03", "2024-07-04", 1.5, METERS[3:])},
    "the weather of one day": lambda old: {
        "weather": old["weather"].assign(temp_f=lambda rows: rows.temp_f + 5 * (rows.time.dt.dayofyear == 243))
    },
    "a meter's column": lambda old: {"meters": old["meters"].assign(lca="a")},
    "an event's notice": lambda old: {"events": old["events"].assign(notified_at=["2024-08-11 16:00", None])},
    "one more event": lambda old: {
        "events": pd.concat(
            [old["events"], pd.DataFrame([["last", "2024-08-29 16:00", 2]], columns=old["events"].columns)]
        ),
        "participation": pd.concat([old["participation"], pd.DataFrame([{"meter_id": "m00", "event_id": "last"}])]),
    },
    "who took part in one event": lambda old: {"participation": old["participation"][:-1]},
    "other events": lambda old: {"other_events": old["other_events"].assign(meter_id="m02")},
    "bids and nominations": lambda old: {
        "bids": old["bids"].assign(bid_kw=[1, 3]),
        "nominations": old["nominations"].assign(nominated_kw=5),
    },
    "the forecast and the prices": lambda old: {
        "weather_forecast": old["weather_forecast"].assign(temp_f=95),
        "prices": old["prices"].assign(price_per_mwh=9),
    },
    "who is called next, and the emissions": lambda old: {
        "participation": pd.concat([old["participation"], pd.DataFrame([{"meter_id": "m05", "event_id": "soon"}])]),
        "emissions": old["emissions"].assign(kg_per_mwh=9),
    },
    "scenarios": lambda old: {"scenario_weather": old["scenario_weather"].assign(temp_f=95)},
    "enrolment": lambda old: {"enrolment": old["enrolment"].assign(customers=20)},
}


@pytest.mark.parametrize("change", CHANGES)
def test_after_a_change_of_input_a_run_gives_what_working_everything_out_again_does(base, change, tmp_path):
    shutil.copytree(base, tmp_path, dirs_exist_ok=True)
    write(tmp_path, CHANGES[change](inputs()), "second.csv")
    settings = settings_in(tmp_path)
    embedded_run(settings, stages=["ingest"])
    context = open_study(load_study(settings), Embedded())
    made_from, freshness = context.lake.state.made_from, Freshness(context)
    # A stage that is stale in every part is worked out afresh anyway.
    partly_current = [stage for stage in RESULTS if made_from[stage].items() & freshness.wanted(stage).items()]
    assert any(made_from[stage] != freshness.wanted(stage) for stage in RESULTS)
    if partly_current:
        embedded_run(settings, stages=partly_current)
        afresh = shutil.copytree(tmp_path / "lake", tmp_path / "afresh")
        embedded_run(settings, lake=afresh, stages=partly_current, force=True)
        assert_same_tables(Run(None, tmp_path / "lake"), Run(None, afresh), stages=partly_current)
