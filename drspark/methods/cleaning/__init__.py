"""Interval readings and weather observations to one trusted value an hour.

channels         Start here for readings: net energy, from delivered and received rows (`to_net_hours`).
hourly_readings  Duplicates, overlaps, clock changes and incomplete hours, with a verdict on every row.
intervals        How long each reading lasts, when the file does not say.
registers        Running totals: how they are recognised, and how their reads become use.
corrections      A later delivery's readings merged into the earlier ones.
sub_hourly       Readings shorter than an hour, as the lake stores them and in five-minute intervals.
suspicions       Signs of a stuck meter, a spike, a wrong time zone or a wrong unit.
weather          Hourly temperatures, humidity, and the nearest station.
"""
