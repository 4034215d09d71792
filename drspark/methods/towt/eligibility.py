"""A model fit on one period, and whether each meter may be used with it."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from drspark.methods.towt.model import TowtFit, fit_towt
from drspark.settings.measurement import Eligibility


class Exclusion(StrEnum):
    DAMAGED_READINGS = "damaged_readings"
    NO_READINGS = "no_readings"
    LOW_COVERAGE = "low_coverage"
    NO_WEATHER = "no_weather"
    UNSEEN_HOUR_OF_WEEK = "unseen_hour_of_week"
    CVRMSE_UNDEFINED = "cvrmse_undefined"
    CVRMSE_OUT_OF_RANGE = "cvrmse_out_of_range"


MEANINGS = {
    "damaged_readings": "damaged readings",
    "no_readings": "no readings in the period",
    "low_coverage": "too many readings missing",
    "no_weather": "no weather at their station",
    "unseen_hour_of_week": "an hour of the week never seen outside events",
    "cvrmse_undefined": "no load to model",
    "cvrmse_out_of_range": "a load too erratic to model",
    "no_event_hour_data": "no reading during the event",
    "not_assigned": "no assignment to either group",
    "treated_in_another_event": "a call to another event in those hours",
    "no_enrolment_date": "no enrolled_on",
    "not_enrolled_yet": "an enrolled_on after the event",
    "too_little_history": "under three weeks of readings in the year before enrolment",
}


@dataclass(frozen=True)
class JudgedFit:
    fit: TowtFit
    coverage: np.ndarray  # (meters,) share of hours with a reading, before blackouts
    cvrmse: np.ndarray  # (meters,)
    reason: np.ndarray  # (meters,) an Exclusion's code, or None when eligible
    eligible: np.ndarray  # (meters,)


def fit_and_judge(
    kwh: np.ndarray,
    blackout: np.ndarray,
    slots: np.ndarray,
    temp_f: np.ndarray,
    settings: Eligibility,
    damaged_hours: np.ndarray | float = 0,
) -> JudgedFit:
    """Fit each meter's model outside its blackout hours, and decide whether the meter is eligible.

    `kwh` (NaN without a reading) and `blackout` are (meters, hours). `slots` and `temp_f` (°F) are (hours,). A meter
    needs enough readings, a training row in all 168 hours of the week, and a CVRMSE within bounds. Its reason is the
    first Exclusion that applies. `damaged_hours` (meters,) counts the readings that validation has taken out of `kwh`.

    Source: FLEXmeter report, section III.1, footnote 34; Appendix C, sections II and III.B.
    """
    coverage = np.count_nonzero(np.isfinite(kwh), axis=1) / max(kwh.shape[1], 1)
    fit = fit_towt(kwh, slots, temp_f, blackout=np.broadcast_to(blackout, kwh.shape))
    cvrmse = fit.cvrmse(absolute_mean=settings.cvrmse_mean == "absolute")
    lacks_readings = (coverage == 0) | (coverage < settings.min_coverage)
    with_damage = coverage + damaged_hours / max(kwh.shape[1], 1)
    unseen = np.isnan(fit.levels_kwh).any(axis=1)
    failures = {
        Exclusion.DAMAGED_READINGS: lacks_readings & (with_damage > coverage) & (with_damage >= settings.min_coverage),
        Exclusion.NO_READINGS: coverage == 0,
        Exclusion.LOW_COVERAGE: coverage < settings.min_coverage,
        Exclusion.NO_WEATHER: unseen & (np.isnan(temp_f).all() | ~np.isin(slots, slots[np.isfinite(temp_f)]).all()),
        Exclusion.UNSEEN_HOUR_OF_WEEK: unseen,
        Exclusion.CVRMSE_UNDEFINED: ~np.isfinite(cvrmse),
        Exclusion.CVRMSE_OUT_OF_RANGE: np.abs(cvrmse) > settings.max_cvrmse,
    }
    first_failure = np.select(list(failures.values()), range(len(failures)), default=len(failures))
    codes = np.array([*(exclusion.value for exclusion in failures), None], dtype=object)
    return JudgedFit(fit, coverage, cvrmse, codes[first_failure], eligible=first_failure == len(failures))
