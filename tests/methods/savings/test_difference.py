import numpy as np

from drspark.methods.savings.difference import comparison_adjustment, scaled_savings


def test_the_adjustment_is_the_comparison_groups_percent_error_of_the_counterfactual():
    adjustment, guarded = comparison_adjustment(
        np.array([100.0, 100, 100]), np.array([440.0, 380, 1]), np.array([400.0, 400, 0]), np.zeros(3), None
    )
    np.testing.assert_allclose(adjustment, [10, -5, np.nan])
    assert not guarded.any()


def test_the_solar_guard_uses_the_days_ratio_near_zero_and_across_it():
    counterfactual = np.array([10.0, 2, -3, -5, 7])
    comparison = np.array([40.0, 1, 9, -30, 1])
    adjustment, guarded = comparison_adjustment(counterfactual, comparison + 4, comparison, np.r_[0, 0, 0, 0, 1], 0.1)
    assert guarded.tolist() == [False, True, True, False, False]
    np.testing.assert_allclose(adjustment, 4 * np.array([10 / 40, 20 / 80, 20 / 80, 5 / 30, 7]))


def test_scaling_goes_by_meters_for_homes_and_by_use_for_businesses():
    hours = [np.array(values) for values in ([6.0, 6], [60.0, 60], [3, 3], [2, 0], [25.0, 0])]
    assert scaled_savings(*hours, residential=True).tolist() == [10, 6]
    assert scaled_savings(*hours, residential=False).tolist() == [8.5, 6]
