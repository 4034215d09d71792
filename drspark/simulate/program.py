"""Who joins the simulated program, and what its events do to their load."""

from collections.abc import Iterable

import numpy as np

from drspark.simulate.customers import Load, Premises

OVERRIDE_SHARE = 0.12
# A house warms up, and its thermostat takes some of the cooling back.
FADE_PER_HOUR = 0.85
# As shares of the cooling that the event removed.
PRE_COOLING, REBOUND = (0.06, 0.14), (0.25, 0.10)


def enrol(random: np.random.Generator, customers: Premises, count: int) -> np.ndarray:
    """The rows of those who sign up. Large air conditioners and solar panels make it likelier."""
    keenness = 1.2 * np.tanh(customers.cooling_kw / 2.5) + 0.4 * (customers.solar_kw > 0)
    return np.sort(np.argsort(-keenness - random.gumbel(size=len(customers)))[:count])


def respond(
    random: np.random.Generator, customers: Premises, load: Load, rows: np.ndarray, events: Iterable[range]
) -> np.ndarray:
    """(rows, hours): the kWh that the participants in `rows` save. All are called to every event; some override it."""
    cooling, other = load.cooling[rows], load.other[rows]
    headroom = (customers.cooling_kw[rows, None] - cooling).clip(0)
    cooling_cut, other_cut = random.uniform(0.35, 0.8, (len(rows), 1)), random.uniform(0.03, 0.2, (len(rows), 1))
    saved = np.zeros(cooling.shape)
    for hours in events:
        acts = random.random((len(rows), 1)) > OVERRIDE_SHARE
        shed = acts * cooling_cut * cooling[:, hours] * FADE_PER_HOUR ** np.arange(len(hours))
        saved[:, hours] = shed + acts * other_cut * other[:, hours]
        around = [hours.start - 2, hours.start - 1, hours.stop, hours.stop + 1]
        saved[:, around] = -np.minimum(shed.sum(axis=1, keepdims=True) * [*PRE_COOLING, *REBOUND], headroom[:, around])
    return saved
