"""`value`: what the measured savings were worth, in money and in CO2, beside what was credited and paid."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from drspark.errors import InputError
from drspark.stages.common.stage import Reads, Stage, if_methods_do

if TYPE_CHECKING:
    from drspark.settings.measurement import Impacts
    from drspark.settings.outlook.value import Value
    from drspark.settings.study import Study
    from drspark.stages.common.catalog import Catalog


@dataclass(frozen=True)
class ValueInputs:
    value: Value
    impacts: Impacts
    location_column: str | None
    rules: list[str]  # none, unless the study settles
    has_statements: bool


def _inputs(study: Study, catalog: Catalog) -> ValueInputs:
    if not (catalog.has_input("prices") or catalog.has_input("emissions") or study.value.capacity_price_per_kw_year):
        raise InputError(
            "`value` needs something to value the savings by. Add [inputs.prices], with a file that has the columns "
            "start and price_per_mwh, or [inputs.emissions], or set value.capacity_price_per_kw_year."
        )
    rules = list(study.settlement.rules) if catalog.settles(study) else []
    location = catalog.location_column(study)
    return ValueInputs(study.value, catalog.impacts_of(study), location, rules, bool(study.settlement.capacity))


def _reads(inputs: ValueInputs, catalog: Catalog, _: None) -> Reads:
    results = ["impacts"]
    if inputs.rules:
        results.append("statement" if inputs.has_statements else "settle")
    return Reads(results=results, optional_inputs=["prices", "emissions"])


STAGE = Stage(
    name="value",
    help="Work out what each event's savings were worth, in energy, capacity and CO2, and against their cost.",
    doing="valuing the savings",
    revision=1,
    inputs=_inputs,
    reads=_reads,
    needs_weather=if_methods_do,
)
