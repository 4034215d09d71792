"""Whether a comparison group looks like its treatment group before the events."""

import warnings

import numpy as np

DAY_TYPES = ("weekday", "weekend")


def daily_shapes(weekly: np.ndarray) -> np.ndarray:
    """(meters, 48): the mean weekday, then the mean weekend day, of (meters, 168) shapes."""
    days = weekly.reshape(len(weekly), 7, 24)
    return np.hstack([days[:, :5].mean(axis=1), days[:, 5:].mean(axis=1)])


def equivalence_tests(treatment: np.ndarray, comparison: np.ndarray) -> dict[str, np.ndarray]:
    """Welch's t test and the Kolmogorov-Smirnov test for each column of two (meters, hours) samples."""
    from scipy import stats  # takes a second to load, which most tasks need not pay

    # Sorted, so that no sum depends on the order of the meters.
    treatment, comparison = np.sort(treatment, axis=0), np.sort(comparison, axis=0)
    with warnings.catch_warnings():
        # One meter, or identical ones, have no variance: SciPy warns and gives NaN, which is stored as null.
        warnings.simplefilter("ignore", RuntimeWarning)
        means = stats.ttest_ind(treatment, comparison, equal_var=False)
        distributions = stats.ks_2samp(treatment, comparison)
    return {
        "treatment_mean_kwh": treatment.mean(axis=0),
        "comparison_mean_kwh": comparison.mean(axis=0),
        "t_statistic": means.statistic,
        "t_p_value": means.pvalue,
        "ks_statistic": distributions.statistic,
        "ks_p_value": distributions.pvalue,
    }
