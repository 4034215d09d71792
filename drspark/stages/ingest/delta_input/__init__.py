"""Readings from a Delta table, kept equal to a full read of its latest version without doing one.

position  Which version the lake has, and whether the commits since then change any row.
window    The stretches of time in which they do.
update    Reads those stretches from both versions, and accounts for the difference.
patch     In a task: cleans both, and changes the stored hours that differ.

Wherever that could give other hours than a full read, more is read: a meter's whole history, or else the whole table.
"""
