"""`assign`: a random hold-out for each event. It writes a file to dispatch from, and no table."""
