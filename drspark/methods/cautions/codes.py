"""Each caution's code and sentence, and the rules that every command shares."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from drspark.methods.calendar.clock import overlap

# The codes are released: programs look for them. They are listed in this order.
SENTENCES = {
    "drop_at_other_hours": "Load fell hours away from the event, so its times or the readings may be on another clock.",
    "participants_missing": "Some participants could not be measured.",
    "hours_missing": "Some participants lack readings in event hours.",
    "damage_left_out": "Damaged readings were left out (see damaged_readings).",
    "doubtful_readings": "Readings that may be damaged, but may be real, were kept (see damaged_readings).",
    "all_read_zero": "Every participant reads zero in an event hour, as when missing readings are filled with zeros.",
    "weather_missing": "Temperatures in event hours are missing, or were damaged (see damaged_weather).",
    "weather_outside_fit": "The event's temperatures lie outside those that the models were fitted on.",
    "one_meter_dominates": "One meter makes most of the change in load.",
    "saving_exceeds_load": "The change in load is larger than the load that was expected.",
    "poor_match": "The comparison group's load is unlike the participants'.",
    "sat_out_days": "Participants' models were fitted on nearby event days that the comparison group's left out.",
    "methods_disagree": "The calibrated method disagrees with FLEXmeter by more than their intervals allow.",
}
# A large program always has a few faulty meters. These are the shares of a group from which they are worth a word.
MISSING_PARTICIPANTS, MISSING_HOURS, DAMAGED_PARTICIPANTS, DOUBTED_LOAD = 0.05, 0.02, 0.01, 0.03
# Fewer meters than this may well all shut down, and one of them is bound to make most of a saving.
SEVERAL_METERS = 3
FAULTY_COMPARISON_METERS, FAULTY_WEATHER, OUTSIDE_FIT = 0.05, 0.02, 0.2
OUTSIDE_FIT_F = 10
# Sitting out matters within a spell of weather, for this share of participants, if the adjustment is much of the
# saving.
SAT_OUT_DAYS, SAT_OUT, SAT_OUT_ADJUSTMENT = 7, 0.2, 0.2
SIGNS = ("damaged", "doubted_kwh", "always_zero")


def as_codes(applies: Mapping[str, Any]) -> np.ndarray:
    """For each of some rows, the codes that apply to it, separated by spaces, or None. Each array is (rows,)."""
    codes = sorted(applies, key=list(SENTENCES).index)
    number = sum(np.asarray(applies[code], dtype=np.int64) << bit for bit, code in enumerate(codes))
    numbers, which = np.unique(number, return_inverse=True)
    texts = [" ".join(code for bit, code in enumerate(codes) if each >> bit & 1) or None for each in numbers.tolist()]
    return np.array(texts, dtype=object)[which]


def in_words(codes: str | None) -> str:
    """The sentences of some codes."""
    return " ".join(SENTENCES[code] for code in codes.split()) if isinstance(codes, str) else ""


def of_readings(sums: Mapping[str, Any], observed_kwh: np.ndarray, load_kwh: np.ndarray) -> dict[str, np.ndarray]:
    """The cautions about groups' readings. `observed_kwh` is (groups, event hours), and all else is (groups,).

    `sums` counts each group's `participants`, those `measured` in some event hour, and their `meter_hours`. It also has
    the sums of `CheckedReadings.signs`. `load_kwh` is the size of the load in event hours.

    Source: drspark's own; see docs/cautions.md.
    """
    participants, measured = sums["participants"], sums["measured"]
    is_doubtful = sums["doubted_kwh"] >= DOUBTED_LOAD * load_kwh
    return {
        "participants_missing": participants - measured >= MISSING_PARTICIPANTS * participants,
        "hours_missing": sums["meter_hours"] < (1 - MISSING_HOURS) * measured * observed_kwh.shape[1],
        "damage_left_out": sums["damaged"] >= DAMAGED_PARTICIPANTS * participants,
        "doubtful_readings": is_doubtful | (sums["always_zero"] >= MISSING_PARTICIPANTS * participants),
        "all_read_zero": (observed_kwh == 0).any(axis=1) & (measured - sums["always_zero"] >= SEVERAL_METERS),
    }


def load_size_kwh(expected_kwh: np.ndarray, event_hours: slice) -> np.ndarray:
    """The size of each group's expected load in event hours, which a saving is held against. It is never 0.

    `expected_kwh` is (groups, hours of the event's days). Where solar takes the load below zero, the mean size of the
    day's load stands in for a smaller one.

    Source: drspark's own; see docs/cautions.md.
    """
    size, hours = np.nan_to_num(np.abs(expected_kwh)), event_hours.stop - event_hours.start
    usual = np.where((expected_kwh < 0).any(axis=1), size.mean(axis=1) * hours, 0)
    # A site that shuts down saves just its load, give or take rounding.
    return np.maximum(size[:, event_hours].sum(axis=1), usual) * (1 + 1e-6) + 1e-9


def is_weather_faulty(temp_f: np.ndarray, hours: range, damaged: Sequence[range]) -> bool:
    """Whether a station's `temp_f` in `hours` has a gap, or is interpolated in place of some that were `damaged`.

    Source: drspark's own; see docs/cautions.md.
    """
    return bool(np.isnan(temp_f).any()) or any(overlap(hours, each) for each in damaged)


def beyond_fit_f(temp_f: np.ndarray, fitted: np.ndarray, event_hours: slice) -> np.ndarray:
    """By how many °F the event's hours are hotter or colder than any on which each meter's model was fitted.

    `temp_f` is (hours,), `fitted` is (meters, hours) and the result is (meters,), with 0 where they are neither.

    Source: drspark's own; see docs/cautions.md.
    """
    during, fitted = temp_f[event_hours], fitted & np.isfinite(temp_f)
    every = np.broadcast_to(temp_f, fitted.shape)
    hotter = np.fmax.reduce(during, initial=np.nan) - every.max(axis=1, where=fitted, initial=-np.inf)
    colder = every.min(axis=1, where=fitted, initial=np.inf) - np.fmin.reduce(during, initial=np.nan)
    return np.nan_to_num(np.maximum(hotter, colder), posinf=0).clip(0)
