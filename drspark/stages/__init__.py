"""A package for each job, which reads tables, calls `methods` and writes tables. Its entry is in `stage.py`.

A stage that works out results declares itself in its `__init__.py`, as `STAGE`.

No stage imports another: they meet in the lake's tables, and share only `common`.
"""
