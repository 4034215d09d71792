"""`assess`: every method's error on placebo days, where the true load is known.

Reads readings, meters, participation, weather, events, other_events, and ex_post_customers if `evaluate` has run.
Writes placebo_draws and accuracy.
"""
