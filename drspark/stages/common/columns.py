"""Expressions that several stages use, in a form that every release of PySpark can build."""

from collections.abc import Iterable
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.errors import InputError, suggestion
from drspark.inputs.columns.layout import plain_name
from drspark.settings.study import Study

BLANK = "(blank)"
# The columns of the meters that their readings may decide.
FINDINGS = ("solar", "set_apart")


def null_if(column: Column, value: object) -> Column:
    """PySpark 3.5's own `nullif` fails on a column that is given by name."""
    return F.when(column != F.lit(value), column)


def is_among(column: str, values: Iterable[str]) -> Column:
    """Say whether a column has one of those values, of which there may be none."""
    listed = list(values)
    return F.col(column).isin(*listed) if listed else F.lit(False)


def union(frames: Iterable[DataFrame]) -> DataFrame:
    """By name. In PySpark 3.5, `DataFrame.unionByName` is not the method of a Spark Connect DataFrame."""
    return reduce(lambda rows, more: rows.unionByName(more), frames)


def meter_draw(seed: int | str) -> Column:
    """A number from 0 up to 1 for each meter, as if at random, and the same on either engine."""
    digest = F.sha2(F.concat(F.lit(f"{seed}:"), "meter_id"), 256)
    return F.conv(F.substring(digest, 1, 8), 16, 10).cast("double") / 2**32


def cluster_of(cluster_by: str | None) -> Column:
    """Read each meter's `cluster` in an experiment, which may be null or blank."""
    value = F.lit(None) if cluster_by is None else F.col(plain_name(cluster_by))
    return F.trim(value.cast("string")).alias("cluster")


def drawn_as(site: Column) -> Column:
    """Name what each meter is assigned as: a member of its `cluster`, or else of a `site`, or else itself."""
    in_cluster = F.when(F.col("cluster") != "", F.concat(F.lit("cluster "), "cluster"))
    return F.coalesce(in_cluster, F.concat(F.lit("site "), site), F.concat(F.lit("meter "), "meter_id"))


def meter_value(column: str) -> Column:
    return F.coalesce(F.col(plain_name(column)).cast("string"), F.lit(BLANK))


def stratum_label(extra_columns: list[str]) -> Column:
    extras = [F.concat(F.lit(f"{name}="), _escaped(meter_value(name))) for name in map(plain_name, extra_columns)]
    solar = F.when(F.col("solar"), "solar").otherwise("non_solar")
    return F.concat_ws("/", "sector", _escaped(F.col("climate_zone")), solar, *extras)


def _escaped(value: Column) -> Column:
    """Escape the separator, so that different strata never share a label."""
    return F.replace(F.replace(value, F.lit("%"), F.lit("%25")), F.lit("/"), F.lit("%2F"))


def check_meter_columns(study: Study, columns: list[str]) -> None:
    """Refuse a study that names a column which the meters lack."""
    for key, names in study.meter_columns.items():
        for name in filter(None, names):
            if plain_name(name) not in columns:
                source = study.inputs.meters.label or "meters"
                hint = suggestion(name, columns) or f" Its columns are: {', '.join(columns)}."
                raise InputError(f"{source}: there is no column '{name}', which {key} names.{hint}")
