"""The records of what was done with a lake."""

from drspark.lake.tables.table import COUNT, INSTANT, NUMBER, TEXT, Table, columns

RUNS = Table(
    "runs",
    "run",
    columns(
        number=COUNT,
        run_id=TEXT,
        status=TEXT,
        error=TEXT,
        started_at=INSTANT,
        ended_at=INSTANT,
        stages=TEXT,
        seed=COUNT,
        # The rest are JSON.
        seconds=TEXT,
        settings=TEXT,
        software=TEXT,
        inputs=TEXT,
        versions_read=TEXT,
        versions_written=TEXT,
        rows_written=TEXT,
        state=TEXT,
    ),
    ("number",),
    is_journal=True,
    has_spare=True,
)
PRIVACY_LEDGER = Table(
    "privacy_ledger",
    "publish",
    columns(
        release_id=TEXT, published_at=INSTANT, epsilon=NUMBER, delta=NUMBER, request=TEXT, settings=TEXT, figures=TEXT
    ),
    ("published_at",),
    is_journal=True,
    has_spare=True,
)
