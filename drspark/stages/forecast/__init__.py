"""`forecast`: ex ante load impacts, in 1-in-2 and 1-in-10 weather.

Reads what `evaluate` reads, its results here and in earlier years' lakes, scenario_weather and enrolment. Writes
ex_ante_impacts and ex_ante_comparisons.
"""

# Raise it with any change to this stage's results, so that existing lakes work them out again.
REVISION = 4
