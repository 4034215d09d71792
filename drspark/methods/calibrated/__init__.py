"""The `calibrated` method: a forecast of a group and of each meter in it, from other days, the weather and the pool.

The method is drspark's own; see docs/calibrated.md.

method          Start here: the method's steps.
group           One group's counterfactual for one event (`fit_group`, then `counterfactual`).
meters          Each meter's own counterfactual, and its share of what the group's adds to their sum.
predictors      The weather and donor terms that the load is regressed on.
waves           The cosine waves of a day, and how a wave's size goes from day to day.
group_forecast  A ridge regression and Gaussian process for one load, with every variance chosen for it.
meter_forecast  A lighter one, for thousands of meters at once.
day_forecast    What both return, and how the hours before a notification sharpen it.
"""

from drspark.methods.calibrated.method import Calibrated

METHOD = Calibrated()
