"""One event as a Plotly figure, for a notebook."""

from html import escape

import numpy as np
from plotly.graph_objects import Bar, Figure, Scatter
from plotly.subplots import make_subplots

from drspark.errors import InputError
from drspark.lake import tables
from drspark.reports.event_totals import METHODS
from drspark.reports.headline import in_squares, leading_methods
from drspark.stages.common.context import Context


def event_figure(context: Context, event_id: str, method: str | None) -> Figure:
    study, lake = context.study, context.lake
    rows = lake.collect(tables.HOURLY_TOTALS).to_pandas()
    context.catalog.event_named(event_id)
    methods = [method] if method else leading_methods(lake, context.catalog.impacts_of(study).methods)
    present = sorted(set(rows.method))
    rows = rows[rows.method.isin(methods) & (rows.event_id == event_id)]
    if not present:
        raise InputError("No event has savings by any method. The table event_impacts says why.")
    if rows.savings_kwh.isna().all():
        raise InputError(
            f"The event {event_id!r} has no savings by {' or '.join(methods)}. The lake has results of "
            f"{', '.join(present)}, and the table event_impacts says why a figure is lacking."
        )
    by_hour = rows.assign(
        half_kwh=(rows.savings_high_kwh - rows.savings_kwh).where(rows.savings_kwh.notna(), 0)
    ).groupby("hour_start")
    hours = by_hour[["observed_kwh", "savings_kwh"]].sum(min_count=1)
    # Hours are placed by number, since the clock shows one of them twice in autumn.
    x, times = np.arange(len(hours)), hours.index.tz_convert(study.timezone).strftime("%a %H:%M")
    lines = {
        "Observed": (hours.observed_kwh, "#0072B2", "solid"),
        "Counterfactual": (hours.observed_kwh + hours.savings_kwh, "#333333", "dash"),
    }

    figure = make_subplots(rows=2, shared_xaxes=True, row_heights=[0.6, 0.4], vertical_spacing=0.06)
    for name, (kwh, colour, dash) in lines.items():
        figure.add_trace(
            Scatter(x=x, y=kwh, text=times, name=name, mode="lines", line={"color": colour, "dash": dash}), 1, 1
        )
    error = {"array": by_hour.half_kwh.agg(in_squares), "thickness": 1}
    saving = Bar(
        x=x,
        y=hours.savings_kwh,
        hovertext=times,
        error_y=error,
        name="Saving, with 90% interval",
        marker_color="#009E73",
    )
    figure.add_trace(saving, 2, 1)
    during = x[by_hour.is_event_hour.any()]
    figure.add_vrect(during[0] - 0.5, during[-1] + 0.5, fillcolor="#55626f", opacity=0.12, line_width=0)
    step = 3 * -(-len(x) // 25)
    figure.update_xaxes(tickvals=x[::step], ticktext=times[::step]).update_xaxes(
        title=f"Hour starting ({study.timezone})", row=2
    )
    figure.update_yaxes(title="Load (kW)", rangemode="tozero", row=1).update_yaxes(title="Saving (kW)", row=2)
    title = f"{escape(event_id)}: all measured participants ({' and '.join(METHODS[name] for name in methods)})"
    return figure.update_layout(template="plotly_white", title=title, height=520)
