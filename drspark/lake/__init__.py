"""The schema of every table, Delta reads and writes, the lock, and the record of runs."""
