"""Interval readings and weather observations to one trusted value an hour."""
