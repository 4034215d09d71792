"""The price, or the rate of emissions, that each hour's saving meets."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from drspark.errors import InputError, suggestion
from drspark.inputs.columns.layout import plain_name
from drspark.inputs.layouts.hourly_rates import EVERYWHERE
from drspark.lake import tables
from drspark.methods.savings.method import WHOLE
from drspark.stages.common.columns import BLANK
from drspark.stages.common.stage_data import StageData


@dataclass(frozen=True)
class Rates:
    """One input's rates for a MWh."""

    label: str
    by_hour: pd.Series  # by location and by the hour's start
    group_by: str  # the savings to take: those of each location, or all together

    @classmethod
    def of(cls, data: StageData, table: tables.Table, column: str | None, shares: pd.DataFrame) -> "Rates":
        """Read an input, and hold its locations against the meters', which are in their `column`."""
        rows, name, label = data.lake.collect(table).to_pandas(), table.name, data.labels[table.name]
        by_hour = rows.set_index(list(table.order)).iloc[:, 0]
        given, group_by = sorted(set(rows.location)), plain_name(column or "")
        of_meters = sorted(set(shares.group[shares.group_by == group_by]))
        if given in ([], [EVERYWHERE]) or (len(given) == 1 and not column):
            return cls(label, by_hour.rename(index=dict.fromkeys(given or [EVERYWHERE], WHOLE), level=0), WHOLE)
        if not column:
            raise InputError(
                f"{label}: there are {len(given):,} locations, such as {given[0]!r} and {given[1]!r}. Name the column "
                f"of meters that gives each meter's in value.location_by, or choose one in inputs.{name}.location."
            )
        if BLANK in of_meters:
            raise InputError(
                f"{data.labels['meters']}: column '{column}' is blank for some participants, so their {name} are not "
                f"known. Fill it in, or choose one location for all in inputs.{name}.location."
            )
        for location in (location for location in of_meters if location not in given):
            raise InputError(
                f"{label}: no row has the location {location!r}, which some participants have in their column "
                f"'{column}'.{suggestion(location, given)} Add its rows, or choose one for all in "
                f"inputs.{name}.location."
            )
        return cls(label, by_hour, group_by)

    def of_rows(self, rows: pd.DataFrame) -> np.ndarray:
        """Look up each row's, which is NaN where there is none."""
        wanted = pd.MultiIndex.from_arrays([rows.group, rows.hour_start.dt.as_unit("us")])
        return (
            np.asarray(self.by_hour.reindex(wanted).to_numpy(float))
            if len(self.by_hour)
            else np.full(len(rows), np.nan)
        )
