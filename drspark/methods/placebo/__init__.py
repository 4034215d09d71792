"""Placebo tests: methods estimate the load of days on which nothing happened, so the truth is known."""
