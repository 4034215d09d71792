"""`shapes`: each meter's eligibility and weekly load shape, in each sampling period.

Reads readings, meters, participation, weather and events. Writes load_shapes.
"""
