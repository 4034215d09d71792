"""The time-of-week-and-temperature model of one meter's load, and whether a meter's fit is good enough."""
