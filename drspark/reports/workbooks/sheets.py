"""A formatted workbook, in which text stays text."""

import io
from collections.abc import Mapping
from functools import cache
from typing import Any

import pandas as pd
import xlsxwriter

from drspark.reports.file_writers import keep_text, show_times

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN = "#0072B2", "#E69F00", "#009E73"
WITHHELD, MONTH, OFFSET = "withheld", "Month", "UTC offset (hours)"


class Book:
    def __init__(self) -> None:
        self._buffer = io.BytesIO()
        self._book = xlsxwriter.Workbook(self._buffer, {"in_memory": True, "nan_inf_to_errors": True})
        style = self._book.add_format
        self.bold, self.centred, self.hidden = (
            style({"bold": True}),
            style({"align": "center"}),
            style({"num_format": ";;;"}),
        )
        self.choice, self.shaded = style({"bg_color": "#FFF6DD", "border": 1}), style({"bg_color": "#DCEBF5"})
        self.header = style(
            {
                "bold": True,
                "text_wrap": True,
                "align": "center",
                "valign": "vcenter",
                "bg_color": "#17405C",
                "font_color": "white",
            }
        )
        self._alert = style({"bold": True, "font_color": "#9C2A00", "text_wrap": True, "valign": "top"})
        self._month = style({"num_format": "yyyy-mm"})
        self.number = cache(lambda decimals: style({"num_format": f"#,##{0:.{decimals}f}", "align": "right"}))

    def sheet(self, name: str, title: str | None = None) -> Any:
        sheet = keep_text(self._book.add_worksheet(name))
        show_times(sheet, self._book)
        if title:
            sheet.hide_gridlines(2)
            sheet.write(0, 0, title, self._book.add_format({"bold": True, "font_size": 14}))
        return sheet

    def listing(self, name: str, rows: pd.DataFrame, decimals: Mapping[str, int] | None = None) -> Any:
        sheet = self.sheet(name)
        sheet.freeze_panes(1, 0)
        sheet.set_row(0, 46)
        sheet.write_row(0, 0, list(rows.columns), self.header)
        for at, (header, column) in enumerate(rows.items()):
            is_number = pd.api.types.is_float_dtype(column)
            width = max([12, *(len(each) + 2 for each in column.unique() if isinstance(each, str))])
            shown = (decimals or {}).get(header, 3 if is_number and column.abs().max() < 10 else 1)
            width = 17 if pd.api.types.is_datetime64_dtype(column) else min(width, 60)
            sheet.set_column(at, at, width, self.number(shown) if is_number else None)
            cells = column.astype(object).where(column.notna(), None).tolist()
            sheet.write_column(1, at, cells, self._month if header == MONTH else None)
        return sheet

    def warn_on_first_sheet(self, sentence: str) -> None:
        """Put it under the title."""
        sheet = self._book.worksheets()[0]
        sheet.merge_range(1, 0, 1, 11, sentence, self._alert)
        sheet.set_row(1, 34)

    def chart(self, kind: str, title: str, x_name: str, y_name: str | list, y_text: str | None = None) -> Any:
        chart = self._book.add_chart({"type": kind})
        chart.set_title({"name": title, "name_font": {"size": 12}})
        chart.set_x_axis({"name": x_name, "label_position": "low"})
        chart.set_y_axis(
            {
                "name": y_name,
                "name_data": [y_text],
                "num_format": "General",
                "major_gridlines": {"visible": True, "line": {"color": "#E3E3E3"}},
            }
        )
        chart.set_legend({"position": "bottom"})
        chart.set_size({"width": 620, "height": 340})
        return chart

    def content(self) -> bytes:
        self._book.close()
        return self._buffer.getvalue()
