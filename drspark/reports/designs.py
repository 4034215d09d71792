"""What the terminal and the report both show of phases and of an experiment's groups."""

import pandas as pd

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.calendar.events import AFTER, BEFORE, DURING, NET, UP
from drspark.reports.event_totals import METHODS, events_in_order
from drspark.reports.text import ABSENT, Listing, figure
from drspark.settings.study import Study

_PHASES = [BEFORE, DURING, AFTER, NET]
ABOUT_GROUPS = (
    "The saving compares the groups as they were assigned, so it counts those who opted out. Usual kW is a meter's "
    "load in the event's hours on days without an event, and a small p says that the groups differ in it beyond chance."
)


def _rows_of(table: tables.Table, lake: Lake) -> pd.DataFrame:
    """An earlier release's results lack these tables."""
    return (lake.collect(table) if lake.has(table) else table.schema.empty_table()).to_pandas()


def _with_interval(kwh: float, high_kwh: float, decimals: int = 1) -> str:
    return f"{figure(kwh, decimals)} ±{figure(high_kwh - kwh, decimals)}" if high_kwh >= kwh else figure(kwh, decimals)


def about_phases(study: Study) -> str:
    before, after = study.impacts.phases
    around = " and ".join(f"{hours} h {side}" for hours, side in ((before, BEFORE), (after, AFTER)) if hours)
    return (
        f"The net is the saving in the event hours and the {around}, across midnight. An hour counts in one event only."
    )


def phases_overall(lake: Lake) -> pd.DataFrame:
    """Read `phase_summaries` in order, with a `label` for each method and direction."""
    rows = _rows_of(tables.PHASE_SUMMARIES, lake)
    rows = rows.assign(place=rows.method.map(list(METHODS).index), order=rows.phase.map(_PHASES.index))
    rows = rows.sort_values(["place", "direction", "order"])
    labels = [METHODS[row.method] + (", more load" if row.direction == UP else "") for row in rows.itertuples()]
    return rows.assign(label=labels, half_kwh=rows.savings_high_kwh - rows.savings_kwh)


def overall_listing(overall: pd.DataFrame) -> Listing:
    has_phases = overall.phase.nunique() > 2
    phases = [phase for phase in _PHASES if phase in set(overall.phase)] if has_phases else [DURING]
    rows = []
    for label, part in overall.groupby("label", sort=False):
        part = part.set_index("phase").reindex(phases)
        figures = map(_with_interval, part.savings_kwh, part.savings_high_kwh)
        rows.append([label, figure(part.events.max(), 0), *figures])
    title = "kWh saved in all events together, positive when load fell, with 90% intervals"
    return Listing(title, ["Method", "Events", *map(str.title, phases)], rows)


def phases_listing(study: Study, lake: Lake) -> Listing:
    found = events_in_order(study, lake)[["event_id"]].merge(_rows_of(tables.EVENT_PHASES, lake))
    phases, several = [phase for phase in _PHASES if phase in set(found.phase)], found.method.nunique() > 1
    rows = []
    for (event_id, method), part in found.groupby(["event_id", "method"], sort=False):
        part = part.set_index("phase").reindex(phases)
        figures = map(_with_interval, part.savings_kwh, part.savings_high_kwh)
        reasons = ", ".join(part.reason.dropna().unique()).replace("_", " ")
        rows.append([event_id, *[METHODS[method]] * several, *figures, reasons])
    return Listing(
        "kWh saved in each event", ["Event", *["Method"] * several, *map(str.title, phases), "Why not"], rows
    )


def experiment_listing(study: Study, lake: Lake) -> Listing:
    groups = events_in_order(study, lake)[["event_id"]].merge(_rows_of(tables.EXPERIMENT_GROUPS, lake))

    def both(row: pd.Series, name: str, decimals: int = 0, scale: int = 1) -> str:
        return "/".join(figure(scale * getattr(row, f"{group}_{name}"), decimals) for group in ("treated", "control"))

    rows = [
        [
            row.event_id,
            both(row, "meters"),
            both(row, "lost"),
            both(row, "usual_kw", 2),
            figure(row.balance_p_value, 3),
            both(row, "take_up", scale=100),
            _with_interval(row.complier_savings_kwh, row.complier_savings_high_kwh, 2) if row.compliers > 0 else ABSENT,
        ]
        for row in groups.itertuples()
    ]
    headers = [
        "Event",
        "Assigned",
        "Not measured",
        "Usual kW",
        "Balance p",
        "Took part %",
        "kWh saved by each who complied",
    ]
    return Listing("Treated meters / controls", headers, rows)
