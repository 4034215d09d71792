"""What a command shows when it ends."""

import shlex
from pathlib import Path

import pandas as pd

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.calendar.events import DOWN, UP
from drspark.methods.matching.group_size import lacks_pool
from drspark.methods.savings.method import METHOD_NAMES
from drspark.reports import designs
from drspark.reports.cautions import MOST_NAMED, copies_listing, damage_listing, set_apart_listing
from drspark.reports.event_totals import DELIVERY, METHODS, about_methods, event_totals, events_in_order
from drspark.reports.terminal.checks import show_counts, show_layouts
from drspark.reports.terminal.console import print_table, say, show
from drspark.reports.text import ABSENT, figure, first_few
from drspark.settings.study import Study
from drspark.stages.common.copies import stored_copies

MOST_SENTENCES = 8
_TITLES = {
    DOWN: "Savings in event hours, positive when load fell",
    UP: "Load added in events that asked for more, positive when load rose",
}
WARNINGS = {
    "few_participants": "have few participants",
    "small_pool": "have a smaller pool than the FLEXmeter report advises",
    "small_comparison_group": "have fewer comparison meters than the tariff's minimum",
    "participants_sampled": "have a pool so small that only a sample of participants was matched",
    "low_recall": "were matched approximately, with a recall under 98%. Raise matching.min_recall",
    "few_cells": "have too few meters for the usual number of bins or clusters, and so use fewer",
}


def show_rows_read(study: Study, lake: Lake) -> None:
    show_counts(counts := lake.collect(tables.INGEST_COUNTS).to_pandas())
    show_layouts(counts[counts.reason == "layout"][["input", "example"]].itertuples(index=False))


def groups_in_use(study: Study, lake: Lake) -> pd.DataFrame:
    """The rows of `match_groups`, less those of strata in which `calibrated` stands in."""
    groups = lake.collect(tables.MATCH_GROUPS).to_pandas()
    return groups[~(lacks_pool(groups, study.matching) & study.impacts.fall_back)]


def show_groups(study: Study, lake: Lake) -> None:
    if (groups := groups_in_use(study, lake)).empty:
        return
    say(f"\nComparison groups: {len(groups):,}, one for each stratum and sampling period (see match_groups).")
    if (cells := groups.cells.dropna()).any():
        kind = "clusters" if study.matching.method == "clustered" else "cells of bins"
        counts = " to ".join(dict.fromkeys(f"{each:.0f}" for each in (cells.min(), cells.max())))
        say(f"They are {study.matching.method}, with {counts} {kind}.")
    for code, meaning in WARNINGS.items():
        if count := groups.warnings.str.contains(code, na=False).sum():
            say(f"Warning: {count:,} of them {meaning}.")


def show_savings(study: Study, lake: Lake) -> None:
    show_damage(study, lake)
    if len(copies := stored_copies(lake)):
        show([copies_listing(copies)])
    of_methods = event_totals(study, lake)
    if study.holidays_remark:
        say(f"\n{study.holidays_remark}")
    for sentence in about_methods(study, lake, of_methods):
        say(f"\n{sentence}")
    for method, of_method in of_methods.groupby("method", sort=False):
        for direction, totals in of_method.groupby("direction"):
            _show_events(totals, direction, f"{METHODS[method]}; times in {study.timezone}")
            _show_sentences(totals)
    if study.quality.set_apart and (apart := set_apart_listing(lake)).rows:
        show([apart])
    if (groups := designs.experiment_listing(study, lake)).rows:
        show([groups])
    overall = designs.phases_overall(lake)
    if len(overall) and (any(study.impacts.phases) or not overall.method.isin(METHOD_NAMES).all()):
        show([designs.overall_listing(overall)])


def _show_events(totals: pd.DataFrame, direction: str, remark: str) -> None:
    sign, verb, title = DELIVERY[direction][0], DELIVERY[direction][1].title(), _TITLES[direction]
    headers = ["Event", "Start", "Hours", "Meters", f"{verb} kWh", "90% interval", f"{verb} kW", f"{verb} %", "Note"]
    rows = [
        [
            row.event_id,
            row.when,
            figure(row.hours, 0),
            f"{row.meters:,}/{row.participants:,}",
            figure(sign * row.savings_kwh),
            f"±{figure(row.half_width_kwh)}" if row.half_width_kwh >= 0 else ABSENT,
            figure(sign * row.savings_kwh / row.hours),
            figure(sign * row.savings_percent),
            "; ".join(filter(None, [row.note, "see below" if row.sentences else None])),
        ]
        for row in totals.itertuples()
    ]
    print_table(f"{title} ({remark})", headers, rows, text_columns=[0, 1, 8])


def _show_sentences(totals: pd.DataFrame) -> None:
    """Where they are many, each kind is said once, for the first event that has it."""
    found = [(code, row.event_id, sentence) for row in totals.itertuples() for code, sentence in row.sentences.items()]
    said: dict[object, list[tuple[str, str]]] = {}
    for at, (code, event_id, sentence) in enumerate(found):
        said.setdefault(code if len(found) > MOST_SENTENCES else at, []).append((event_id, sentence))
    for (event_id, sentence), *others in said.values():
        also = f" Likewise {first_few([each for each, _ in others], MOST_NAMED)}." if others else ""
        say(f"{event_id}: {sentence}{also}")


def show_damage(study: Study, lake: Lake) -> None:
    if (listing := damage_listing(study, lake)).rows:
        show([listing])


def show_truth(compared: pd.DataFrame, study: Study, lake: Lake) -> None:
    """`compared` has true_kwh, flexmeter_kwh and model_alone_kwh for each event id."""
    methods = compared[["flexmeter_kwh", "model_alone_kwh"]]
    errors = 100 * methods.sub(compared.true_kwh, axis=0).div(compared.true_kwh, axis=0)
    rows = []
    for event in events_in_order(study, lake).itertuples():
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
    say(f"\nThe report is {lake.path}/report/index.html")
    say(f"The results are Delta tables in {lake.path}")
    say(f"To get one as a file: {shlex.join([*command, '--lake', lake_option] if lake_option else command)}")
