"""Whose a file is, where it gives no meter id or one that another customer has too."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from zlib import crc32

import numpy as np

from drspark.inputs.formats.files import Piece
from drspark.inputs.tally import Outcome, Tally
from drspark.methods.calendar.clock import DAY_SECONDS
from drspark.methods.cleaning.hourly_readings import Readings

# Two customers never have the same readings on a day with this many different values.
TELLING_VALUES = 8


@dataclass(frozen=True)
class FileSeries:
    """One meter's readings in one file."""

    file: str
    given: str  # the file's name, or the id of its usage point
    is_named_by_file: bool
    customer: str  # a digest of what the file says of its customer, or ""
    marks: Mapping[int, int]  # by day, a digest of the readings, or 0 if they are too plain to tell anything
    meter_id: str = ""

    def repeats(self, other: "FileSeries") -> bool:
        return any(mark and other.marks.get(day) == mark for day, mark in self.marks.items())

    def contradicts(self, other: "FileSeries") -> bool:
        """A file's first and last days are often partial."""
        if self.customer and other.customer and self.customer != other.customer:
            return True
        shared = set(sorted(self.marks)[1:-1]) & set(sorted(other.marks)[1:-1])
        return not self.repeats(other) and bool(shared or self.marks.keys() == other.marks.keys())


def marks_of(readings: Readings) -> Iterator[tuple[int, int]]:
    rows = readings.take(np.isfinite(readings.kwh))
    rows = rows.take(np.lexsort((rows.kwh, rows.start)))
    days, firsts = np.unique(rows.start // DAY_SECONDS, return_index=True)
    for day, kwh in zip(days.tolist(), np.split(rows.kwh, firsts[1:]), strict=False):
        yield day, crc32(kwh.tobytes()) if len(np.unique(kwh)) >= TELLING_VALUES else 0


def named(
    earlier: Sequence[FileSeries], new: Sequence[FileSeries], present: Collection[str], tally: Tally
) -> list[FileSeries]:
    """Every series with its meter's id. The `earlier` keep theirs. `present` are the files that are still there."""
    ids, is_new = {(each.file, each.given): each.meter_id for each in earlier}, {each.file for each in new}
    meters = _Meters({each.given for each in new if not each.is_named_by_file}, present, tally)
    for series in (each for each in earlier if each.file not in is_new):
        meters.add(series)
    customers = Counter(
        given for given, _ in {(each.given, each.customer) for each in new if not each.is_named_by_file}
    )
    # Of the downloads of one name, the one without a number comes first.
    for series in sorted(new, key=lambda each: (each.given, len(each.file), each.file)):
        meter_id = ids.get((series.file, series.given)) or meters.same_as(series)
        meter_id = meter_id or meters.free_id(series, is_shared=customers[series.given] > 1)
        meters.add(replace(series, meter_id=meter_id))
    return [series for of_meter in meters.series.values() for series in of_meter]


class _Meters:
    def __init__(self, usage_points: set[str], present: Collection[str], tally: Tally) -> None:
        self.usage_points, self.present, self.tally = usage_points, present, tally
        self.series: dict[str, list[FileSeries]] = defaultdict(list)
        self._with: dict[object, dict[str, None]] = defaultdict(dict)  # the ids that have each clue

    @staticmethod
    def _clues(series: FileSeries) -> list[object]:
        if not series.is_named_by_file:
            return [("point", series.given, series.customer)]
        marks = (each for each in series.marks.items() if each[1])
        customer = [("customer", series.customer)] if series.customer else []
        return [("name", series.given), *customer, *marks]

    def add(self, series: FileSeries) -> None:
        self.series[series.meter_id].append(series)
        for clue in self._clues(series):
            self._with[clue][series.meter_id] = None

    def same_as(self, series: FileSeries) -> str | None:
        name = Piece(series.file).name
        for meter_id in dict.fromkeys(each for clue in self._clues(series) for each in self._with.get(clue, ())):
            others = self.series[meter_id]
            if not series.is_named_by_file:
                return meter_id
            if any(map(series.contradicts, others)):
                continue
            # A copy under another name may be meant as another meter.
            if any(self._is_copy(series, each) for each in others):
                remark = f"{name} repeats {meter_id!r}, and counts as another meter; if they are one, remove either"
                self.tally.add("readings", Outcome.SUSPECTED, 1, "same_readings", remark)
                return None
            if series.given != meter_id:
                self.tally.add("readings", Outcome.NOTED, 1, "same_customer", f"{name} is a download of {meter_id!r}")
            return meter_id
        return None

    def _is_copy(self, series: FileSeries, other: FileSeries) -> bool:
        is_there = any(other.file[: cut.start()] in self.present for cut in re.finditer("/|$", other.file))
        return series.given != other.given and series.marks == other.marks and is_there

    def free_id(self, series: FileSeries, is_shared: bool) -> str:
        piece, folders = Piece(series.file), re.split(r"[/\\]", series.file)[:-1]
        choices = [piece.stem] if is_shared else [series.given, piece.stem]
        if not series.is_named_by_file:
            choices.append(f"{piece.stem}/{series.given}")
        choices += ["/".join([*folders[-depth:], piece.stem]) for depth in range(1, len(folders) + 1)]
        taken = self.usage_points - {series.given}
        choices += [f"{series.file}/{series.given}"]
        meter_id = next(each for each in choices if each not in self.series and each not in taken)
        if meter_id != series.given:
            remark = f"another customer is {series.given!r} too, so the meter in {piece.name} is {meter_id!r}"
            remark += f'; if it holds exports, set inputs.readings.exports = {{ "{piece.name}" = "{series.given}" }}'
            self.tally.add("readings", Outcome.NOTED, 1, "id_of_another_customer", remark)
        return meter_id
