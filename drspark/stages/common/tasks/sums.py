"""Named arrays that add up over meters: summed in each block, shuffled as bytes, and summed again."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.sparse import csr_array

from drspark.engine.tasks import with_schema
from drspark.lake.readings.packing import binary_rows
from drspark.lake.tables import BYTES, COUNT, TEXT, columns
from drspark.methods.savings.method import Arrays

# Rows with the same `output` and `key` have the same layout, as in "kwh=24 meters=1". A row has a stretch of one
# group's values, from the place `first`.
SUMS = columns(output=TEXT, key=TEXT, owner=TEXT, part=TEXT, layout=TEXT, first=COUNT, sums=BYTES)
# The engines hold a fixed number of rows at a time, however wide those are.
VALUES_PER_ROW = 512


@dataclass(frozen=True)
class Sums:
    """Each array is (groups, width). A group is one part of one owner, such as a sector of a resource.

    Whoever declares an output of sums says what its keys, owners and parts are.
    """

    owner: np.ndarray
    part: np.ndarray
    arrays: Arrays

    @classmethod
    def of(
        cls,
        owner: np.ndarray,
        part: np.ndarray | str,
        arrays: Mapping[str, np.ndarray],
        rows: np.ndarray | None = None,
    ) -> "Sums":
        """Add meters up by owner and part. `arrays` have a row for each meter, or one that all share.

        With `rows`, a meter may be in several groups: each of `rows` is added to the owner and part at its place.
        """
        if not len(owner):
            return cls(owner, owner, {})
        group, owner, part = numbered(owner, part)
        rows = np.arange(len(group)) if rows is None else rows
        shape = len(owner), max(rows.max() + 1, *map(len, arrays.values()))
        members = csr_array((np.ones(len(group)), (group, rows)), shape)

        def added(values: np.ndarray) -> np.ndarray:
            values = values.reshape(len(values), -1)
            return values * np.bincount(group)[:, None].astype(float) if len(values) == 1 else members @ values

        return cls(owner, part, {name: added(values) for name, values in arrays.items()})

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name]

    def total(self) -> Arrays:
        """Add all the groups up."""
        return {name: values.sum(axis=0) for name, values in self.arrays.items()}

    def where(self, rows: np.ndarray) -> "Sums":
        return Sums(self.owner[rows], self.part[rows], {name: each[rows] for name, each in self.arrays.items()})

    def as_rows(self, output: str, key: str) -> pa.RecordBatch:
        matrix = np.hstack(list(self.arrays.values()), dtype=np.float64)
        groups, width = matrix.shape
        firsts = np.arange(0, width, VALUES_PER_ROW)
        lengths = np.minimum(width - firsts, VALUES_PER_ROW)
        return with_schema(
            SUMS,
            groups * len(firsts),
            output=output,
            key=key,
            owner=self.owner.repeat(len(firsts)),
            part=self.part.repeat(len(firsts)),
            layout=" ".join(f"{name}={each.shape[1]}" for name, each in self.arrays.items()),
            first=np.tile(firsts, groups),
            sums=binary_rows(matrix.ravel(), np.tile(lengths, groups)),
        )


def numbered(owner: np.ndarray, part: np.ndarray | str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Number the distinct pairs in order. Returns each pair's number, and each number's owner and part."""
    (of_owner, owners), (of_part, parts) = (
        pd.factorize(np.asarray(each, dtype=object), sort=True, use_na_sentinel=False)
        for each in (owner, np.broadcast_to(np.asarray(part, dtype=object), len(owner)))
    )
    pairs, group = np.unique(of_owner * len(parts) + of_part, return_inverse=True)
    return group, owners[pairs // len(parts)], parts[pairs % len(parts)]
