"""Readings from a Delta table, kept equal to a full read of its latest version without doing one.

position  Which version the lake has, and whether the commits since then change any row.
window    The stretches of time in which they do.
update    Reads those stretches from both versions. Rows that have come are tiles, and rows that have gone retractions.
"""
