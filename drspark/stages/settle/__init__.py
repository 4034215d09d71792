"""`settle` and `explain`: tariff baselines, five-minute results and payments, for each resource.

Reads readings, meters, participation, weather and events; other_events, bids and control_group where given; and
matches, for a matched control group. Writes baselines, baseline_workings, settlements, settlement_totals,
five_minute_settlements, payments, control_meters and control_validation; and for `statement`, the called hours.
"""

# Raise it with any change to this stage's results, so that existing lakes work them out again.
REVISION = 3
