"""The ex post and ex ante workbooks, each in a public version and an internal one."""

import calendar
from collections.abc import Callable

import numpy as np
import pandas as pd

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.cautions.codes import in_words
from drspark.methods.evaluation.groups import ALL
from drspark.methods.evaluation.results import PERCENTILES
from drspark.reports.event_totals import events_in_order
from drspark.reports.file_writers import on_the_clock
from drspark.reports.terminal.evaluation import all_withheld, ex_ante_means, ex_post_notes, ex_post_warnings
from drspark.reports.workbooks.protocol_table import Choices, add_protocol_table
from drspark.reports.workbooks.sheets import BLUE, GREEN, OFFSET, ORANGE, WITHHELD, Book
from drspark.settings.study import Study

AVERAGE = "Average event"
_HEADERS = {
    "customers": "Customers",
    "temp_f": "Temperature (°F)",
    "reference_kwh": "Reference load (kW)",
    "savings_kwh": "Load impact (kW)",
    "savings_percent": "Load impact (%)",
    "reference_per_customer_kwh": "Reference per customer (kW)",
    "savings_per_customer_kwh": "Impact per customer (kW)",
    **{f"p{rank}_savings_kwh": f"{rank}th percentile (kW)" for rank in PERCENTILES},
    "placebo_low_kwh": "Placebo 90%, low (kW)",
    "placebo_high_kwh": "Placebo 90%, high (kW)",
    "withheld": "Withheld",
    "cautions": "Cautions",
}
_ENROLMENT = {
    "group": "Group",
    "participants": "Service accounts",
    "customers": "Of them measured",
    "max_kw": "Coincident maximum (kW)",
    "max_percent": "Share of the maximum (%)",
    "max_per_customer_kw": "Maximum per customer (kW)",
    "bidders": "Bidders",
    "bid_kw": "Mean hourly bids (kW)",
    "bid_percent": "Bids, % of the maximum",
    "withheld": "Withheld",
}
# A group that may be shown can still have a single bidder, so these are only in the internal workbook.
_OF_BIDS = ["bidders", "bid_kw", "bid_percent", "bid_realization_percent"]
Reader = Callable[[tables.Table], pd.DataFrame]


def write_ex_post(study: Study, lake: Lake) -> None:
    _write_both(study, lake, "ex_post", _ex_post)


def write_ex_ante(study: Study, lake: Lake) -> None:
    _write_both(study, lake, "ex_ante", _ex_ante)


def _write_both(study: Study, lake: Lake, name: str, fill: Callable[[Book, str, Study, Lake, Reader], None]) -> None:
    def public(table: tables.Table) -> pd.DataFrame:
        rows = lake.collect(table).to_pandas().drop(columns=_OF_BIDS, errors="ignore")
        units = ("_kwh", "_kw", "_percent", "_f")
        figures = [each for each in rows if each.endswith(units) or each in ("customers", "participants")]
        if "cautions" in rows:
            figures.append("cautions")
        return rows.assign(**{each: rows[each].mask(rows.withheld) for each in figures})

    def internal(table: tables.Table) -> pd.DataFrame:
        return lake.collect(table).to_pandas()

    rule = study.evaluate.withhold
    policy = (
        f"A figure is withheld unless it covers {rule.residential} homes or {rule.others} other customers, with no "
        f"business above {rule.max_share:.0%} of the load. More are withheld where totals would reveal one."
    )
    for suffix, read, mark in (("", public, ""), ("_internal", internal, " (internal: shows withheld figures)")):
        book = Book()
        fill(book, f"{study.name}: {name.replace('_', ' ')} load impacts{mark}", study, lake, read)
        if name == "ex_post" and read is internal and study.evaluate.method == "regression":
            _test_days(book, lake)  # beside an event's load, everyone's mean could reveal those who were not in it
        notes = [policy, f"Times are in {study.timezone}."]
        if read is public and (remark := all_withheld(lake, name)):
            book.warn_on_first_sheet(remark)
            notes.insert(0, remark)
        if name == "ex_post":
            notes += [
                *ex_post_warnings(study, read(tables.EX_POST_IMPACTS), read(tables.EX_POST_EVENTS)),
                *ex_post_notes(study, lake),
            ]
        book.sheet("Notes", "Notes").write_column(2, 0, notes)
        lake.files.write(f"workbooks/{name}{suffix}.xlsx", book.content())


def _groups(rows: pd.DataFrame) -> list[str]:
    return sorted(set(rows.group), key=lambda group: (group != ALL, group))


def _summary(rows: pd.DataFrame, **labels: str) -> pd.DataFrame:
    headers = labels | {name: header for name, header in _HEADERS.items() if name in rows}
    return rows[list(headers)].rename(columns=headers)


def _ex_post(book: Book, title: str, study: Study, lake: Lake, read: Reader) -> None:
    hourly = read(tables.EX_POST_IMPACTS).sort_values(["hour_start", "event_id"])
    hourly["Event"] = hourly.event_id + hourly.hour_start.dt.tz_convert(study.timezone).dt.strftime(", %a %Y-%m-%d")
    average = read(tables.EX_POST_AVERAGE_HOURS).rename(columns={"event_share": "is_event_hour"}).assign(Event=AVERAGE)
    rows = pd.concat([each.astype({"is_event_hour": float}) for each in (average, hourly) if len(each)])
    lists = {"Event": list(rows.Event.unique()), "Group": _groups(rows)}
    add_protocol_table(book, title, Choices(rows.assign(Group=rows.group), lists), "Observed event day load")

    events = events_in_order(study, lake)[["event_id", "start"]].merge(read(tables.EX_POST_EVENTS))
    events = events.sort_values("group", key=lambda groups: groups.where(groups != ALL, ""), kind="stable")
    events["start"], offset_hours = on_the_clock(events.start, study.timezone)
    labels = {"event_id": "Event", "start": "Start", "group": "Group", "in_average": "In the average event"}
    summary = _summary(events.assign(cautions=events.cautions.astype(object).map(in_words)), **labels)
    summary[OFFSET] = offset_hours
    _with_chart(book, "Events", summary, (events.group == ALL).sum(), 0, "Mean load impact in event hours")
    overall = read(tables.EX_POST_AVERAGE_EVENT).sort_values(
        "group", key=lambda groups: groups.where(groups != ALL, "")
    )
    _with_chart(
        book, AVERAGE, _summary(overall, group="Group", events="Events"), len(overall), 0, "Mean load impact by group"
    )
    _enrolment_and_bids(book, read(tables.EX_POST_ENROLMENT), pd.concat([events, overall.assign(event_id=AVERAGE)]))
    # These describe the average customer.
    if study.evaluate.method == "regression" and events.savings_kwh[events.group == ALL].notna().any():
        book.listing("Weather search", lake.collect(tables.WEATHER_SPECIFICATIONS).to_pandas())
        book.listing("Synthetic events", lake.collect(tables.SYNTHETIC_EVENT_TESTS).to_pandas())


def _enrolment_and_bids(book: Book, enrolled: pd.DataFrame, impacts: pd.DataFrame) -> None:
    enrolled = enrolled.sort_values("group", key=lambda groups: groups.where(groups != ALL, ""))
    if enrolled.max_kw[enrolled.group == ALL].isna().any():  # then a share would reveal it
        enrolled["max_percent"] = np.nan
    shown = [name for name in _ENROLMENT if name not in _OF_BIDS or (name in enrolled and enrolled[name].notna().any())]
    decimals = {"Service accounts": 1, "Of them measured": 1, "Bidders": 0}
    book.listing("Enrolment", enrolled[shown].rename(columns=_ENROLMENT), decimals)
    if "bid_kw" in impacts and impacts.bid_kw.notna().any():
        headers = {"event_id": "Event", "group": "Group", "bid_kw": "Mean bid (kW)"}
        headers |= {"savings_kwh": _HEADERS["savings_kwh"], "bid_realization_percent": "Bid realization (%)"}
        book.listing("Bids", impacts.loc[impacts.bid_kw.notna(), list(headers)].rename(columns=headers))


def _test_days(book: Book, lake: Lake) -> None:
    """Add the average customer's observed load and each specification's prediction, with a chart of the chosen one."""
    tried = lake.collect(tables.WEATHER_SPECIFICATIONS).to_pandas()
    for day_type, loads in lake.collect(tables.SPECIFICATION_LOADS).to_pandas().groupby("day_type"):
        predicted = loads.pivot(index="hour_ending", columns="specification", values="predicted_kwh")
        chosen = tried.specification[tried.chosen & (tried.day_type == day_type)].iloc[0]
        if chosen not in predicted:
            continue
        observed = loads[loads.specification == chosen].set_index("hour_ending").observed_kwh
        rows = pd.concat([observed.rename("Observed (kW)"), predicted.add_prefix("Specification ")], axis=1)
        name = f"Test days, {day_type}"
        sheet = book.listing(name, rows.sort_index().rename_axis("Hour ending").reset_index())
        chart = book.chart("line", "The average customer on the test days", "Hour ending", "kW")
        for column, colour in ((1, BLUE), (2 + predicted.columns.get_loc(chosen), ORANGE)):
            cells = {"categories": [name, 1, 0, 24, 0], "values": [name, 1, column, 24, column]}
            chart.add_series(cells | {"name": [name, 0, column], "line": {"color": colour}})
        sheet.insert_chart(26, 0, chart)


def _ex_ante(book: Book, title: str, study: Study, lake: Lake, read: Reader) -> None:
    rows = read(tables.EX_ANTE_IMPACTS).sort_values(
        ["year", "day", "month"], ascending=[True, False, True], kind="stable"
    )
    days = rows.month.map(lambda month: f"{calendar.month_name[month]} peak").where(
        rows.day == "monthly_peak", "Typical event day"
    )
    rows = rows.assign(Level=rows.level, Weather=rows.weather, Year=rows.year.astype(str), Day=days, Group=rows.group)
    lists = {"Level": ["program", "portfolio"], "Weather": ["1-in-2", "1-in-10"]}
    lists |= {"Year": list(rows.Year.unique()), "Day": list(days.unique()), "Group": _groups(rows)}
    add_protocol_table(book, title, Choices(rows, lists), "Estimated event day load")

    key = ["Group", "Level", "Weather", "Year", "Day"]
    order = pd.MultiIndex.from_product([lists[name] for name in key], names=key)
    means = order.to_frame(index=False).merge(ex_ante_means(rows, key))
    caption = f"Mean load impact in event hours: program, 1-in-2, {lists['Year'][0]}"
    _with_chart(book, "Summary", _summary(means, **dict(zip(key, key, strict=True))), len(lists["Day"]), 4, caption)
    _slice_of_day(book, rows)
    compared = read(tables.EX_ANTE_COMPARISONS).sort_values("position")
    book.listing("Comparisons", _summary(compared, comparison="Comparison", result="Result", event_hours="Event hours"))


def _slice_of_day(book: Book, rows: pd.DataFrame) -> None:
    """For resource adequacy: MW in each hour of each month's peak day, with rebound kept."""
    rows = rows.query("level == 'portfolio' and weather == '1-in-2' and day == 'monthly_peak' and group == @ALL")
    sheet, top = book.sheet("Slice of day", "Load impact in MW: portfolio, 1-in-2 weather, each month's peak day"), 2
    sheet.set_column(0, 0, 18)
    for year, of_year in rows.groupby("year"):
        grid = of_year.pivot(index="month", columns="hour_ending", values="savings_kwh").reindex(range(1, 13)) / 1000
        is_withheld = of_year.groupby("month").withheld.any()
        sheet.write_row(top, 0, [f"{year}, hour ending", *range(1, 25)], book.header)
        for month, megawatts in grid.iterrows():
            absent = WITHHELD if is_withheld.get(month, False) else None
            sheet.write(top + month, 0, calendar.month_name[month])
            sheet.write_row(top + month, 1, [absent if pd.isna(each) else each for each in megawatts], book.number(3))
        top += 14


def _with_chart(book: Book, name: str, rows: pd.DataFrame, count: int, label_column: int, title: str) -> None:
    """The first `count` rows' impacts, below the rows if they are few and otherwise beside them."""
    sheet, column = book.listing(name, rows), rows.columns.get_loc(_HEADERS["savings_kwh"])
    if count:
        chart = book.chart("column", title, rows.columns[label_column], "kW")
        cells = {"categories": [name, 1, label_column, count, label_column], "values": [name, 1, column, count, column]}
        chart.add_series(cells | {"fill": {"color": GREEN}, "gap": 40})
        chart.set_legend({"none": True})
        sheet.insert_chart(*((len(rows) + 2, 0) if len(rows) < 25 else (1, rows.shape[1] + 1)), chart)
