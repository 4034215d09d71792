"""The optional inputs of a program: other programs' events and outages, bids, nominations and a control group."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime

import numpy as np
import pyarrow as pa

from drspark.errors import InputError
from drspark.inputs.columns import values
from drspark.inputs.columns.headers import EVENT_ID, METER_ID
from drspark.inputs.columns.layout import Layout, unit_of
from drspark.inputs.columns.numbers import drop_currency, numbers, refuse_doubtful_points
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.layouts import events
from drspark.inputs.times.stamps import wall_times
from drspark.methods.calendar.clock import Clock
from drspark.settings.rules import WHOLE

_TIMES = {name: events.LAYOUT.columns[name] for name in ("start", "end", "duration", "date", "time_zone")}

OTHER_EVENTS = Layout(
    "other_events",
    {"meter_id": METER_ID, "program": "program_name name type", **_TIMES},
    needs=(("start", "date"),),
    units=events.LAYOUT.units,
    strict=True,
)
BIDS = Layout(
    "bids",
    {
        "resource_id": f"resource meter_id {METER_ID}",
        "event_id": EVENT_ID,
        "bid_kw": "bid nomination nomination_kw",
        "price_per_kwh": "price price_kwh price_mwh price_per_mwh",
        **_TIMES,
    },
    needs=(("event_id",), ("bid_kw",)),
    units=events.LAYOUT.units,
    strict=True,
)
NOMINATIONS = Layout(
    "nominations",
    {
        "resource_id": f"resource meter_id {METER_ID}",
        "month": "operating_month period",
        "nominated_kw": "nomination nomination_kw nominated pledge pledge_kw pledged_kw capacity_kw kw",
        "price_per_kw_month": "price price_per_kw price_kw_month capacity_price",
    },
    needs=(("month",), ("nominated_kw",)),
    strict=True,
)
# A spreadsheet turns 2024-08 into the month's first day. No other day is taken, since 08/01 and 01/08 would both pass.
_MONTH_FORMS = ("%Y-%m", "%Y/%m", "%m/%Y", "%m.%Y", "%B %Y", "%b %Y", "%b-%Y", "%b-%y", "%Y-%m-01", "%Y-%m-01 00:00:00")
_IN_CENTS = re.compile(r"(?i)¢|(?<![a-z])(cents?|pence|(c|ct|p)(?= ?/))(?![a-z])")
CONTROL_GROUP = Layout("control_group", {"meter_id": METER_ID}, needs=(("meter_id",),), strict=True)


def clean_other_events(batch: RawRows) -> pa.Table:
    """A row without a meter applies to all of them, and one with only a date to the whole day."""
    start, end = _spans(batch) if "start" in batch.columns else _whole_days(batch)
    meter_id = values.ids(batch, "meter_id") if "meter_id" in batch.columns else pa.nulls(len(batch), pa.string())
    program = values.text(batch, "program") if "program" in batch.columns else pa.nulls(len(batch), pa.string())
    return batch.table(meter_id=meter_id, program=program.fill_null("other"), start=start, end=end)


def clean_bids(batch: RawRows) -> pa.Table:
    """A bid without times is for the whole event."""
    no_time = pa.nulls(len(batch), pa.timestamp("us", "UTC"))
    start, end = _spans(batch) if "start" in batch.columns else (no_time, no_time)
    return batch.table(
        resource_id=_ids(batch, "resource_id") if "resource_id" in batch.columns else pa.repeat(WHOLE, len(batch)),
        event_id=_ids(batch, "event_id"),
        start=start,
        end=end,
        bid_kw=amounts(batch, "bid_kw"),
        price_per_kwh=amounts(batch, "price_per_kwh", may_be_blank=True),
    )


def clean_nominations(batch: RawRows) -> pa.Table:
    codes, texts = values.coded_text(batch, "month")
    month = pa.array([_month(text or "") for text in texts.to_pylist()], pa.date32()).take(codes)
    batch.fault(values.mask_of(month.is_null()), "unreadable_time", "month", "is not a month such as 2024-08")
    return batch.table(
        resource_id=_ids(batch, "resource_id") if "resource_id" in batch.columns else pa.repeat(WHOLE, len(batch)),
        month=month,
        nominated_kw=amounts(batch, "nominated_kw"),
        price_per_kw_month=amounts(batch, "price_per_kw_month", may_be_blank=True),
    )


def _month(text: str) -> date | None:
    for form in _MONTH_FORMS:
        with suppress(ValueError):
            return datetime.strptime(re.sub(r"\.0+$", "", text), form).date()
    return None


def clean_control_group(batch: RawRows) -> pa.Table:
    return batch.table(meter_id=values.required_ids(batch, "meter_id"))


def amounts(batch: RawRows, name: str, may_be_blank: bool = False) -> pa.Array:
    if name not in batch.columns:
        return pa.nulls(len(batch), pa.float64())
    if is_price := name.startswith("price"):
        drop_currency(batch, name)
    if batch.decimal_comma or name.endswith("customers"):
        refuse_doubtful_points(batch, name)
    found, unreadable = numbers(batch, name)
    if unit_of(batch.headers[name]) in ("mw", "mwh"):
        found = found / 1000 if is_price else found * 1000
    if is_price and _IN_CENTS.search(batch.headers[name]):
        found = found / 100
    faulty = unreadable | (found < 0) | np.isinf(found) | (np.isnan(found) & (not may_be_blank))
    batch.fault(faulty, "unreadable_value", name, "should be a number, zero or more")
    return pa.array(found, from_pandas=True)


def _ids(batch: RawRows, name: str) -> pa.Array:
    ids = values.ids(batch, name)
    batch.fault(values.mask_of(ids.is_null()), f"missing_{name}", name, "is blank")
    return ids


def _spans(batch: RawRows) -> tuple[pa.Array, pa.Array]:
    if not {"end", "duration"} & set(batch.columns):
        raise InputError(f"{batch.file}: there is a column '{batch.headers['start']}', but no 'end' or 'duration'.")
    start, end, _ = events.spans(batch)
    return _as_instants(start), _as_instants(end)


def _whole_days(batch: RawRows) -> tuple[pa.Array, pa.Array]:
    seconds = wall_times(batch, "date").seconds
    batch.fault(seconds == 0, "unreadable_time", "date", "is not a date such as 2024-08-14")
    stamps, which = np.unique(seconds, return_inverse=True)
    clock, days = (
        Clock(batch.settings.study_timezone),
        [datetime.fromtimestamp(at, UTC).date() for at in stamps.tolist()],
    )
    hours = np.array([(span.start, span.stop) for span in map(clock.hours_of_days, days, days)]).reshape(-1, 2)[which]
    return _as_instants(clock.start_of(hours[:, 0])), _as_instants(clock.start_of(hours[:, 1]))


def _as_instants(seconds: np.ndarray) -> pa.Array:
    return pa.array(seconds.astype(np.int64) * 10**6, pa.timestamp("us", "UTC"))
