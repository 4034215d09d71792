"""Who joins the simulated program, and what its events do to their load."""

from collections.abc import Iterable

import numpy as np

from drspark.simulate.customers import Load, Premises

OVERRIDE_SHARE = 0.12
# A house warms up, and its thermostat takes some of the cooling back.
FADE_PER_HOUR = 0.85
# As shares of the cooling that the event removed.
PRE_COOLING, REBOUND = (0.06, 0.14), (0.25, 0.10)


def keenness_from_use(customers: Premises, load: Load) -> np.ndarray:
    """How much likelier to sign up those are who use more than others of their sector, or more of it in the evening."""
    by_hour = load.other.reshape(len(customers), -1, 24).mean(axis=1)
    evening_share = by_hour[:, 17:21].sum(axis=1) / by_hour.sum(axis=1)
    size = np.log(customers.size_kw / np.where(customers.business < 0, 0.55, 3.3))
    return np.asarray(size + 12 * (evening_share - evening_share.mean()))


def enrol(random: np.random.Generator, customers: Premises, count: int, more: np.ndarray | float = 0) -> np.ndarray:
    """The rows of those who sign up. Large air conditioners and solar panels make it likelier, and so does `more`."""
    keenness = 1.2 * np.tanh(customers.cooling_kw / 2.5) + 0.4 * (customers.solar_kw > 0) + more
    return np.sort(np.argsort(-keenness - random.gumbel(size=len(customers)))[:count])


def respond(
    random: np.random.Generator,
    customers: Premises,
    load: Load,
    rows: np.ndarray,
    events: Iterable[range],
    is_called: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Work out the kWh that the participants in `rows` save, as (rows, hours). Some override an event.

    `is_called` is (rows, events), and so is the second result, which says who acted.
    """
    cooling, other = load.cooling[rows], load.other[rows]
    headroom = (customers.cooling_kw[rows, None] - cooling).clip(0)
    cooling_cut, other_cut = random.uniform(0.35, 0.8, (len(rows), 1)), random.uniform(0.03, 0.2, (len(rows), 1))
    saved, acted = np.zeros(cooling.shape), is_called.copy()
    for number, hours in enumerate(events):
        acted[:, number] &= random.random(len(rows)) > OVERRIDE_SHARE
        acts = acted[:, [number]]
        shed = acts * cooling_cut * cooling[:, hours] * FADE_PER_HOUR ** np.arange(len(hours))
        saved[:, hours] = shed + acts * other_cut * other[:, hours]
        around = [hours.start - 2, hours.start - 1, hours.stop, hours.stop + 1]
        saved[:, around] = -np.minimum(shed.sum(axis=1, keepdims=True) * [*PRE_COOLING, *REBOUND], headroom[:, around])
    return saved, acted
