"""Writing to the terminal: results to standard output, progress and errors to standard error."""

import json
import logging
import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import UTC, datetime

from rich import box
from rich.console import Console, RenderableType
from rich.progress import Progress, ProgressColumn, SpinnerColumn, Task, TextColumn, TimeElapsedColumn
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from drspark.reports.text import Briefing, Listing
from drspark.settings.secrets import without_secrets

# A stage declares its own.
DOING = {
    "simulate": "making up a utility",
    "check": "checking the inputs",
    "report": "writing the report",
    "publish": "adding noise",
    "audit": "comparing the tables",
    "verify": "reading every file of the lake",
    "compact": "tidying the lake",
    "export": "writing the file",
    "customers": "writing the pages",
}
COMPILING = "also compiling, which is needed once after an install"
# In a file or a pipe nothing needs to wrap.
UNLIMITED_WIDTH = 400
TasksDone = Callable[[], tuple[int, int] | None]


def printable(text: str) -> str:
    """Control characters from a user's file would steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def say(text: str = "") -> None:
    _console().print(Text(printable(text)), soft_wrap=True)


def complain(message: str, **fields: str) -> None:
    """`fields` appear only in a JSON log."""
    _log(f"Error: {message}", level="error", event="error", message=message, **fields)


def warn(message: str) -> None:
    _log(f"Warning: {message}", level="warning", event="warning", message=message)


class _Warner(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warn(record.getMessage())


@contextmanager
def showing_logged_warnings() -> Iterator[None]:
    """The stages know no terminal, so they warn through `logging`."""
    logger, handler = logging.getLogger("drspark"), _Warner(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def _logs_json() -> bool:
    return os.environ.get("DRSPARK_LOG_FORMAT", "").lower() == "json"


def _log(text: str, level: str = "info", **fields: object) -> None:
    text = without_secrets(text)
    fields = {name: without_secrets(each) if isinstance(each, str) else each for name, each in fields.items()}
    record = {"time": datetime.now(UTC).isoformat(timespec="milliseconds"), "level": level, **fields}
    print(json.dumps(record) if _logs_json() else printable(text), file=sys.stderr, flush=True)


def _log_unless_json(text: str) -> None:
    if not _logs_json():
        _log(f"{text} ...")


def print_table(title: str, headers: Sequence[str], rows: Iterable[Sequence[str]], text_columns: Sequence[int]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for position, header in enumerate(headers):
        table.add_column(header, justify="left" if position in text_columns else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = _console()
    console.print(Text(f"\n{printable(title)}", style="bold"))
    console.print(table)


def show(listings: Iterable[Listing]) -> None:
    for listing in listings:
        print_table(listing.title, listing.headers, listing.rows, listing.text_columns)


def show_briefing(briefing: Briefing) -> None:
    show(listing for listing in briefing.listings if listing.rows)
    say("\n".join(["", *briefing.notes, *(f"Warning: {warning}" for warning in briefing.warnings)]))


@contextmanager
def progress(
    stage: str, tasks_done: TasksDone, engine: str | None = None, doing: str | None = None
) -> Iterator[dict[str, object]]:
    """Show a stage's tasks ending on a terminal, or log its start and end. The stage may say that it `had_work`."""
    from drspark.methods.compiled import on_compiling  # `--help` need not load Numba

    where, named = (f", on the {engine} engine", {"engine": engine}) if engine else ("", {})
    label, started = f"{stage:<8} {doing or DOING.get(stage, '')}{where}", time.monotonic()
    live = sys.stderr.isatty() and not _logs_json()
    if not live:
        _log(f"{label} ...", event="stage_started", stage=stage, **named)
    outcome: dict[str, object] = {"had_work": True}
    shown = _spinner(label, tasks_done) if live else nullcontext(_log_unless_json)
    with shown as show_instead, on_compiling(lambda: show_instead(f"{stage:<8} {COMPILING}")):
        yield outcome
    seconds = time.monotonic() - started
    text = f"{stage:<8} " + (f"done in {seconds:.0f} s" if outcome["had_work"] else "is current") + where * live
    _log(text, event="stage_ended", stage=stage, seconds=round(seconds, 1), had_work=outcome["had_work"])


def progress_on(
    tasks_done: TasksDone, engine: str | None, doing: Mapping[str, str]
) -> Callable[[str], AbstractContextManager[dict[str, object]]]:
    """`progress`, whose first line names the engine. `doing` has the words for more stages."""
    unsaid = iter([engine])
    return lambda stage: progress(stage, tasks_done, next(unsaid, None), doing.get(stage))


class _TasksColumn(ProgressColumn):
    """How far the stage's running job has come. A stage has a few jobs, one after the other."""

    max_refresh = 0.3

    def __init__(self, tasks_done: TasksDone) -> None:
        super().__init__()
        self._tasks_done = tasks_done

    def render(self, task: Task) -> RenderableType:
        row = Table.grid(padding=(0, 1))
        if counts := self._tasks_done():
            done, count = counts
            row.add_row(ProgressBar(count, done, width=16), f"{done:,}/{count:,} tasks")
        return row


@contextmanager
def _spinner(label: str, tasks_done: TasksDone) -> Iterator[Callable[[str], None]]:
    """Show a spinner, and give a function that changes its label."""
    # A descriptor of its own, because standard error points at the JVM's log while Spark starts.
    with os.fdopen(os.dup(sys.stderr.fileno()), "w", encoding=sys.stderr.encoding, errors="replace") as terminal:
        columns = (TextColumn("{task.description}"), SpinnerColumn(), TimeElapsedColumn(), _TasksColumn(tasks_done))
        with Progress(
            *columns, console=Console(file=terminal), transient=True, redirect_stdout=False, redirect_stderr=False
        ) as bar:
            task = bar.add_task(label, total=None)
            yield lambda text: bar.update(task, description=text)


def _console() -> Console:
    return Console(width=None if sys.stdout.isatty() else UNLIMITED_WIDTH, highlight=False)
