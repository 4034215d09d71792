"""SmartHub's files. A solar home's has blocks for exports, imports and their net, and does not say which is which."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import permutations

import numpy as np

from drspark.inputs.columns.download import Cells, RecordError
from drspark.inputs.columns.layout import key_of
from drspark.inputs.downloads.sce import PERIOD

_HEADER = re.compile(r"energyconsumptiontimeperiod,usage.*kilowatthours.*")
_ROUNDING_KWH = 0.0021
# A block's rows: start, end and kWh.
Block = list[tuple[str, str, str]]


def rows(records: Iterator[Cells]) -> Iterator[Cells]:
    yield "start", "end", "kwh"
    of_periods: dict[tuple[tuple[str, str], ...], list[Block]] = defaultdict(list)
    for block in _blocks(records):
        periods = tuple(row[:2] for row in block)
        if block not in of_periods[periods]:
            of_periods[periods].append(block)
    nets = [_net(same) for same in of_periods.values()]
    periods_of_blocks = [period for periods in of_periods for period in set(periods)]
    if len(periods_of_blocks) > len(set(periods_of_blocks)):
        raise RecordError("its blocks share only some of their times, so one may have been cut; download it again")
    for net in nets:
        yield from net


def _blocks(records: Iterator[Cells]) -> list[Block]:
    blocks: list[Block] = []
    for record in filter(any, records):
        period, kwh = (*record, "")[:2]
        if found := PERIOD.fullmatch(period) if period[:1].isdigit() else None:
            if not blocks or len(record) < 2 or any(record[3:]) or re.fullmatch(r"[-\d.]+", "".join(record[2:])):
                raise RecordError(f"the row {period!r} does not have the fields of a header")
            blocks[-1].append((found[1], found[2], kwh))
        elif _HEADER.fullmatch(f"{key_of(period)},{key_of(kwh)}"):
            blocks.append([])
        elif period[:1].isdigit() or key_of(period).endswith("timeperiod"):
            raise RecordError(f"this is neither a reading nor a header for kilowatt-hours: {','.join(record)[:80]!r}")
    return blocks


def _net(blocks: list[Block]) -> Block:
    """Find the net energy among different blocks of the same times."""
    if len(blocks) == 1:
        not_zero = [kwh for _, _, kwh in blocks[0] if re.search("[1-9]", kwh)]
        if not_zero and all(kwh.startswith("-") for kwh in not_zero):
            raise RecordError("it has a block of exports and none of imports, so it may have been cut short")
        return blocks[0]
    try:
        kwh = [np.array([float(row[2].replace(",", ".") or "nan") for row in block]) for block in blocks]
    except ValueError as error:
        raise RecordError(f"a usage is not a number ({error})") from None
    for exports, imports, *net in permutations(range(len(blocks))) if len(blocks) <= 3 else ():
        if (kwh[exports] > 0).any() or (kwh[imports] < 0).any():
            continue
        total_kwh = kwh[exports] + kwh[imports]
        if not net:
            texts = ("" if np.isnan(each) else repr(each) for each in total_kwh.round(6).tolist())
            return [(start, end, text) for (start, end, _), text in zip(blocks[0], texts, strict=True)]
        if not (np.abs(kwh[net[0]] - total_kwh) > _ROUNDING_KWH).any():
            return blocks[net[0]]
    raise RecordError(
        f"{len(blocks)} blocks cover the same times, but are not exports, imports and their net. "
        "If they are of different meters, download each as a file of its own"
    )
