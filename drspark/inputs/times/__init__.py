"""Time stamps, dates and numbered hours to instants."""
