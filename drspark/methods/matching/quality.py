"""Whether a comparison group looks like its treatment group before the events."""

import numpy as np

from drspark.methods.matching.two_samples import kolmogorov_smirnov_test, welch_test

DAY_TYPES = ("weekday", "weekend")
# Groups are poorly matched if their mean loads differ by this factor, or their shapes by this share.
POOR_SIZE_RATIO, POOR_SHAPE = 2.5, 0.25


def daily_shapes(weekly: np.ndarray) -> np.ndarray:
    """Each meter's mean weekday, followed by its mean weekend day.

    `weekly` is (meters, 168) and the result is (meters, 48), both in kWh.

    Source: FLEXmeter report, section III.1, Figure 2.
    """
    days = weekly.reshape(len(weekly), 7, 24)
    return np.hstack([days[:, :5].mean(axis=1), days[:, 5:].mean(axis=1)])


def equivalence_tests(treatment: np.ndarray, comparison: np.ndarray) -> dict[str, np.ndarray]:
    """Test, hour by hour, whether the treatment and comparison groups' loads have the same mean and distribution.

    Both are kWh, of shape (meters, hours). Each result is (hours,): the two means, and the statistic and p-value of
    Welch's t test and of the Kolmogorov-Smirnov test.

    Source: FLEXmeter report, Appendix A, section 1. Welch's form of the t test is drspark's choice.
    """
    # Sorted, so that no sum depends on the order of the meters.
    treatment, comparison = np.sort(treatment, axis=0), np.sort(comparison, axis=0)
    t_statistic, t_p_value = welch_test(treatment, comparison)
    ks_statistic, ks_p_value = kolmogorov_smirnov_test(treatment, comparison)
    return {
        "treatment_mean_kwh": treatment.mean(axis=0),
        "comparison_mean_kwh": comparison.mean(axis=0),
        "t_statistic": t_statistic,
        "t_p_value": t_p_value,
        "ks_statistic": ks_statistic,
        "ks_p_value": ks_p_value,
    }


def mismatch(treatment_kwh: np.ndarray, comparison_kwh: np.ndarray) -> str | None:
    """How two groups' (hours,) mean loads differ, in a sentence, if they are poorly matched.

    Their size matters less than their shape, since the adjustment is a percentage.

    Source: drspark's own; see docs/cautions.md.
    """
    ours, theirs = (float(np.linalg.norm(each)) + 1e-12 for each in (treatment_kwh, comparison_kwh))
    if (apart := np.linalg.norm(treatment_kwh / ours - comparison_kwh / theirs)) > POOR_SHAPE:
        return f"The shapes of their mean days differ by {apart:.0%}."
    if max(ours, theirs) > POOR_SIZE_RATIO * min(ours, theirs):
        return f"Its meters use {theirs / ours:.2g} times as much."
    return None
