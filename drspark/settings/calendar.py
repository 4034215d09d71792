"""Time zones, dates and holidays in a study."""

from collections.abc import Iterable, Sequence
from datetime import date
from typing import Annotated, Any
from zoneinfo import available_timezones

from pydantic import AfterValidator, PlainValidator

from drspark.errors import suggestion


def holidays_of(calendar: str | Sequence[date], years: Iterable[int]) -> frozenset[date]:
    """`calendar` is a list of dates, or a country with an optional subdivision, as in US or GB-ENG."""
    if not isinstance(calendar, str):
        return frozenset(calendar)
    import holidays

    country, _, subdivision = calendar.partition("-")
    return frozenset(holidays.country_holidays(country, subdiv=subdivision or None, years=years))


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


def _calendar(given: object) -> str | list[date]:
    if isinstance(given, list):
        return [_as_date(day) for day in given]
    if given != "US":
        try:
            holidays_of(str(given), [2024])
        except NotImplementedError:
            raise ValueError(f"unknown calendar {given!r}. Give a list of dates, or a code such as 'US-CA'.") from None
    return str(given)


Day = Annotated[date, PlainValidator(_as_date)]
Holidays = Annotated[Any, PlainValidator(_calendar)]
