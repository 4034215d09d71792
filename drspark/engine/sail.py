"""Sail's Spark Connect server, on loopback in this process, and the Python tasks that run on its threads."""

import atexit
import ctypes
import json
import os
import signal
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import pyarrow as pa
from pysail.spark import SparkConnectServer
from pyspark import cloudpickle
from pyspark.sql.connect import client
from pyspark.sql.connect.session import SparkSession

from drspark.engine.base import IS_PYSPARK_4, Batches
from drspark.engine.environment import environment
from drspark.engine.process import memory
from drspark.engine.process.port import close_port
from drspark.engine.spill import WorkFolder
from drspark.errors import SetupError

# Tasks share one interpreter lock, so more of them add memory and little speed.
MAX_CORES, BYTES_PER_CORE = 4, 1 << 30
HALT_SECONDS = 20
YEAR_SECONDS = 365 * 86_400
CHANNEL_OPTIONS = {
    # gRPC would otherwise send even loopback through a proxy that the environment names.
    "grpc.enable_http_proxy": 0,
    # Never. It would hang up after half an hour of silence, and the port is closed to a second connection.
    "grpc.client_idle_timeout_ms": 2**31 - 1,
}


class SailSession(SparkSession):
    """It is never PySpark's active or default session, so a caller's `SparkSession.builder` does not find it."""


class Halted(Exception):
    """Raised in a task whose query has been given up."""


class Server:
    def __init__(self) -> None:
        allowance = memory.allowance_bytes()
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self.cores = max(1, min(cores, MAX_CORES, allowance // BYTES_PER_CORE))
        self.folder = WorkFolder()
        self.is_halted = False
        self.busy_threads: set[int] = set()
        # Of the job that is running: how many tasks it has, and which of them have ended.
        self.task_count, self.ended_tasks = 0, set[int]()
        settings = {
            "RUST_LOG": "off",
            # Otherwise gRPC restarts its threads in a forked child, and may abort the one that is to become Spark.
            "GRPC_ENABLE_FORK_SUPPORT": "0",
            "SAIL_MODE": "local",
            "SAIL_RUNTIME__MEMORY_POOL__TYPE": "fair",
            "SAIL_RUNTIME__MEMORY_POOL__FAIR__MAX_SIZE": str(allowance // 2),
            "SAIL_RUNTIME__TEMPORARY_FILES__PATHS": json.dumps([str(self.folder.path)], ensure_ascii=False),
            "SAIL_EXECUTION__DEFAULT_PARALLELISM": str(self.cores),
            # Rows hold kilobytes of packed readings, and Sail's defaults are for rows of a few numbers.
            "SAIL_EXECUTION__BATCH_SIZE": "4096",
            "SAIL_PARQUET__MAX_ROW_GROUP_SIZE": "16384",
            "SAIL_PARQUET__FILE_METADATA_CACHE__TYPE": "none",
            "SAIL_SPARK__SESSION_TIMEOUT_SECS": str(YEAR_SECONDS),
        }
        with environment(settings), _keeping_ctrl_c():
            self._server = SparkConnectServer("127.0.0.1", 0)
            self._server.start()
            host, port = self._server.listening_address
            channel = getattr(client, "DefaultChannelBuilder" if IS_PYSPARK_4 else "ChannelBuilder")
            self.session = SailSession(channel(f"sc://{host}:{port}", list(CHANNEL_OPTIONS.items())))
            if IS_PYSPARK_4:
                self.session.client.set_retry_policies([])  # no network lies between, so waiting mends nothing
            self.session.conf.set("spark.sql.session.timeZone", "UTC")
        try:
            close_port(port)
        except SetupError:
            self._stop()
            raise
        atexit.register(self._stop)

    def stop_tasks(self) -> None:
        """Raise `Halted` in every busy task.

        Sail's `interruptAll` waits for Python tasks to end, and one may take minutes or all the memory. Python offers
        no way to interrupt another thread but this call of its C API.
        """
        self.is_halted = True
        for thread in self.busy_threads.copy():
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(Halted))

    def halt(self) -> None:
        """Give up every query, and wait for its tasks to end."""
        self.stop_tasks()
        with suppress(Exception):
            self.session.interruptAll()
        deadline = time.monotonic() + HALT_SECONDS
        while self.busy_threads and time.monotonic() < deadline:
            time.sleep(0.01)

    def _stop(self) -> None:
        self.halt()
        self.session.client.close()
        self._server.stop()
        self.folder.delete()


@contextmanager
def _keeping_ctrl_c() -> Iterator[None]:
    """Sail takes the signal for itself as it starts, and would shut down under a notebook that was only interrupted."""
    get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    put = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(("PyOS_setsig", ctypes.pythonapi))
    handler = get(signal.SIGINT)  # the `signal` module would serve only in the main thread
    try:
        yield
    finally:
        put(signal.SIGINT, handler)


@cache
def server() -> Server:
    return Server()


class Task:
    """Work that stays in this process. A plan carries only its name, so its size meets no limit of gRPC's."""

    _alive: "weakref.WeakValueDictionary[str, Task]" = weakref.WeakValueDictionary()

    def __init__(self, work: Callable[[Batches], Batches], needed: object = None) -> None:
        """`needed` is kept alive for as long as a DataFrame can run this."""
        self.__name__ = uuid.uuid4().hex
        self._work, self._needed, self._alive[self.__name__] = cloudpickle.dumps(work), needed, self

    def __reduce__(self) -> tuple[Any, ...]:
        return _find_task, (self.__name__,)

    def __call__(self, batches: Batches) -> Iterator[pa.RecordBatch]:
        """Each thread gets its own copy of the work, as each of Spark's workers does."""
        running, thread = server(), threading.get_ident()

        def results() -> Iterator[pa.RecordBatch]:
            yield from cloudpickle.loads(self._work)(batches)

        pending = results()
        while True:
            try:
                running.busy_threads.add(thread)
                if running.is_halted:
                    raise Halted
                batch = next(pending, None)
            except BaseException as error:
                # Handed back to Sail, a panic of its own would end this thread, and pass for the end of the rows.
                if type(error).__name__ == "PanicException":
                    raise RuntimeError(f"The embedded engine failed: {error}. Try --engine spark.") from None
                raise
            finally:
                running.busy_threads.discard(thread)
            if batch is None:
                return
            yield batch


def _find_task(name: str) -> Task:
    return Task._alive[name]
