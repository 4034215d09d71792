"""`impacts`: the savings of each event, hour and stratum, with intervals.

Reads readings, meters, participation, weather, events, load_shapes, matches and match_groups. Writes meter_impacts and
comparison_meters (`meters`), and from their sums hourly_impacts, hourly_totals, event_impacts, the three tables of
summaries, exclusions and savings_distribution (`stage`). `cautions` says what may mislead in each figure.
"""

# Raise it with any change to this stage's results, so that existing lakes work them out again.
REVISION = 3
