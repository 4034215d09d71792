"""`qualify`: whether each site's load is regular enough for each settlement rule, and which rule suits it best.

Reads readings, meters, participation, weather, events and other_events. Writes qualifications.
"""

# Raise it with any change to this stage's results, so that existing lakes work them out again.
REVISION = 1
