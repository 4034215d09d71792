"""What a section of the report is made of."""

from collections.abc import Sequence
from dataclasses import dataclass

from drspark.reports.charts import Chart
from drspark.reports.text import Listing


@dataclass(frozen=True)
class PageSection:
    name: str  # for the results of a command, that command
    title: str
    notes: Sequence[str] = ()
    charts: Sequence[Chart] = ()
    listings: Sequence[Listing] = ()
    warnings: Sequence[str] = ()
    is_stale: bool = False
