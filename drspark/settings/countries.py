"""The holidays that go with a time zone."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files

# Where a country's regions keep different holidays, and the time zone names one of them.
_REGIONS = {
    "Europe/London": "GB-ENG",
    "Europe/Belfast": "GB-NIR",
    "Europe/Zurich": "CH-ZH",
    "Australia/Sydney": "AU-NSW",
    "Australia/Broken_Hill": "AU-NSW",
    "Australia/Lord_Howe": "AU-NSW",
    "Australia/Canberra": "AU-ACT",
    "Australia/ACT": "AU-ACT",
    "Australia/Melbourne": "AU-VIC",
    "Australia/Brisbane": "AU-QLD",
    "Australia/Lindeman": "AU-QLD",
    "Australia/Adelaide": "AU-SA",
    "Australia/Perth": "AU-WA",
    "Australia/Eucla": "AU-WA",
    "Australia/Hobart": "AU-TAS",
    "Australia/Darwin": "AU-NT",
    "America/Toronto": "CA-ON",
    "America/Montreal": "CA-QC",
    "America/Vancouver": "CA-BC",
    "America/Edmonton": "CA-AB",
    "America/Winnipeg": "CA-MB",
    "America/Regina": "CA-SK",
    "America/Halifax": "CA-NS",
    "America/Moncton": "CA-NB",
    "America/St_Johns": "CA-NL",
}
# The database takes these for some country's clock, but whoever writes one means the offset.
_OFFSETS = {"EST", "MST", "CET", "EET", "MET", "WET"}
# Countries whose regions have enough holidays of their own to be worth a word.
_HAVE_REGIONS = {"AT", "AU", "BR", "CA", "CH", "DE", "ES", "IN", "IT", "MY", "NZ"}


@dataclass(frozen=True)
class ZoneCalendar:
    country: str | None
    holidays: str | None  # as a study writes them; None if the country's are not known
    remark: str  # what was taken, and why


@cache
def calendar_of_zone(timezone: str) -> ZoneCalendar:
    """Choose the holidays of a study that names none."""
    place = _place_of(timezone)
    if place is None:
        return ZoneCalendar(None, "US", f"The holidays are taken to be those of US, since {timezone} names no country")
    if place != "US":
        import holidays

        if place[:2] not in holidays.list_supported_countries():
            return ZoneCalendar(place, None, f"No day is taken to be a holiday, since those of {place} are not known")
    remark = f"The holidays are those of {place}, from the time zone {timezone}"
    if "-" in place:
        remark += f". Other regions of {place[:2]} have others"
    elif place in _HAVE_REGIONS:
        remark += ", without any region's own"
    return ZoneCalendar(place[:2], place, remark)


def _place_of(timezone: str) -> str | None:
    countries, links = _zone_database()
    for name in () if timezone in _OFFSETS else (timezone, links.get(timezone, "")):
        if place := _REGIONS.get(name) or countries.get(name):
            return place
    return None


@cache
def _zone_database() -> tuple[dict[str, str], dict[str, str]]:
    """Read each zone's country, and the zone that each older name stands for."""
    folder = files("tzdata") / "zoneinfo"
    zones = (line.split("\t") for line in (folder / "zone.tab").read_text("utf-8").splitlines() if line[:1] != "#")
    links = (line.split() for line in (folder / "tzdata.zi").read_text("utf-8").splitlines() if line[:2] == "L ")
    return {zone[2]: zone[0] for zone in zones}, {name: target for _, target, name in links}
