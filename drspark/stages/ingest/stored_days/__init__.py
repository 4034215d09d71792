"""What the lake's readings hold on each day, counted from 1970 in UTC.

contents   A pass over the stored readings, for each day's hours and each hour's checksum.
span       Where the data start and end, and the stray stamps beyond.
rereading  Which hours have changed, when all readings are read again.
"""
