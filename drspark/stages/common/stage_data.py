"""What a stage gets besides its inputs: the lake, and which of the events it is to work out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.lake import tables
from drspark.lake.store import Kept, Lake
from drspark.methods.calendar.events import Batch
from drspark.settings.validation import Validation
from drspark.stages.common.catalog import Catalog
from drspark.stages.common.columns import FINDINGS, stratum_label


@dataclass
class StageData(Catalog):
    """Its settings say how any stage sees the readings and the meters, and so count in every stage's fingerprint."""

    validation: Validation
    extra_strata: list[str]
    labels: Mapping[str, str]  # how to name each input in an error
    # For a stage that works in batches: all of them, those to work out now, and those that are current and must stay.
    batches: Sequence[Batch] = ()
    due: Sequence[Batch] = ()
    kept: Sequence[Batch] = ()
    findings_until: int | None = None  # see `Reads`
    # The stretches of damaged readings that its tasks have found so far.
    damage: list[DataFrame] = field(default_factory=list)
    earlier_lake: Lake | None = None  # see `Reads.as_of`

    @property
    def as_it_stood(self) -> "StageData":
        """The same, with no reading from the hour that the stage has declared as `as_of`. It is only for reading."""
        return replace(self, lake=self.earlier_lake) if self.earlier_lake else self

    @property
    def kept_periods(self) -> Kept:
        return Kept("sampling_start", [batch.sampling_start for batch in self.kept])

    @property
    def kept_events(self) -> Kept:
        return Kept("event_id", [event_id for batch in self.kept for event_id in batch.event_ids])

    def read_due(self, table: tables.Table) -> DataFrame:
        """Read the rows of the sampling periods that are being worked out."""
        rows = self.lake.read(table)
        others = [batch.sampling_start for batch in self.batches if batch not in self.due]
        return rows.where(~F.col("sampling_start").isin(*others)) if others else rows

    def meters(self, *others: Column) -> DataFrame:
        """Read every meter's canonical columns and its stratum, and those other columns."""
        meters = self.lake.read(tables.METERS)
        if self.findings_change(self.findings_until):
            earlier = self.lake.read(tables.EARLIER_FINDINGS).where(F.col("until") == F.lit(self.findings_until))
            meters = meters.join(earlier.select("meter_id", F.struct(*FINDINGS).alias("_earlier")), "meter_id", "left")
            differs = F.col("_earlier.solar").isNotNull()
            meters = meters.withColumns(
                {name: F.when(differs, F.col(f"_earlier.{name}")).otherwise(F.col(name)) for name in FINDINGS}
            )
        stratum = stratum_label(self.extra_strata).alias("stratum")
        return meters.select(*tables.METER_COLUMNS, "set_apart", stratum, *others)
