"""The optional inputs of a forecast: scenario weather and enrolment."""

import calendar

import numpy as np
import pyarrow as pa

from drspark.inputs.columns import values
from drspark.inputs.columns.headers import HOURS, STATION_ID
from drspark.inputs.columns.layout import Layout, unit_of
from drspark.inputs.columns.numbers import drop_points_of_a_count, numbers
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.layouts.program import amounts
from drspark.inputs.layouts.weather import COLDEST_F, HOTTEST_F
from drspark.methods.evaluation.groups import SIZES
from drspark.methods.evaluation.scenarios import QUANTILES, TYPICAL

SCENARIO_WEATHER = Layout(
    "scenario_weather",
    {
        "station_id": STATION_ID,
        "weather": "scenario weather_year weather_scenario",
        "month": "day_type",
        "hour_ending": HOURS["hour_ending"],
        "temp_f": "temp temperature",
    },
    needs=(("station_id",), ("weather",), ("month",), ("hour_ending",), ("temp_f",)),
    units={"temp_f": ("F", "C")},
    strict=True,
)
ENROLMENT = Layout(
    "enrolment",
    {
        "year": "",
        "month": "",
        "size": "size_group",
        "lca": "local_capacity_area area",
        "customers": "enrolment enrollment accounts saids program_customers",
        "portfolio_customers": "portfolio",
    },
    needs=(("year",), ("customers",)),
    strict=True,
)
_MONTHS = {
    word.lower(): month
    for month in range(1, 13)
    for word in (f"{month}", f"{month:02d}", f"{month}.0", calendar.month_name[month], calendar.month_abbr[month])
}


def clean_scenario_weather(batch: RawRows) -> pa.Table:
    temperature, _ = numbers(batch, "temp_f")
    temp_f = temperature * 1.8 + 32 if unit_of(batch.headers["temp_f"]) == "C" else temperature
    batch.fault(
        ~((temp_f >= COLDEST_F) & (temp_f <= HOTTEST_F)), "unreadable_value", "temp_f", "should be a temperature"
    )
    typical = dict.fromkeys(["typical", "typicalevent", "typicaleventday"], TYPICAL)
    columns = {
        "station_id": values.ids(batch, "station_id"),
        "weather": values.choice(
            batch, "weather", {name.replace("-", ""): name for name in QUANTILES}, "1-in-2 or 1-in-10"
        ),
        "month": values.choice(batch, "month", _MONTHS | typical, "a month, or 'typical'"),
    }
    for name, column in columns.items():
        batch.fault(values.mask_of(column.is_null()), f"missing_{name}", name, "is blank")
    return batch.table(**columns, hour_ending=_whole(batch, "hour_ending", 1, 24), temp_f=temp_f)


def clean_enrolment(batch: RawRows) -> pa.Table:
    def optional(name: str, known: dict, expected: str, kind: pa.DataType) -> pa.Array:
        return values.choice(batch, name, known, expected) if name in batch.columns else pa.nulls(len(batch), kind)

    for name in {"customers", "portfolio_customers"} & set(batch.columns):
        drop_points_of_a_count(batch, name)
    return batch.table(
        year=_whole(batch, "year", 1990, 2200),
        month=optional("month", _MONTHS, "a month", pa.int64()),
        size=optional("size", {name: name for name in SIZES}, "small, medium or large", pa.string()),
        lca=values.ids(batch, "lca") if "lca" in batch.columns else pa.nulls(len(batch), pa.string()),
        customers=amounts(batch, "customers"),
        portfolio_customers=amounts(batch, "portfolio_customers", may_be_blank=True),
    )


def _whole(batch: RawRows, name: str, least: int, most: int) -> np.ndarray:
    found, _ = numbers(batch, name)
    sound = np.isin(found, np.arange(least, most + 1))
    batch.fault(~sound, "unreadable_value", name, f"should be a whole number from {least} to {most}")
    return np.where(sound, found, 0).astype(np.int64)
