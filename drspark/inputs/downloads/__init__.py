"""Files as utilities and weather services hand them out.

meters, weather             A description of each layout. To read another, add one there.
nem12, cmep, sce, smarthub  Parsers for those that are not tables.
adapt                       A description, applied to a batch of rows.
"""
