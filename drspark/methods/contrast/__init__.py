"""What `experiment` and `before_after` share. Each holds the participants against a group that stands in for them.

method  The steps of such a method: what meters add to some sums, and the fit that those sums give.
errors  The interval of any sum of hourly savings, from how far meters or clusters deviate from that fit.
"""
