"""The embedded engine: Sail, which runs PySpark's DataFrame API inside this process, with no Java."""

import os
import re
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast
from urllib.parse import quote

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType
from threadpoolctl import threadpool_limits

from drspark.engine import spill
from drspark.engine.base import IS_PYSPARK_4, Batches, Engine, arrow_schema, spark_schema
from drspark.engine.connect_mode import set_connect_mode
from drspark.engine.links import link, odd_part
from drspark.engine.object_store import Options, is_object_store, native_url
from drspark.engine.process import memory
from drspark.engine.process.worker import Worker
from drspark.errors import NeedsSparkError, SetupError
from drspark.settings.paths import local_path

if TYPE_CHECKING:
    from drspark.engine.sail import Server


class Embedded(Engine):
    name, is_spark = "embedded", False
    max_inline_bytes = 1 << 20

    def __init__(self, was_chosen: bool = True) -> None:
        self._was_chosen = was_chosen
        self._running: Server | None = None

    @property
    def _server(self) -> "Server":
        if self._running is None:
            self._running = _started()
        return self._running

    def start(self) -> SparkSession:
        set_connect_mode(True)
        return cast(SparkSession, self._server.session)

    @property
    def cores(self) -> int:
        return self._server.cores

    @property
    def local_folder(self) -> Path:
        return self._server.folder.path

    def path(self, path: str) -> str:
        """Sail takes brackets for a pattern, and writes a Delta table in "Año" to "A%C3%B1o". So it gets a link."""
        if is_object_store(path):
            return native_url(path)
        whole = Path(self.input_path(path))
        if not (target := odd_part(whole)):
            return whole.as_posix()
        name = self._server.folder.path / f"link-{sha256(os.fsencode(target)).hexdigest()[:16]}"
        if odd_part(name):
            raise SetupError(f"{target}: to reach this folder, TMPDIR must name one of only plain letters and digits.")
        with suppress(FileExistsError):
            link(target, name)
        return (name / whole.relative_to(target)).as_posix()

    def store_options(self, url: str) -> Options | None:
        return {} if is_object_store(url) else None

    def input_path(self, path: str) -> str:
        return local_path(path) or path

    def read_parquet(self, paths: Sequence[str], schema: StructType) -> DataFrame:
        fields = ", ".join(f"`{each.name.replace('`', '``')}` {each.dataType.simpleString()}" for each in schema)
        # Sail takes an object's name for a URL, and decodes it.
        encoded = [quote(path, safe="/:@=") if is_object_store(path) else path for path in paths]
        return self.start().read.schema(fields).parquet(*map(self.path, encoded))

    def to_arrow(self, frame: DataFrame) -> pa.Table:
        if IS_PYSPARK_4:
            return frame.toArrow()
        return pa.Table.from_batches(self._streamed(frame), arrow_schema(frame))

    def map_batches(
        self, frame: DataFrame, work: Callable[[Batches], Batches], schema: pa.Schema, needed: object = None
    ) -> DataFrame:
        from drspark.engine.sail import Task

        return frame.mapInArrow(cast(Any, Task(work, needed)), spark_schema(schema))

    def map_tasks(
        self, tasks: int, work: Callable[[int], Batches], schema: pa.Schema, needed: object = None
    ) -> DataFrame:
        """Sail starts all partitions at once, so there is one for each core, and it takes several tasks in turn."""
        threads = max(1, min(tasks, self.cores))

        def run(batches: Batches) -> Iterator[pa.RecordBatch]:
            server = _started()
            for thread in (number for batch in batches for number in batch["id"].to_pylist()):
                if thread == 0:
                    server.task_count, server.ended_tasks = tasks, set()
                for task in range(thread, tasks, threads):
                    yield from work(task)
                    server.ended_tasks.add(task)

        return self.map_batches(self.start().range(0, threads, 1, threads), run, schema, needed)

    def map_groups(
        self, frame: DataFrame, key: str, tasks: int, work: Callable[[pa.Table], Batches], schema: pa.Schema
    ) -> DataFrame:
        """`frame` is worked out now, and spilled by key. Each core then holds one group at a time."""
        spilled = spill.Spill(self._server.folder.path)
        write = partial(spill.write_by_key, key=key, folder=spilled.folder)
        files = self.to_arrow(self.map_batches(frame, write, spill.FILES))
        groups = files.group_by("key").aggregate([("path", "list"), ("bytes", "sum")])
        paths = groups.sort_by([("bytes_sum", "descending"), ("key", "ascending")])["path_list"].to_pylist()
        return self.map_tasks(len(paths), lambda number: work(spill.read_group(paths[number])), schema, spilled)

    def in_processes(self, work: Callable[[pa.Table], Batches]) -> Callable[[pa.Table], Batches]:
        """Each thread gets its own copy of a job's work, and so its own worker."""
        return Worker(work) if self.cores > 1 else work

    def hashed(self, *columns: str | Column) -> Column:
        """Sail's hash panics on text that a file's statistics make a constant. Adding no text keeps it a column."""
        nothing = F.expr("repeat('', spark_partition_id())")
        return F.xxhash64(*(F.concat(each, nothing) for each in columns))

    def among(self, rows: DataFrame, key: Column, wanted: DataFrame) -> DataFrame:
        """Sail's join holds the side that it guesses has fewer rows, however large they are."""
        listed = np.unique(self.to_arrow(wanted).column(0).to_numpy())

        def kept(batches: Batches) -> Iterator[pa.RecordBatch]:
            for batch in batches:
                keys = batch["_key"].to_numpy()
                yield batch.drop_columns("_key").filter(listed.searchsorted(keys, "right") > listed.searchsorted(keys))

        return self.map_batches(rows.withColumn("_key", key), kept, arrow_schema(rows))

    def in_order(self, frame: DataFrame, order: Sequence[str]) -> Iterator[pa.RecordBatch]:
        return self._streamed(frame.orderBy(*order))

    def _streamed(self, frame: DataFrame) -> Iterator[pa.RecordBatch]:
        client, schema = self._server.session.client, arrow_schema(frame)
        observations: list[Any] = [{}] if IS_PYSPARK_4 else []
        for part in client.to_table_as_iterator(cast(Any, frame)._plan.to_proto(client), *observations):
            if isinstance(part, pa.Table):
                yield from part.cast(schema).to_batches()

    def tasks_done(self) -> tuple[int, int] | None:
        if not self._running or not self._running.busy_threads:
            return None
        done, count = len(self._running.ended_tasks), self._running.task_count
        return (done, count) if done < count else None

    def needs_spark(self, cause: str) -> NeedsSparkError:
        return NeedsSparkError(cause, self._was_chosen)

    @contextmanager
    def working(self) -> Iterator[None]:
        allowance, is_over = memory.allowance_bytes(), False

        def when_over() -> None:
            nonlocal is_over
            if self._running:
                is_over = True
                self._running.halt()

        # Each core runs a task, so more threads only fight. And a task's warnings are no more for users than on Spark.
        with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            try:
                with memory.watched(allowance, when_over), self._stopping_tasks_on_ctrl_c():
                    yield
                if is_over:  # a query that was given up must not pass for one that ended
                    raise MemoryError
            except BaseException as error:
                if self._running:
                    self._running.halt()
                    self._running.is_halted = False
                if isinstance(error, Exception) and (
                    cause := _beyond_sail(MemoryError() if is_over else error, allowance)
                ):
                    raise self.needs_spark(cause) from None
                raise

    @contextmanager
    def _stopping_tasks_on_ctrl_c(self) -> Iterator[None]:
        """PySpark answers Ctrl-C by waiting for the server to give up the query."""
        usual = signal.getsignal(signal.SIGINT)
        if usual is not signal.default_int_handler or threading.current_thread() is not threading.main_thread():
            yield
            return

        def interrupt(*_: object) -> None:
            if self._running:
                self._running.stop_tasks()
            raise KeyboardInterrupt

        signal.signal(signal.SIGINT, interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)


def _started() -> "Server":
    try:
        from drspark.engine.sail import server
    except ImportError as error:
        raise SetupError(f"The embedded engine cannot start: {error}. Reinstall, or use --engine spark.") from None
    return server()


def _beyond_sail(error: Exception, allowance: int) -> str | None:
    """Why Spark would succeed where this failed, if it would."""
    if isinstance(error, MemoryError) or re.search("(?i)resources? ?exhausted|MemoryError", str(error)):
        return (
            f"This study needs more than the {allowance / 1e9:.1f} GB of memory that the embedded engine may take here."
        )
    return None
