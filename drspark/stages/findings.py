"""Counts with examples, from one pass over a DataFrame."""

from typing import Any, NamedTuple, TypeVar

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

Name = TypeVar("Name")


class Finding(NamedTuple):
    rows: int
    example: Any


def findings(frame: DataFrame, example: Column, weights: dict[Name, Column]) -> dict[Name, Finding]:
    """The sum of each weight, and the least example among the rows that have it."""
    totals = [F.struct(F.sum(weight), F.min(F.when(weight.isNotNull(), example))) for weight in weights.values()]
    row = frame.agg(*totals).collect()[0]
    return {name: Finding(found[0] or 0, found[1]) for name, found in zip(weights, row, strict=True)}
