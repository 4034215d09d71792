"""The time-of-week-and-temperature model, for pandas."""

import json
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from drspark.errors import InputError
from drspark.methods.calendar.clock import HOUR_SECONDS, WEEK_SLOTS
from drspark.methods.towt.eligibility import MEANINGS, Exclusion, fit_and_judge
from drspark.methods.towt.model import TowtFit
from drspark.methods.towt.temperature_bins import BINS
from drspark.notebook import series
from drspark.notebook.series import TempUnit
from drspark.settings.measurement import Eligibility

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

FORMAT = 1
_SETTINGS = Eligibility()
# Each array of a model, with its type and its shape for one meter.
_ARRAYS: dict[str, tuple[type, tuple[int, ...]]] = {
    "levels_kwh": (float, (WEEK_SLOTS,)),
    "slopes": (float, (2, BINS)),
    "occupied": (bool, (WEEK_SLOTS,)),
    "kept_edges": (bool, (2, BINS - 1)),
    "rank_deficient": (bool, ()),
    **dict.fromkeys(["rmse_kwh", "mean_kwh", "mean_absolute_kwh"], (float, ())),
}
_QUANTILES = (0, 0.1, 0.5, 0.9, 1)
# Temperatures this far under all that were fitted get a warning, or an error if they would be nearer as °C.
FAR_BELOW_F = 10


@dataclass(frozen=True)
class _Fitted:
    fit: TowtFit
    timezone: str
    meters: list[Hashable]
    is_series: bool
    hours: np.ndarray  # (meters,) that were fitted
    coverage: np.ndarray
    reasons: list[str | None]
    temp_f: list[float]  # at _QUANTILES
    was_celsius: bool


class TowtModel:
    """A fitted time-of-week-and-temperature model, of one meter or many. Get one from `fit_towt` or `from_json`."""

    def __init__(self, fitted: _Fitted) -> None:
        self._fitted = fitted

    def predict(self, temp_f: pd.Series, *, temp_unit: TempUnit = None) -> pd.Series | pd.DataFrame:
        """The kWh that the model expects in each hour.

        Args:
            temp_f: Hourly temperatures in °F, with a time-zone-aware index. It may be in any zone.
            temp_unit: As for `fit_towt`.

        Returns:
            A Series or a DataFrame, as the model was fitted on, with the index of `temp_f`. It is NaN where there is no
            temperature, in an hour of the week that the meter never showed, and for a meter with too few hours.

        Raises:
            InputError: The index has no time zone or is finer than hours, or the temperatures look like °C.
        """
        fitted, zone = self._fitted, series.zone_named(self._fitted.timezone)
        rows = series.in_fahrenheit(series.as_given(temp_f, "temp_f"), temp_unit)
        distinct, values = series.in_order(rows, "temp_f"), rows.values[0]
        if (np.diff((distinct.seconds + series.shift_of(zone)) // HOUR_SECONDS) == 0).any():
            raise InputError(
                'The model is hourly, and temp_f has several rows in an hour. Use temp_f.resample("h").mean().'
            )
        if temp_unit is None and series.may_be_celsius(values):
            below, above_if_celsius = (
                fitted.temp_f[0] - np.nanmin(values),
                np.nanmax(values) * 1.8 + 32 - fitted.temp_f[-1],
            )
            is_far_below = np.nanmedian(values) < fitted.temp_f[0] - FAR_BELOW_F
            if fitted.was_celsius or (is_far_below and below > above_if_celsius):
                raise series.celsius_error(values)
            if is_far_below:
                warnings.warn(f"Taken as °F, far below what was fitted. {series.celsius_error(values)}", stacklevel=2)
        kwh = fitted.fit.predict(series.slots_at(rows.seconds, zone), values)
        kwh[np.isnan(fitted.fit.rmse_kwh)] = np.nan
        if fitted.is_series:
            return pd.Series(kwh[0], temp_f.index, name=fitted.meters[0])
        return pd.DataFrame(kwh.T, temp_f.index, fitted.meters)

    @property
    def statistics(self) -> pd.Series | pd.DataFrame:
        """How well it fits: a Series for one meter, or a DataFrame with a row for each.

        `hours` is how many were fitted, and `coverage` the share of the period that has readings. `cvrmse` is
        `rmse_kwh` over `mean_kwh`.
        """
        fitted, fit = self._fitted, self._fitted.fit
        figures = {
            "hours": fitted.hours,
            "coverage": fitted.coverage,
            "mean_kwh": fit.mean_kwh,
            "rmse_kwh": fit.rmse_kwh,
        }
        rows = pd.DataFrame(figures | {"cvrmse": fit.cvrmse()}, pd.Index(fitted.meters, tupleize_cols=False))
        return rows.iloc[0] if fitted.is_series else rows

    @property
    def disqualifications(self) -> list[str] | dict[Hashable, list[str]]:
        """Why FLEXmeter would leave a meter out: a list of codes, or a dictionary with one for each meter that has any.

        It is empty for a sound model. docs/method.md lists the codes, of which a meter gets the first that applies.
        """
        found = {
            meter: [reason] for meter, reason in zip(self._fitted.meters, self._fitted.reasons, strict=True) if reason
        }
        return next(iter(found.values()), []) if self._fitted.is_series else found

    def plot(self) -> "Figure":
        """A Plotly figure of the modelled week at a low, a middling and a high temperature. Meters are averaged."""
        from plotly.graph_objects import Figure, Scatter

        fit, slots, figure = self._fitted.fit, np.arange(WEEK_SLOTS), Figure()
        for temp_f, colour in zip(self._fitted.temp_f[1:-1], ("#0072B2", "#555555", "#D55E00"), strict=True):
            kwh = pd.DataFrame(fit.predict(slots, np.full(WEEK_SLOTS, temp_f))[np.isfinite(fit.rmse_kwh)]).mean()
            figure.add_trace(Scatter(x=slots, y=kwh, name=f"At {temp_f:.0f} °F", line={"color": colour}))
        days = {"tickvals": slots[::24], "ticktext": ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]}
        return figure.update_layout(
            template="plotly_white",
            title="The modelled week, at the 10th, 50th and 90th percentile of the fitted temperatures",
            xaxis={"title": f"Hour of the week ({self._fitted.timezone})", **days},
            yaxis_title="kWh" if self._fitted.is_series else "kWh a meter",
        )

    def to_json(self) -> str:
        """The model as text, which has a `format` number and which `from_json` reads in every later release."""

        def plain(values: np.ndarray) -> Any:
            return np.where(np.isnan(values), np.array(None), values.astype(object)).tolist()

        fitted = self._fitted
        names = [each.item() if isinstance(each, np.generic) else each for each in fitted.meters]
        content = {"format": FORMAT, "timezone": fitted.timezone, "is_series": fitted.is_series}
        content |= {"was_celsius": fitted.was_celsius}
        content |= {"meters": [each if isinstance(each, int | str | None) else str(each) for each in names]}
        content |= {"hours": plain(fitted.hours), "coverage": plain(fitted.coverage), "reasons": fitted.reasons}
        content |= {"temp_f": fitted.temp_f, **{name: plain(getattr(fitted.fit, name)) for name in _ARRAYS}}
        return json.dumps(content, allow_nan=False)

    @classmethod
    def from_json(cls, text: str) -> "TowtModel":
        """The model that `to_json` wrote.

        Args:
            text: The JSON itself, and not the name of a file.

        Raises:
            InputError: The text is damaged, is not a drspark model, or is from a later release.
        """
        try:
            content = json.loads(text)
            if content["format"] != FORMAT:
                raise InputError(
                    f"The model has format {content['format']!r}, and this drspark reads {FORMAT}. Upgrade it."
                )
            meters, reasons, temp_f = (list(content[name]) for name in ("meters", "reasons", "temp_f"))

            def array(name: str, kind: type = float, shape: tuple[int, ...] = ()) -> np.ndarray:
                values: np.ndarray = np.array(content[name], kind)
                if values.shape != (len(meters), *shape) or np.isinf(values).any():
                    raise ValueError(f"{name} has the wrong size or an infinite value")
                return values

            if len(reasons) != len(meters) or len(temp_f) != len(_QUANTILES) or set(reasons) - {None, *Exclusion}:
                raise ValueError("reasons or temp_f is wrong")
            fit, zone = TowtFit(**{name: array(name, *kind) for name, kind in _ARRAYS.items()}), content["timezone"]
            series.zone_named(zone)
            described = array("hours", int), array("coverage"), reasons, [float(each) for each in temp_f]
            is_series = bool(content["is_series"]) and len(meters) == 1
            return cls(_Fitted(fit, zone, meters, is_series, *described, bool(content["was_celsius"])))
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, RecursionError, OverflowError, OSError) as error:
            cause = f"{type(error).__name__}: {str(error)[:200]}"
            raise InputError(f"This is not the text of a drspark model, as to_json writes it ({cause}).") from None

    def __repr__(self) -> str:
        fitted, cvrmse = self._fitted, pd.Series(self._fitted.fit.cvrmse()).median()
        faults = [MEANINGS[reason] for reason in fitted.reasons if reason]
        if fitted.is_series:
            figures = f"{fitted.hours[0]:,} hours, CVRMSE {cvrmse:.1%}" + "".join(
                f", disqualified: {each}" for each in faults
            )
        else:
            figures = f"{len(fitted.meters):,} meters, median CVRMSE {cvrmse:.1%}, {len(faults):,} disqualified"
        return f"<TowtModel: {figures}; {fitted.temp_f[0]:.0f} to {fitted.temp_f[-1]:.0f} °F, {fitted.timezone}>"


def fit_towt(kwh: pd.Series | pd.DataFrame, temp_f: pd.Series, *, temp_unit: TempUnit = None) -> TowtModel:
    """Fit CalTRACK's hourly time-of-week-and-temperature model, as `drspark run` does for each meter.

    It fits every hour that has a reading and a temperature, so leave out event days first. It looks for no damage.

    Args:
        kwh: One meter's use, or a DataFrame with a column for each meter. The index is time-zone-aware, on the
            customers' clock, and marks the start of each interval. Shorter readings are added up to whole hours.
        temp_f: Temperatures in °F, with a time-zone-aware index. Several in one hour are averaged.
        temp_unit: `"C"` if they are in °C, or `"F"` to confirm those that look like it.

    Returns:
        The model, as `TowtModel`.

    Raises:
        InputError: An index has no time zone, one time has two values, there are too few hours, or the temperatures
        look like °C.
    """
    rows = series.in_order(series.as_given(kwh, "kwh", (pd.Series, pd.DataFrame)), "kwh")
    if kwh.ndim == 2 and not kwh.columns.is_unique:
        raise InputError(
            f"kwh has two columns named {kwh.columns[kwh.columns.duplicated()][0]!r}. Name each meter once."
        )
    hours, timezone = series.hours_of(rows, "kwh"), series.zone_name(rows.zone)
    hourly, weather = series.hourly_kwh(rows, hours, "kwh"), series.hourly_temp_f(temp_f, temp_unit, hours, rows.zone)
    slots = series.slots_at(HOUR_SECONDS * np.arange(hours.start, hours.stop) - rows.shift, rows.zone)
    judged = fit_and_judge(hourly, np.zeros(hourly.shape, bool), slots, weather, _SETTINGS)
    counts = np.count_nonzero(np.isfinite(hourly) & np.isfinite(weather), axis=1)
    if np.isnan(judged.fit.rmse_kwh).all():
        raise InputError(
            f"Only {counts.max():,} hours have both a reading and a temperature, which is too few for the model's 170 "
            "or more terms. Give at least two weeks, and better six."
        )
    meters = [kwh.name] if kwh.ndim == 1 else list(kwh.columns)
    quantiles = np.quantile(weather[np.isfinite(weather)], _QUANTILES).tolist()
    described = counts, judged.coverage, list(judged.reason), quantiles
    return TowtModel(_Fitted(judged.fit, timezone, meters, kwh.ndim == 1, *described, temp_unit == "C"))
