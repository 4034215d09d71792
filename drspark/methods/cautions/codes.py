"""Each caution's code and sentence, and the one function that says which apply."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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
    "unlike_day_type": "Load was that of a day off on a working day, or the reverse. Check the study's holidays.",
    "copied_participants": "Some participants repeat another's load, so their saving counts twice (see copies).",
    "no_uncertainty": "The interval has no width. Real meters never fit exactly, so readings may be copied or made up.",
    "unbalanced_groups": "The treated meters and the controls differ by more than chance would make them.",
    "drawn_in_clusters": "Meters seem to have been assigned in clusters, so the interval may be far too narrow.",
}
# A large program always has a few faulty meters. These are the shares of a group from which they are worth a word.
MISSING_PARTICIPANTS, MISSING_HOURS, DAMAGED_PARTICIPANTS, DOUBTED_LOAD = 0.05, 0.02, 0.01, 0.03
# Fewer meters than this may well all shut down, and one of them is bound to make most of a saving.
SEVERAL_METERS = 3
FAULTY_COMPARISON_METERS, FAULTY_WEATHER, OUTSIDE_FIT = 0.05, 0.02, 0.2
OUTSIDE_FIT_F = 10
# A group this large has too little noise to hide a wrong slope. With no pool to show one, far less is worth a word.
LARGE_GROUP, OUTSIDE_FIT_WITHOUT_POOL_F = 50, 1
COPIED_PARTICIPANTS = 0.005
# As a share of the load.
NO_WIDTH = 1e-4
# Sitting out matters within a spell of weather, for this share of participants, if the adjustment is much of the
# saving.
SAT_OUT_DAYS, SAT_OUT, SAT_OUT_ADJUSTMENT = 7, 0.2, 0.2
SIGNS = ("damaged", "doubted_kwh", "always_zero")


@dataclass(frozen=True)
class Signs:
    """What a command knows of some figures, each for a group in an event. Each field is one value, or (figures,).

    A sign that does not bear on a command's method keeps its default, which raises no caution.
    """

    savings_kwh: Any
    load_kwh: Any  # from `load_size_kwh`
    observed_kwh: np.ndarray  # (figures, event hours)
    participants: Any
    measured: Any  # the participants that have a figure in some event hour
    meter_hours: Any
    # The sums of `CheckedReadings.signs`.
    damaged: Any
    doubted_kwh: Any
    always_zero: Any
    drop_shift: Any  # by how many hours the drop in load misses the event; see `wrong_clock`
    scaled_savings_kwh: Any = np.nan
    has_dominant_meter: Any = False
    is_unlike_day_type: Any = False
    copied: Any = 0  # the participants that repeat another's load
    half_width_kwh: Any = np.nan
    # Counts of participants, for a method that uses the weather.
    with_faulty_weather: Any = 0
    outside_fit: Any = 0
    beyond_fit_without_pool_f: Any = 0  # the most for any participant, if `calibrated` has no pool
    # For a method with a comparison group. Shares are of that group.
    comparison_damaged_share: Any = 0
    comparison_doubted_share: Any = 0
    comparison_faulty_weather_share: Any = 0
    is_poor_match: Any = False
    sat_out: Any = 0  # the participants that sat out a nearby event
    adjustment_kwh: Any = 0
    methods_disagree: Any = False
    # For an experiment.
    is_unbalanced: Any = False
    is_drawn_in_clusters: Any = False


def find_cautions(signs: Signs) -> np.ndarray:
    """List the codes that apply to each figure, separated by spaces, or None. Every command takes its cautions here.

    The rules are in docs/thresholds.md.
    """
    participants, measured, saving_size = signs.participants, signs.measured, np.abs(signs.savings_kwh)
    # A few missing meters matter too if they are large.
    scaling_matters = np.abs(signs.scaled_savings_kwh - signs.savings_kwh) > MISSING_PARTICIPANTS * saving_size
    lacks_participants = participants - measured >= MISSING_PARTICIPANTS * participants
    lacks_hours = signs.meter_hours < (1 - MISSING_HOURS) * measured * signs.observed_kwh.shape[1]
    exceeds_load = np.greater(saving_size, signs.load_kwh)
    is_adjusted = np.abs(signs.adjustment_kwh) > SAT_OUT_ADJUSTMENT * saving_size + 1e-9
    is_outside_fit = (signs.outside_fit > 0) & (signs.outside_fit >= OUTSIDE_FIT * measured)
    is_outside_without_pool = (signs.beyond_fit_without_pool_f > OUTSIDE_FIT_WITHOUT_POOL_F) & (measured >= LARGE_GROUP)
    applies = {
        "drop_at_other_hours": (signs.drop_shift != 0) & ~exceeds_load,
        "participants_missing": lacks_participants | (scaling_matters & (measured < participants)),
        "hours_missing": lacks_hours | (scaling_matters & (measured == participants)),
        "damage_left_out": (signs.damaged >= DAMAGED_PARTICIPANTS * participants)
        | (signs.comparison_damaged_share >= FAULTY_COMPARISON_METERS),
        "doubtful_readings": (signs.doubted_kwh >= DOUBTED_LOAD * signs.load_kwh)
        | (signs.always_zero >= MISSING_PARTICIPANTS * participants)
        | (signs.comparison_doubted_share > FAULTY_COMPARISON_METERS),
        "all_read_zero": (signs.observed_kwh == 0).any(axis=1) & (measured - signs.always_zero >= SEVERAL_METERS),
        "weather_missing": (signs.with_faulty_weather >= FAULTY_WEATHER * participants)
        | (signs.comparison_faulty_weather_share >= FAULTY_WEATHER),
        "weather_outside_fit": is_outside_fit | is_outside_without_pool,
        "one_meter_dominates": signs.has_dominant_meter,
        "saving_exceeds_load": exceeds_load,
        "poor_match": signs.is_poor_match,
        "sat_out_days": is_adjusted & (signs.sat_out >= SAT_OUT * measured),
        "methods_disagree": signs.methods_disagree,
        "unlike_day_type": signs.is_unlike_day_type,
        "copied_participants": signs.copied >= COPIED_PARTICIPANTS * participants,
        "no_uncertainty": signs.half_width_kwh < NO_WIDTH * signs.load_kwh,
        "unbalanced_groups": signs.is_unbalanced,
        "drawn_in_clusters": signs.is_drawn_in_clusters,
    }
    return _as_text(applies, len(signs.observed_kwh))


def _as_text(applies: Mapping[str, Any], figures: int) -> np.ndarray:
    # Millions of figures have few different sets of codes, so each set is spelled once.
    bits = np.zeros(figures, dtype=np.int64)
    for bit, code in enumerate(SENTENCES):
        bits |= np.asarray(applies[code], dtype=np.int64) << bit
    sets, which = np.unique(bits, return_inverse=True)
    texts = [" ".join(code for bit, code in enumerate(SENTENCES) if each >> bit & 1) or None for each in sets.tolist()]
    return np.array(texts, dtype=object)[which]


def in_words(codes: str | None) -> str:
    """Spell some codes out as sentences."""
    return " ".join(SENTENCES[code] for code in codes.split()) if isinstance(codes, str) else ""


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
