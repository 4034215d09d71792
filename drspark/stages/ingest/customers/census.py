"""A first look at the readings, for which meters they hold. Only a study that cannot tell otherwise pays for it."""

from collections.abc import Iterator
from dataclasses import dataclass
from hashlib import sha256

import numpy as np
import pandas as pd
import pyarrow as pa

from drspark.engine.tasks import to_arrow
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.layouts.meters import NON_RESIDENTIAL, RESIDENTIAL
from drspark.inputs.layouts.readings import NamedReadings, clean_readings
from drspark.inputs.naming import FileSeries, marks_of, named
from drspark.inputs.tally import Tally
from drspark.lake.tables import CENSUS
from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.cleaning.hourly_readings import Readings, Trait
from drspark.stages.common.context import Context
from drspark.stages.ingest.scan import each_cleaned, scan, split_tally
from drspark.stages.ingest.sources import Source

# Few homes draw more, on average.
LARGEST_HOME_KW = 5
# A meter exports if this share of its readings do, and a stratum is solar if this share of its meters do.
EXPORTING_READINGS, EXPORTING_METERS = 0.01, 0.1
_SIGNS = {"exports": "max", "mean_kw": "first"}


@dataclass(frozen=True)
class Census:
    rows: pd.DataFrame  # of CENSUS: one for each series that has been named, and one for each other meter

    @property
    def names(self) -> dict[tuple[str, str], str]:
        rows = self.rows[self.rows.file.notna() & (self.rows.given != self.rows.meter_id)]
        return dict(zip(zip(rows.file, rows.given, strict=True), rows.meter_id, strict=True))

    @property
    def meters(self) -> pd.DataFrame:
        return self.rows.groupby("meter_id").agg(_SIGNS)

    @property
    def sector(self) -> str:
        return RESIDENTIAL if self.meters.mean_kw.median() <= LARGEST_HOME_KW else NON_RESIDENTIAL

    @property
    def is_solar(self) -> bool:
        return bool(self.meters.exports.mean() >= EXPORTING_METERS)


def only_of(census: Census, meter_ids: set[str]) -> Census:
    """Bring a census in line with the meters that the lake's rows are of."""
    unseen = pd.DataFrame({"meter_id": sorted(meter_ids - set(census.rows.meter_id)), "exports": False})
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
    rows = pd.concat([old_rows, new_rows.sort_values(["meter_id", "mean_kw"])], ignore_index=True)
    plain = rows[rows.file.isna()].groupby("meter_id", as_index=False).agg(_SIGNS)
    signs = rows.groupby(["file", "given"]).agg(_SIGNS)
    of_series = [
        {**vars(each), "days": list(each.marks), "marks": list(each.marks.values())}
        | signs.loc[each.file, each.given].to_dict()
        for each in named(_series(old_rows), _series(new_rows), present.files, tally)
    ]
    blank = dict.fromkeys(CENSUS.schema.names)
    records = [*of_series, *(blank | each for each in plain.to_dict("records"))]
    return Census(pd.DataFrame(records, columns=CENSUS.schema.names))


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
    plain: list[pd.DataFrame] = []
    for batch in batches:
        for found in each_cleaned([batch], clean_readings):
            signs, layout = _signs(found, batch.settings.cumulative), batch.layout
            if layout.customer is None:
                plain = [pd.concat([*plain, signs]).groupby(level=0).agg(_SIGNS)]
            elif len(signs):
                marks = dict(marks_of(found.readings))
                row = {"file": batch.file, "given": layout.facts["meter_id"], **signs.iloc[0].to_dict()}
                row |= {"customer": layout.customer and sha256(layout.customer.encode()).hexdigest()[:16]}
                row |= {"is_named_by_file": layout.is_named_by_file, "days": list(marks), "marks": list(marks.values())}
                yield pa.RecordBatch.from_pylist([row], CENSUS.schema)
    for signs in plain:
        yield pa.RecordBatch.from_pylist(signs.rename_axis("meter_id").reset_index().to_dict("records"), CENSUS.schema)


def _signs(found: NamedReadings, is_cumulative: bool) -> pd.DataFrame:
    """By meter, whether it exports, and roughly what it draws."""
    rows = found.readings.take(np.isfinite(found.readings.kwh))
    rows = rows.take(np.lexsort((rows.start, rows.traits & np.uint8(Trait.RECEIVED), rows.meter)))
    is_received = rows.have(Trait.RECEIVED)
    follows = np.diff(2 * rows.meter.astype(np.int64) + is_received, prepend=-1) == 0
    kwh = np.where(follows, np.diff(rows.kwh, prepend=0), np.nan) if is_cumulative else rows.kwh
    kw = np.abs(kwh) * np.where(rows.have(Trait.POWER), 1, HOUR_SECONDS / _seconds(rows, follows))
    signs = {"exports": np.where(is_received, np.abs(kwh) > 0, kwh < 0), "mean_kw": np.where(is_received, np.nan, kw)}
    by_meter = pd.DataFrame(signs).groupby(found.meter_ids.to_numpy(zero_copy_only=False)[rows.meter])
    return pd.DataFrame(
        {"exports": by_meter.exports.mean() >= EXPORTING_READINGS, "mean_kw": by_meter.mean_kw.median()}
    )


def _seconds(rows: Readings, follows: np.ndarray) -> np.ndarray:
    steps = np.diff(rows.start, prepend=0)[follows]
    return np.where(rows.seconds > 0, rows.seconds, np.median(steps[steps > 0]) if (steps > 0).any() else HOUR_SECONDS)
