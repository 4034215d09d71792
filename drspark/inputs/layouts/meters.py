"""The `meters` and `sites` inputs, and the `rates` table. What they leave blank is derived later."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from drspark.inputs.columns import values
from drspark.inputs.columns.headers import LATITUDE, LONGITUDE, METER_ID, RATE_CODE, SAID, SECTOR, SITE_ID, STATION_ID
from drspark.inputs.columns.layout import Layout
from drspark.inputs.columns.numbers import numbers
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.tally import Outcome, Tally
from drspark.inputs.times.stamps import read_stamps

_ATTRIBUTES = {
    "site_id": SITE_ID,
    "said": SAID,
    "sector": SECTOR,
    "climate_zone": "cz ca_climate_zone cec_climate_zone",
    "solar": "is_solar has_solar solar_pv pv is_solar_present net_metering_flag net_metering nem",
    "solar_since": "date_installed_solar date_of_installed_solar solar_install_date solar_installed_date pto_date",
    "enrolled_on": "",
    "station_id": STATION_ID,
    "rate_code": RATE_CODE,
    "latitude": LATITUDE,
    "longitude": LONGITUDE,
    "zip_code": "zip postal_code zip5",
}
LAYOUT = Layout(
    "meters",
    {"meter_id": METER_ID, "meter_type": "fuel fuel_type commodity", **_ATTRIBUTES},
    needs=(("meter_id", "said"),),
    keeps_extras=True,
)
SITES_LAYOUT = replace(LAYOUT, name="sites", columns=_ATTRIBUTES, needs=(("site_id",),))
RATES_LAYOUT = Layout("rates", {"rate_code": RATE_CODE, "sector": SECTOR}, (("rate_code",), ("sector",)), strict=True)

RESIDENTIAL, NON_RESIDENTIAL = "residential", "non_residential"
SECTORS = {
    **dict.fromkeys(["residential", "res", "resi", "r", "domestic"], RESIDENTIAL),
    **dict.fromkeys(["nonresidential", "nonres", "nonresi", "nr", "business", "c&i", "smb"], NON_RESIDENTIAL),
    **dict.fromkeys(["commercial", "com", "comm", "c", "industrial", "ind", "i"], NON_RESIDENTIAL),
    **dict.fromkeys(["agricultural", "agriculture", "ag", "agr", "government", "institutional"], NON_RESIDENTIAL),
}
_SECTORS_EXPECTED = "residential or non_residential (or Res, Commercial, Industrial, Agricultural)"
# Columns that ingest adds. A user's column of the same name gets a suffix.
RESERVED = ("derived", "flags", "set_apart", "gas")
SCHEMA = pa.schema(
    {
        "meter_id": pa.string(),
        "sector": pa.string(),
        "climate_zone": pa.string(),
        "solar": pa.bool_(),
        "station_id": pa.string(),
        "gas": pa.bool_(),
        "extras": pa.map_(pa.string(), pa.string()),
    }
)
RATES_SCHEMA = pa.schema({"rate_code": pa.string(), "sector": pa.string(), "file": pa.string()})


def clean_meters(batch: RawRows) -> pa.Table:
    """Rows of meters or of sites; a site's id stands in `meter_id`."""
    key = next(name for name in batch.layout.needs[0] if name in batch.columns)
    meter_id = values.required_ids(batch, key)
    readers = {"sector": _sector, "climate_zone": _climate_zone, "solar": values.flags, "station_id": values.ids}
    columns = {
        name: read(batch, name) if name in batch.columns else pa.nulls(len(batch), SCHEMA.field(name).type)
        for name, read in readers.items()
    }
    if any(columns[name].null_count for name in readers):
        batch.tally.observe(batch.layout.name, "incomplete")
    has_strata = not {"sector", "rate_code", "climate_zone", "zip_code", "latitude"}.isdisjoint(batch.columns)
    batch.tally.observe(batch.layout.name, "has_strata", str(has_strata))
    gas = np.zeros(len(batch), dtype=bool)
    if "meter_type" in batch.columns:
        gas = values.matches(values.text(batch, "meter_type"), r"(?i)^(g|(natural[ _-]?)?gas)$")
    extras = {name: _extra(batch, name) for name in batch.columns if name not in (*readers, "meter_id")}
    extras = {f"{name}_given" if name in RESERVED else name: column for name, column in extras.items()}
    batch.tally.columns[batch.layout.name].update(extras)
    return batch.table(meter_id=meter_id, **columns, gas=gas, extras=_as_map(extras, len(batch)))


def _sector(batch: RawRows, name: str) -> pa.Array:
    return values.choice(batch, name, SECTORS, _SECTORS_EXPECTED)


def _climate_zone(batch: RawRows, name: str) -> pa.Array:
    """CZ03, 3 and 3.0 are one zone. Names that are not numbers stay as they are."""
    numbered = r"(?i)^(?:cz|ca|zone|climate[ _]?zone)?[ _-]*0*(\d+)(?:[.,]0+)?$"
    return pc.replace_substring_regex(values.optional_text(batch, name), numbered, r"\1")


def _extra(batch: RawRows, name: str) -> pa.Array:
    """As text. The columns that something is derived from are put in one form."""
    if name in ("site_id", "said"):
        return values.ids(batch, name)
    if name in ("latitude", "longitude"):
        return pa.array(degrees(batch, name), from_pandas=True).cast(pa.string())
    if name == "zip_code":
        digits = pc.replace_substring_regex(values.optional_text(batch, name), r"^(\d{3,5})(\.0|[- ]?\d{4})?$", r"\1")
        return pc.if_else(values.matches(digits, r"^\d+$"), pc.utf8_lpad(digits, 5, "0"), digits)
    if name in ("solar_since", "enrolled_on"):
        zone = batch.settings.study_timezone
        stamps, blank = read_stamps(batch, name, zone), values.is_blank(values.text(batch, name))
        batch.fault(stamps.unreadable & ~blank, "unreadable_time", name, "is not a date")
        seconds = np.where(stamps.unreadable, 0, stamps.seconds)
        local = pd.DatetimeIndex(seconds.astype("datetime64[s]"), tz="UTC").tz_convert(zone).tz_localize(None)
        return pa.array(local.to_numpy().astype("datetime64[D]"), mask=blank).cast(pa.string())
    return values.text(batch, name)


def degrees(batch: RawRows, name: str) -> np.ndarray:
    found, unreadable = numbers(batch, name)
    limit = 90 if name == "latitude" else 180
    batch.fault(unreadable | (abs(found) > limit), "bad_coordinate", name, f"should lie between -{limit} and {limit}")
    return found


def _as_map(columns: dict[str, pa.Array], rows: int) -> pa.Array:
    """One map a row, since the columns' names are not known until every file has been read."""
    by_column = pa.concat_arrays([pa.array([], pa.string()), *columns.values()])
    which = np.tile(np.arange(len(columns)), rows)
    offsets = pa.array(np.arange(rows + 1) * len(columns), pa.int32())
    items = by_column.take(which * rows + np.repeat(np.arange(rows), len(columns)))
    return pa.MapArray.from_arrays(offsets, pa.array(list(columns), pa.string()).take(which), items)


def rate_key(codes: pd.Series) -> pd.Series:
    """E-TOU-C and etouc are one rate."""
    return codes.str.upper().str.replace(r"[\s_-]+", "", regex=True)


def clean_rates(batch: RawRows) -> pa.Table:
    rate_code, sector = values.required_ids(batch, "rate_code"), _sector(batch, "sector")
    batch.reject(values.mask_of(sector.is_null()), "missing_sector")
    return batch.table(rate_code=rate_code, sector=sector, file=pa.repeat(batch.file, len(batch)))


def sector_of_rate(rows: pa.Table, tally: Tally) -> dict[str, str]:
    rates = rows.to_pandas()
    rates = rates.assign(key=rate_key(rates.rate_code))
    distinct = rates.drop_duplicates(["key", "sector"])
    tally.add("rates", Outcome.USED, len(distinct))
    tally.add("rates", Outcome.MERGED, len(rates) - len(distinct), "identical_duplicate")
    for rate in distinct[distinct.duplicated("key")].head(1).itertuples():
        tally.fault("rates", "conflicting_duplicate", f"{rate.file}: the rate {rate.rate_code!r} is given two sectors.")
    return dict(zip(distinct.key, distinct.sector, strict=True))
