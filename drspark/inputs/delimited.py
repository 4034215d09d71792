"""CSV files."""

import csv
import io
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.csv

from drspark.errors import InputError
from drspark.inputs.batch import Batch
from drspark.inputs.columns import Layout, resolve
from drspark.inputs.files import Piece
from drspark.inputs.tally import Outcome, Tally

MAX_LINE_BYTES = 1 << 20
BLOCK_BYTES = 16 << 20


def read_delimited(piece: Piece, layout: Layout, tally: Tally) -> Iterator[Batch]:
    with piece.open() as file:
        first_line = file.read(MAX_LINE_BYTES).partition(b"\n")[0]
        headers = next(csv.reader(io.StringIO(first_line.decode("utf-8-sig"), newline="")), [])
        positions = resolve(layout, headers, piece.path)
        share = piece.share(file.size()) if layout.splittable else range(file.size() * (piece.part == 0))
        start, stop = (_line_start(file, max(at, 1), piece) for at in (share.start, share.stop))
        if start >= stop:
            return

        def reject(row: pyarrow.csv.InvalidRow) -> str:
            tally.add(layout.name, Outcome.READ, 1, file=piece.path)
            tally.add(layout.name, Outcome.REJECTED, 1, "wrong_number_of_fields", repr(row.text[:120]), piece.path)
            return "skip"

        names = [str(position) for position in range(len(headers))]
        wanted = [names[position] for position in positions.values()]
        reader = pyarrow.csv.open_csv(
            file.get_stream(start, stop - start),
            pyarrow.csv.ReadOptions(column_names=names, block_size=BLOCK_BYTES, use_threads=False),
            pyarrow.csv.ParseOptions(newlines_in_values=not layout.splittable, invalid_row_handler=reject),
            pyarrow.csv.ConvertOptions(
                include_columns=wanted, column_types=dict.fromkeys(wanted, pa.dictionary(pa.int32(), pa.string()))
            ),
        )
        called = {name: headers[position] for name, position in positions.items()}
        for rows in reader:
            if rows.num_rows:
                yield Batch(layout.name, piece.path, dict(zip(positions, rows.columns, strict=True)), called, tally)


def _line_start(file: pa.NativeFile, position: int, piece: Piece) -> int:
    """The start of the first line that starts at or after `position`."""
    ahead = file.read_at(MAX_LINE_BYTES, position - 1)
    if b"\n" not in ahead and len(ahead) == MAX_LINE_BYTES:
        raise InputError(f"{piece.path}: a line is longer than the limit of {MAX_LINE_BYTES:,} bytes.")
    return position - 1 + (ahead.find(b"\n") + 1 or len(ahead))
