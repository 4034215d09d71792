"""Knowing whether the lake's files are as drspark wrote them.

inventory  The size and checksum of every file, and which versions of its table have it.
checksums  Works those checksums out.
spares     Second copies of the small files that nothing could make again.
faults     The ways in which a file can be wrong, and the words for them.
checks     Holds a table's files against the inventory.
sealing    Adds a run's files to the inventory.
inspector  Does all that for one command, and remembers what it found.

`lake/repair.py` mends what this finds.
"""
