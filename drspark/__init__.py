"""Demand response measurement from smart-meter data, on PySpark and Delta Lake."""

__version__ = "0.1.0"
