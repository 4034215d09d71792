"""The time-of-week-and-temperature (TOWT) model of one meter's load, which is CalTRACK 2.0's hourly model.

model             Start here: the fit (`fit_towt`), its predictions, load shapes and CVRMSE.
eligibility       Whether a meter has enough readings and a good enough fit to be used.
temperature_bins  The bins, how thin ones are merged, and the features.
normal_equations  The least-squares solver for many meters at once.
"""
