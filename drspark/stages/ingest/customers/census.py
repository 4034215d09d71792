"""A first look at the readings, for which meters they hold. Only a study that cannot tell otherwise pays for it."""

from collections.abc import Iterator
from dataclasses import dataclass
from hashlib import sha256

import numpy as np
import pandas as pd
import pyarrow as pa

from drspark.engine.tasks import to_arrow
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.layouts.readings import clean_readings
from drspark.inputs.naming import FileSeries, marks_of, named
from drspark.inputs.tally import Tally
from drspark.lake.tables import CENSUS
from drspark.stages.common.context import Context
from drspark.stages.ingest.scan import each_cleaned, scan, split_tally
from drspark.stages.ingest.sources import Source


@dataclass(frozen=True)
class Census:
    rows: pd.DataFrame  # of CENSUS: one for each series that has been named, and one for each other meter

    @property
    def names(self) -> dict[tuple[str, str], str]:
        rows = self.rows[self.rows.file.notna() & (self.rows.given != self.rows.meter_id)]
        return dict(zip(zip(rows.file, rows.given, strict=True), rows.meter_id, strict=True))

    @property
    def meter_ids(self) -> list[str]:
        return sorted(set(self.rows.meter_id))


def only_of(census: Census, meter_ids: set[str]) -> Census:
    """Bring a census in line with the meters that the lake's rows are of."""
    unseen = pd.DataFrame({"meter_id": sorted(meter_ids - set(census.rows.meter_id))})
    rows = census.rows[census.rows.meter_id.isin(meter_ids)]
    return Census(pd.concat([rows, unseen], ignore_index=True) if len(unseen) else rows)


def take_census(
    context: Context, source: Source, earlier: pa.Table, present: Source, tally: Tally, feeds_only: bool = False
) -> Census:
    """`earlier` has the rows of CENSUS for the files that were read before. `present` has all that are still there."""
    new = CENSUS.schema.empty_table()
    if source.files or source.frame is not None:
        # Reading them in earnest will meet the same faults.
        new = to_arrow(split_tally(context.lake.checkpoint(scan(context, source, _look, CENSUS.schema)), Tally()))
    old_rows, new_rows = (each.cast(CENSUS.schema).to_pandas() for each in (earlier, new))
    if feeds_only:
        new_rows = new_rows[new_rows.file.notna() & ~new_rows.is_named_by_file.astype(bool)]
    records = [
        {**vars(series), "days": list(series.marks), "marks": list(series.marks.values())}
        for series in named(_series(old_rows), _series(new_rows), present.files, tally)
    ]
    plain_ids = {meter_id for rows in (old_rows, new_rows) for meter_id in rows.meter_id[rows.file.isna()]}
    records += [{"meter_id": meter_id} for meter_id in sorted(plain_ids)]
    blank = dict.fromkeys(CENSUS.schema.names)
    return Census(pd.DataFrame([blank | record for record in records], columns=CENSUS.schema.names))


def _series(rows: pd.DataFrame) -> list[FileSeries]:
    """A long file is read in several parts."""
    found: dict[tuple[str, str], FileSeries] = {}
    for row in rows[rows.file.notna()].itertuples():
        marks = dict(zip(map(int, row.days), map(int, row.marks), strict=True))
        marks |= found[row.file, row.given].marks if (row.file, row.given) in found else {}
        found[row.file, row.given] = FileSeries(
            row.file, row.given, row.is_named_by_file, row.customer, marks, row.meter_id
        )
    return list(found.values())


def _look(batches: Iterator[RawRows], _: Tally) -> Iterator[pa.RecordBatch]:
    plain_ids: set[str] = set()
    for batch in batches:
        for found in each_cleaned([batch], clean_readings):
            read = np.flatnonzero(np.bincount(found.readings.meter[np.isfinite(found.readings.kwh)]))
            layout = batch.layout
            if layout.customer is None:
                plain_ids.update(found.meter_ids.take(read).to_pylist())
            elif len(read):
                marks = dict(marks_of(found.readings))
                row: dict[str, object] = {"file": batch.file, "given": layout.facts["meter_id"]}
                row |= {"customer": layout.customer and sha256(layout.customer.encode()).hexdigest()[:16]}
                row |= {"is_named_by_file": layout.is_named_by_file, "days": list(marks), "marks": list(marks.values())}
                yield pa.RecordBatch.from_pylist([row], CENSUS.schema)
    yield pa.RecordBatch.from_pylist([{"meter_id": meter_id} for meter_id in sorted(plain_ids)], CENSUS.schema)
