"""Time zones, dates and holidays in a study."""

from calendar import MONDAY, SUNDAY, THURSDAY
from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from functools import lru_cache
from typing import Annotated, Any
from zoneinfo import available_timezones

from pydantic import AfterValidator, PlainValidator

from drspark.errors import suggestion

NERC = "NERC"
_AUSTRALIAN_STATES = ("ACT", "NSW", "NT", "QLD", "SA", "TAS", "VIC", "WA")


def holidays_of(calendar: str | Sequence[date], years: Iterable[int]) -> frozenset[date]:
    """`calendar` is a list of dates, NERC, or a country with an optional subdivision, as in US or GB-ENG."""
    if not isinstance(calendar, str):
        return frozenset(calendar)
    return frozenset().union(*(_of_year(calendar, year) for year in years))


@lru_cache(256)
def _of_year(calendar: str, year: int) -> frozenset[date]:
    if calendar == NERC:
        return _nerc_holidays(year)
    import holidays

    country, _, subdivision = calendar.partition("-")
    days = frozenset(holidays.country_holidays(country, subdiv=subdivision or None, years=year))
    if calendar == "AU":
        # Substitute days are each state's law, so the national calendar lacks even those that all of them keep.
        days |= frozenset.intersection(*(_of_year(f"AU-{state}", year) for state in _AUSTRALIAN_STATES))
    return days


def _nerc_holidays(year: int) -> frozenset[date]:
    """One that falls on a Sunday is kept on the Monday too, and one on a Saturday is not moved."""
    fixed = [date(year, 1, 1), date(year, 7, 4), date(year, 12, 25)]
    # Memorial Day, Labor Day and Thanksgiving: the first of a weekday from a date on.
    earliest = {date(year, 5, 25): MONDAY, date(year, 9, 1): MONDAY, date(year, 11, 22): THURSDAY}
    moving = [day + timedelta((weekday - day.weekday()) % 7) for day, weekday in earliest.items()]
    return frozenset([*fixed, *moving, *(day + timedelta(1) for day in fixed if day.weekday() == SUNDAY)])


def known_timezone(name: str) -> str:
    if name not in (known := available_timezones()):
        hint = suggestion(name, known) or " Use an IANA name such as 'America/Los_Angeles'."
        raise ValueError(f"unknown time zone '{name}'.{hint}")
    return name


Timezone = Annotated[str, AfterValidator(known_timezone)]


def _as_date(day: object) -> date:
    try:
        return day if type(day) is date else date.fromisoformat(day)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise ValueError(f"{day!r} is not a date such as 2024-07-04.") from None


def known_calendar(given: object) -> str | list[date]:
    if isinstance(given, list):
        return [_as_date(day) for day in given]
    if given != "US":
        try:
            holidays_of(str(given), [2024])
        except NotImplementedError:
            raise ValueError(
                f"unknown calendar {given!r}. Give a list of dates, 'NERC', or a code such as 'US-CA'."
            ) from None
    return str(given)


Day = Annotated[date, PlainValidator(_as_date)]
Holidays = Annotated[Any, PlainValidator(known_calendar)]
