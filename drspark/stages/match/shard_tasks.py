"""What the tasks of sharded matching do, and the rows that pass between them."""

import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from itertools import groupby
from math import ceil, sqrt
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.engine.tasks import with_schema
from drspark.lake.readings.packing import matrix_of
from drspark.lake.tables import BYTES, COUNT, NUMBER, TEXT, columns
from drspark.methods.calendar.clock import WEEK_SLOTS
from drspark.methods.matching.assignment import PAIR, Assignment, Request, Search, merge_shards
from drspark.methods.matching.neighbours import Neighbours, fingerprints
from drspark.methods.matching.search import FreePool, MatchPlan
from drspark.methods.segments import segment_starts
from drspark.stages.common.tasks.bundles import from_bundles, to_bundles

CHUNK_METERS = 8192
STATE_BYTES_PER_ROW = 4 << 20

MEMBER = columns(group=COUNT, meter_id=TEXT, shape_kwh=BYTES)
CHUNK = columns(group=COUNT, first=COUNT, shapes=BYTES, prints=BYTES)
MESSAGE = columns(
    group=COUNT,
    kind=COUNT,
    shard=COUNT,
    first=COUNT,
    depth=COUNT,
    search=COUNT,
    free=COUNT,
    numbers=BYTES,
    index=BYTES,
    values=BYTES,
)
PAIRS = columns(group=COUNT, participant=COUNT, meter=COUNT, round=COUNT, sum_of_squares=NUMBER, recall=NUMBER)
SETTLE_ORDER = ("kind", "first", "depth", "search", "shard")


class Kind(IntEnum):
    """A task reads its messages in this order."""

    PRINTS = 0  # values: fingerprints of a chunk of participants
    STATE = 1  # values: a stretch of the saved Assignment
    POOL = 2  # values: a bundle of pool meters
    TAKEN = 3  # values: which of a shard's meters are taken; depth: the deepest request
    REQUEST = 4  # numbers: participants of one chunk; values, once added: their shapes
    FOUND = 5  # numbers, index, values: one shard's Neighbours for a request; free: how many it had
    PAIRS = 6  # values: PAIR records; numbers: the recall


@dataclass(frozen=True)
class ShardedGroup:
    participants: int
    pool: int
    plan: MatchPlan
    shard_size: int
    first_shard: int

    @property
    def shards(self) -> range:
        return range(self.first_shard, self.first_shard + ceil(self.pool / self.shard_size))

    def shard_depth(self, depth: int) -> int:
        """A shard's fair share of a list, with room for chance. Too little only costs another pass."""
        share = depth / len(self.shards)
        return min(depth, ceil(share + 3 * sqrt(share)) + 2)


def deal(batches: Iterable[pa.RecordBatch], cuts: dict[int, tuple[int, np.ndarray]]) -> Iterator[pa.RecordBatch]:
    """Bundles of MEMBER rows. `cuts` has each group's first bucket, and the first id of each of its buckets."""

    def bucket_of(members: pa.RecordBatch) -> np.ndarray:
        groups, ids = members["group"].to_numpy(), members["meter_id"].to_numpy(zero_copy_only=False)
        bucket = np.empty(len(ids), dtype=np.int64)
        for group in np.unique(groups).tolist():
            base, firsts = cuts[group]
            bucket[groups == group] = base + np.searchsorted(firsts, ids[groups == group], side="right") - 1
        return bucket

    return to_bundles((batch.cast(MEMBER) for batch in batches), bucket_of)


def _shapes_by_id(bundles: Iterable[pa.BinaryScalar]) -> np.ndarray:
    members = from_bundles(bundles, MEMBER)
    place = np.argsort(pc.sort_indices(members["meter_id"]).to_numpy())
    shapes, first = np.empty((len(place), WEEK_SLOTS)), 0
    for chunk in members["shape_kwh"].chunks:
        shapes[place[first : first + len(chunk)]] = matrix_of(chunk)
        first += len(chunk)
    return shapes


def pack(number: int, batches: Iterator[pa.RecordBatch], chunks: list[dict[str, int]]) -> Iterator[pa.RecordBatch]:
    shapes = _shapes_by_id(bundle for batch in batches for bundle in batch["rows"])
    place = {"group": chunks[number]["group"], "first": chunks[number]["number"]}
    yield with_schema(CHUNK, 1, **place, shapes=shapes.tobytes(), prints=fingerprints(shapes).tobytes())


def keep_requested_shapes(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for request in _messages(batches):
        yield _message(**request | {"values": _shapes(request)[_numbers(request) - request["first"]]})


def search(shard: int, batches: Iterator[pa.RecordBatch], plan: dict[int, ShardedGroup]) -> Iterator[pa.RecordBatch]:
    by_kind = groupby(_messages(batches), lambda message: message["kind"])
    pool = _shapes_by_id(pa.scalar(message["values"]) for message in next(by_kind)[1])
    (message,) = next(by_kind)[1]
    group = plan[message["group"]]
    first = (shard - group.first_shard) * group.shard_size
    free = ~np.frombuffer(message["values"], bool)
    if not free.any():
        return
    index = FreePool(pool, free, group.shard_depth(message["depth"]), group.plan)
    for request in next(by_kind)[1]:
        found = index.nearest(_shapes(request), group.shard_depth(request["depth"]), request["search"])
        numbered = np.where(found.index >= 0, found.index + first, -1).astype(np.int32)
        yield _message(
            **request | {"kind": Kind.FOUND, "free": int(free.sum()), "index": numbered, "values": found.distance}
        )


def settle(number: int, batches: Iterator[pa.RecordBatch], plan: dict[int, ShardedGroup]) -> Iterator[pa.RecordBatch]:
    group = plan[number]
    by_kind = groupby(_messages(batches), lambda message: message["kind"])
    kind, messages = next(by_kind)
    joined = b"".join(message["values"] for message in messages)
    if kind == Kind.PRINTS:
        assignment = group.plan.begin(np.frombuffer(joined, np.uint64), group.pool)
    else:
        state: dict[str, Any] = {
            name: value if value.ndim else value.item() for name, value in np.load(io.BytesIO(joined)).items()
        }
        assignment = Assignment(**state)
        by_request = groupby(next(by_kind)[1], lambda message: (message["first"], message["depth"], message["search"]))
        assignment.settle([_merged(list(answers)) for _, answers in by_request])
    if assignment.done:
        yield _message(group=number, kind=Kind.PAIRS, values=assignment.pairs, numbers=np.array(assignment.recall))
    else:
        yield from _next_pass(number, group, assignment)


def _merged(answers: list[dict[str, Any]]) -> tuple[Request, Neighbours]:
    participants = _numbers(answers[0])
    shards = [
        Neighbours(
            np.frombuffer(answer["index"], np.int32).reshape(len(participants), -1),
            np.frombuffer(answer["values"]).reshape(len(participants), -1),
        )
        for answer in answers
    ]
    exhaustive = [shard.index.shape[1] >= answer["free"] for shard, answer in zip(shards, answers, strict=True)]
    request = Request(participants, answers[0]["depth"], Search(answers[0]["search"]))
    return request, merge_shards(shards, exhaustive, request.depth)


def _next_pass(number: int, group: ShardedGroup, assignment: Assignment) -> Iterator[pa.RecordBatch]:
    saved = io.BytesIO()
    np.savez(saved, **vars(assignment))
    state = saved.getbuffer()
    for first in range(0, len(state), STATE_BYTES_PER_ROW):
        yield _message(group=number, kind=Kind.STATE, first=first, values=state[first : first + STATE_BYTES_PER_ROW])
    requests = assignment.requests()
    for shard, first in zip(group.shards, range(0, group.pool, group.shard_size), strict=True):
        taken = assignment.taken[first : first + group.shard_size]
        yield _message(group=number, kind=Kind.TAKEN, shard=shard, depth=requests[-1].depth, values=taken)
    for request in requests:
        chunk_first = request.participants - request.participants % CHUNK_METERS
        starts = segment_starts(chunk_first)
        for first, numbers in zip(
            chunk_first[starts].tolist(), np.split(request.participants, starts[1:]), strict=True
        ):
            wanted = {"depth": request.depth, "search": request.search, "numbers": numbers}
            yield _message(group=number, kind=Kind.REQUEST, first=first, **wanted)


def unpack_pairs(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for message in _messages(batches):
        pairs = np.frombuffer(message["values"], PAIR)
        numbers = {name: pairs[name] for name in ("participant", "meter", "round")}
        of_group = {"group": message["group"], "recall": np.frombuffer(message["numbers"]).item()}
        yield with_schema(PAIRS, len(pairs), **of_group, **numbers, sum_of_squares=pairs["distance"])


def _messages(batches: Iterable[pa.RecordBatch]) -> Iterator[dict[str, Any]]:
    for batch in batches:
        for row in range(batch.num_rows):
            yield batch.slice(row, 1).to_pylist()[0]


def _message(**fields: Any) -> pa.RecordBatch:
    return with_schema(
        MESSAGE, 1, **{name: value.tobytes() if hasattr(value, "tobytes") else value for name, value in fields.items()}
    )


def _shapes(message: dict[str, Any]) -> np.ndarray:
    return np.frombuffer(message["values"]).reshape(-1, WEEK_SLOTS)


def _numbers(message: dict[str, Any]) -> np.ndarray:
    return np.frombuffer(message["numbers"], np.int64)
