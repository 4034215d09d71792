"""A reading's value: its unit, and whether the energy was delivered to the customer or received from them."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.errors import InputError
from drspark.inputs.columns import values
from drspark.inputs.columns.layout import key_of, unit_of
from drspark.inputs.columns.numbers import numbers, required_numbers
from drspark.inputs.columns.raw_rows import RawRows
from drspark.methods.cleaning.hourly_readings import Trait

THOUSANDS = {"wh": -1, "kwh": 0, "mwh": 1, "w": -1, "kw": 0, "mw": 1}
UNITS = tuple(THOUSANDS)
POWER_UNITS = ("w", "kw", "mw")
_IN_UNIT_COLUMN = {
    **{unit: unit for unit in UNITS},
    **dict.fromkeys(["electric", "electricity", "elec"], "electric"),
    **dict.fromkeys(["gas", "naturalgas", "therm", "therms", "ccf", "mcf"], "gas"),
    **dict.fromkeys(["kvarh", "kvar", "kvah", "kva", "varh", "other"], "other"),
}
_CHANNELS = {
    **dict.fromkeys(["delivered", "del", "d", "import", "imported", "forward", "consumption"], "delivered"),
    "net": "net",
    **dict.fromkeys(["received", "rec", "r", "export", "exported", "reverse"], "received"),
    "other": "other",
}
# Headers that could as well be power as energy.
_UNCLEAR = ("demand", "load", "power")


def energy_of(batch: RawRows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's kWh, or its mean kW where its traits say POWER; its traits; and whether it measures something else."""
    is_net = "delivered" in batch.columns or "kwh" in batch.settings.columns
    has_net = "kwh" in batch.columns and is_net
    name = "kwh" if "kwh" in batch.columns else "delivered"
    thousands, is_power = _units(batch, name)
    traits = is_power * np.uint8(Trait.POWER)
    if "channel" in batch.columns:
        expected = "delivered, received or net (if it is something else, rename it)"
        channel = values.choice(batch, "channel", _CHANNELS, expected)
        batch.reject(values.equals(channel, "other"), "not_electric_energy")
        traits = traits | values.equals(channel, "received") * np.uint8(Trait.RECEIVED)
        traits = traits | values.equals(channel, "net") * np.uint8(Trait.NET)
    other_quantity = ~batch.kept
    kwh = _in_thousands(required_numbers(batch, name), thousands)
    if "received" in batch.columns and not has_net:
        kwh = kwh - _received(batch, name, is_power)
    return kwh, traits, other_quantity


def _received(batch: RawRows, delivered: str, is_power: np.ndarray) -> np.ndarray:
    if delivered == "kwh":
        raise InputError(
            f"{batch.file}: beside '{batch.headers['received']}', column '{batch.headers['kwh']}' may be net or "
            f"delivered energy. If it is delivered, name it in {batch.setting('columns.delivered')}; if it is net, "
            f"in {batch.setting('columns.kwh')}."
        )
    received_unit = unit_of(batch.headers["received"])
    thousands, also_power = _units(batch, "received" if received_unit else delivered)
    batch.fault(np.broadcast_to(is_power != also_power, len(batch)), "mixed_units", "received", "mixes kW and kWh")
    received, unreadable = numbers(batch, "received")
    batch.reject(unreadable, "unreadable_value")
    blank = np.isnan(received) & batch.kept
    batch.note("received_taken_as_zero", f"'{batch.headers['received']}' is blank", int(blank.sum()))
    return _in_thousands(np.abs(np.where(blank, 0, received)), thousands)


def _units(batch: RawRows, name: str) -> tuple[np.ndarray, np.ndarray]:
    """For all rows or for each: the power of 1,000 that makes it kWh or kW, and whether it is power."""
    header = batch.headers[name]
    unit = (batch.unit(name) or "").lower()
    stated = unit if unit in UNITS else None
    if "unit" in batch.columns:
        return _row_units(batch, stated, header)
    if not stated:
        advice = f"set {batch.setting('unit')} to one of kWh, Wh, MWh, kW, W or MW"
        if any(word in key_of(header) for word in _UNCLEAR):
            raise InputError(f"{batch.file}: column '{header}' may be energy or power; {advice}.")
        batch.note("unit_taken_as_kwh", f"'{header}' names no unit; if it is not kWh, {advice}")
    return np.array(THOUSANDS[stated or "kwh"]), np.array(stated in POWER_UNITS)


def _row_units(batch: RawRows, stated: str | None, header: str) -> tuple[np.ndarray, np.ndarray]:
    units = values.choice(batch, "unit", _IN_UNIT_COLUMN, "kWh, Wh, MWh, kW, W, MW, electric or gas")
    batch.reject(values.equals(units, "gas"), "gas")
    batch.reject(values.equals(units, "other"), "not_electric_energy")
    if not stated:
        batch.reject(values.mask_of(units.is_null()), "missing_unit")
    default = UNITS.index(stated or "kwh")
    unit = pc.fill_null(pc.index_in(units, pa.array(UNITS)), default).to_numpy()
    if stated and "kwh" not in batch.settings.columns:
        complaint = f"disagrees with '{header}' or {batch.setting('unit')}. If the rows are right, name '{header}' in "
        batch.fault(unit != default, "conflicting_unit", "unit", complaint + batch.setting("columns.kwh"))
    return np.array(list(THOUSANDS.values()))[unit], np.isin(UNITS, POWER_UNITS)[unit]


def _in_thousands(found: np.ndarray, thousands: np.ndarray) -> np.ndarray:
    """Dividing by 1,000 gives the nearest number to the decimal; multiplying by 0.001 does not."""
    return found * np.where(thousands > 0, 1000, 1) / np.where(thousands < 0, 1000, 1) if thousands.any() else found
