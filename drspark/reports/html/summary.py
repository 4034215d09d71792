"""The report's first screen: what each event saved, how surely, and what to bear in mind."""

from base64 import b64encode
from dataclasses import dataclass

import pandas as pd

from drspark.inputs.tally import Outcome
from drspark.inputs.verdicts import SKIPPED
from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.reports.cautions import by_sentence
from drspark.reports.event_totals import METHODS, about_methods, event_totals
from drspark.reports.file_writers import csv_bytes
from drspark.reports.html.render import Chart, Series, numbers, power_unit
from drspark.reports.terminal.run import WARNINGS, groups_in_use
from drspark.reports.text import ABSENT, Listing, figure
from drspark.settings.study import Study

# Smaller shares than this are listed further down, and change no figure's meaning.
NOTABLE_SHARE = 0.05
MOST_BARS, MOST_KINDS = 30, 3
# Cautions of up to this many letters fit beside their figure. Otherwise they get a table of their own.
BRIEF_NOTE = 200
_MISREAD = {
    "shifted_hours": "may be on another clock",
    "wrong_unit": "may be in another unit",
    "standard_time_all_year": "may ignore daylight saving",
}


@dataclass(frozen=True)
class Summary:
    tiles: list[tuple[str, str, str]]  # a figure, what it is, and how sure
    warnings: list[str]
    chart: Chart
    listing: Listing
    event_ids: list[str]  # of the listing's rows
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

    def span(middle: float, half: float, decimals: int) -> str:
        return f"{figure(middle - half, decimals)} to {figure(middle + half, decimals)}" if half >= 0 else ABSENT

    rows = [
        [
            row.event_id + (f" ({row.name})" if row.name else ""),
            *([METHODS[row.method]] if several else []),
            row.when,
            figure(row.hours, 0),
            f"{row.meters:,}/{row.participants:,}",
            figure(row.kw / size, decimals),
            span(row.kw / size, row.half_kw / size, decimals),
            figure(row.savings_percent),
            span(row.savings_percent, row.half_percent, 1),
            row.full_note
            if are_brief
            else "; ".join(filter(None, [row.note, "see the cautions" if row.sentences else None])),
        ]
        for row in ordered.itertuples()
    ]
    headers = [
        "Event",
        *(["Method"] if several else []),
        "Start",
        "Hours",
        "Measured",
        f"Saved {unit}",
        "90% interval",
        "Saved %",
        "90% interval",
        "Note",
    ]
    are_few = totals.event_id.nunique() <= MOST_BARS
    by_name = not several and totals.name.notna().all() and 1 < totals.name.nunique() <= MOST_KINDS
    if by_name:
        parts = {
            name: totals.where(totals.name == name).assign(event_id=totals.event_id) for name in totals.name.unique()
        }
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
        ]
    ]
    warnings = about_methods(study, lake, totals) + _warnings(study, lake, totals)
    if is_stale:
        stale = "The data or the settings have changed since these results were worked out. Run `drspark run` again."
        warnings.insert(0, stale)
    return Summary(
        _tiles(lake, totals, unit, size, decimals),
        warnings,
        Chart(
            "Mean saving in event hours, with 90% intervals",
            "Event, in order of time",
            f"Saving ({unit})",
            series,
            series_take_turns=bool(by_name),
        ),
        Listing("Savings by event", headers, rows),
        ordered.event_id.tolist(),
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


def _tiles(lake: Lake, totals: pd.DataFrame, unit: str, size: int, decimals: int) -> list[tuple[str, str, str]]:
    method = totals.method.iloc[0]
    of_method, programs = (
        totals[totals.method == method],
        lake.collect(tables.PROGRAM_SUMMARIES).to_pandas().query("method == @method"),
    )
    hours, overall = of_method.hours[of_method.savings_kwh.notna()].sum(), programs[programs.group_by == "all"]
    if not hours or overall.empty:
        return []
    whole = overall.iloc[0]
    if abs(whole.group_mean_event_savings_kw) > 0:  # an hour that events share counts once
        hours = whole.event_savings_kwh / whole.group_mean_event_savings_kw
    half_kwh = whole.event_savings_high_kwh - whole.event_savings_kwh
    by = f", by {METHODS[method]}" if totals.method.nunique() > 1 else ""

    def sure(half: float, decimals: int, suffix: str) -> str:
        return f"± {figure(half, decimals)}{suffix} at 90%" if half >= 0 else "no interval"

    tiles = [
        (
            f"{figure(whole.event_savings_kwh / hours / size, decimals)} {unit}",
            f"saved by all together in the mean event hour{by}",
            sure(half_kwh / hours / size, decimals, f" {unit}"),
        ),
        (
            f"{figure(whole.event_savings_percent)}%",
            "of the load that was expected",
            sure(half_kwh * abs(whole.event_savings_percent / (whole.event_savings_kwh or 1)), 1, " points"),
        ),
        (
            f"{figure(whole.total_savings_kwh / size, decimals - 1)} {unit}h",
            "saved over whole event days",
            sure((whole.total_savings_high_kwh - whole.total_savings_kwh) / size, decimals - 1, f" {unit}h"),
        ),
    ]
    # Events of different kinds, such as high and low prices, may cancel out.
    kinds = programs[(programs.group_by == "event_name") & programs.event_savings_kwh.notna()]
    if 1 < len(kinds) <= MOST_KINDS:
        tiles = [
            (
                f"{figure(kind.event_savings_percent)}%",
                f"saved in the {kind.events:,} “{kind.group}” events{by}",
                sure(
                    (kind.event_savings_high_kwh - kind.event_savings_kwh)
                    * abs(kind.event_savings_percent / (kind.event_savings_kwh or 1)),
                    1,
                    " points",
                ),
            )
            for kind in kinds.itertuples()
        ]
    return [
        *tiles,
        (
            f"{whole.unique_participants:,}",
            "participant measured" if whole.unique_participants == 1 else "participants measured",
            f"in {whole.events:,} of {len(of_method):,} events",
        ),
    ]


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
