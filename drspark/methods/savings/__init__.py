"""Savings from any method's counterfactual, with their intervals and roll-ups.

The percent difference of differences is computed in `difference.comparison_adjustment`.

method         What a method is: the sums that it needs, and the estimate that they give.
difference     The percent difference of differences, the solar guard, and scaled savings.
scaling        The interval of scaled savings.
group_impacts  Those formulas applied to each event, stratum and hour (`by_flexmeter`), and each event's totals.
summaries      Roll-ups by event, hour type and meter column.
phases         Savings before, during and after each event.
group_history  A group's load and out-of-sample predictions over a baseline period.
uncertainty    Standard errors, from the errors that a method makes on days without an event.
intervals      The 90% interval of any sum of hourly savings.
"""
