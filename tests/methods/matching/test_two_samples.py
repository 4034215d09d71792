"""The two-sample tests, against SciPy's."""

import numpy as np
import pytest
from scipy import stats

from drspark.methods.matching.two_samples import kolmogorov_smirnov_test, welch_test


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("sizes", [(1, 1), (1, 4), (2, 2), (5, 3), (17, 68), (300, 300), (211, 845), (40, 10_001)])
def test_both_give_what_scipy_gives(sizes):
    random = np.random.default_rng(sizes)
    first, second = (random.normal(size=(size, 12)) for size in sizes)
    second += np.linspace(0, 9, 12) ** 2 / 9  # from alike to wholly apart
    first[:, 1], second[:, 1] = first[:, 1].round(), second[:, 1].round()
    first[:, 2], second[:, 2] = 1, 1
    first[:, 3], second[:, 3] = 1, 2
    first, second = np.sort(first, axis=0), np.sort(second, axis=0)
    expected = stats.ks_2samp(first, second)
    np.testing.assert_allclose(kolmogorov_smirnov_test(first, second), tuple(expected), rtol=1e-9, atol=1e-300)
    np.testing.assert_allclose(welch_test(first, second), tuple(stats.ttest_ind(first, second, equal_var=False)), 1e-9)
