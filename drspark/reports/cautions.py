"""Cautions as sentences, to stand beside the figures that they are about."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.cautions.codes import SENTENCES
from drspark.methods.copies.verdicts import WORDS
from drspark.reports.text import ABSENT, Listing, figure, first_few
from drspark.settings.study import Study

MOST_NAMED, MOST_COPIES, MOST_SET_APART, MAIN_SHARE = 5, 30, 20, 0.25
_OUTCOMES = {
    tables.POOL: "kept out of the pool, unless it lacks the response",
    tables.TREATMENT: "both take part, so their load counts twice",
}


def by_sentence(codes: pd.Series, names: Sequence[str]) -> list[str]:
    """Each caution among `codes` once, after the names of the rows that have it."""
    pairs = pd.DataFrame({"code": codes.astype(object).map(_split).to_numpy(), "name": names}).explode("code")
    named = pairs.dropna().groupby("code").name.unique()
    return [f"{first_few(list(named[code]), MOST_NAMED)}: {SENTENCES[code]}" for code in SENTENCES if code in named]


def _split(codes: object) -> list[str]:
    return codes.split() if isinstance(codes, str) else []


def notes_by_code(strata: pd.DataFrame) -> pd.DataFrame:
    """Give rows of `event_impacts` once for each caution, or reason for no figure, with its `code` and its `note`.

    The strata with the most participants come first.
    """
    return pd.DataFrame(_coded_notes(strata), columns=["method", "event_id", "stratum", "code", "note"])


def _coded_notes(strata: pd.DataFrame) -> list[tuple[str, str, str, str, str]]:
    columns = ["participants", "stratum", "method", "event_id", "cautions", "reason", "notes"]
    rows = sorted(zip(*(strata[name] for name in columns), strict=True), key=lambda row: row[:2], reverse=True)
    return [
        (method, event_id, stratum, code, note)
        for _, stratum, method, event_id, cautions, reason, notes in rows
        if isinstance(notes, str)
        for code, note in zip(_split(cautions) or [reason], notes.split("\n"), strict=False)
    ]


def of_strata(strata: pd.DataFrame) -> dict[str, str]:
    """From one method and event's rows of `event_impacts`: a sentence for each caution, and each reason for no figure.

    Where several strata have it, the sentence is that of the one with the most participants.
    """
    found: dict[str, list[tuple[str, str]]] = {}
    for _, _, stratum, code, note in _coded_notes(strata):
        found.setdefault(code, []).append((stratum, note))
    notes = {}
    for code, ((stratum, note), *others) in found.items():
        more = f" The same holds in {len(others):,} more of the {len(strata):,} strata." if others else ""
        notes[code] = note if len(strata) == 1 else f"In {stratum}: {note}{more}"
    return notes


def of_total(strata: pd.DataFrame) -> str:
    """Those codes of one event's strata that bear on its total: their strata have much of its saving or of its load."""
    savings, load = strata.savings_kwh.abs(), strata.counterfactual_kwh.abs()
    shares = np.nan_to_num(np.fmax(savings / savings.sum(), load / load.sum()))
    shares_of: dict[str, list[float]] = {}
    for codes, share in zip(strata.cautions, shares, strict=True):
        for code in _split(codes):
            shares_of.setdefault(code, []).append(share)
    bearing = {code: sum(of_code) for code, of_code in shares_of.items()}
    # Strata that each have a dominant meter do not add up to a total that has one.
    if "one_meter_dominates" in bearing:
        bearing["one_meter_dominates"] = max(shares_of["one_meter_dominates"]) / 2
    return " ".join(sorted(code for code, share in bearing.items() if share >= MAIN_SHARE))


def of_settlements(lake: Lake) -> list[str]:
    if not lake.has(tables.SETTLEMENT_CAUTIONS):
        return []
    rows = lake.collect(tables.SETTLEMENT_CAUTIONS).to_pandas().sort_values(["event_id", "rule"])
    rows = rows.assign(code=rows.cautions.map(_split), of=rows.groupby(["event_id", "rule"]).resources.transform("sum"))
    counts = rows.explode("code").groupby(["code", "event_id", "rule", "of"], as_index=False).resources.sum()
    names = []
    for row in counts.itertuples():
        by_rule = f" by {row.rule}" if rows.rule.nunique() > 1 else ""
        share = f" ({row.resources:,} of {row.of:,} resources)" if row.of > 1 else ""
        names.append(row.event_id + by_rule + share)
    capped = list(rows.event_id[rows.capped_resources > 0].unique())
    at_cap = f"{first_few(capped, MOST_NAMED)}: A day-of adjustment reached its cap (see settlements.flags)."
    sentences = by_sentence(counts.code, names)
    return [*sentences, at_cap] if capped else sentences


def copies_listing(copies: pd.DataFrame) -> Listing:
    """List the rows of `copies`, with each pair of meters once."""
    pairs = copies.sort_values(["participant_id", "meter_id"]).drop_duplicates(["participant_id", "meter_id"])
    rows = [
        [
            f"'{pair.meter_id}' {WORDS[pair.kind]} '{pair.participant_id}'",
            figure(pair.ratio, 2),
            _OUTCOMES[pair.role],
        ]
        for pair in pairs.head(MOST_COPIES).itertuples()
    ]
    more = f": the first {MOST_COPIES} of {len(pairs):,}" if len(pairs) > MOST_COPIES else ""
    return Listing(f"Meters that repeat a participant's load{more}", ["Meters", "Ratio", "Outcome"], rows)


def damage_listing(study: Study, lake: Lake, name_check: Callable[[str], str] = str) -> Listing:
    counts = lake.collect(tables.DAMAGE_COUNTS).to_pandas() if lake.has(tables.DAMAGE_COUNTS) else None
    rows = [
        [
            name_check(row.reason),
            "left out" if row.left_out else "kept",
            *(f"{each:,}" for each in (row.meters, row.hours)),
            f"'{row.meter_id}' from {row.start.tz_convert(study.timezone):%Y-%m-%d %H:%M} {row.evidence}",
        ]
        for row in (
            () if counts is None else counts.sort_values(["left_out", "hours", "reason"], ascending=False).itertuples()
        )
    ]
    headers = ["Check", "Readings are", "Meters", "Hours", "The longest"]
    return Listing("Damaged and doubtful readings (see damaged_readings)", headers, rows)


def set_apart_listing(lake: Lake) -> Listing:
    """List the results of the participants that are set apart, from the largest."""
    rows, table = [], tables.SET_APART_IMPACTS
    if lake.has(table):
        largest = lake.read(table).sort(F.abs("savings_kwh").desc_nulls_last(), *table.order).limit(MOST_SET_APART)
        for row in to_arrow(largest).to_pandas().itertuples():
            interval = (
                f"±{figure(row.savings_high_kwh - row.savings_kwh)}" if pd.notna(row.savings_high_kwh) else ABSENT
            )
            note = row.reason.replace("_", " ") if pd.notna(row.reason) else ""
            rows.append([row.meter_id, row.event_id, row.flag, figure(row.savings_kwh), interval, note])
    title = "Participants that are set apart, each from its own readings alone; they are in no total"
    if len(rows) == MOST_SET_APART:
        title += f". These are the largest {MOST_SET_APART} results"
    return Listing(title, ["Meter", "Event", "Flag", "Saved kWh", "90% interval", "Note"], rows)
