"""The sector and solar status of meters that the study does not describe, from the hours that the lake holds."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.inputs.layouts.meters import NON_RESIDENTIAL, RESIDENTIAL
from drspark.inputs.tally import Outcome, Tally

# Few homes draw more, on average.
LARGEST_HOME_KW = 5
# A meter exports if this share of its hours do, and a stratum is solar if this share of its meters do.
EXPORTING_HOURS, EXPORTING_METERS = 0.01, 0.1


def shown_by(signs: DataFrame, assumed: dict[str, object]) -> dict[str, object]:
    """Find the values that the meters' rows of SIGNS show, for the columns of `assumed`."""
    exports = (F.col("export_share") >= EXPORTING_HOURS).cast("double")
    median_kw, exporting = signs.agg(F.percentile("size_kwh", 0.5), F.avg(exports)).collect()[0]
    if median_kw is None:
        return assumed
    shown = {
        "sector": RESIDENTIAL if median_kw <= LARGEST_HOME_KW else NON_RESIDENTIAL,
        "solar": exporting >= EXPORTING_METERS,
    }
    return {name: shown[name] for name in assumed}


def note_shown(shown: dict[str, object], tally: Tally) -> None:
    remark = f"all meters are taken to be {shown['sector']}, by their size"
    if shown.get("solar"):
        remark += ", and solar, by their exports"
    tally.add("meters", Outcome.NOTED, 1, "sector_by_size", remark)
