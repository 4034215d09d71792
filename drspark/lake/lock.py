"""One writer at a time, and no waiting on a dead one."""

import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

from filelock import FileLock, Timeout

from drspark.engine.files import Files, LocalFiles
from drspark.errors import SetupError

LOCK_FILE, HOLDER_FILE, LEASE_FILE = "_lock", "_lock_holder", "lease"
# A lease is renewed every beat, and one that is not renewed for this many is a dead run's.
BEAT_SECONDS, DEAD_AFTER_BEATS = 5.0, 12


@contextmanager
def locked(files: Files, lake_path: str) -> Iterator[Callable[[], None]]:
    """Yields a check that the lake is still ours, to be made before each commit."""
    holder = f"process {os.getpid()} on {socket.gethostname()}, since {datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC"
    if isinstance(files, LocalFiles):
        with _file_lock(files, holder):
            yield lambda: None
    else:
        with lease(files, lake_path, holder) as check:
            yield check


def _busy(lake_path: object, holder: str) -> SetupError:
    return SetupError(f"{lake_path}: another run is using this lake ({holder}). Try again when it has ended.")


@contextmanager
def _file_lock(files: LocalFiles, holder: str) -> Iterator[None]:
    """The kernel lets go of it when the process ends, however that happens."""
    root, is_new = files.root, not files.root.exists()
    root.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(root / LOCK_FILE).acquire(blocking=False)
    except Timeout:
        raise _busy(root, (files.read(HOLDER_FILE) or b"just started").decode()) from None
    with held:
        files.write(HOLDER_FILE, holder.encode())
        try:
            yield
        finally:
            (root / HOLDER_FILE).unlink(missing_ok=True)
            if is_new and os.listdir(root) == [LOCK_FILE]:  # a run that wrote nothing leaves no lake
                with suppress(OSError):
                    (root / LOCK_FILE).unlink()
                    root.rmdir()


@contextmanager
def lease(files: Files, lake_path: str, holder: str) -> Iterator[Callable[[], None]]:
    """Object stores have no locks. A lease is judged by whether it changes, so no two clocks need agree."""
    ours, ended = f"{holder}|{uuid.uuid4().hex}".encode(), threading.Event()
    if seen := files.read(LEASE_FILE):
        for _ in range(DEAD_AFTER_BEATS):
            time.sleep(BEAT_SECONDS)
            if (now := files.read(LEASE_FILE)) and now != seen:
                raise _busy(lake_path, now.decode().partition("|")[0])

    writing = threading.Lock()

    def check() -> None:
        with writing:
            now = files.read(LEASE_FILE) or b""
        if not now.startswith(ours):
            raise _busy(lake_path, now.decode().partition("|")[0] or "it took the lease")

    def renew() -> None:
        while not ended.wait(BEAT_SECONDS):
            with suppress(Exception):  # the next beat tries again, and the run's own check has the last word
                check()
                with writing:
                    files.write(LEASE_FILE, ours + f"|{time.time()}".encode())

    files.write(LEASE_FILE, ours)
    time.sleep(BEAT_SECONDS / 5)  # of two that start together, the later write wins
    check()
    (beats := threading.Thread(target=renew, daemon=True)).start()
    try:
        yield check
    finally:
        ended.set()
        beats.join()
        with suppress(Exception):
            check()
            files.write(LEASE_FILE, b"")
