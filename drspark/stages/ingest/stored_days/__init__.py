"""What the lake's readings hold on each day, counted from 1970 in UTC.

contents   A pass over the stored readings, for each day's hours and a checksum of them.
span       Where the data start and end, and the stray stamps beyond.
rereading  Which days have changed, when a new revision of ingest reads the same files again.
"""
