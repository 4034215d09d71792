"""Hold-outs, everyday programs, directions and phases, through the commands. Every effect is planted."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import drspark
from drspark.simulate.designs import DESIGNS
from drspark.simulate.utility import Utility
from scripts.accuracy_study.designs import season_beside_truth
from tests import small_study
from tests.conftest import Run, assert_same_tables, command, run_study, with_settings
from tests.small_study import HOURS, shedding, shop

EVENTS = {
    "E1": ("2024-08-14 14:00", "2024-08-14 16:00"),
    "E2": ("2024-08-15 14:00", "2024-08-15 16:00"),
    "E3": ("2024-08-28 21:00", "2024-08-28 23:00"),
}
NAMES = [f"m{number:02d}" for number in range(30)]
PHASES = "impacts.hours_before = 2\nimpacts.hours_after = 4\n"


def meters(names=NAMES, **columns):
    return pd.DataFrame(
        {"meter_id": names, "sector": "non_residential", "climate_zone": "1", "solar": False, **columns}
    )


def with_phases(kwh, start, end):
    """It adds 2 kW in the 2 hours before, saves 10 kW, and adds 3 kW in the 4 hours after."""
    start, end, hour = pd.Timestamp(start), pd.Timestamp(end), pd.Timedelta(hours=1)
    return shedding(shedding(shedding(kwh, start - 2 * hour, start, -2), start, end, 10), end, end + 4 * hour, -3)


def rotating_hold_out():
    """Six of thirty are held out of each event, and four opt out. Everyone's load rises by 8 kW on those days."""
    random, loads, rows = np.random.default_rng(0), {name: shop(at) for at, name in enumerate(NAMES)}, []
    for event_id, span in EVENTS.items():
        for place, name in enumerate(random.permutation(NAMES)):
            loads[name] = loads[name] + 8 * (HOURS.normalize() == span[0][:10])
            loads[name] = with_phases(loads[name], *span) if place >= 10 else loads[name]
            rows.append((name, event_id, "treated" if place >= 6 else "control", place >= 10))
    return loads, pd.DataFrame(rows, columns=["meter_id", "event_id", "assignment", "participated"])


def is_near(rows, true_kwh):
    """The intervals are 90% ones, so the truth is given twice their width."""
    return ((rows.savings_kwh - true_kwh).abs() < 2 * (rows.savings_high_kwh - rows.savings_kwh)).all()


def refusal(study, *arguments):
    code, _, errors = command(*(arguments or ["run"]), study, "--lake", study.parent / "lake")
    assert code == 2, errors
    return " ".join(errors.split())


@pytest.fixture(scope="module")
def experiment(tmp_path_factory):
    folder, (loads, assigned) = tmp_path_factory.mktemp("experiment"), rotating_hold_out()
    return run_study(small_study.write(folder, loads, EVENTS, settings=PHASES, participation=assigned), folder / "lake")


def test_an_assignment_makes_experiment_the_default_and_a_shock_to_everyone_is_no_saving(experiment):
    events = experiment["event_impacts"]
    assert (set(events.method), events.meters.tolist(), events.comparison_meters.tolist()) == (
        {"experiment"},
        [24] * 3,
        [6] * 3,
    )
    # The noise is that of the controls: 1.5 kW in each of two hours, for 24 meters from 6.
    assert events.savings_kwh.to_numpy() == pytest.approx(20 * 10 * 2, abs=3 * 1.5 * np.sqrt(2 * 24 * (1 + 24 / 6)))
    assert (len(experiment["load_shapes"]), events.cautions.isna().all()) == (0, True)
    by_meter = experiment["meter_impacts"].groupby("event_id").adjusted_savings_kwh.sum()
    assert by_meter.to_dict() == pytest.approx(events.set_index("event_id").savings_kwh.to_dict())


def test_those_who_opt_out_stay_treated_and_the_effect_on_the_others_is_given(experiment):
    groups = experiment["experiment_groups"]
    assert groups[["treated_meters", "control_meters", "compliers"]].to_numpy().tolist() == [[24, 6, 20]] * 3
    assert groups.complier_savings_kwh.to_numpy() == pytest.approx(20, abs=3.5)
    assert len(experiment["participation"]) == 3 * 20  # who are the ones to settle with


def changes(run):
    """Each meter's load in event hours, less its usual load, from the tables of meters."""
    rows = pd.concat([run["meter_impacts"].assign(treated=1.0), run["comparison_meters"].assign(treated=0.0)])
    return rows.assign(change=rows.observed_kwh - rows.counterfactual_kwh)


def test_each_events_saving_and_error_are_those_of_statsmodels(experiment):
    found = experiment["event_impacts"].set_index("event_id")
    for event_id, rows in changes(experiment).groupby("event_id"):
        peer = sm.OLS(rows.change.to_numpy(), sm.add_constant(rows.treated.to_numpy())).fit(cov_type="HC2")
        expected = [-24 * peer.params[1], 24 * peer.bse[1]]
        assert found.loc[event_id, ["savings_kwh", "savings_se_kwh"]].tolist() == pytest.approx(expected)


def test_a_seasons_error_adds_up_each_meters_terms_before_it_squares_them(experiment):
    rows = changes(experiment)
    size = np.where(rows.treated == 1, 24, 6)
    residual = (rows.change - rows.groupby(["event_id", "treated"]).change.transform("mean")) * np.sqrt(
        size / (size - 1)
    )
    by_meter = (residual * np.where(rows.treated == 1, -1, 24 / 6)).groupby(rows.meter_id).sum()
    season = experiment["program_summaries"].query("group_by == 'all'")
    assert season.event_savings_se_kwh.item() == pytest.approx(np.sqrt(by_meter @ by_meter))


def test_phases_run_across_midnight_and_add_up_to_the_net(experiment):
    phases = experiment["event_phases"]
    planted = {"before": -20 * 2 * 2, "during": 400, "after": -20 * 3 * 4, "net": 80}
    assert is_near(phases, phases.phase.map(planted))
    kwh = phases.pivot(index="event_id", columns="phase", values="savings_kwh")
    assert kwh.net.to_numpy() == pytest.approx((kwh.before + kwh.during + kwh.after).to_numpy())
    assert experiment["phase_summaries"].set_index("phase").savings_kwh.to_dict() == pytest.approx(kwh.sum().to_dict())
    assert phases.query("event_id == 'E3' and phase == 'after'").meter_hours.item() == 24 * 4


def test_an_experiment_is_audited_and_reported(experiment):
    assert command("audit", experiment.study, "--lake", experiment.lake)[0] == 0
    page = (experiment.lake / "report" / "index.html").read_text()
    assert ("Before, during and after" in page, "Balance p" in experiment.printed) == (True, True)


def test_a_later_event_and_a_corrected_assignment_give_what_a_first_run_would(experiment, tmp_path):
    loads, assigned = rotating_hold_out()
    earlier = assigned[assigned.event_id != "E3"].copy()
    earlier.loc[0, "assignment"], two = "treated", dict(list(EVENTS.items())[:2])
    run_study(small_study.write(tmp_path, loads, two, settings=PHASES, participation=earlier), tmp_path / "lake")
    for rows, events in ((assigned[assigned.event_id != "E3"], two), (assigned, EVENTS)):
        night = run_study(
            small_study.write(tmp_path, loads, events, settings=PHASES, participation=rows), tmp_path / "lake"
        )
    assert_same_tables(night, experiment, but=["ingest_counts"])


@pytest.mark.parametrize("methods", ["flexmeter", "calibrated"])
def test_every_method_has_phases_and_none_trains_on_them(tmp_path, methods):
    """The events end at 23:00 on most Wednesdays, so a model that saw the next morning would expect its snapback."""
    days = pd.date_range("2024-08-07", periods=4, freq="7D")
    events = {f"E{at}": (f"{day:%F} 21:00", f"{day:%F} 23:00") for at, day in enumerate(days)}
    loads = {name: shop(at) for at, name in enumerate(NAMES)}
    for name in NAMES[:5]:
        for span in events.values():
            loads[name] = with_phases(loads[name], *span)
    study = small_study.write(tmp_path, loads, events, NAMES[:5], f'{PHASES}impacts.methods = ["{methods}"]')
    found = run_study(study, tmp_path / "lake")["phase_summaries"].set_index("phase")
    assert is_near(found, pd.Series({"before": -80, "during": 400, "after": -240, "net": 80}))
    # Had the other Thursdays trained it, about 70 kWh of the snapback would be gone.
    assert found.savings_kwh["after"] == pytest.approx(-240, abs=40)


def test_shares_that_differ_by_stratum_and_clusters_are_allowed_for_or_pointed_out(tmp_path):
    names, random = [f"m{number:03d}" for number in range(120)], np.random.default_rng(3)
    feeder, is_large = np.arange(120) // 6, np.arange(120) >= 60
    is_control = np.isin(feeder, [0, 1, 10, 11, 12, 13, 14, 15, 16, 17])
    today, weather = HOURS.normalize() == "2024-08-14", random.normal(0, 3, 20)
    loads = {
        name: (1 + 2 * is_large[at]) * shop(at) + today * (weather[feeder[at]] + 30 * is_large[at])
        for at, name in enumerate(names)
    }
    loads |= {name: shedding(loads[name], *EVENTS["E1"], 10) for name in np.array(names)[~is_control]}
    files = {
        "meters": meters(names, feeder=feeder, band=is_large),
        "participation": pd.DataFrame({"meter_id": names, "Assignment": np.where(is_control, "Hold-out", "Treatment")}),
    }
    naive = run_study(small_study.write(tmp_path, loads, {"E1": EVENTS["E1"]}, **files), tmp_path / "lake")
    assert {"unbalanced_groups", "drawn_in_clusters"} <= set(naive["event_impacts"].cautions.item().split())
    assert 'cluster_by = "feeder"' in naive["event_impacts"].notes.item()

    told = with_settings(naive, tmp_path / "told", 'experiment.cluster_by = "feeder"\nmatching.strata = ["band"]')
    told = run_study(told.study, told.lake)
    assert told["event_impacts"].cautions.isna().all()
    total = told["event_phases"].query("phase == 'during'").iloc[0]
    assert total.savings_low_kwh < 60 * 10 * 2 < total.savings_high_kwh
    # Meter by meter, with noise of 1.5 and 4.5 kW, it would be about 40 kWh.
    assert total.savings_se_kwh > 100


def taking_turns(folder, spans, called, settings=""):
    """`called` gives the meters that are treated in each event. The others are its controls."""
    loads = {name: shop(at) for at, name in enumerate(NAMES)}
    events = {event_id: tuple(f"2024-08-14 {hour}:00" for hour in span) for event_id, span in spans.items()}
    for event_id, names in called.items():
        loads |= {name: shedding(loads[name], *events[event_id], 10) for name in names}
    rows = [
        (name, event_id, "treated" if name in names else "control")
        for event_id, names in called.items()
        for name in NAMES
    ]
    assigned = pd.DataFrame(rows, columns=["meter_id", "event_id", "assignment"]).assign(enrolled=True)
    return run_study(
        small_study.write(folder, loads, events, settings=settings, participation=assigned), folder / "lake"
    )


def test_a_meter_that_is_responding_to_another_event_is_no_control(tmp_path):
    spans = {"A": (13, 17), "B": (15, 19)}
    run = taking_turns(tmp_path / "some in neither", spans, {"A": NAMES[:10], "B": NAMES[10:20]})
    assert run["event_impacts"].savings_kwh.tolist() == pytest.approx([400, 400], abs=40)
    assert run["program_summaries"].query("group_by == 'all'").event_savings_kwh.item() == pytest.approx(800, abs=70)
    assert run["experiment_groups"].compliers.tolist() == [10, 10]
    blank = taking_turns(tmp_path / "all in one", spans, {"A": NAMES[:15], "B": NAMES[15:]})["event_impacts"]
    assert (blank.savings_kwh.isna().all(), blank.notes.str.contains("another event").all()) == (True, True)


def test_controls_that_were_called_earlier_that_day_are_pointed_out_and_a_fixed_group_is_not(tmp_path):
    spans = {"A": (13, 15), "B": (15, 17)}
    turns = taking_turns(tmp_path / "turns", spans, {"A": NAMES[:15], "B": NAMES[15:]})["event_impacts"]
    assert turns.notes.str.contains("100% of the controls were called").all()
    fixed = taking_turns(tmp_path / "fixed", spans, {"A": NAMES[:15], "B": NAMES[:15]})["event_impacts"]
    assert fixed.cautions.isna().all()


def test_an_assignment_of_sites_counts_each_site_as_one_draw(tmp_path):
    loads = {name: shop(at) + 0.95 * shop(100 + at // 2) for at, name in enumerate(NAMES)}
    sites = pd.DataFrame({"site_id": [f"s{at}" for at in range(15)], "assignment": ["control"] * 5 + ["treated"] * 10})
    files = {"meters": meters(site_id=sites.site_id.repeat(2).to_numpy()), "participation": sites}
    by_file = run_study(small_study.write(tmp_path, loads, EVENTS, **files), tmp_path / "lake")
    told = with_settings(by_file, tmp_path / "told", 'experiment.cluster_by = "site_id"')
    found, expected = (run["event_impacts"].savings_se_kwh for run in (by_file, run_study(told.study, told.lake)))
    assert found.tolist() == pytest.approx(expected.tolist())


def test_an_event_without_controls_is_blank_with_its_reason(tmp_path):
    loads, assigned = rotating_hold_out()
    assigned.loc[assigned.event_id == "E2", "assignment"] = "treated"
    study = small_study.write(tmp_path, loads, EVENTS, participation=assigned)
    study.write_text(
        study.read_text().replace('inputs.weather.path = "weather.csv"', 'impacts.methods = ["experiment"]')
    )
    run = run_study(study, tmp_path / "lake")
    events = run["event_impacts"].set_index("event_id")
    assert events.reason.dropna().to_dict() == {"E2": "too_few_controls"}
    assert events.savings_kwh.isna().to_dict() == {"E1": False, "E2": True, "E3": False}
    assert run["meter_impacts"].query("event_id == 'E2'").adjusted_savings_kwh.isna().all()
    assert set(run["event_phases"].query("event_id == 'E2'").reason) == {"not_measured"}


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda rows: pd.concat([rows, rows[:1].assign(assignment="treated")]), "both treated and a control"),
        (lambda rows: rows.assign(assignment=rows.assignment.mask(rows.index == 3, "")), "'assignment' is blank"),
        (lambda rows: rows.assign(participated=None), "is blank for a treated meter"),
        (lambda rows: rows[rows.assignment == "control"], "every meter is a control"),
        (lambda rows: rows.replace({"control": "B"}), "should be treated or control"),
        (lambda rows: rows.drop(columns="assignment"), "needs a column `assignment`"),
    ],
)
def test_a_faulty_assignment_is_refused(tmp_path, change, complaint):
    loads, assigned = rotating_hold_out()
    study = small_study.write(
        tmp_path, loads, EVENTS, settings='impacts.methods = ["experiment"]', participation=change(assigned)
    )
    assert complaint in (errors := refusal(study))
    assert "participation.csv" in errors


def test_rows_that_only_say_who_did_not_take_part_lead_to_experiment(tmp_path):
    loads, assigned = rotating_hold_out()
    run = run_study(
        small_study.write(tmp_path, loads, EVENTS, participation=assigned.drop(columns="assignment")), tmp_path / "lake"
    )
    assert ("experiment" not in set(run["event_impacts"].method), "`assignment`" in run.printed) == (True, True)


def test_assign_writes_a_file_that_a_study_can_run_on_and_never_replaces_one(tmp_path):
    loads = {name: shop(at) for at, name in enumerate(NAMES)}
    study, out = small_study.write(tmp_path, loads, EVENTS, NAMES[:20]), tmp_path / "drawn.csv"

    def draw(path, *options):
        assert command("assign", study, "--out", path, "--share", 0.25, *options)[0] == 0
        return pd.read_csv(path).query("assignment == 'control'").groupby("event_id").meter_id.agg(frozenset)

    drawn = draw(out)
    assert (drawn.map(len).tolist(), drawn.nunique()) == ([5] * 3, 3)
    assert draw(tmp_path / "again.csv").equals(drawn)
    assert draw(tmp_path / "fixed.csv", "--fixed").nunique() == 1
    assert "there already" in refusal(study, "assign", "--out", out, "--seed", 1)
    study.write_text(study.read_text().replace("participation.csv", "drawn.csv"))
    assert run_study(study, tmp_path / "lake")["event_impacts"].comparison_meters.tolist() == [5] * 3
    assert "has an assignment already" in refusal(study, "assign", "--out", tmp_path / "more.csv")


def test_assess_tests_a_random_control_group_and_sizes_one(tmp_path):
    loads = {name: shop(at) for at, name in enumerate(NAMES)}
    settings = "[assess]\ngroup_sizes = [10]\ndraws = 40\nharsh_day_count = 0\nevents_per_year = []\ncaps = []\n"
    study = small_study.write(
        tmp_path, loads, {"E1": EVENTS["E1"]}, settings=f"{settings}saving_share = 0.01\nenrolled = 400"
    )
    run = run_study(study, tmp_path / "lake", "assess")
    # Two hours' noise of 1.5 kW, and some of it again in the usual load, beside a load of 60 kW.
    spread_kw = 1.5 / np.sqrt(2) * 1.06
    tested = run["accuracy"].query("method == 'experiment' and scenario == 'placebo' and stratum == 'all'").iloc[0]
    assert tested.cvrmse_percent == pytest.approx(100 * spread_kw * np.sqrt(1 / 10 + 1 / 20) / 60, rel=0.3)
    assert tested.error_of_saving_percent == pytest.approx(100 * tested.cvrmse_percent)
    fewest = run["hold_out_sizes"].query("is_enough").held_out.min()
    assert fewest == pytest.approx(1 / ((0.6 / 2.49 / spread_kw) ** 2 - 1 / 378), rel=0.25)
    assert f"hold out at least {fewest} of the 400" in " ".join(run.printed.split())


SCHEDULE = """
impacts.hours_after = 6
[[inputs.events.schedule]]
first_day = 2024-08-05
last_day = 2024-09-15
start = "16:00"
end = "21:00"
"""


def batteries(folder, settings='impacts.methods = ["before_after"]', enrolled=None, **others):
    """Eight shops discharge 5 kW each evening from their enrolment, and take 30 kWh back after midnight."""
    enrolled = dict.fromkeys(NAMES[:4], "2024-08-05") | dict.fromkeys(NAMES[4:8], "2024-08-26") | (enrolled or {})
    loads = {name: shop(at) + 6 * (HOURS >= "2024-08-10") for at, name in enumerate(NAMES)}
    for name in NAMES[:8]:
        is_on = f"{'2024-08-05' if name < NAMES[4] else '2024-08-26'} 12:00" <= HOURS
        loads[name] = loads[name] + is_on * (10 * HOURS.hour.isin([0, 1, 2]) - 5 * HOURS.hour.isin(range(16, 21)))
    listed = meters(enrolled_on=[enrolled.get(name) for name in NAMES])
    study = small_study.write(folder, loads, {}, settings=settings + SCHEDULE, meters=listed, **others)
    unused = ["events", *({"participation"} - set(others))]
    study.write_text(
        "".join(
            line for line in study.read_text().splitlines(True) if not any(f"{name}.csv" in line for name in unused)
        )
    )
    return study


@pytest.fixture(scope="module")
def everyday(tmp_path_factory):
    folder = tmp_path_factory.mktemp("everyday")
    return run_study(batteries(folder), folder / "lake")


def test_a_daily_battery_is_measured_on_every_day_and_creates_no_energy(everyday):
    events, battery_days = everyday["event_impacts"].sort_values("event_id"), 4 * 42 + 4 * 21
    assert (events.meters.tolist(), events.savings_kwh.notna().all()) == ([4] * 21 + [8] * 21, True)
    # Those that enrol later are in the pool until the week whose last phase reaches their day.
    assert events.comparison_meters.tolist() == [26] * 14 + [22] * 28
    season = everyday["phase_summaries"].set_index("phase")
    planted = pd.Series({"during": 25, "after": -30, "net": -5}) * battery_days
    assert is_near(season, planted)
    assert season.savings_kwh.to_dict() == pytest.approx(planted.to_dict(), abs=0.05 * planted["during"])
    assert command("audit", everyday.study, "--lake", everyday.lake)[0] == 0


def test_a_longer_schedule_gives_what_a_first_run_would(everyday, tmp_path):
    study = batteries(tmp_path)
    whole = study.read_text()
    study.write_text(whole.replace("2024-09-15", "2024-09-03"))
    run_study(study, tmp_path / "lake")
    study.write_text(whole)
    assert_same_tables(run_study(study, tmp_path / "lake"), everyday, but=["ingest_counts"])


def test_when_the_default_method_lacks_days_it_leads_to_before_after(tmp_path):
    study = batteries(tmp_path, "impacts.days_before = 20")
    notes = run_study(study, tmp_path / "lake")["event_impacts"].query("savings_kwh.isna()").notes
    assert (len(notes) > 10, notes.str.contains("before_after").all()) == (True, True)


def test_a_participant_without_a_usable_enrolment_is_left_out_with_its_reason(tmp_path):
    enrolled = {NAMES[0]: None, NAMES[1]: "2025-01-01", NAMES[2]: "2024-06-25"}
    called = pd.DataFrame({"meter_id": NAMES[:4], "event_id": "2024-08-07 16:00"})
    run = run_study(batteries(tmp_path, enrolled=enrolled, participation=called), tmp_path / "lake")
    reasons = run["meter_impacts"].sort_values("meter_id").reason.tolist()
    assert reasons == ["no_enrolment_date", "not_enrolled_yet", "too_little_history", None]


def test_enrolments_that_cannot_be_used_are_refused(tmp_path):
    assert "nobody took part" in refusal(batteries(tmp_path / "late", enrolled=dict.fromkeys(NAMES[:8], "2025-01-01")))
    assert "'enrolled_on' is not a date" in refusal(batteries(tmp_path / "text", enrolled={NAMES[0]: "soon"}))
    study = small_study.write(tmp_path / "none", {"a": shop(0)}, EVENTS, settings='impacts.methods = ["before_after"]')
    assert "no column 'enrolled_on'" in refusal(study)


@pytest.mark.slow
@pytest.mark.no_java
def test_a_simulated_rate_is_measured_within_a_tenth():
    design = DESIGNS["time_of_use"]
    found = season_beside_truth(Utility(2000, 500, 30, schedule=design.season(110), design=design)).iloc[0]
    assert found.savings_kwh == pytest.approx(found.true_kwh, rel=0.1)


@pytest.mark.slow
def test_spark_gives_the_same_tables_for_the_new_designs(spark, tmp_path):
    loads, assigned = rotating_hold_out()
    loads |= {f"pool{at}": shop(100 + at) for at in range(8)}
    files = {
        "meters": meters(
            list(loads), enrolled_on=["2024-08-01"] * 30 + [None] * 8, feeder=np.arange(38) // 2, kind=np.arange(38) % 2
        ),
        "participation": assigned,
    }
    settings = 'impacts.methods = ["experiment", "before_after"]\nimpacts.summarize_by = ["kind"]\n'
    settings += 'inputs.events.more_load = ["E3"]\n'
    study = small_study.write(tmp_path, loads, EVENTS, settings=PHASES + settings, **files)
    drspark.run(study, lake=tmp_path / "spark", spark=spark)
    assert_same_tables(Run(study, tmp_path / "spark"), run_study(study, tmp_path / "embedded"))


def test_a_customers_page_names_the_days_that_each_design_learns_from(experiment, everyday, tmp_path):
    def page(run, folder):
        meter = run["meter_impacts"].dropna(subset="adjusted_savings_kwh").sort_values(["meter_id", "event_id"]).iloc[0]
        run_study(run.study, run.lake, "customers", "--out", folder, "--meter", meter.meter_id)
        text = (folder / f"{meter.meter_id}.html").read_text()
        assert f"{abs(meter.adjusted_savings_kwh):.3f} kWh" in text
        return text

    assert "a randomly chosen group" in page(experiment, tmp_path / "held out")
    assert "before you joined the program" in (text := page(everyday, tmp_path / "daily"))
    assert re.search(r"readings of \d+ days: 20 Jun to \d+ (Jul|Aug) 2024", text)
