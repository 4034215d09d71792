"""The groups of customers that the Protocols report on."""

import numpy as np
import pandas as pd

ALL = "all"
OTHER_INDUSTRY = "Other or unknown"
INDUSTRIES = {
    "Agriculture, Mining & Construction": (11, 21, 23),
    "Manufacturing": (31, 32, 33),
    "Wholesale, Transport, other Utilities": (22, 42, 48, 49),
    "Retail stores": (44, 45),
    "Offices, Hotels, Finance, Services": (51, 52, 53, 54, 55, 56, 62, 72),
    "Schools": (61,),
    "Entertainment, Other services, Government": (71, 81, 92),
}
SIZES = ("small", "medium", "large")
_OF_SECTOR = {str(code): name for name, codes in INDUSTRIES.items() for code in codes}


def industries(naics: pd.Series) -> pd.Series:
    """Each customer's industry group, one of eight, from the first two digits of its NAICS code.

    Source: DBP evaluation, section 2.2.1.
    """
    return naics.str[:2].map(_OF_SECTOR).fillna(OTHER_INDUSTRY)


def sizes(peak_kw: np.ndarray, limits_kw: list[float]) -> np.ndarray:
    """Each customer's size group, from its maximum demand (customers,). A demand at either limit is "medium".

    Source: DBP evaluation, section 6.2.1.
    """
    return np.array(SIZES)[1 * (peak_kw >= limits_kw[0]) + (peak_kw > limits_kw[1])]


def group_name(column: str, value: str) -> str:
    """The name of the group that has a value in a column, such as "size=large"."""
    return f"{column}={value}"


def column_of(group: pd.Series) -> pd.Series:
    """The column in each group's name, such as "size" for "size=large"."""
    return group.str.partition("=")[0]
