"""`shapes`: each meter's eligibility and weekly load shape, in each sampling period.

Reads readings, meters, participation, weather and events. Writes load_shapes.
"""

# Raise it with any change to this stage's results, so that existing lakes work them out again.
REVISION = 2
