"""The calls that work on pandas objects, with no engine, lake or study.

`towt` has the hourly model, `events` the baselines of events, and `series` turns what they are given into hours.
"""
