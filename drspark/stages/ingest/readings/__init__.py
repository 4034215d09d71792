"""The one operation on readings: some tiles come and some go, and each meter's hours follow from those that are left.

arrivals  Reads files or a table into tiles, and cuts tiles by bucket of meters.
update    Sends each bucket its tiles, and commits what comes back.
bucket    In a task: cleans a meter's rows as they were and as they are, and puts out the difference.
findings  In a task: what those hours show of the meters, and of the way that they were read.
"""
