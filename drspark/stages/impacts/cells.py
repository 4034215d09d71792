"""Meters' results added up for each hour of an event's days: in each block, and then over all blocks."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from drspark.engine.tasks import with_schema
from drspark.inputs.layouts.meters import RESIDENTIAL
from drspark.lake.tables import COUNT, FLAG, NUMBER, TEXT, columns
from drspark.methods.calendar.clock import overlap
from drspark.methods.calendar.events import Event, hour_claims
from drspark.methods.savings.method import Arrays
from drspark.methods.towt.eligibility import Exclusion
from drspark.stages.common.tasks.outputs import Output
from drspark.stages.common.tasks.sums import Sums
from drspark.stages.common.tasks.totals import Totals

# Sums by event, whose owner is the stratum.
OF_TREATED, OF_COMPARED = Output("treated cells"), Output("compared cells")
_HOUR = columns(event_id=TEXT, stratum=TEXT, position=pa.int32())
_GROUP = columns(method=TEXT, group_by=TEXT, group=TEXT, in_other_event=FLAG, counted=FLAG)
_COUNTS = ("meters", "participants", "without_weather", "damaged")
# Each sum is null where the count that it names is 0.
_LOADS = {"observed_kwh": "meters", "counterfactual_kwh": "meters"}
_WEIGHTED = {
    "temp_f_total": "with_temperature",
    **dict.fromkeys(("measured_weight", "weight_squares", "savings_by_weight"), "measured_sized"),
    **dict.fromkeys(("savings_squares", "calibration_kwh"), "meters"),
    **dict.fromkeys(("missing_weight", "missing_weight_squares"), "missing_sized"),
}
Results = Mapping[str, np.ndarray]  # a column for each of some meters


def comparison_sums(results: Results) -> Sums:
    lacks_weather = pd.isna(results["excluded_in"])[:, None] & np.isnan(results["hourly_counterfactual_kwh"])
    return Sums.of(results["stratum"], "", _addends(results, lacks_weather))


def treatment_sums(
    results: Results, temp_f: np.ndarray, rows: np.ndarray, parts: np.ndarray, uses_weather: bool = True
) -> Sums:
    """Each of `rows` is added to the part at the same place, which is one of `cell_part`."""
    addends = _addends(results, np.isnan(temp_f) & uses_weather)
    measured, saved = addends["meters"], addends["counterfactual_kwh"] - addends["observed_kwh"]
    weight = np.where(results["sector"] == RESIDENTIAL, 1.0, results["usual_kwh"])[:, None]
    is_sized, weight = np.isfinite(weight), np.nan_to_num(weight)
    addends |= {
        "with_temperature": measured & np.isfinite(temp_f),
        "temp_f_total": measured * np.nan_to_num(temp_f),
        "measured_sized": measured & is_sized,
        "measured_weight": measured * weight,
        "weight_squares": measured * weight**2,
        "savings_squares": saved**2,
        "calibration_kwh": np.where(measured, np.nan_to_num(results.get("hourly_calibration_kwh", 0)), 0),
        "savings_by_weight": saved * weight,
        "missing_sized": ~measured & is_sized,
        "missing_weight": ~measured * weight,
        "missing_weight_squares": ~measured * weight**2,
        "unsized": addends["damaged"] & ~is_sized,
    }
    return Sums.of(results["stratum"][rows], parts, addends, rows)


def cell_part(method: str, group: Sequence[str], claims: str) -> str:
    return json.dumps([method, *group, *claims.split()])


def claims_of(event: Event, meter_events: Iterable[Event]) -> str:
    """Spell out the `hour_claims` of a meter that has those events, as text that its cells can be told apart by."""
    nearby = [other for other in meter_events if overlap(other.day_hours, event.day_hours)]
    return " ".join(flags.tobytes().hex() for flags in hour_claims(event, nearby))


def in_event_hours(counterfactual: np.ndarray, observed: np.ndarray, during: slice) -> list[np.ndarray]:
    """Each one's total over the event hours that have both, or NaN if none has."""
    both = np.isfinite(observed + counterfactual)[:, during]
    return [
        np.where(both.any(axis=1), np.where(both, kwh[:, during], 0).sum(axis=1), np.nan)
        for kwh in (counterfactual, observed)
    ]


def only(columns: Results, rows: np.ndarray) -> Arrays:
    return {name: values[rows] for name, values in columns.items()}


def _addends(results: Results, lacks_weather: np.ndarray) -> Arrays:
    observed, counterfactual = results["hourly_observed_kwh"], results["hourly_counterfactual_kwh"]
    measured = np.isfinite(observed + counterfactual)
    return {
        "meters": measured,
        "observed_kwh": np.where(measured, observed, 0),
        "counterfactual_kwh": np.where(measured, counterfactual, 0),
        "participants": np.ones(measured.shape),
        "without_weather": lacks_weather | (results["reason"] == Exclusion.NO_WEATHER.value)[:, None],
        "damaged": ~measured & (results["damaged"] >= 1)[:, None],
    }


def comparison_cells(totals: Totals) -> pa.Table:
    """A row for each event, stratum and hour."""
    return _cells([pd.DataFrame(rows) for _, rows in _hours(totals[OF_COMPARED])], _HOUR, _COUNTS, _LOADS)


def treatment_cells(totals: Totals) -> pa.Table:
    """A row for each CELL: for each stratum as a whole (group_by `all`), and for each of its groups."""
    frames = []
    for sums, rows in _hours(totals[OF_TREATED]):
        *names, in_other_event, counted = zip(*map(json.loads, sums.part), strict=True)
        flags = (np.frombuffer(bytes.fromhex("".join(each)), bool) for each in (in_other_event, counted))
        labels = (np.repeat(np.array(each, dtype=object), sums["meters"].shape[1]) for each in names)
        frames.append(pd.DataFrame(rows | dict(zip(_GROUP.names, (*labels, *flags), strict=True))))
    return _cells(frames, pa.unify_schemas([_HOUR, _GROUP]), (*_COUNTS, "unsized"), _LOADS | _WEIGHTED)


def _hours(by_event: Mapping[str, Sums]) -> Iterator[tuple[Sums, dict[str, object]]]:
    """Yield each event's sums, and the same as columns with a row for each group and hour."""
    for event_id, sums in by_event.items():
        groups, hours = sums["meters"].shape
        key = {"event_id": event_id, "stratum": sums.owner.repeat(hours), "position": np.tile(np.arange(hours), groups)}
        yield sums, key | {name: values.ravel() for name, values in sums.arrays.items()}


def _cells(frames: list[pd.DataFrame], key: pa.Schema, counts: tuple[str, ...], sums: dict[str, str]) -> pa.Table:
    schema = pa.unify_schemas([key, columns(**dict.fromkeys(counts, COUNT), **dict.fromkeys(sums, NUMBER))])
    if not frames:
        return schema.empty_table()
    rows = pd.concat(frames).groupby(key.names, as_index=False).sum()
    rows = rows.assign(**{name: rows[name].where(rows[count] > 0) for name, count in sums.items()})
    return pa.Table.from_batches([with_schema(schema, len(rows), **{name: rows[name] for name in schema.names})])
