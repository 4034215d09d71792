"""The figures that lead: those of the study's first method, and of `calibrated` where it stood in for that."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.calendar.events import DOWN, NET
from drspark.methods.savings.method import CALIBRATED
from drspark.reports.designs import phases_overall
from drspark.reports.event_totals import METHODS, event_totals, events_in_order
from drspark.stages.common.context import Context

_ADDED = ["participants", "meters", "savings_kwh", "counterfactual_kwh", "scaled_kwh"]


@dataclass(frozen=True)
class SeasonTotal:
    """All events of one direction together. An hour that several share counts once."""

    kwh: float  # in event hours, positive when load fell
    half_kwh: float
    load_kwh: float  # that was expected
    meter_hours: float
    mean_kw: float  # NaN if an earlier release made the results
    whole_days_kwh: float
    whole_days_half_kwh: float


@dataclass(frozen=True)
class Headline:
    methods: list[str]
    of_methods: pd.DataFrame  # `event_totals`, of every method
    strata: pd.DataFrame  # the rows of `event_impacts` that it adds up
    events: pd.DataFrame  # in order of time
    totals: dict[str, SeasonTotal]  # by direction, with less load first
    nets: dict[str, tuple[float, float]]  # likewise the net of all phases and its half-width, if there are phases

    @property
    def direction(self) -> str:
        """That of the events which the first figures are about."""
        return next(iter(self.totals), self.events.direction.min())

    @property
    def main_events(self) -> pd.DataFrame:
        """The events of that direction which have a figure."""
        return self.events[(self.events.direction == self.direction) & self.events.savings_kwh.notna()]


def leading_methods(lake: Lake, preferred: Sequence[str]) -> list[str]:
    """Name the first preferred method that has results, and `calibrated` too if it measured only other strata."""
    strata = lake.collect(tables.EVENT_IMPACTS).select(["method", "event_id", "stratum"]).to_pandas()
    present = set(strata.method)
    if (first := next((name for name in (*preferred, *METHODS) if name in present), None)) is None:
        return []
    both = strata[strata.method.isin([first, CALIBRATED])]
    stood_in = first != CALIBRATED and CALIBRATED in present and not both.duplicated(["event_id", "stratum"]).any()
    return [first, CALIBRATED] if stood_in else [first]


def in_squares(halves: pd.Series) -> float:
    """Add up the half-widths of figures whose errors are independent. It is NaN if any is."""
    return float(np.sqrt((halves**2).sum(skipna=False, min_count=1)))


def headline(context: Context) -> Headline:
    study, lake = context.study, context.lake
    methods, of_methods = leading_methods(lake, context.catalog.impacts_of(study).methods), event_totals(study, lake)
    by_event = of_methods[of_methods.method.isin(methods)].groupby("event_id")
    measured = of_methods[of_methods.method.isin(methods) & of_methods.savings_kwh.notna()].groupby("event_id")
    events = events_in_order(study, lake).join(by_event[_ADDED].sum(min_count=1), "event_id")
    others = {
        "hours": by_event.hours.max(),
        "provisional": by_event.provisional.any(),
        "strata_left_out": by_event.strata_left_out.sum(),
        "main_cautions": by_event.main_cautions.agg(lambda codes: " ".join(codes.dropna())),
        **{name: measured[name].agg(in_squares).astype(float) for name in ("half_width_kwh", "scaled_half_kwh")},
    }
    events = events.join(pd.DataFrame(others), "event_id").assign(kw=lambda rows: rows.savings_kwh / rows.hours)
    strata = lake.collect(tables.EVENT_IMPACTS).to_pandas()
    directions = set(events.direction[events.savings_kwh.notna()])
    totals = {direction: total for direction, total in season_totals(lake, methods).items() if direction in directions}
    return Headline(methods, of_methods, strata[strata.method.isin(methods)], events, totals, _nets(lake, methods))


def summary_rows(lake: Lake, table: tables.Table, methods: Sequence[str]) -> pd.DataFrame:
    """Read a summary's rows for the whole program. Earlier releases knew only events that ask for less load."""
    rows = lake.collect(table).to_pandas().fillna({"direction": DOWN})
    return rows[rows.method.isin(methods) & (rows.group_by == "all")]


def season_totals(lake: Lake, methods: Sequence[str]) -> dict[str, SeasonTotal]:
    programs = summary_rows(lake, tables.PROGRAM_SUMMARIES, methods).dropna(subset="event_savings_kwh")
    events = summary_rows(lake, tables.EVENT_SUMMARIES, methods).query("is_event_hour and meter_hours > 0")
    totals = {}
    for direction, rows in programs.groupby("direction"):
        of_events, kwh = events[events.direction == direction], rows.event_savings_kwh.sum()
        hours = (rows.event_savings_kwh / rows.group_mean_event_savings_kw).max()
        totals[str(direction)] = SeasonTotal(
            kwh=kwh,
            half_kwh=in_squares(rows.event_savings_high_kwh - rows.event_savings_kwh),
            load_kwh=abs(of_events.counterfactual_kwh.sum()),
            meter_hours=rows.participant_event_hours.sum(),
            mean_kw=kwh / hours,
            whole_days_kwh=rows.total_savings_kwh.sum(),
            whole_days_half_kwh=in_squares(rows.total_savings_high_kwh - rows.total_savings_kwh),
        )
    return totals


def _nets(lake: Lake, methods: Sequence[str]) -> dict[str, tuple[float, float]]:
    phases = phases_overall(lake)
    if phases.phase.nunique() <= 2:
        return {}
    nets = phases[phases.method.isin(methods) & (phases.phase == NET)].dropna(subset="savings_kwh")
    return {
        str(direction): (rows.savings_kwh.sum(), in_squares(rows.half_kwh))
        for direction, rows in nets.groupby("direction")
    }


def who_was_not_measured(found: Headline) -> str | None:
    """Say how many participants lack a figure in the mean event that has one, and what kind most of them are."""
    strata = found.strata[found.strata.event_id.isin(found.events.event_id[found.events.savings_kwh.notna()])]
    strata = strata.assign(missing=strata.participants - strata.meters.where(strata.savings_kwh.notna(), 0))
    if not strata.missing.any():
        return None
    by_event = strata.groupby("event_id")[["missing", "participants"]].sum()
    missing, participants = by_event.mean()
    kinds = np.where(strata.sector == "residential", "homes", "businesses")
    by_kind = strata.missing.groupby([strata.solar, kinds]).sum()
    mostly = ""
    if len(by_kind) > 1 and by_kind.max() > by_kind.sum() / 2:
        has_solar, kind = by_kind.idxmax()
        kind = f"solar {kind}" if has_solar else f"{kind} without solar" if strata.solar.any() else kind
        mostly = f", {'all' if by_kind.max() == by_kind.sum() else 'mostly'} {kind}"
    when = "each event" if (by_event.nunique() == 1).all() else "the average event"
    count = f"{missing:,.0f}" if missing >= 10 or missing.is_integer() else f"{missing:.2g}"
    return f"In {when}, {count} of {participants:,.0f} participants could not be measured{mostly}."
