"""One result of the calibrated method, step by step."""

import numpy as np

from drspark.methods.calendar.clock import positions
from drspark.reports.plain_words import in_date_ranges, words_of
from drspark.reports.terminal.console import print_table, say
from drspark.reports.text import figure, first_few, span
from drspark.settings.study import Study
from drspark.stages.impacts.explain import CalibratedSteps, Forecasts

_ABOUT_STEPS = (
    "Each column is the whole forecast, with one more thing allowed for. Usual is the mean of the days used of that "
    "type. Drift lets the nearest days count most. The last forecast is the counterfactual, except that the "
    "counterfactual leaves out a participant's hours without a reading."
)


def show_calibration(study: Study, steps: CalibratedSteps) -> None:
    event, clock, result = steps.event, steps.days.clock, next(steps.strata.itertuples())
    when = f"{clock.local(event.start):%A %Y-%m-%d %H:%M} to {clock.local(event.end):%Y-%m-%d %H:%M} ({study.timezone})"
    say(f"Stratum {result.stratum}, event {event.event_id}: {when}\n\n=== calibrated ===")
    say(f"It measured {result.meters:,} of the stratum's {result.participants:,} participants, as one load.")
    notified = f"{clock.local(clock.start_of(event.notified_hour)):%Y-%m-%d %H:%M}"
    say(f"Their readings from {notified} to the end of the event's days have no part in the counterfactual.")
    if steps.of_stratum:
        _show_days(steps, steps.of_stratum)
        pool = f"{steps.donors.sum():,.0f} non-participants, as {len(steps.donors):,} donors"
        say(f"The pool is {pool}." if len(steps.donors) else "There is no pool.")
        stored = {name.title(): steps.hours[f"{name}_kwh"].to_numpy() for name in ("counterfactual", "observed")}
        _show_hours(steps, "The stratum's kWh in each event hour", steps.of_stratum.steps_kwh | stored)
        say(_ABOUT_STEPS)
    if np.isnan(result.savings_kwh):
        say("\nThere is no figure.")
    else:
        _show_result(
            "the stratum",
            result.counterfactual_kwh,
            result.observed_kwh,
            result.savings_low_kwh,
            result.savings_high_kwh,
        )
    if result.notes:
        say(result.notes)
    if steps.meter:
        _show_meter(steps)
    elif len(steps.strata) > 1:
        say(f"\nFor another stratum, give --resource: {first_few(steps.strata.stratum[1:].tolist(), 12)}.")


def _show_meter(steps: CalibratedSteps) -> None:
    meter = steps.meter or {}
    say(f"\n--- Meter {meter['meter_id']} ---")
    if steps.of_meter is None:
        say(f"It has no figure: {words_of(meter['calibrated_reason'] or 'too_few_days')}.")
        return
    _show_days(steps, steps.of_meter)
    observed = {"Observed": np.array(meter["hourly_observed_kwh"], float)}
    _show_hours(steps, "Its kWh in each event hour", steps.of_meter.steps_kwh | observed)
    say(
        "Its own forecast comes from its other days and the weather. It then takes a share of the difference between "
        "the stratum's forecast and the sum of the meters' own. The share grows with its usual error."
    )
    expected_kwh, bounds = (
        meter["calibrated_counterfactual_kwh"],
        (meter[f"calibrated_savings_{side}_kwh"] for side in ("low", "high")),
    )
    _show_result("the meter", expected_kwh, expected_kwh - meter["calibrated_savings_kwh"], *bounds)


def _show_days(steps: CalibratedSteps, forecasts: Forecasts) -> None:
    is_used = forecasts.is_used
    verdicts = {
        "Days used": is_used,
        "Left out as event days": ~is_used & steps.is_event_day,
        "Left out for lack of readings, or after a notification": ~is_used & ~steps.is_event_day,
    }
    for verdict, applies in verdicts.items():
        if dates := [steps.days.date(day) for day in np.flatnonzero(applies).tolist()]:
            say(f"{verdict} ({len(dates)}): {in_date_ranges(dates)}.")


def _show_hours(steps: CalibratedSteps, title: str, columns_kwh: dict[str, np.ndarray]) -> None:
    event, clock = steps.event, steps.days.clock
    kwh = np.array(list(columns_kwh.values()))[:, positions(event.hours, event.day_hours)].T
    times = [f"{clock.local(clock.start_of(hour)):%m-%d %H:%M}" for hour in event.hours]
    rows = [[time, *(figure(each, 4) for each in of_hour)] for time, of_hour in zip(times, kwh, strict=True)]
    print_table(title, ["Hour from", *columns_kwh], rows, text_columns=[0])


def _show_result(whose: str, expected_kwh: float, observed_kwh: float, low_kwh: float, high_kwh: float) -> None:
    figures = (figure(kwh, 4) for kwh in (expected_kwh, observed_kwh, expected_kwh - observed_kwh))
    say("\nOver the event, for {}: counterfactual {} - observed {} = {} kWh.".format(whose, *figures))
    say(f"The 90% interval is {span(low_kwh, high_kwh, 4)}. It comes from leaving each day used out in turn.")
