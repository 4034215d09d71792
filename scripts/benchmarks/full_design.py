"""The DBP evaluation's regression as its section 3.2.1 writes it: one design matrix, solved by statsmodels."""

from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

from drspark.methods.evaluation.ex_post import Customers


def full_model(
    customers: Customers,
    row: int,
    weather: np.ndarray,
    summer_months: list[int],
    is_off: bool = False,
    has_morning: bool = True,
) -> Any:
    """Unfitted. Coefficients are named as in `event 45 h16`, for day 45 and the hour that starts at 16:00."""
    days, kwh = customers.days, customers.kwh[row]
    day, hour = np.nonzero(np.isfinite(kwh) & (days.is_off == is_off)[:, None])
    weekday = days.weekday[day]
    by_hour = {"level": 1, "summer": np.isin(days.month[day], summer_months)}
    by_hour |= {"sunday": weekday != 5} if is_off else {"monday": weekday == 0, "friday": weekday == 4}
    by_hour |= {"morning": kwh[:, :10].mean(axis=1)[day]} if has_morning else {}
    by_hour |= {f"weather {at}": weather[hour, day, at] for at in range(weather.shape[2])}
    by_hour |= {f"other {at}": customers.other_days[row, day, at] for at in range(customers.other_days.shape[2])}
    by_hour |= {f"event {each}": day == each for each in np.flatnonzero(customers.event_days[row])}
    columns = {f"{name} h{each}": (hour == each) * values for name, values in by_hour.items() for each in range(24)}
    columns |= {f"weekday {each}": weekday == each for each in (() if is_off else range(1, 5))}
    columns |= {f"month {each}": days.month[day] == each for each in np.unique(days.month)[1:]}
    design = pd.DataFrame(columns).astype(float).assign(kwh=kwh[day, hour]).dropna()
    load = design.pop("kwh")
    return sm.OLS(load, design.loc[:, design.any()])
