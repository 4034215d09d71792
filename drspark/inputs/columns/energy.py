"""A reading's value: its unit, and whether the energy was delivered to the customer or received from them."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.errors import InputError
from drspark.inputs.columns import values
from drspark.inputs.columns.layout import key_of, unit_of
from drspark.inputs.columns.numbers import numbers, required_numbers
from drspark.inputs.columns.raw_rows import RawRows
from drspark.methods.cleaning.hourly_readings import KWH_DECIMALS, Trait

THOUSANDS = {"wh": -1, "kwh": 0, "mwh": 1, "w": -1, "kw": 0, "mw": 1}
UNITS = tuple(THOUSANDS)
POWER_UNITS = ("w", "kw", "mw")
COMMODITIES = {
    **dict.fromkeys(["electric", "electricity", "elec"], "electric"),
    **dict.fromkeys(["gas", "naturalgas"], "gas"),
    **dict.fromkeys(["water", "steam", "chilledwater", "hotwater"], "other"),
}
UNIT_WORDS = {
    **{unit: unit for unit in UNITS},
    **COMMODITIES,
    **dict.fromkeys(["therm", "therms", "ccf", "mcf"], "gas"),
    **dict.fromkeys(["kvarh", "kvar", "kvah", "kva", "varh", "other"], "other"),
}
_DELIVERED, _RECEIVED, _OTHER = 0, int(Trait.RECEIVED), -1
# Each as its traits. A site may have four registers in each direction, which add up.
CHANNELS = {
    **dict.fromkeys(["delivered", "del", "d", "import", "imported", "forward", "consumption"], _DELIVERED),
    **dict.fromkeys(["received", "rec", "r", "export", "exported", "reverse"], _RECEIVED),
    **dict.fromkeys(["generation", "surplusgeneration"], _RECEIVED),
    **{
        f"{meter}{name}{register + 1}": of_meter + traits + register * int(Trait.OTHER_REGISTER)
        for meter, of_meter in (("", 0), ("othermeter", int(Trait.OTHER_METER)))
        for name, traits in (("delivered", _DELIVERED), ("received", _RECEIVED))
        for register in range(4)
    },
    "net": int(Trait.NET),
    "other": _OTHER,
}
# Headers that could as well be power as energy.
_UNCLEAR = ("demand", "load", "power")
_TELLING_ZEROS = 3


def energy_of(batch: RawRows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's kWh, or its mean kW where its traits say POWER; its traits; and whether it measures something else."""
    is_net = "delivered" in batch.columns or "kwh" in batch.settings.columns
    has_net = "kwh" in batch.columns and (is_net or "net" in key_of(batch.headers["kwh"]))
    name = "kwh" if "kwh" in batch.columns else "delivered"
    if "commodity" in batch.columns:
        codes, texts = values.coded_text(batch, "commodity")
        _reject_other_quantities(batch, values.meanings(texts, COMMODITIES | {"g": "gas", "w": "other"}).take(codes))
    thousands, is_power = _units(batch, name)
    traits = is_power * np.uint8(Trait.POWER)
    if "channel" in batch.columns:
        expected = "delivered, received or net (if it is something else, rename it)"
        channel = values.choice(batch, "channel", CHANNELS, expected).fill_null(_DELIVERED).to_numpy()
        batch.reject(channel == _OTHER, "not_electric_energy")
        traits = traits | channel.clip(0).astype(np.uint8)
        remark = "a site lists no register E1 on some days, so its other registers are taken as all of its energy"
        batch.note("no_first_register", remark, int(np.count_nonzero(traits & np.uint8(Trait.OTHER_METER))))
    if batch.layout.holds_exports:
        traits = _as_exports(batch, traits)
    other_quantity = ~batch.kept
    kwh = _in_thousands(required_numbers(batch, name), thousands)
    if "received" in batch.columns and not has_net:
        kwh = kwh - _received(batch, name, is_power)
    elif "received" in batch.columns:
        batch.assumed["value"] = f"'{batch.headers['kwh']}' is net of '{batch.headers['received']}'"
        if "delivered" not in batch.columns:
            batch.note(
                "taken_as_net", f"{batch.assumed['value']}; if not, name it in {batch.setting('columns.delivered')}"
            )
            _refuse_imports_as_net(batch, kwh)
    return _multiplied(batch, kwh), traits, other_quantity


def _as_exports(batch: RawRows, traits: np.ndarray) -> np.ndarray:
    if "received" in batch.columns:
        raise InputError(
            f"{batch.file}: {batch.setting('exports')} names this file, but it has a column for exports, "
            f"'{batch.headers['received']}', beside another. Take it out of that setting."
        )
    return np.asarray(traits & ~np.uint8(Trait.NET) | np.uint8(Trait.RECEIVED))


def _refuse_imports_as_net(batch: RawRows, kwh: np.ndarray) -> None:
    """Net energy falls below zero when a site exports. Imports stay at zero."""
    stays_at_zero = (kwh == 0) & (np.abs(numbers(batch, "received")[0]) > 0)
    if stays_at_zero.sum() >= _TELLING_ZEROS and not (kwh < 0).any():
        complaint = (
            f"is zero, and never below it, while '{batch.headers['received']}' shows exports. So it is not net. "
            f"Name it in {batch.setting('columns.delivered')}, and not in {batch.setting('columns.kwh')}"
        )
        batch.fault(stays_at_zero, "imports_as_net", "kwh", complaint)


def _reject_other_quantities(batch: RawRows, kinds: pa.Array) -> None:
    batch.reject(values.equals(kinds, "gas"), "gas")
    batch.reject(values.equals(kinds, "other"), "not_electric_energy")


def _multiplied(batch: RawRows, kwh: np.ndarray) -> np.ndarray:
    """A `multiplier` is yet to be applied. A `factor`, such as a transformer's ratio, may have been."""
    name = next((each for each in ("multiplier", "factor") if each in batch.columns), None)
    if not name or batch.settings.multiply is False:
        return kwh
    factor, unreadable = numbers(batch, name)
    setting, matters = batch.setting("multiply"), unreadable | (np.nan_to_num(factor, nan=1) != 1)
    if name == "factor" and not batch.settings.multiply:
        advice = f"may be a multiplier. Set {setting} = true if the readings are to be multiplied by it, or else false"
        batch.fault(matters, "unclear_multiplier", name, advice)
        return kwh
    batch.reject(unreadable | (factor <= 0), "unreadable_multiplier")
    if (matters := matters & batch.kept).any():
        remark = f"readings were multiplied by '{batch.headers[name]}'; if they already were, set {setting} = false"
        batch.note("multiplier_applied", remark, int(matters.sum()))
        batch.note(
            "multiplier_taken_as_1", f"'{batch.headers[name]}' is blank", int(np.isnan(factor[batch.kept]).sum())
        )
    return np.where(matters, np.round(kwh * factor, KWH_DECIMALS), kwh)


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
        batch.note("unit_taken_as_kwh", f"'{header}' names no unit; if it is not kWh, {advice}", batch.kept.sum())
    batch.assumed["unit"] = f"the unit is {(stated or 'kwh').replace('w', 'W').replace('m', 'M')}"
    return np.array(THOUSANDS[stated or "kwh"]), np.array(stated in POWER_UNITS)


def _row_units(batch: RawRows, stated: str | None, header: str) -> tuple[np.ndarray, np.ndarray]:
    units = values.choice(batch, "unit", UNIT_WORDS, "kWh, Wh, MWh, kW, W, MW, electric or gas")
    _reject_other_quantities(batch, units)
    whole = batch.layout.facts.get("unit")
    batch.assumed["unit"] = (
        f"the unit is {whole}, as the file says" if whole else f"the unit is in '{batch.headers['unit']}'"
    )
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
