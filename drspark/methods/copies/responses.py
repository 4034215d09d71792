"""Whether a meter that repeats a participant's load repeats its response too. One that does not hides no saving."""

from collections.abc import Sequence

import numpy as np

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.events import Event

HOURS_AROUND, FEWEST_DAYS = 2, 10
# What the meter has besides the participant must move against it by this many standard errors, and this share.
STANDARD_ERRORS, LEAST_SHARE = 3, 0.5


def lacks_response(own_kwh: np.ndarray, other_kwh: np.ndarray, hours: range, events: Sequence[Event]) -> bool:
    """Say whether events clearly moved a participant's load, and not the other meter's.

    Both are (hours,). `own_kwh` is what the participant's load usually adds to the other meter.

    Source: drspark's own; see docs/checks.md.
    """
    moves_kwh, variance = np.zeros(2), 0.0
    for event in events:
        steps = _steps(np.array([own_kwh, other_kwh - own_kwh]), positions(event.hours, hours))
        usual = steps[1:][np.isfinite(steps[1:]).all(axis=1)]
        if len(usual) >= FEWEST_DAYS and np.isfinite(steps[0]).all():
            middle = np.median(usual, axis=0)
            moves_kwh += steps[0] - middle
            variance += (1.4826 * np.median(np.abs(usual - middle)[:, 1])) ** 2
    own_move, rest_move = moves_kwh
    is_clear = abs(rest_move) > STANDARD_ERRORS * np.sqrt(variance)
    return bool(is_clear and -rest_move * own_move > LEAST_SHARE * own_move**2)


def _steps(kwh: np.ndarray, during: slice) -> np.ndarray:
    """How far each row's mean in those hours is above that around them, on that day and then on each day before."""
    steps = []
    for start in range(during.start, HOURS_AROUND - 1, -24):
        stop = start + during.stop - during.start
        around = np.hstack([kwh[:, start - HOURS_AROUND : start], kwh[:, stop : stop + HOURS_AROUND]])
        steps.append(kwh[:, start:stop].mean(axis=1) - around.mean(axis=1))
    return np.array(steps).reshape(-1, len(kwh))
