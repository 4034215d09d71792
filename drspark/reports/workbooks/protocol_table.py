"""The Protocols' hourly table (Table 4.5 of the DBP evaluation) as a sheet with drop-down lists, and its charts."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri
from xlsxwriter.utility import xl_col_to_name, xl_rowcol_to_cell

from drspark.errors import InputError
from drspark.methods.evaluation.results import PERCENTILES
from drspark.reports.file_writers import SHEET_ROWS
from drspark.reports.workbooks.sheets import BLUE, GREEN, ORANGE, WITHHELD, Book

DEGREE_BASE_F = 75
IN_MWH_ABOVE_KWH = 100_000
_FIGURES = ["customers", "temp_f", "reference_kwh", "observed_kwh", "savings_kwh", "savings_se_kwh"]
_PLACEBO = ["placebo_low_kwh", "placebo_high_kwh"]
_SCALES = ["Total", "Per customer"]


@dataclass(frozen=True)
class Choices:
    """`rows` has a column for each list, and a row for each of their combinations and each `hour_ending`."""

    rows: pd.DataFrame
    lists: dict[str, list[str]]  # the first of each is chosen when the workbook opens


def add_protocol_table(book: Book, title: str, choices: Choices, load_name: str) -> None:
    figures = _FIGURES + [name for name in _PLACEBO if name in choices.rows]
    data = _every_combination(choices, figures)
    sheet, lists = book.sheet("Table", title), {**choices.lists, "Result": _SCALES}
    sheet.set_column(0, 11, 13)
    sheet.set_landscape()
    sheet.fit_to_pages(1, 1)
    for at, (name, options) in enumerate(lists.items()):
        sheet.write(2 + at, 0, name, book.bold)
        sheet.merge_range(2 + at, 1, 2 + at, 4, "", book.choice)
        sheet.write(2 + at, 1, f"1. {options[0]}", book.choice)
        column = xl_col_to_name(at)
        sheet.data_validation(
            2 + at, 1, 2 + at, 1, {"validate": "list", "source": f"=Lists!${column}$2:${column}${len(options) + 1}"}
        )

    # Options are found by their numbers, so that no user's text is ever part of a formula.
    picked = [f'(VALUE(LEFT($B${3 + at},FIND(".",$B${3 + at})-1))-1)' for at in range(len(lists))]
    sizes = [len(options) for options in choices.lists.values()]
    first_row = "+".join(f"{picked[at]}*{24 * prod(sizes[at + 1 :])}" for at in range(len(sizes)))
    unit, size = ("MWh", 1000) if data.reference_kwh[:24].abs().max() > IN_MWH_ABOVE_KWH else ("kWh", 1)
    top, shown = len(lists) + 5, data[:24]

    def cell_of(name: str, hour: int) -> str:
        column = xl_col_to_name(data.columns.get_loc(name))
        return f"INDEX(Data!${column}:${column},Lists!$K$1+{hour + 2})"

    def put(row: int, column: int, needed: str, formula: str, value: float, style: Any) -> None:
        hour = row - top if row - top in range(24) else 0
        absent = WITHHELD if shown.withheld.iloc[hour] else "n/a"
        otherwise = f'IF({cell_of("withheld", hour)},"{WITHHELD}","n/a")'
        sheet.write_formula(
            row, column, f"=IF(ISNUMBER({needed}),{formula},{otherwise})", style, absent if np.isnan(value) else value
        )

    sheet.write(2, 6, "Customers", book.bold)
    counts = f"{cell_of('customers', 0)}:{cell_of('customers', 23)}"
    put(2, 7, f"AVERAGE({counts})", f"MAX({counts})", shown.customers.max(), book.number(0))
    sheet.write(3, 6, "Unit", book.bold)
    sheet.write_formula(3, 7, f'=IF({picked[-1]}=1,"kWh","{unit}")&" an hour"', book.number(0), f"{unit} an hour")
    headers = ["Hour ending", "Estimated reference load", load_name, "Estimated load impact", "Mean temperature (°F)"]
    headers += [f"{rank}th percentile" for rank in PERCENTILES] + ["Placebo 90%, low", "Placebo 90%, high"][
        : len(figures) - 6
    ]
    sheet.merge_range(top - 2, 5, top - 2, 9, "Uncertainty-adjusted impact", book.header)
    sheet.set_row(top - 1, 46)
    sheet.write_row(top - 1, 0, headers, book.header)
    energies = {1: "reference_kwh", 2: "observed_kwh", 3: "savings_kwh"} | dict(enumerate(figures[6:], 10))
    for hour, row in enumerate(shown.to_dict("records")):
        at, per = top + hour, f"IF({picked[-1]}=1,MAX({cell_of('customers', hour)},1E-9),{size})"
        sheet.write(at, 0, hour + 1, book.centred)
        for column, name in energies.items():
            put(at, column, cell_of(name, hour), f"{cell_of(name, hour)}/{per}", row[name] / size, book.number(1))
        put(at, 4, cell_of("temp_f", hour), cell_of("temp_f", hour), row["temp_f"], book.number(1))
        for column, rank in enumerate(PERCENTILES, 5):
            se, value = cell_of("savings_se_kwh", hour), row["savings_kwh"] + ndtri(rank / 100) * row["savings_se_kwh"]
            put(at, column, se, f"D{at + 1}+NORMSINV({rank / 100})*{se}/{per}", value / size, book.number(1))
        sheet.write_formula(at, 12, f"={cell_of('is_event_hour', hour)}", book.hidden, float(row["is_event_hour"]))
    shaded = {"type": "formula", "criteria": f"=$M{top + 1}>=0.5", "format": book.shaded}
    sheet.conditional_format(top, 0, top + 23, len(headers) - 1, shaded)

    daily = [
        "By period",
        "Reference energy use",
        "Event day energy use",
        "Change in energy use",
        f"Cooling degree hours (base {DEGREE_BASE_F}°F)",
    ]
    sheet.set_row(top + 24, 46)
    sheet.write_row(top + 24, 0, daily + headers[5:], book.header)
    sheet.write(top + 25, 0, "Daily", book.centred)
    sheet.write_row(top + 25, 5, ["n/a"] * (len(headers) - 5), book.number(1))
    for column in range(1, 5):
        span = f"{xl_rowcol_to_cell(top, column)}:{xl_rowcol_to_cell(top + 23, column)}"
        if column < 4:
            formula, value = f"SUM({span})", shown[energies[column]].sum(min_count=1) / size
        else:
            formula = f'SUMIF({span},">{DEGREE_BASE_F}")-{DEGREE_BASE_F}*COUNTIF({span},">{DEGREE_BASE_F}")'
            value = (shown.temp_f - DEGREE_BASE_F).clip(lower=0).sum(min_count=1)
        put(top + 25, column, f"AVERAGE({span})", formula, value, book.number(1))
    sheet.write(top + 27, 0, "Event hours are shaded. An impact is positive when load falls.")
    _add_charts(book, sheet, top, headers, shown[list(energies.values())[:3]] / size, f"{unit} an hour")

    book.listing("Data", data)
    numbered = {
        name: pd.Series([f"{n}. {each}" for n, each in enumerate(options, 1)]) for name, options in lists.items()
    }
    book.listing("Lists", pd.DataFrame(numbered)).write_formula(
        "K1", "=" + first_row.replace("$B$", "Table!$B$"), None, 0
    )


def _every_combination(choices: Choices, figures: list[str]) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([*choices.lists.values(), range(1, 25)], names=[*choices.lists, "hour_ending"])
    if len(index) > SHEET_ROWS:
        raise InputError(
            f"The workbook would need {len(index):,} rows, and a sheet holds {SHEET_ROWS:,}. Use fewer groups."
        )
    # The hour that autumn repeats appears once, as a mean.
    rows = choices.rows.groupby(index.names)[["is_event_hour", "withheld", *figures]].mean().reindex(index)
    return rows.assign(is_event_hour=rows.is_event_hour.fillna(0), withheld=rows.withheld > 0).reset_index()


def _add_charts(book: Book, sheet: Any, top: int, headers: list[str], shown: pd.DataFrame, unit: str) -> None:
    for kind, title, colours, row in (
        ("line", "Load", {1: BLUE, 2: ORANGE}, 2),
        ("column", "Load impact", {3: GREEN}, 20),
    ):
        chart = book.chart(kind, title, "Hour ending", ["Table", 3, 7], unit)
        for column, colour in colours.items():
            series = {
                "name": headers[column],
                "categories": ["Table", top, 0, top + 23, 0],
                "values": ["Table", top, column, top + 23, column],
            }
            series |= {"values_data": shown.iloc[:, column - 1].fillna(0).tolist()}
            chart.add_series(
                series | ({"line": {"color": colour}} if kind == "line" else {"fill": {"color": colour}, "gap": 40})
            )
        sheet.insert_chart(row, 13, chart)
