"""Tools for working on drspark. They are not installed."""
