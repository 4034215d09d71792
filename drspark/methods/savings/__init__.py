"""FLEXmeter's savings: the percent difference of differences, its intervals, and its roll-ups."""
