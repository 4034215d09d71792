"""From sums over today's customers to the forecast's rows."""

import json

import numpy as np
import pandas as pd

from drspark.methods.evaluation.enrolment import CELL, LEVELS, enrolled, per_customer
from drspark.methods.evaluation.groups import ALL, group_name
from drspark.methods.evaluation.results import with_savings
from drspark.methods.evaluation.withholding import COUNTS, withheld
from drspark.settings.evaluation import Withhold
from drspark.stages.common.columns import BLANK
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.sums import Sums
from drspark.stages.forecast import ForecastInputs
from drspark.stages.forecast.scenarios import Scenarios, enrolment_forecast

VALUES = ("reference_kwh", "savings_kwh", "temp_f", "variance", "deviation_kwh")


def scaled_to_enrolment(
    inputs: ForecastInputs,
    data: StageData,
    sums: Sums,
    largest: Sums,
    future: Scenarios,
    years: list[int],
    correlation: float,
) -> pd.DataFrame:
    """An atom is a size, an area and a dual status, and a cell a size and an area.

    The `years` have the same windows. `correlation` is that of two customers' impacts from event to event.
    """
    windows = inputs.forecast.windows_in(years[0])
    atoms = pd.DataFrame(map(json.loads, sums.owner), columns=[*CELL, "dual"])
    counted = {"program": np.ones(len(atoms), dtype=bool), "portfolio": (atoms.dual == "no").to_numpy()}
    today = atoms.assign(**{level: sums["enrolled"][:, 0] * rows for level, rows in counted.items()})
    plan, cells = enrolment_forecast(data, today.groupby(CELL, as_index=False)[list(LEVELS)].sum())
    in_cell = np.all([np.equal.outer(cells[name].to_numpy(), atoms[name].to_numpy()) for name in CELL], axis=0)
    groups, shown = _groups(cells), _shown(atoms, sums, largest, counted, inputs.evaluate.withhold)
    members, hours = np.array(list(groups.values()), dtype=float), np.tile(np.arange(24), len(groups))
    counts = {(year, month): enrolled(cells, plan, year, month) for year in years for month in windows}

    parts = []
    for level in LEVELS:
        of_cells = {name: (in_cell * counted[level]) @ sums[name] for name in (*VALUES, "measured")}
        measured = of_cells.pop("measured")[:, :, None]
        # Scaling a cell's load scales its standard deviation.
        power = {name: 1 + (name == "variance") for name in VALUES}
        each = {
            name: per_customer(cells, of_cells[name].reshape(len(cells), -1, 24), measured, power[name])
            for name in VALUES
        }
        for year in years:
            for at, day in enumerate(future.days.to_dict("records")):
                everyone = members * counts[year, day["month"]][level]
                weights = everyone * np.isfinite(each["savings_kwh"][:, at, 0])
                values = {name: (weights ** power[name] @ np.nan_to_num(each[name][:, at])).ravel() for name in VALUES}
                parts.append(
                    pd.DataFrame(values | day | {"level": level, "year": year}).assign(
                        participants=everyone.sum(axis=1).repeat(24),
                        customers=weights.sum(axis=1).repeat(24),
                        group=np.repeat(list(groups), 24),
                        hour_ending=hours + 1,
                        is_event_hour=np.isin(hours, windows[day["month"]]),
                        withheld=np.repeat([(level, group) not in shown[at] for group in groups], 24),
                    )
                )
    rows = pd.concat(parts, ignore_index=True)
    is_unknown = (rows.customers == 0) & (rows.participants > 0)
    rows.loc[is_unknown, list(VALUES)] = np.nan
    rows["variance"] = (1 - correlation) * rows.variance + correlation * rows.deviation_kwh**2
    rows = rows.assign(temp_f=rows.temp_f / rows.customers, observed_kwh=rows.reference_kwh - rows.savings_kwh)
    return with_savings(rows).assign(reason=np.where(is_unknown, "no_measured_customers", np.array(None)))


def _groups(cells: pd.DataFrame) -> dict[str, np.ndarray]:
    columns = [name for name in CELL if set(cells[name]) != {BLANK}]
    named = {
        group_name(name, each): (cells[name] == each).to_numpy()
        for name in columns
        for each in sorted(set(cells[name]))
    }
    return {ALL: np.ones(len(cells), dtype=bool), **named}


def _shown(
    atoms: pd.DataFrame, sums: Sums, of_blocks: Sums, counted: dict[str, np.ndarray], rule: Withhold
) -> list[set[tuple[str, str]]]:
    """For each of the forecast's days, the levels and groups that may be published, by those measured for it."""
    largest = pd.DataFrame(of_blocks["kw"]).groupby(of_blocks.owner).max()
    arrays, found = sums.arrays | {"largest_other_kw": largest.loc[sums.owner].to_numpy()}, []
    for day, measured in enumerate(sums["measured"].T > 0):
        groups = {
            (level, name.partition("=")[0], name): (rows & members)[measured]
            for level, rows in counted.items()
            for name, members in _groups(atoms).items()
        }
        counts_of_day = pd.DataFrame({name: arrays[name][measured, day] for name in COUNTS})
        hidden = withheld(counts_of_day, groups, rule) if measured.any() else set(groups)
        found.append({(key[0], key[2]) for key in groups if key not in hidden})
    return found
