"""The clock that a column's header names, as in `Interval Beginning (EST)`."""

import re
from functools import lru_cache

STANDARD_TIME = "LOCAL STANDARD TIME"
_ABBREVIATIONS = (
    "(?:[PMCEAN]|AK|H|A[ECW]|NZ)[SD]T|[PMCE]P?T|[WCE]ES?T|BST|IST|JST|KST|HKT|SGT|PKT|SAST|MSK|LST|ME[SZ]Z?"
)
_REGION = r"(?P<region>pacific|mountain|central|eastern)(?: (?P<season>standard|daylight|prevailing))?(?: time)?"
# In the order in which they are tried, on a header whose words are set apart by spaces.
_FORMS = [
    re.compile(pattern)
    for pattern in (
        r"\b(?P<place>(?:Africa|America|Asia|Atlantic|Australia|Canada|Europe|Pacific|US)/[\w/ -]*\w)",
        r"(?i)(?:\b(?:UTC|GMT) ?|\()(?P<offset>[+-]\d\d?(?::?\d\d)?)\b",
        r"(?i)\b(?P<word>UTC|GMT)\b",
        rf"(?i)\b{_REGION}\W*$",
        r"(?i)\b(?P<standard>(?:local )?standard)(?: time)?\W*$",
        rf"\b(?P<word>{_ABBREVIATIONS})\b",
        # In lower case only at the end, and with no point, since "est." is an estimate.
        rf"(?i)\b(?P<word>{_ABBREVIATIONS})[)\] ]*$",
        r"\((?!DST|FMT|INT|TE?XT)(?P<word>[A-Z]{2,3}T)\)",
    )
]


@lru_cache(4096)
def split_zone(header: str) -> tuple[str, str | None]:
    """Give the header without its zone, and the zone as a stamp or a time zone column would write it."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|_", " ", header.replace("\u2212", "-"))
    for form in _FORMS:
        if found := form.search(spaced):
            return spaced[: found.start()] + spaced[found.end() :], _zone(found.groupdict())
    return header, None


def _zone(parts: dict[str, str]) -> str:
    if "place" in parts:
        return parts["place"].replace(" ", "_")
    if "offset" in parts:
        return f"UTC{parts['offset']}"
    if "region" in parts:
        season = (parts["season"] or "prevailing")[0]
        return f"{parts['region'][0]}{season}T".upper()
    if "standard" in parts or parts["word"].upper() == "LST":
        return STANDARD_TIME
    return parts["word"].upper()
