"""What a command shows when it ends."""

import shlex
from pathlib import Path

import pandas as pd

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.group_impacts import percent
from drspark.reports.checks import show_counts
from drspark.reports.console import ABSENT, figure, print_table, say
from drspark.study import Study

WARNINGS = {
    "few_participants": "have few participants",
    "small_pool": "have a smaller pool than the FLEXmeter report advises",
    "small_comparison_group": "have fewer comparison meters than the tariff's minimum",
    "participants_sampled": "have a pool so small that only a sample of participants was matched",
    "low_recall": "were matched approximately, with a recall under 98%; raise matching.probes",
}


def show_rows_read(lake: Lake) -> None:
    show_counts(lake.collect(tables.INGEST_COUNTS).to_pandas())


def show_groups(lake: Lake) -> None:
    groups = lake.collect(tables.MATCH_GROUPS).to_pandas()
    say(f"\nComparison groups: {len(groups):,}, one for each stratum and sampling period (see match_groups).")
    for code, meaning in WARNINGS.items():
        if count := groups.warnings.str.contains(code, na=False).sum():
            say(f"Warning: {count:,} of them {meaning}.")


def show_savings(study: Study, lake: Lake) -> None:
    by_event = dict(list(lake.collect(tables.EVENT_IMPACTS).to_pandas().groupby("event_id")))
    rows = [
        [event.event_id, event.when, *_savings_cells(by_event.get(event.event_id))] for event in _events(study, lake)
    ]
    headers = ["Event", "Start", "Hours", "Meters", "Saved kWh", "Mean kW", "Saved %", "Note"]
    title = f"Savings in event hours, positive when load fell (FLEXmeter; times in {study.timezone})"
    print_table(title, headers, rows, text_columns=[0, 1, 7])


def _savings_cells(strata: pd.DataFrame | None) -> list[str]:
    if strata is None:
        return [*[ABSENT] * 5, "no participants"]
    measured, lacking = strata[strata.savings_kwh.notna()], strata[strata.savings_kwh.isna()]
    hours, participants = strata.event_hours.max(), strata.participants.sum()
    notes = ["provisional"] if strata.provisional.any() else []
    if len(lacking):
        notes.append(
            f"{len(lacking)} of {len(strata)} strata left out: {', '.join(sorted(set(lacking.reason.dropna())))}"
        )
    if measured.empty:
        return [f"{hours}", f"0/{participants:,}", *[ABSENT] * 3, "; ".join(notes)]
    total = measured[["savings_kwh", "counterfactual_kwh"]].sum().to_frame().T
    saved_kwh, share = total.savings_kwh[0], percent(total.savings_kwh, total.counterfactual_kwh)[0]
    figures = [figure(saved_kwh), figure(saved_kwh / hours), figure(share)]
    return [f"{hours}", f"{measured.meters.sum():,}/{participants:,}", *figures, "; ".join(notes)]


def show_truth(compared: pd.DataFrame, study: Study, lake: Lake) -> None:
    """`compared` has true_kwh, flexmeter_kwh and model_alone_kwh for each event id."""
    methods = compared[["flexmeter_kwh", "model_alone_kwh"]]
    errors = 100 * methods.sub(compared.true_kwh, axis=0).div(compared.true_kwh, axis=0)
    rows = []
    for event in _events(study, lake):
        pairs = [
            (figure(methods.at[event.event_id, name]), f"{errors.at[event.event_id, name]:+.1f}%") for name in methods
        ]
        rows.append([event.event_id, event.when, figure(compared.true_kwh[event.event_id]), *pairs[0], *pairs[1]])
    headers = ["Event", "Start", "Truth", "FLEXmeter", "Error", "Model alone", "Error"]
    print_table("Savings in event hours, kWh (simulated data)", headers, rows, text_columns=[0, 1])
    with_group, alone = errors.abs().mean()
    say(f"\nMean absolute error: {with_group:.1f}% with the comparison group, {alone:.1f}% with the model alone.")


def show_location(lake: Lake, study_file: Path, lake_option: str | None) -> None:
    command = ["drspark", "export", str(study_file), "hourly_impacts", "--out", "hourly.csv"]
    say(f"\nThe results are Delta tables in {lake.path}")
    say(f"To get one as a file: {shlex.join([*command, '--lake', lake_option] if lake_option else command)}")


def _events(study: Study, lake: Lake) -> list:
    events = lake.collect(tables.EVENTS).to_pandas().sort_values(["start", "event_id"])
    return list(
        events.assign(when=events.start.dt.tz_convert(study.timezone).dt.strftime("%Y-%m-%d %H:%M")).itertuples()
    )
