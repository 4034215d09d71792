"""The savings that `impacts` has measured, with their errors, for its own summaries and for the stages after it.

`stored_sums` keeps each event's sums, and `savings` makes each method's hourly savings of them. `deviations` gives the
errors of `experiment` and `before_after`. `meter_savings` reads those of single meters.
"""
