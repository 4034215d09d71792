"""The `calibrated` method on a lake, for `impacts` and `evaluate`. It alone forecasts each meter, in two passes.

strata  First, each stratum is forecast as a whole, from the sums of its participants and its pool.
meters  Then each participant gets its own forecast, and a share of what its stratum's adds to the sum of those.
"""
