"""The `calibrated` method: a forecast of a whole group, from its other days, the weather and the pool.

The method is drspark's own; see docs/calibrated.md.

group         Start here: one group's counterfactual for one event (`fit_group`, then `counterfactual`).
predictors    The weather and donor terms that the load is regressed on.
forecast      The ridge regression and Gaussian process, and their errors with each day left out.
group_errors  The errors that intervals are made from, for this method and for FLEXmeter.
"""
