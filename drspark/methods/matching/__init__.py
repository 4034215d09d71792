"""FLEXmeter's comparison groups: each participant's nearest pool meters, and how good the match is.

search       Start here: the whole of matching in one process (`match_shapes`).
group_size   How many comparison meters each participant gets, and the warnings about small groups.
assignment   The rounds, which settle the nearest pairs first and use no pool meter twice.
neighbours   The distance between load shapes, and the exact search.
approximate  The faster search for large pools, with FAISS.
cells        The other two groupings draw the pool by cells: `strata_bins` or `clusters`.
groupings    The choice between those two.
quality      The t and Kolmogorov-Smirnov tests of a comparison group against its treatment group.
"""
