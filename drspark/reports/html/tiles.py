"""The headline figures. Events that ask for less load and those that ask for more each have their own."""

import pandas as pd

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.calendar.events import DOWN, NET
from drspark.reports.designs import phases_overall
from drspark.reports.event_totals import DELIVERY, METHODS
from drspark.reports.text import figure

MOST_KINDS = 3
Tile = tuple[str, str, str]  # a figure, what it is, and how sure
Scale = tuple[str, int, int]  # a unit of power, its size in kW, and the decimals to show


def tiles(lake: Lake, totals: pd.DataFrame, scale: Scale) -> list[Tile]:
    """Make the tiles of the first method among `totals`."""
    method = totals.method.iloc[0]
    by = f", by {METHODS[method]}" if totals.method.nunique() > 1 else ""
    totals = totals[totals.method == method]
    programs = lake.collect(tables.PROGRAM_SUMMARIES).to_pandas().query("method == @method").fillna({"direction": DOWN})
    programs = programs[
        programs.event_savings_kwh.notna() & programs.direction.isin(totals.direction[totals.savings_kwh.notna()])
    ]
    overall = programs[programs.group_by == "all"].sort_values("direction")
    if overall.empty:
        return []
    if len(overall) > 1:
        return [tile for whole in overall.itertuples() for tile in _of_direction(whole, totals, scale, by)]
    whole = next(overall.itertuples())
    noun = "participant" if whole.unique_participants == 1 else "participants"
    reach = f"{whole.unique_participants:,}", f"{noun} measured", f"in {whole.events:,} of {len(totals):,} events"
    # Events of different kinds, such as high and low prices, may cancel out.
    kinds = programs[programs.group_by == "event_name"]
    if 1 < len(kinds) <= MOST_KINDS:
        verb = DELIVERY[whole.direction][1]
        return [
            *(_share(kind, f"{verb} in the {kind.events:,} “{kind.group}” events{by}") for kind in kinds.itertuples()),
            reach,
        ]
    mean = _mean_power(whole, totals, scale, f"by all together in the mean event hour{by}")
    return [mean, _share(whole, "of the load that was expected"), _net(lake, whole, scale), reach]


def _of_direction(whole: pd.Series, totals: pd.DataFrame, scale: Scale, by: str) -> list[Tile]:
    events = f"{whole.events:,} events that asked for {'less' if whole.direction == DOWN else 'more'} load"
    return [
        _mean_power(whole, totals, scale, f"in the mean hour of the {events}{by}"),
        _share(whole, f"{DELIVERY[whole.direction][1]}, of the load that was expected in them"),
    ]


def _sure(half: float, decimals: int, suffix: str) -> str:
    return f"± {figure(half, decimals)}{suffix} at 90%" if half >= 0 else "no interval"


def _mean_power(whole: pd.Series, totals: pd.DataFrame, scale: Scale, meaning: str) -> Tile:
    (unit, size, decimals), (sign, verb) = scale, DELIVERY[whole.direction]
    hours = totals.hours[totals.savings_kwh.notna() & (totals.direction == whole.direction)].sum()
    if abs(whole.group_mean_event_savings_kw) > 0:  # an hour that events share counts once
        hours = whole.event_savings_kwh / whole.group_mean_event_savings_kw
    mean, half = (
        kwh / hours / size for kwh in (whole.event_savings_kwh, whole.event_savings_high_kwh - whole.event_savings_kwh)
    )
    return f"{figure(sign * mean, decimals)} {unit}", f"{verb} {meaning}", _sure(half, decimals, f" {unit}")


def _share(row: pd.Series, meaning: str) -> Tile:
    half_kwh = row.event_savings_high_kwh - row.event_savings_kwh
    half = half_kwh * abs(row.event_savings_percent / (row.event_savings_kwh or 1))
    return f"{figure(DELIVERY[row.direction][0] * row.event_savings_percent)}%", meaning, _sure(half, 1, " points")


def _net(lake: Lake, whole: pd.Series, scale: Scale) -> Tile:
    """Give the net of the phases, or without any that of whole days."""
    (unit, size, decimals), (sign, verb) = scale, DELIVERY[whole.direction]
    kwh, half_kwh, span = (
        whole.total_savings_kwh,
        whole.total_savings_high_kwh - whole.total_savings_kwh,
        "over whole event days",
    )
    phases = phases_overall(lake)
    phases = phases[phases.method == whole.method].set_index("phase")
    if len(phases) > 2:
        kwh, half_kwh, span = phases.savings_kwh[NET], phases.half_kwh[NET], "net, with the hours around the events"
    return (
        f"{figure(sign * kwh / size, decimals - 1)} {unit}h",
        f"{verb} {span}",
        _sure(half_kwh / size, decimals - 1, f" {unit}h"),
    )
