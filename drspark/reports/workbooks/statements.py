"""The workbook of monthly statements, with the lines that each is the sum of."""

import pandas as pd

from drspark.engine.tasks import to_arrow
from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.reports.file_writers import on_the_clock
from drspark.reports.terminal.markets import WORKBOOK
from drspark.reports.workbooks.sheets import OFFSET, Book
from drspark.settings.study import Study

MOST_ROWS = 200_000
_SHEETS = {"Statements": tables.STATEMENTS, "Lines": tables.STATEMENT_LINES}
_NOTES = [
    "A statement's total is the sum of its lines. A line's amount is its quantity × price × factor, to a cent.",
    "The quantity is kW-months for capacity, and otherwise kWh. The ratio is delivered kW over nominated kW.",
    "Only the total is rounded. Each line gets the cent below or above its exact amount, so that they add up to it.",
    "Missing and damaged readings count as no reduction.",
    "These terms are not the tariff. Compare them with the one in force before you pay on them.",
]


def write_statements(study: Study, lake: Lake) -> None:
    book, notes = Book(), [*_NOTES, f"Times are in {study.timezone}."]
    for name, table in _SHEETS.items():
        rows = to_arrow(lake.read(table).limit(MOST_ROWS + 1)).cast(table.schema).to_pandas()
        if len(rows) > MOST_ROWS:
            notes.append(f"There are over {MOST_ROWS:,} {name.lower()}, so export the table {table.name} instead.")
            continue
        rows = rows.sort_values(list(table.order))
        money = [each.name for each in table.schema if each.type == tables.MONEY]
        rows = rows.astype(dict.fromkeys(money, float)).rename(columns=_header)
        if "Hour start" in rows:
            rows["Hour start"], rows[OFFSET] = on_the_clock(rows["Hour start"], study.timezone)
        book.listing(name, rows, dict.fromkeys(map(_header, money), 2) | {"Factor": 4, "Ratio": 4, "Quantity": 4})
    terms = study.settlement.capacity.model_dump(exclude_none=True) if study.settlement.capacity else {}
    listed = [(key, str(each)) for key, value in terms.items() for each in (value if key == "tiers" else [value])]
    book.listing("Terms", pd.DataFrame(listed, columns=["Key", "Value"]))
    book.sheet("Notes", f"{study.name}: monthly statements").write_column(2, 0, notes)
    lake.files.write(WORKBOOK, book.content())


def _header(column: str) -> str:
    return column.replace("_id", "").replace("_", " ").capitalize().replace(" kw", " kW")
