"""FLEXmeter's comparison groups: each participant's nearest pool meters, and how good the match is."""
