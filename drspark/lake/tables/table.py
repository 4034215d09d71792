"""What a table is, and the types of its columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pyarrow as pa

TEXT, FLAG, NUMBER, COUNT, DAY, BYTES = pa.string(), pa.bool_(), pa.float64(), pa.int64(), pa.date32(), pa.binary()
INSTANT = pa.timestamp("us", tz="UTC")
NUMBERS = pa.list_(NUMBER)
MONEY = pa.decimal128(18, 2)

TREATMENT, POOL, COMPARISON = "treatment", "pool", "comparison"


def columns(**types: pa.DataType) -> pa.Schema:
    return pa.schema(types)


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    stage: str  # the command that writes it
    schema: pa.Schema
    order: tuple[str, ...]  # the order of rows in an export
    partitions: tuple[str, ...] = ()
    is_large: bool = False  # it may have a row for each meter, so the driver never holds it
    is_journal: bool = False  # it is only added to, and no failure takes anything back
    has_spare: bool = False  # nothing could make it again, so the lake keeps a second copy of its files
    uncompressed: tuple[str, ...] = ()  # columns of packed numbers, which would take long to shrink by little
    # Partitions that hold the CRC-32 of a text column, by name. Engines escape text in a path each in their own way.
    codes: Mapping[str, str] = field(default_factory=dict)

    @property
    def is_public(self) -> bool:
        return not self.name.startswith("work_")
