"""Expressions, in a form that every release of PySpark can build."""

from collections.abc import Iterable
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F


def null_if(column: Column, value: object) -> Column:
    """PySpark 3.5's own `nullif` fails on a column that is given by name."""
    return F.when(column != F.lit(value), column)


def union(frames: Iterable[DataFrame]) -> DataFrame:
    """By name. In PySpark 3.5, `DataFrame.unionByName` is not the method of a Spark Connect DataFrame."""
    return reduce(lambda rows, more: rows.unionByName(more), frames)


def meter_draw(seed: int | str) -> Column:
    """A number from 0 up to 1 for each meter, as if at random, and the same on either engine."""
    digest = F.sha2(F.concat(F.lit(f"{seed}:"), "meter_id"), 256)
    return F.conv(F.substring(digest, 1, 8), 16, 10).cast("double") / 2**32
