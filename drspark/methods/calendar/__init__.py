"""Hours, days, events and the periods around them, on the clock that customers live by."""
