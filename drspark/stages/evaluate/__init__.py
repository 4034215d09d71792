"""`evaluate`: ex post load impacts, from a reference load for each customer.

Reads readings, meters, participation, weather, events and other_events. Writes weather_specifications,
synthetic_event_tests and the tables whose names start with ex_post.
"""

# Raise it with any change to this stage's results, so that existing lakes work them out again.
REVISION = 3
