"""How much memory the embedded engine may take, and watching that it takes no more."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

# Of the machine's memory, and of what other programs have left free.
SHARE_OF_TOTAL, SHARE_OF_FREE = 0.5, 0.8
LEAST_BYTES = 1 << 30  # on a busy laptop, a small study may push other programs to swap rather than fail
SAMPLE_SECONDS = 0.05
# Of the processes that work for this one now. Their memory counts as its own.
WORKER_IDS: set[int] = set()


def allowance_bytes() -> int:
    """How much this process may grow by."""
    machine, process = psutil.virtual_memory(), psutil.Process()
    total = min([machine.total, *_container_limits(), *_process_limits(process)])
    return int(min(SHARE_OF_TOTAL * total, max(SHARE_OF_FREE * machine.available, LEAST_BYTES)))


def _container_limits() -> Iterator[int]:
    """Those of this process's Linux control groups and their parents, in both versions of the interface."""
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents) if controllers in ("", "memory") else ():
                with suppress(OSError, ValueError):  # there is none, or it is "max"
                    yield int(Path(f"/sys/fs/cgroup/{controllers}/{folder}/{name}").read_text())


def _process_limits(process: psutil.Process) -> list[int]:
    kinds = [getattr(psutil, name) for name in ("RLIMIT_AS", "RLIMIT_DATA") if hasattr(psutil, name)]
    return [limit for kind in kinds if (limit := process.rlimit(kind)[0]) > 0]


def _held_by_workers() -> int:
    held = 0
    for worker_id in WORKER_IDS.copy():
        with suppress(psutil.Error):  # it has just ended
            held += psutil.Process(worker_id).memory_info().rss
    return held


@contextmanager
def watched(allowance: int, when_over: Callable[[], None]) -> Iterator[None]:
    """Sail counts its own sorts and joins, but not what Python tasks and file writers hold. This counts everything."""
    process, ended = psutil.Process(), threading.Event()
    limit = process.memory_info().rss + allowance

    def watch() -> None:
        while not ended.wait(SAMPLE_SECONDS):
            if process.memory_info().rss + _held_by_workers() > limit:
                when_over()

    (watcher := threading.Thread(target=watch, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()
