"""A date and the number of an hour or a shorter period, in two columns or as a row a day."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from drspark.inputs.columns import values
from drspark.inputs.columns.headers import HOURS
from drspark.inputs.columns.layout import Positions
from drspark.inputs.columns.numbers import numbers
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.times.local_time import to_instants
from drspark.inputs.times.stamp_text import clock_seconds
from drspark.inputs.times.stamps import EARLIEST, LATEST, Stamps, Wall, days_of, place, zone_of_days
from drspark.methods.calendar.clock import DAY_SECONDS, HOUR_SECONDS

# A row may have columns for a 25th hour.
SECONDS_BY_COLUMNS = {hours * HOUR_SECONDS // step: step for step in (3600, 1800, 900, 300) for hours in (24, 25)}
HOUR_COLUMNS = tuple(HOURS)
_FLAGS = re.compile("(?i)flag|qual|status|qc")


def period_columns(headers: Sequence[str]) -> Positions:
    """Columns such as kWh1 to kWh24, 00:15 to 24:00, or HR0030 to HR2500, each as `period:` and its number from 0.

    Those of a run of quality flags beside them are `flag:` and the same number.
    """
    numbered: dict[str, dict[int, int]] = defaultdict(dict)
    timed: dict[str, list[tuple[float, int]]] = defaultdict(list)
    for position, header in enumerate(headers):
        if clock := re.search(r"\d\d?:\d\d(:\d\d)?( ?[AP]M)?|\d\d? ?[AP]M", header.upper()):
            kind = "flag" if _FLAGS.search(header) else ""
            timed[kind].append((clock_seconds(clock[0]), position))
        elif parts := re.fullmatch(r"(\D*)([012]\d)([0-5]\d)(\D*)", header):
            timed[f"{parts[1]}:{parts[4]}"].append((HOUR_SECONDS * int(parts[2]) + 60 * int(parts[3]), position))
        elif parts := re.fullmatch(r"(\D*)(\d{1,3})(\D*)", header):
            numbered[f"{parts[1]} {parts[3]}"][int(parts[2])] = position
    runs = {
        words: [columns[number] for number in sorted(columns)]
        for words, columns in numbered.items()
        if min(columns) <= 1 and max(columns) - min(columns) + 1 == len(columns) in SECONDS_BY_COLUMNS
    }
    for words, found in timed.items():
        times, step = np.array([seconds for seconds, _ in found]), SECONDS_BY_COLUMNS.get(len(found))
        if step and times[0] in (0, step) and (np.diff(times) % DAY_SECONDS == step).all():
            runs[words] = [position for _, position in found]
    if len(candidates := [run for words, run in runs.items() if not _FLAGS.search(words)]) != 1:
        return {}
    flags = next((run for words, run in runs.items() if _FLAGS.search(words) and len(run) == len(candidates[0])), [])
    return {
        f"{name}:{number}": at
        for name, run in (("period", candidates[0]), ("flag", flags))
        for number, at in enumerate(run)
    }


def melt(batch: RawRows) -> tuple[Stamps, int]:
    """Make a row of each cell of a row a day. Returns the rows' starts, and their length in seconds."""
    names = [name for name in batch.columns if name.startswith("period:")]
    step, days, cells = SECONDS_BY_COLUMNS[len(names)], days_of(batch), [batch.columns[name] for name in names]
    if len({cell.type for cell in cells}) > 1 or values.is_text(cells[0]):
        cells = [values.text(batch, name) for name in names]
    row, number = np.divmod(np.arange(len(batch) * len(names)), len(names))
    cell = pa.concat_arrays(cells).take(number * len(batch) + row)

    # Cells past the end of their day are padding, unless they hold something.
    zone = zone_of_days(batch, days)
    beyond = np.flatnonzero(number * step >= _day_seconds(days, zone)[row])
    real = np.ones(len(row), dtype=bool)
    real[beyond] = ~_is_padding(cell.take(beyond))
    row, number = row[real], number[real]
    others = {name: column.take(row) for name, column in batch.columns.items() if ":" not in name}
    if flags := [values.text(batch, name) for name in batch.columns if name.startswith("flag:")]:
        others["quality"] = pa.concat_arrays(flags).take(number * len(batch) + row)
        batch.headers["quality"] = batch.headers["flag:0"]
    columns = others | {"period": pa.array(number + 1), "kwh": cell.filter(real)}
    batch.reshape(columns, period="period", kwh=batch.headers[names[0]])
    starts = _starts(batch, zone, days[row], number * step)
    if batch.settings.stamps == "end" and clock_seconds(batch.headers["kwh"]) == 0:
        starts = replace(starts, seconds=starts.seconds - step)
    if starts.skipped.any():
        batch.reject(starts.skipped & _is_padding(columns["kwh"]), "skipped_hour")
    return starts, step


def _is_padding(cells: pa.Array) -> np.ndarray:
    texts = cells.cast(pa.string())
    return values.is_blank(texts) | values.matches(texts, r"^0*[.,]?0*$")


def numbered_starts(batch: RawRows, name: str) -> Stamps:
    """The starts of the hours that `date` and one of HOUR_COLUMNS give."""
    number, _ = numbers(batch, name)
    marks = {"hour_ending": "end", "hour_beginning": "start"}.get(name) or batch.settings.stamps
    if not marks:
        if (number == 0).any() == (number >= 24).any():
            advice = f'may number hours by their start or their end; set {batch.setting("stamps")} to "start" or "end"'
            batch.fault(np.ones(len(batch), dtype=bool), "ambiguous_hour", name, advice)
        marks = "start" if (number == 0).any() else "end"
    number = number - (marks == "end")
    valid = np.isin(number, np.arange(25))
    days, into_day = days_of(batch) * valid, np.where(valid, number, 0).astype(np.int64) * HOUR_SECONDS
    return _starts(batch, zone_of_days(batch, days), days, into_day)


def _day_seconds(midnights: np.ndarray, zone: str) -> np.ndarray:
    midnights = np.clip(midnights, EARLIEST, LATEST)
    return to_instants(midnights + DAY_SECONDS, zone).seconds - to_instants(midnights, zone).seconds


def _starts(batch: RawRows, zone: str, days: np.ndarray, into_day: np.ndarray) -> Stamps:
    """On the day of a clock change, a number may count elapsed hours or name an hour on the clock."""
    wall = days + into_day
    length = _day_seconds(days, zone)
    elapsed = np.zeros(len(days), dtype=bool)
    for day in np.unique(days[(length != DAY_SECONDS) & (days > EARLIEST)]).tolist():
        rows = np.flatnonzero(days == day)
        hours = day + HOUR_SECONDS * np.arange(24)
        twice = hours[to_instants(hours, zone).repeated][:1]
        elapsed[rows] = _counts_elapsed_hours(batch, zone, rows, into_day[rows], day)
        if len(twice) and not elapsed[rows[0]]:
            wall[rows] -= (into_day[rows] >= DAY_SECONDS) * (day + DAY_SECONDS - twice[0])
    stamps = place(Wall(np.where(elapsed, days, wall) * (days > 0), np.array(False)), zone)
    too_late = into_day >= np.where(elapsed, length, np.maximum(length, DAY_SECONDS))
    return replace(stamps, seconds=stamps.seconds + elapsed * into_day, unreadable=stamps.unreadable | too_late)


def _counts_elapsed_hours(batch: RawRows, zone: str, rows: np.ndarray, into_day: np.ndarray, day: int) -> bool:
    if stated := batch.settings.hour_numbers:
        return stated == "elapsed"
    date, setting = np.datetime64(day, "s").astype("datetime64[D]"), batch.setting("hour_numbers")
    hours = to_instants(day + HOUR_SECONDS * np.arange(24), zone)
    if not hours.repeated.any():
        # Only the clock has a 24th hour on that day, and only elapsed time has the one that the clock skips.
        value = next(batch.columns[name] for name in ("kwh", "delivered", "temp_f") if name in batch.columns)
        hour = into_day // HOUR_SECONDS
        elapsed = hours.skipped.argmax() in hour and 23 not in hour[~_is_padding(value.take(rows))]
    else:
        before_25th = into_day[:-1][into_day[1:] == DAY_SECONDS] // HOUR_SECONDS
        elapsed = into_day.max() >= DAY_SECONDS and hours.repeated.argmax() not in before_25th
        if elapsed:
            remark = f'hour 25 of {date} was read as its last; if it is the repeated hour, set {setting} = "clock"'
            batch.note("hour_25_read_as_last", remark, len(into_day))
    advice = f'{batch.file}: the hours of {date} can be read in two ways; set {setting} to "elapsed" or "clock".'
    # Parts of the input that are read apart must come to the same conclusion.
    batch.tally.observe(batch.layout.name, f"hours of {date}", str(elapsed))
    batch.tally.doubt(batch.layout.name, f"hours of {date}", advice)
    return bool(elapsed)
