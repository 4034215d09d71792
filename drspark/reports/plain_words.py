"""drspark's inner names, in the words of someone who has never seen its tables or its study file."""

import re
from collections.abc import Sequence
from datetime import date, timedelta
from functools import cache
from urllib.parse import unquote

from drspark.lake.tables import TABLES
from drspark.settings.study import Study

_WORDS = {
    "sentinel": "a code in place of a reading",
    "register_total": "a running total in place of use",
    "outage": "zeros at a site that always has load",
    "multiplier": "a sudden change of scale",
    "stuck": "one value for too long",
    "catch_up": "a gap's energy in one reading",
    "spike": "an impossible peak",
    "under_minimum": "too little was saved",
    "other_program": "another program's event",
    "non_residential": "non-residential",
}
# Text that a user wrote, such as a meter's id, stands in single quotes.
_QUOTED = re.compile(r"(?<!\w)'[^']*'(?!\w)")
_SENTENCE = re.compile(rf"(?:{_QUOTED.pattern}|.)+?(?:[.?](?= +[A-Z0-9`“'])|$)", re.DOTALL)


def words_of(code: str) -> str:
    """Spell out a code, such as a reason or the name of a check."""
    return _WORDS.get(code, code.replace("_", " "))


def stratum_in_words(stratum: str) -> str:
    sector, zone, solar, *others = map(unquote, stratum.split("/"))
    words = [words_of(sector).capitalize(), f"zone {zone}"]
    if solar == "solar":
        words.append("solar")
    return ", ".join([*words, *(other.replace("=", " ", 1) for other in others)])


@cache
def day_in_words(day: date) -> str:
    return f"{day:%a} {day.day} {day:%b %Y}"


def in_date_ranges(days: Sequence[date]) -> str:
    """Name days that are in order, such as "5 Jul to 18 Aug, 24 Aug 2024"."""
    runs: list[list[date]] = []
    for day in days:
        if runs and day - runs[-1][-1] == timedelta(1):
            runs[-1][1:] = [day]
        else:
            runs.append([day])
    is_one_year = days[0].year == days[-1].year
    form = "%b" if is_one_year else "%b %Y"
    named = ", ".join(" to ".join(f"{day.day} {day:{form}}" for day in run) for run in runs)
    return f"{named} {days[0].year}" if is_one_year else named


@cache
def _inner_names() -> tuple[re.Pattern[str], re.Pattern[str]]:
    """Match a remark in brackets that only points to an inner name, and any inner name."""
    tables = "|".join(TABLES)
    compound = "|".join(name for name in TABLES if "_" in name)
    keys = rf"\b(?:{'|'.join(Study.model_fields)}|{tables})\.[a-z_]+"
    name = rf"{keys}|\b(?:{compound})\b|[Tt]he table `?(?:{tables})\b|docs/\w+\.md|`[^`]+`|\[[a-z_.]+\]"
    return re.compile(rf" \((?:see (?:{keys}|{tables})[^)]*|[a-z]+(?:_[a-z]+)+)\)"), re.compile(name)


def with_advice_apart(text: str) -> tuple[str, str]:
    """Split text into what any reader can follow, and the sentences that name a table, a setting or a command."""
    pointer, inner_name = _inner_names()
    plain, advice = [], []
    for sentence in _SENTENCE.findall(text):
        shown = pointer.sub("", sentence).strip()
        if inner_name.search(_QUOTED.sub("", shown)):
            advice.append(sentence.strip())
        else:
            plain.append(shown)
    return " ".join(plain), " ".join(advice)
