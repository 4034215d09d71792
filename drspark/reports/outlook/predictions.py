"""What `predict` shows."""

import pandas as pd

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.evaluation.groups import ALL
from drspark.methods.prediction.backtest import MEASURED
from drspark.methods.prediction.cautions import SENTENCES, SHARE_LIKELY, SHARE_UNLIKELY
from drspark.reports.cautions import MOST_NAMED
from drspark.reports.charts import Chart, Series, numbers, power_unit
from drspark.reports.terminal.console import show_briefing
from drspark.reports.text import Briefing, Listing, decimals_for, figure, first_few, span
from drspark.settings.study import Study

MOST_ROWS, MOST_CHARTED = 30, 3


def _upcoming(study: Study, lake: Lake, table: tables.Table) -> pd.DataFrame:
    """Read a table of forecasts in order of time, with the whole program and what will be measured first."""
    rows, events = lake.collect(table).to_pandas(), lake.collect(tables.UPCOMING_EVENTS).to_pandas()
    rows = rows.merge(events[["event_id", "start"]], "left")
    rows = rows.assign(is_part=rows.group != ALL, is_rule=rows.basis != MEASURED)
    when = rows.start.dt.tz_convert(study.timezone).dt.strftime("%Y-%m-%d %H:%M").fillna("")
    return rows.assign(when=when).sort_values(["start", "event_id", "is_part", "group", "is_rule", *table.order[2:]])


def briefing(study: Study, lake: Lake) -> Briefing:
    rows = _upcoming(study, lake, tables.PREDICTIONS)
    whole = rows[(rows.group == ALL) & (rows.basis == MEASURED)]
    notes = [_about_response(row) for row in whole.drop_duplicates("kind").itertuples() if row.past_events]
    notes = [] if study.predict.is_stated else notes
    notes.append("One event in ten should fall under the 10th percentile, and one over the 90th.")
    if not study.predict.weather_error_f and whole.temp_f.notna().any():
        notes[-1] += " They take the weather forecast to be right: see predict.weather_error_f."
    if len(rows) > MOST_ROWS:
        notes.append("The table predictions has every event and group.")
    payments = _payments(study, lake)
    if payments.rows:
        notes.append("A month without events may pay in full. That is no reason to nominate more than you can deliver.")
    elif (terms := study.settlement.capacity) and terms.needs_nominations:
        notes.append(
            "No nomination is priced. That needs an event in the program's months, a price, and any "
            "settlement.resource_by among impacts.summarize_by."
        )
    codes = whole.assign(code=whole.cautions.fillna("").str.split()).explode("code")
    warnings = []
    for code, part in codes.groupby("code"):
        sentence = SENTENCES[str(code)].replace("`response`", "predict.response")
        warnings.append(f"{first_few(part.event_id.tolist(), MOST_NAMED)}: {sentence}")
    return Briefing([_forecasts(study, rows), _backtest(lake), payments], notes, warnings)


def show_predictions(study: Study, lake: Lake) -> None:
    show_briefing(briefing(study, lake))


def _about_response(row: pd.Series) -> str:
    response = "may be a fixed kW or a share of load, so the forecast lies between the two"
    if row.share_chance < SHARE_UNLIKELY:
        response = "looks like a fixed kW"
    elif row.share_chance > SHARE_LIKELY:
        response = "looks like a share of load"
    events = "1 past event" if row.past_events == 1 else f"{row.past_events:,.0f} past events"
    return f"By {events} ({row.kind}), the response {response}."


def _forecasts(study: Study, rows: pd.DataFrame) -> Listing:
    shown = (rows if len(rows) <= MOST_ROWS else rows[rows.group == ALL])[:MOST_ROWS]
    decimals = max(1, decimals_for(shown.expected_kw))
    cells = [
        [
            *(row.event_id, row.when, row.group, row.basis, figure(row.participants, 0), figure(row.temp_f, 0)),
            *(figure(kw, decimals) for kw in (row.load_kw, row.expected_kw, row.p10_kw, row.p90_kw)),
            (row.reason or "").replace("_", " "),
        ]
        for row in shown.itertuples()
    ]
    headers = ["Event", "Start", "Group", "Basis", "Meters", "°F", "Load kW", "Expected kW", "10th", "90th", "Why not"]
    if shown.reason.isna().all():
        headers, cells = headers[:-1], [row[:-1] for row in cells]
    return Listing(
        f"Mean saving in the upcoming events, positive if load falls (times in {study.timezone})", headers, cells
    )


def _backtest(lake: Lake) -> Listing:
    rows = lake.collect(tables.PREDICTION_BACKTESTS).to_pandas().query("group == @ALL")
    rows, cells = rows.assign(is_rule=rows.basis != MEASURED), []
    for (kind, _, basis), tested in rows.groupby(["kind", "is_rule", "basis"]):
        if (compared := tested.dropna(subset="last_three_kw")).empty:
            compared = tested
        errors = [(compared[name] - compared.actual_kw).abs().mean() for name in ("expected_kw", "last_three_kw")]
        figures = [figure(kw, max(1, decimals_for(errors))) for kw in (compared.actual_kw.mean(), *errors)]
        held = compared.actual_kw.between(compared.p10_kw, compared.p90_kw).sum()
        cells.append([kind, basis, *figures, f"{held:,}/{len(compared):,}"])
    headers = ["Events", "Basis", "Mean kW", "Mean error", "Error of the last three's mean", "Within 10th to 90th"]
    return Listing("Backtest: each past event, forecast from those before it", headers, cells)


def _payments(study: Study, lake: Lake) -> Listing:
    cells = [
        [
            *(row.event_id, row.group, row.basis, row.nomination, figure(row.nominated_kw)),
            *(figure(row.full_payment, 0), figure(row.expected_payment, 0), span(row.p10_payment, row.p90_payment, 0)),
        ]
        for row in _upcoming(study, lake, tables.NOMINATION_PAYMENTS)[:MOST_ROWS].itertuples()
    ]
    headers = ["Event", "Group", "Rule", "Nomination", "kW", "Its full price", "Expected payment", "10th to 90th"]
    return Listing("The month's payment for each nomination, if this is its only event", headers, cells)


def charts(study: Study, lake: Lake) -> list[Chart]:
    hours = _upcoming(study, lake, tables.HOURLY_PREDICTIONS).query("group == @ALL")
    found = []
    for event_id in hours.event_id.unique()[:MOST_CHARTED]:
        of_event = hours[hours.event_id == event_id]
        unit, size = power_unit(of_event.p90_kw)
        series = [
            Series(
                str(basis),
                part.hour_start.dt.tz_convert(study.timezone).dt.strftime("%H:%M").tolist(),
                numbers(part.expected_kw / size),
                "bar",
                numbers((part.p90_kw - part.expected_kw) / size),
            )
            for basis, part in of_event.groupby("basis", sort=False)
        ]
        found.append(
            Chart(f"{event_id}, with the 10th to 90th percentiles", "Hour starting", f"Saving ({unit})", series)
        )
    backtests = lake.collect(tables.PREDICTION_BACKTESTS).to_pandas().query("group == @ALL and basis == @MEASURED")
    for kind, tested in list(backtests.sort_values("past_events").groupby("kind"))[:MOST_CHARTED]:
        (unit, size), ids = power_unit(tested.actual_kw), tested.event_id.tolist()
        band = numbers((tested.p90_kw - tested.expected_kw) / size)
        series = [
            Series("Forecast", ids, numbers(tested.expected_kw / size), "dots", band),
            Series("Measured", ids, numbers(tested.actual_kw / size), "dots"),
            Series("Mean of the last three", ids, numbers(tested.last_three_kw / size), "dashed"),
        ]
        found.append(
            Chart(f"Past events ({kind}), each forecast from those before it", "Event", f"Saving ({unit})", series)
        )
    return found
