"""Validation: finding the stretches of readings and weather that cannot be true. docs/thresholds.md has the rules.

readings     Start here: `find_damage` runs every check on a period's readings, in order.
stretches    What a check finds, and how runs of hours are found.
period       The readings being checked, what is usual for each meter, and which runs may be a response to an event.
values       Single readings: sentinels and spikes.
outages      Runs of zeros.
stuck        Runs of one other value.
catch_ups    A reading that makes up for a gap.
registers    A running total in place of readings.
multipliers  Days on end at a wrong level.
jumps        Whether such a level is damage.
temperatures Placeholders, jumps and stuck stations.
span         Stamps far from all the others.
"""
