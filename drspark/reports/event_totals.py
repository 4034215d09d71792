"""Each event's savings over all strata, with what a reader must know about the figure."""

import numpy as np
import pandas as pd

from drspark.inputs.verdicts import DID_NOT_TAKE_PART, EVERYONE_TOOK_PART
from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.calendar.events import DOWN, UP
from drspark.methods.contrast.method import CONTRAST_NAMES, contrast_named
from drspark.methods.experiment import EXPERIMENT
from drspark.methods.savings.group_impacts import percent
from drspark.methods.savings.method import METHOD_NAMES, method_named
from drspark.methods.savings.second_opinion import both_figures
from drspark.reports.cautions import MOST_NAMED, of_strata, of_total
from drspark.reports.text import figure, first_few
from drspark.settings.study import Study
from drspark.stages.common.columns import BLANK

METHODS = {name: method_named(name).title for name in METHOD_NAMES}
METHODS |= {name: contrast_named(name).title for name in CONTRAST_NAMES}
# For each direction: what turns a saving into a delivery, and the word for that.
DELIVERY = {DOWN: (1, "saved"), UP: (-1, "added")}
KEY = ["method", "event_id"]


def events_in_order(study: Study, lake: Lake) -> pd.DataFrame:
    events = lake.collect(tables.EVENTS).to_pandas().sort_values(["start", "event_id"], ignore_index=True)
    when = events.start.dt.tz_convert(study.timezone).dt.strftime("%Y-%m-%d %H:%M")
    return events.assign(when=when, direction=events.direction.fillna(DOWN))


def load_increases(lake: Lake) -> list[str]:
    """List the ids of the events that ask for more load."""
    return [row["event_id"] for row in lake.collect(tables.EVENTS).to_pylist() if row["direction"] == UP]


def has_bids(lake: Lake) -> bool:
    return "bids" in lake.collect(tables.INGEST_COUNTS)["input"].to_pylist()


def event_totals(study: Study, lake: Lake) -> pd.DataFrame:
    """A row for each method and event. Strata without a figure are left out, and named in `note`.

    `sentences` has its cautions, and the causes of missing figures, by their codes.
    """
    strata = lake.collect(tables.EVENT_IMPACTS).to_pandas()
    halves = (strata.scaled_savings_high_kwh - strata.scaled_savings_kwh, strata.savings_high_kwh - strata.savings_kwh)
    strata["scaling_squares"] = (halves[0] ** 2 - halves[1] ** 2).clip(lower=0)
    overall = (
        lake.collect(tables.EVENT_SUMMARIES).to_pandas().query("group_by == 'all' and is_event_hour").set_index(KEY)
    )
    measured, groups = strata[strata.savings_kwh.notna()].groupby(KEY), strata.groupby(KEY)
    totals = pd.DataFrame(
        {
            "hours": groups.event_hours.max(),
            "participants": groups.participants.sum(),
            "provisional": groups.provisional.any(),
            "strata": groups.size(),
            "strata_left_out": groups.size() - groups.savings_kwh.count(),
            "reasons": strata[strata.savings_kwh.isna()]
            .groupby(KEY)
            .reason.agg(lambda codes: ", ".join(sorted(set(codes.dropna())))),
            **{name: measured[name].sum() for name in ("meters", "savings_kwh", "counterfactual_kwh")},
            "scaled_kwh": measured.scaled_savings_kwh.sum(),
            "scaling_squares": measured.scaling_squares.agg(lambda squares: squares.sum(skipna=False)),
            "cautions": groups.cautions.agg(lambda codes: " ".join(codes.dropna())),
            "main_cautions": pd.Series({key: of_total(rows) for key, rows in groups}, dtype=object).rename_axis(KEY),
            # The results of 0.2 and before lack the first.
            "half_width_kwh": overall.whole_event_half_kwh.fillna(overall.savings_high_kwh - overall.savings_kwh),
        }
    )
    methods = pd.DataFrame({"method": [name for name in METHODS if name in set(strata.method)]})
    totals = methods.merge(events_in_order(study, lake), "cross").join(totals, KEY)
    totals = totals.fillna({"meters": 0, "participants": 0}).astype({"meters": int, "participants": int})
    totals["half_width_kwh"] = totals.half_width_kwh.where(totals.savings_kwh.notna())
    totals["savings_percent"] = percent(totals.savings_kwh, totals.counterfactual_kwh)
    totals["scaled_half_kwh"] = np.sqrt(totals.half_width_kwh**2 + totals.scaling_squares)
    sentences = {key: of_strata(rows) for key, rows in groups}
    return totals.assign(
        note=[_note(row) for row in totals.itertuples()],
        sentences=[sentences.get((row.method, row.event_id), {}) for row in totals.itertuples()],
    )


def _note(row: pd.Series) -> str:
    if not row.participants:
        return "no participants"
    half_width = f" ±{figure(row.scaled_half_kwh)}" if row.scaled_half_kwh >= 0 else ""
    scaled = f"{figure(row.scaled_kwh)}{half_width} kWh"
    if row.direction == UP:
        scaled = f"{figure(-row.scaled_kwh)}{half_width} kWh added"
    notes = {
        f"scaled for gaps: {scaled}": bool({"participants_missing", "hours_missing"} & set(row.cautions.split())),
        "cannot be told from zero": abs(row.savings_kwh) <= row.half_width_kwh,
        "provisional": row.provisional,
        f"{row.strata_left_out:.0f} of {row.strata:.0f} strata left out: {row.reasons}": row.strata_left_out,
    }
    return "; ".join(note for note, applies in notes.items() if applies)


def _unmarked_increases(lake: Lake) -> list[str]:
    """Point out a kind of event in which load clearly rose, although the study does not say that it asked for that."""
    kinds = lake.collect(tables.PROGRAM_SUMMARIES).to_pandas().query("group_by == 'event_name' and direction != @UP")
    names = sorted(set(kinds.group[kinds.event_savings_high_kwh < 0]) - {BLANK})
    if not names:
        return []
    return [
        f"Load rose in the events named {first_few(names, MOST_NAMED)}. That counts against the other events' savings. "
        "If they asked for more load, name them in inputs.events.more_load, or give them the direction `up`."
    ]


def about_methods(study: Study, lake: Lake, totals: pd.DataFrame) -> list[str]:
    """What a reader must hear first: that `calibrated` stood in for FLEXmeter, or that it disagrees with it."""
    sentences, stood_in = [], totals[totals.method == "calibrated"]
    reasons = lake.collect(tables.INGEST_COUNTS)["reason"].to_pylist()
    if EVERYONE_TOOK_PART in reasons:
        sentences.append("The study has no participation, so every meter is taken to have taken part in every event.")
    if DID_NOT_TAKE_PART in reasons and not lake.state.contents.has_assignments:
        sentences.append(
            "The participation says that some meters did not take part. If they were held out at random, say so in a "
            "column `assignment`, and the method `experiment` will compare with them: see docs/designs.md."
        )
    if lake.state.contents.has_assignments and EXPERIMENT not in set(totals.method):
        sentences.append(
            'Meters were held out at random, but only the method "experiment" uses that. See impacts.methods.'
        )
    sentences += _unmarked_increases(lake)
    if study.matching.method != "nearest" and (totals.method == "flexmeter").any():
        sentences.append(f"The comparison groups are {study.matching.method}, and not FLEXmeter's nearest meters.")
    if len(stood_in) and "calibrated" not in study.impacts.methods:
        programs = lake.collect(tables.PROGRAM_SUMMARIES).to_pandas().fillna({"direction": DOWN})
        programs, hours = programs.query("group_by == 'all' and method in ('flexmeter', 'calibrated')"), "event hours"
        if totals.direction.nunique() > 1:
            programs, hours = programs[programs.direction == DOWN], "hours that asked for less load"
        together_kwh = programs.event_savings_kwh.sum()
        sentences.append(
            "There are no non-participants to compare with, or too few, so the calibrated method was used in place of "
            "FLEXmeter."
            if len(stood_in) == len(totals)
            else f"{stood_in.participants.sum() / totals.participants.sum():.0%} of the participants are in strata "
            "with too few non-participants for FLEXmeter, so the calibrated method measured them. The two "
            f"methods' savings add up, to {figure(together_kwh)} kWh in all {hours}."
        )
    rows = lake.collect(tables.OPINIONS).to_pandas().query("disagree") if lake.has(tables.OPINIONS) else pd.DataFrame()
    if len(rows):
        first = next(rows.sort_values("event_id", na_position="first").itertuples())
        places = ["over all events"] if first.event_id is None else []
        if rows.event_id.count():
            places.append(f"in {first_few(sorted(rows.event_id.dropna()), MOST_NAMED)}")
        sentences.append(
            f"The calibrated method disagrees with FLEXmeter beyond their 90% intervals, {' and '.join(places)}. "
            f"{'In all' if first.event_id is None else f'In {first.event_id}'}, {both_figures(first)}"
        )
        if "calibrated" not in study.impacts.methods:
            sentences[-1] += ' To see its results, set impacts.methods = ["flexmeter", "calibrated"].'
    return sentences
