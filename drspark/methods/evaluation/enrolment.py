"""From today's customers to those of a forecast."""

import numpy as np
import pandas as pd

LEVELS = ("program", "portfolio")
CELL = ["size", "lca"]


def enrolled(cells: pd.DataFrame, forecast: pd.DataFrame, year: int, month: int) -> dict[str, np.ndarray]:
    """The number of customers (cells,) in a forecast month, at the program level and at the portfolio level.

    `cells` has a row for each size and area, with today's customers at each level. A row of `forecast` holds until a
    later one. A row without a size or an area is shared out over the cells as today's customers are.

    Source: DBP evaluation, section 6.2.2, step 5; sharing rows out is drspark's own.
    """
    found = {level: cells[level].to_numpy(float, copy=True) for level in LEVELS}
    begun = forecast[forecast.year * 12 + forecast.month.fillna(1) <= year * 12 + month]
    for row in (
        begun.sort_values(["year", "month"], na_position="first").drop_duplicates(CELL, keep="last").to_dict("records")
    ):
        among = np.all([pd.isna(row[name]) | (cells[name] == row[name]) for name in CELL], axis=0)
        program, portfolio = (cells[level].to_numpy(float)[among] for level in LEVELS)
        if not program.any():
            program = portfolio = np.ones(len(program))
        found["program"][among] = row["customers"] * program / program.sum()
        if pd.isna(row["portfolio_customers"]):
            found["portfolio"][among] = row["customers"] * portfolio / program.sum()
        else:
            shares = portfolio if portfolio.any() else program
            found["portfolio"][among] = row["portfolio_customers"] * shares / shares.sum()
    return found


def per_customer(cells: pd.DataFrame, sums: np.ndarray, counts: np.ndarray, power: int) -> np.ndarray:
    """Divide each cell's sums by its number of measured customers, raised to `power`: 1 for a load, 2 for a variance.

    `sums`, `counts` and the result are (cells, ...). A cell with nobody measured takes the figure of all cells of its
    size, or NaN if they have nobody either.

    Source: DBP evaluation, section 6.2.2, step 5; filling empty cells is drspark's own.
    """
    same_size = np.equal.outer(cells["size"].to_numpy(), cells["size"].to_numpy()).astype(float)
    is_measured = counts > 0
    sums, counts = (np.where(is_measured, each, np.tensordot(same_size, each, 1)) for each in (sums, counts))
    return sums / np.where(counts > 0, counts, np.nan) ** power
