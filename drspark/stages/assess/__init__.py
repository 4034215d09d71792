"""`assess`: every method's error on placebo days, where the true load is known.

Reads readings, meters, participation, weather, events, other_events, and ex_post_customers if `evaluate` has run.
Writes placebo_draws and accuracy.
"""

# Raise it with any change to this stage's results, so that existing lakes work them out again.
REVISION = 4
