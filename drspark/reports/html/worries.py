"""What may mislead in the savings. Each thing is said once: the weightiest on the first screen, and the rest below."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from drspark.inputs.tally import Outcome
from drspark.inputs.verdicts import SKIPPED
from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.cautions.codes import SENTENCES
from drspark.reports.cautions import MOST_NAMED, by_sentence, notes_by_code
from drspark.reports.event_totals import DELIVERY, METHODS, about_methods
from drspark.reports.headline import Headline, who_was_not_measured
from drspark.reports.html.answers import Units
from drspark.reports.html.section import PageSection
from drspark.reports.plain_words import stratum_in_words, with_advice_apart, words_of
from drspark.reports.terminal.run import WARNINGS, groups_in_use
from drspark.reports.text import Listing, first_few
from drspark.settings.study import Study

# Smaller shares than this are listed further down, and change no figure's meaning.
NOTABLE_SHARE = 0.05
# So that the first screen prints as one page.
LETTERS_ON_FIRST_SCREEN = 620
# These have sentences of their own, with the figures.
_SAID_OTHERWISE = {"participants_missing": "could not be measured", "methods_disagree": "disagrees with FLEXmeter"}
_MISREAD = {
    "shifted_hours": "may be on another clock",
    "wrong_unit": "may be in another unit",
    "standard_time_all_year": "may ignore daylight saving",
}


def worries(study: Study, lake: Lake, found: Headline, is_stale: bool) -> tuple[list[str], list[str]]:
    """List them by weight, and split them into those that fit on the first screen and the others."""
    stale = "The data or the settings have changed since these results were worked out. Run `drspark run` again."
    codes = found.events.main_cautions.fillna("").str.replace("|".join(_SAID_OTHERWISE), "", regex=True)
    sentences = [
        *([stale] if is_stale else []),
        *_about_inputs(lake),
        *about_methods(study, lake, found.of_methods),
        *_about_the_unmeasured(found),
        *_about_events(found.events),
        *by_sentence(codes, found.events.event_id.tolist()),
        *([study.holidays_remark] if study.holidays_remark else []),
    ]
    letters = pd.Series([len(with_advice_apart(sentence)[0]) + 30 for sentence in sentences], dtype=int).cumsum()
    fitting = max(1, (letters <= LETTERS_ON_FIRST_SCREEN).sum())
    return sentences[:fitting], [*sentences[fitting:], *_about_groups(study, lake)]


def _about_inputs(lake: Lake) -> list[str]:
    counts = lake.collect(tables.INGEST_COUNTS).to_pandas()
    misread = counts[(counts.outcome == Outcome.SUSPECTED) & counts.reason.isin(list(_MISREAD))]
    sentences = [
        f"The {words_of(name)} {_MISREAD[reason]}. `drspark check` says more."
        for (name, reason), _ in misread.groupby(["input", "reason"])
    ]
    readings = counts[counts.input == "readings"]
    rejected = readings.rows[(readings.outcome == Outcome.REJECTED) & ~readings.reason.isin(SKIPPED)].sum()
    if (share := rejected / readings.rows[readings.outcome == Outcome.READ].sum()) > NOTABLE_SHARE:
        sentences.append(f"{share:.0%} of the readings were rejected.")
    return sentences


def _about_the_unmeasured(found: Headline) -> list[str]:
    events = found.main_events
    is_cautioned = events.main_cautions.str.contains("participants_missing").any()
    is_notable = events.meters.sum() < (1 - NOTABLE_SHARE) * events.participants.sum()
    if not (is_cautioned or is_notable) or not (sentence := who_was_not_measured(found)):
        return []
    sentence += " The figures leave them out."
    # Events that share hours would count them twice.
    adds_up = found.direction in found.totals and np.isclose(
        events.savings_kwh.sum(), found.totals[found.direction].kwh
    )
    if adds_up and not events.strata_left_out.any() and events.scaled_kwh.notna().all():
        scaled = Units.of(found).energy(DELIVERY[found.direction][0] * events.scaled_kwh.sum())
        sentence += f" With them, the total would be about {scaled}."
    return [sentence]


def _about_events(events: pd.DataFrame) -> list[str]:
    is_measured = events.savings_kwh.notna()
    applies = {
        "have no figure": ~is_measured,
        "leave out a group of customers that has no figure": (events.strata_left_out > 0) & is_measured,
        "have a saving that cannot be told from zero": events.savings_kwh.abs() <= events.half_width_kwh,
        "are provisional, until the days after them are in": events.provisional.eq(True),
    }
    return [f"{each.sum():,} of {len(events):,} events {meaning}." for meaning, each in applies.items() if each.any()]


def _about_groups(study: Study, lake: Lake) -> list[str]:
    groups, sentences = groups_in_use(study, lake), []
    for code, meaning in WARNINGS.items():
        share = groups.participants[groups.warnings.str.contains(code, na=False)].sum() / max(
            groups.participants.sum(), 1
        )
        if share > NOTABLE_SHARE:
            sentences.append(f"{share:.0%} of the participants are in groups that {meaning}.")
    return sentences


def title_of(code: str) -> str:
    return words_of(code).capitalize() if code in SENTENCES else f"No figure: {words_of(code)}"


def evidence_of(code: str, note: str) -> str:
    """Take a caution's general sentence off its note."""
    return note.removeprefix(SENTENCES.get(code, "")).strip()


def cautions_section(lake: Lake, first: Sequence[str], others: Sequence[str]) -> PageSection:
    """Give the worries that did not fit, then the cautions of single strata, and then the evidence for all."""
    strata = lake.collect(tables.EVENT_IMPACTS).to_pandas()
    notes, said = notes_by_code(strata), " ".join([*first, *others])
    is_said = notes.code.map(lambda code: code not in SENTENCES or _SAID_OTHERWISE.get(code, SENTENCES[code]) in said)
    lesser = notes[~is_said.astype(bool)].sort_values("event_id")
    several, rows, advice = strata.method.nunique() > 1, [], []
    for (code, method), found in notes.groupby(["code", "method"], sort=False):
        example = next(found.itertuples())
        evidence, of_code = with_advice_apart(evidence_of(code, example.note))
        advice += [f"{title_of(code)}: {of_code}"] if of_code else []
        rows.append(
            [
                title_of(code) + (f" ({METHODS[method]})" if several else ""),
                first_few(sorted(set(found.event_id)), MOST_NAMED),
                f"{found.stratum.nunique():,}",
                f"{example.event_id}; {stratum_in_words(example.stratum)}. {evidence}",
            ]
        )
    listing = Listing(
        "Where each caution applies", ["Caution", "Events", "Groups", "The largest group's example"], rows
    )
    remarks = by_sentence(lesser.code, lesser.event_id.tolist())
    lead = ["These bear on only some groups of customers, or on another method than the headline's:"] if remarks else []
    return PageSection(
        "cautions", "More to bear in mind", [*lead, *remarks, *dict.fromkeys(advice)], [], [listing], others
    )


def with_cautions_said_once(sections: Sequence[PageSection], first: Sequence[str]) -> list[PageSection]:
    """Where another command has a caution that the page has spelled out already, leave only its title."""
    said, shortened = " ".join(first), []
    for section in sections:
        warnings = list(section.warnings)
        for code, sentence in SENTENCES.items():
            if sentence in said:
                warnings = [warning.replace(sentence, f"{title_of(code)}, as above.") for warning in warnings]
        said = " ".join([said, *warnings, *section.notes])
        shortened.append(replace(section, warnings=warnings))
    return shortened
