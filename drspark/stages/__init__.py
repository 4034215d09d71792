"""A package for each job, which reads tables, calls `methods` and writes tables. Its entry is in `stage.py`.

No stage imports another: they meet in the lake's tables, and share only `common`.
"""
