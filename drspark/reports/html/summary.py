"""The report's first screen: what each event saved, how surely, and what to bear in mind."""

from base64 import b64encode
from dataclasses import dataclass

import pandas as pd

from drspark.inputs.tally import Outcome
from drspark.inputs.verdicts import SKIPPED
from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.calendar.events import DOWN, UP
from drspark.reports.cautions import by_sentence
from drspark.reports.charts import Chart, Series, numbers, power_unit
from drspark.reports.event_totals import DELIVERY, METHODS, about_methods, event_totals
from drspark.reports.file_writers import csv_bytes
from drspark.reports.html.tiles import MOST_KINDS, Scale, Tile, tiles
from drspark.reports.terminal.run import WARNINGS, groups_in_use
from drspark.reports.text import ABSENT, Listing, figure
from drspark.settings.study import Study

# Smaller shares than this are listed further down, and change no figure's meaning.
NOTABLE_SHARE = 0.05
MOST_BARS = 30
# Cautions of up to this many letters fit beside their figure. Otherwise they get a table of their own.
BRIEF_NOTE = 200
_MISREAD = {
    "shifted_hours": "may be on another clock",
    "wrong_unit": "may be in another unit",
    "standard_time_all_year": "may ignore daylight saving",
}


@dataclass(frozen=True)
class Summary:
    tiles: list[Tile]
    warnings: list[str]
    chart: Chart
    listings: list[tuple[Listing, list[str]]]  # for each direction, with the ids of its rows' events
    csv_base64: str
    cautions: Listing


def summary(study: Study, lake: Lake, is_stale: bool) -> Summary:
    totals = event_totals(study, lake)
    totals = totals.assign(kw=totals.savings_kwh / totals.hours, half_kw=totals.half_width_kwh / totals.hours)
    totals["half_percent"] = 100 * totals.half_width_kwh / totals.counterfactual_kwh.abs()
    (unit, size), several = power_unit(totals.kw), totals.method.nunique() > 1
    decimals = 2 if totals.kw.abs().max() / size < 20 else 1
    totals["full_note"] = [
        " ".join([f"{row.note[0].upper()}{row.note[1:]}." if row.note else "", *row.sentences.values()]).strip()
        if row.sentences
        else row.note
        for row in totals.itertuples()
    ]
    are_brief = all(len(" ".join(each.values())) <= BRIEF_NOTE for each in totals.sentences)
    ordered = totals.sort_values(["start", "event_id"], kind="stable")

    are_few = totals.event_id.nunique() <= MOST_BARS
    kind = totals.name
    if totals.direction.nunique() > 1:
        kind = totals.direction.map({DOWN: "Asked for less load", UP: "Asked for more load"})
    by_name = not several and kind.notna().all() and 1 < kind.nunique() <= MOST_KINDS
    if by_name:
        parts = {name: totals.where(kind == name).assign(event_id=totals.event_id) for name in kind.unique()}
    else:
        parts = {METHODS[method]: part for method, part in totals.groupby("method", sort=False)}
    series = [
        Series(
            name,
            part.event_id.tolist(),
            numbers(part.kw / size),
            "bar" if are_few else "dots",
            numbers(part.half_kw / size),
        )
        for name, part in parts.items()
    ]
    exported = ordered.assign(note=ordered.full_note)[
        [
            "event_id",
            "name",
            "method",
            "start",
            "hours",
            "participants",
            "meters",
            "savings_kwh",
            "half_width_kwh",
            "savings_percent",
            "note",
            *(["direction"] if (totals.direction == UP).any() else []),
        ]
    ]
    warnings = about_methods(study, lake, totals) + _warnings(study, lake, totals)
    if is_stale:
        stale = "The data or the settings have changed since these results were worked out. Run `drspark run` again."
        warnings.insert(0, stale)
    return Summary(
        tiles(lake, totals, (unit, size, decimals)),
        warnings,
        Chart(
            "Mean saving in event hours, with 90% intervals"
            + ("; added load is below zero" if (totals.direction == UP).any() else ""),
            "Event, in order of time",
            f"Saving ({unit})",
            series,
            series_take_turns=bool(by_name),
        ),
        [
            (_listing(part, direction, several, are_brief, (unit, size, decimals)), part.event_id.tolist())
            for direction, part in ordered.groupby("direction")
        ],
        b64encode(csv_bytes(exported, study.timezone)).decode(),
        Listing(
            "Cautions",
            ["Event", *["Method"] * several, "Caution"],
            [
                [row.event_id, *[METHODS[row.method]] * several, sentence]
                for row in (() if are_brief else ordered.itertuples())
                for sentence in row.sentences.values()
            ],
        ),
    )


def _span(middle: float, half: float, decimals: int) -> str:
    return f"{figure(middle - half, decimals)} to {figure(middle + half, decimals)}" if half >= 0 else ABSENT


def _listing(totals: pd.DataFrame, direction: str, several: bool, are_brief: bool, scale: Scale) -> Listing:
    """List the events of one direction, with what each delivered."""
    (unit, size, decimals), (sign, verb) = scale, DELIVERY[direction]
    rows = [
        [
            row.event_id + (f" ({row.name})" if row.name else ""),
            *([METHODS[row.method]] if several else []),
            row.when,
            figure(row.hours, 0),
            f"{row.meters:,}/{row.participants:,}",
            figure(sign * row.kw / size, decimals),
            _span(sign * row.kw / size, row.half_kw / size, decimals),
            figure(sign * row.savings_percent),
            _span(sign * row.savings_percent, row.half_percent, 1),
            row.full_note
            if are_brief
            else "; ".join(filter(None, [row.note, "see the cautions" if row.sentences else None])),
        ]
        for row in totals.itertuples()
    ]
    figures = [f"{verb.title()} {unit}", "90% interval", f"{verb.title()} %", "90% interval"]
    headers = ["Event", *(["Method"] if several else []), "Start", "Hours", "Measured", *figures, "Note"]
    return Listing(
        "Savings by event" if direction == DOWN else "Load added in events that asked for more", headers, rows
    )


def _warnings(study: Study, lake: Lake, totals: pd.DataFrame) -> list[str]:
    of_method, warnings = totals[totals.method == totals.method.iloc[0]], []
    for count, meaning in (
        (of_method.savings_kwh.isna().sum(), "could not be measured"),
        (of_method.note.str.contains("cannot be told").sum(), "have a saving that cannot be told from zero"),
        (of_method.note.str.contains("provisional").sum(), "are provisional, until the days after them are in"),
        (
            ((of_method.strata_left_out > 0) & of_method.savings_kwh.notna()).sum(),
            "leave out a stratum that could not be measured",
        ),
    ):
        if count:
            warnings.append(f"{count:,} of {len(of_method):,} events {meaning}.")
    warnings += by_sentence(
        totals.main_cautions.fillna("").str.replace("participants_missing|methods_disagree", "", regex=True),
        totals.event_id.tolist(),
    )
    if (missed := 1 - of_method.meters.sum() / max(of_method.participants.sum(), 1)) > NOTABLE_SHARE:
        warnings.append(
            f"{missed:.0%} of the participants could not be measured. Their savings are not in these figures."
        )
    groups = groups_in_use(study, lake)
    shares = {
        code: groups.participants[groups.warnings.str.contains(code, na=False)].sum()
        / max(groups.participants.sum(), 1)
        for code in WARNINGS
    }
    warnings += [
        f"{share:.0%} of the participants are in strata that {WARNINGS[code]}."
        for code, share in shares.items()
        if share > NOTABLE_SHARE
    ]
    counts = lake.collect(tables.INGEST_COUNTS).to_pandas()
    for (name, reason), _ in counts[(counts.outcome == Outcome.SUSPECTED) & counts.reason.isin(list(_MISREAD))].groupby(
        ["input", "reason"]
    ):
        warnings.append(f"The {name} {_MISREAD[reason]}. `drspark check` says more.")
    readings = counts[counts.input == "readings"]
    rejected = readings.rows[(readings.outcome == Outcome.REJECTED) & ~readings.reason.isin(SKIPPED)].sum()
    if (share := rejected / readings.rows[readings.outcome == Outcome.READ].sum()) > NOTABLE_SHARE:
        warnings.append(f"{share:.0%} of the readings were rejected.")
    return warnings
