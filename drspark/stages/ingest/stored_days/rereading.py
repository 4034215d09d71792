"""Reading all readings again, for a new revision of ingest or version of a table, without making all stale."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from drspark.lake import tables
from drspark.methods.damage.span import spans_of
from drspark.stages.common.context import Context
from drspark.stages.common.fingerprints import digest
from drspark.stages.ingest.stored_days.contents import hour_checksums


@contextmanager
def keeping_deliveries(context: Context, number: int) -> Iterator[None]:
    """Results and releases rest on the deliveries' fingerprints, so only hours that now differ get a new one."""
    lake = context.lake
    earlier, version, before = (
        lake.collect(tables.DELIVERIES),
        lake.state.versions["deliveries"],
        hour_checksums(context),
    )
    yield
    after = hour_checksums(context)
    changed = {hour: after.get(hour) for hour in sorted(before | after) if before.get(hour) != after.get(hour)}
    spans = spans_of(np.array(list(changed)), longest_gap=0)
    hours = {"start": [each.start for each in spans], "end": [each.stop for each in spans]}
    corrections = pd.DataFrame(
        {
            name: pd.to_datetime(list(map(context.clock.start_of, each)), unit="s", utc=True)
            for name, each in hours.items()
        }
    ).assign(
        delivery=number,
        fingerprint=digest(list(changed.items()), version),
        is_sub_hourly=any(lake.collect(tables.DELIVERIES)["is_sub_hourly"].to_pylist()),
    )
    lake.write(
        tables.DELIVERIES, pd.concat([earlier.to_pandas(), corrections], ignore_index=True) if spans else earlier
    )
