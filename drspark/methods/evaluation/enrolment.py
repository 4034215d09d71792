"""From today's customers to those of a forecast."""

import numpy as np
import pandas as pd

LEVELS = ("program", "portfolio")
CELL = ["size", "lca"]


def enrolled(cells: pd.DataFrame, forecast: pd.DataFrame, year: int, month: int) -> dict[str, np.ndarray]:
    """The customers of each of `cells`, which has today's for each level. A forecast's row holds until a later one.

    A row without a size or an area is shared out over them as today's customers are.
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
    """`sums` and `counts` are (cells, ...). A cell with nobody measured is taken to be like the others of its size."""
    same_size = np.equal.outer(cells["size"].to_numpy(), cells["size"].to_numpy()).astype(float)
    own = counts > 0
    sums, counts = (np.where(own, each, np.tensordot(same_size, each, 1)) for each in (sums, counts))
    return sums / np.where(counts > 0, counts, np.nan) ** power
