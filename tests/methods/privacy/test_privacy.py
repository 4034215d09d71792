import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.special import ndtr

from drspark.methods.privacy import mechanisms as privacy
from drspark.methods.privacy.noised_savings import SUMS, savings_with_noise


@pytest.mark.parametrize("epsilon", [0.1, 2, 10])
def test_the_noise_is_enough_for_the_stated_epsilon_and_not_much_more(epsilon):
    """By the exact curve of the Gaussian mechanism (Balle and Wang, 2018, Theorem 8)."""

    def delta_at(scale):
        return ndtr(0.5 / scale - epsilon * scale) - np.exp(epsilon) * ndtr(-0.5 / scale - epsilon * scale)

    scale = privacy.scale_for(1, privacy.rho_of(epsilon, 1e-6))
    assert delta_at(scale) <= 1e-6 < delta_at(0.85 * scale)


def test_every_value_gets_its_own_noise_of_the_stated_spread():
    # OpenDP cannot be seeded. Each limit is over six standard errors wide.
    noise = privacy.with_noise(np.full((2, 10_000), 500), 3000.0, 0.5) - 500
    assert noise.std() == approx(3000, rel=0.04)
    assert np.mean(np.abs(noise) <= privacy.Z_95 * 3000) == approx(0.95, abs=0.01)
    assert abs(noise.mean()) < 150
    assert abs(np.corrcoef(noise)[0, 1]) < 0.07


def histogram(kwh):
    return np.bincount(np.searchsorted(privacy.BOUNDS_WH, 1000 * kwh), minlength=len(privacy.BOUNDS_WH))


def test_a_private_bound_lies_at_the_cutoff_whatever_the_largest_meter():
    kwh = np.r_[np.linspace(0, 10, 200_000), 900_000]
    assert (
        9950
        <= privacy.private_bound(histogram(kwh), privacy.meters_to_clamp(len(kwh), 0.995, 0.01), 0.01)
        < 9950 * 1.19
    )


def test_one_meter_moves_no_score_by_more_than_one():
    random = np.random.default_rng(0)
    for _ in range(200):
        kwh, clamped = random.lognormal(1, 1, 60), int(random.integers(70))
        scores = [privacy.bound_scores(histogram(each), clamped) for each in (kwh, kwh[1:])]
        assert np.abs(scores[0] - scores[1]).max() <= 1


def test_the_noise_bound_of_savings_holds_95_times_in_100():
    random, true = np.random.default_rng(0), dict(zip(SUMS, (800.0, 1000, 4400, 4000), strict=True))
    hours = pd.DataFrame(
        {"event_id": np.arange(400).repeat(2), "group": "homes", "is_event_hour": True, "scale_kwh": 20.0}
    )
    hours = hours.assign(**{name: random.normal(kwh, 20, len(hours)) for name, kwh in true.items()})
    _, events = savings_with_noise(
        hours.assign(may_export=False, meters=100, comparison_meters=400, meters_scale=1.0), 0.1
    )
    whole = events[events.group == "all"]
    assert np.mean((whole.savings_kwh - 2 * 300).abs() <= whole.savings_noise_kwh) == approx(0.95, abs=0.03)
    assert np.mean((whole.savings_percent - 30).abs() <= whole.savings_noise_percent) == approx(0.95, abs=0.03)
