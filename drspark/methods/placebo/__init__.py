"""Placebo tests: each method estimates the load of days without an event, where the true load is known.

- `tournament`: start here. It runs every method on every draw of one stratum.
- `sample`: which days and groups of meters are drawn.
- `contestants`: the estimates of the settlement rules and of the LBNL assessment's methods.
- `models`: the estimates of TOWT, FLEXmeter and the calibrated method.
- `metrics`: each method's bias, precision and rank.
"""
