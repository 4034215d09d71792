"""What `target` shows. It reads no more than a few meters' rows."""

import pandas as pd
from pyspark.sql import functions as F

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.targeting.scores import LATER_EVENTS, NON_PERFORMER, RESPONDS, UNCLEAR, UNSEEN_METERS
from drspark.reports.charts import Chart, Series, numbers
from drspark.reports.terminal.console import show_briefing
from drspark.reports.text import Briefing, Listing, decimals_for, figure
from drspark.settings.study import Study

_STANDINGS = {
    RESPONDS: "Clearly respond",
    UNCLEAR: "Cannot be told from a non-responder",
    NON_PERFORMER: "Non-performers",
    "": "Scored by like meters",
    "too_few_readings": "No score: too few readings on ordinary days",
    "too_few_participants": "No score: too few measured participants in their sector",
    "unlike_participants": "No score: far larger or smaller than the participants",
    "no_recent_readings": "No score: no recent readings",
    "set_apart": "No score: set apart",
}
_TESTS = {LATER_EVENTS: "Participants, in later events", UNSEEN_METERS: "Participants, scored as recruits"}
_QUARTERS = {1: "Best", 2: "Second", 3: "Third", 4: "Worst"}


def briefing(study: Study, lake: Lake) -> Briefing:
    kinds, tests = (lake.collect(table).to_pandas() for table in (tables.SCORE_SUMMARIES, tables.RANKING_TESTS))
    notes = ["The table meter_scores has each meter's kW in a mean event, with its interval, hit rate and trend."]
    warnings = []
    if kinds.expected_kw[~kinds.is_participant].notna().any():
        warnings.append(
            "Volunteers differ from other customers, so recruits may deliver less than like participants do."
        )
    if LATER_EVENTS not in set(tests.test):
        warnings.append("The ranking is not tested on later events. That needs two events and four participants.")
    if study.target.goal_kw or study.target.customers:
        sentence, falls_short = _about_recruits(study, lake)
        (warnings if falls_short else notes).insert(0, sentence)
    else:
        notes.append("For a list of customers to recruit, set target.goal_kw or target.customers.")
    return Briefing([_standings(kinds), _ranking_tests(tests)], notes, warnings)


def show_scores(study: Study, lake: Lake) -> None:
    show_briefing(briefing(study, lake))


def _standings(kinds: pd.DataFrame) -> Listing:
    kinds = kinds.assign(code=kinds.reason.fillna(kinds.verdict.fillna("")))
    sums = kinds.groupby(["is_participant", "code"])[["meters", "expected_kw"]].sum(min_count=1)
    cells = []
    for is_participant, who in ((True, "Participants"), (False, "Other meters")):
        for code in (code for code in _STANDINGS if (is_participant, code) in sums.index):
            meters, kw = sums.loc[is_participant, code]
            cells.append([who, _STANDINGS[code], figure(meters, 0), figure(kw), figure(kw / meters, 2)])
    return Listing("Expected kW in a mean event", ["Who", "Standing", "Meters", "Together", "Each"], cells)


def _ranking_tests(tests: pd.DataFrame) -> Listing:
    decimals, cells = decimals_for(tests.delivered_kw), []
    for row in tests.sort_values(["test", "quarter"]).itertuples():
        figures = (
            figure(kw, decimals) for kw in (row.unshrunk_kw, row.promised_kw, row.delivered_kw, row.delivered_se_kw)
        )
        cells.append([_TESTS[row.test], _QUARTERS[row.quarter], f"{row.meters:,}", *figures])
    headers = ["Test", "Quarter", "Meters", "Before shrinking", "Promised", "Delivered", "Standard error"]
    return Listing("How the ranking did on savings that it had not seen, in kW a meter", headers, cells)


def _about_recruits(study: Study, lake: Lake) -> tuple[str, bool]:
    """Describe the list, and say whether it falls short of what was asked."""
    wanted, last = study.target, lake.read(tables.RECRUITS).sort(F.desc("rank")).take(1)
    if not last:
        return (
            "There is nobody to recruit: the study has no meter outside the program that is expected to respond.",
            True,
        )
    count, total_kw, chance = last[0]["rank"], last[0].total_kw, last[0].chance
    sentence = f"The {count:,} customers in the table recruits are expected to add {figure(total_kw)} kW, if all join."
    if is_short := count < (wanted.customers or 0):
        sentence += f" No others are expected to deliver anything, so there are fewer than {wanted.customers:,}."
    if chance is None or not wanted.goal_kw:
        return sentence, is_short
    sentence += f" Their chance of reaching {figure(wanted.goal_kw)} kW is {chance:.0%}."
    if chance >= wanted.chance:
        return sentence, is_short
    advice = (
        "Raise target.customers, or leave it out." if wanted.customers and not is_short else "Lower target.goal_kw."
    )
    return f"The goal cannot be reached with a chance of {wanted.chance:.0%}. {sentence} {advice}", True


def charts(study: Study, lake: Lake) -> list[Chart]:
    found = []
    for test, part in lake.collect(tables.RANKING_TESTS).to_pandas().sort_values("quarter").groupby("test"):
        quarters = part.quarter.map(_QUARTERS).tolist()
        series = [
            Series("Promised", quarters, numbers(part.promised_kw), "bar"),
            Series("Delivered", quarters, numbers(part.delivered_kw), "bar", numbers(part.delivered_se_kw)),
        ]
        found.append(
            Chart(f"{_TESTS[str(test)]}, with standard errors", "Quarter of the ranking", "kW a meter", series)
        )
    return found
