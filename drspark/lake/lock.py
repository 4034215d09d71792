"""One writer at a time, and no waiting on a dead one."""

import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from hashlib import sha256
from itertools import count

from filelock import FileLock, Timeout

from drspark.engine.files import Files, LocalFiles
from drspark.engine.object_store import ObjectFiles
from drspark.errors import SetupError
from drspark.settings.paths import is_mounted_store

LOCK_FILE, HOLDER_FILE, LEASE_FILE = "_lock", "_lock_holder", "lease"
CLAIMS, FREE = "_lease_claims", b"free|"
# A lease is renewed every beat, and one that is not renewed for this many is a dead run's.
BEAT_SECONDS, DEAD_AFTER_BEATS, POLLS = 5.0, 12, 5


@contextmanager
def locked(files: Files, lake_path: str) -> Iterator[Callable[[], None]]:
    """Yields a check that the lake is still ours, to be made around each commit and before each deletion."""
    holder = f"process {os.getpid()} on {socket.gethostname()}, since {datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC"
    if isinstance(files, LocalFiles) and not is_mounted_store(lake_path):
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


def _claim(files: Files, lake_path: str) -> None:
    """The lease never has the same content twice, and one conditional write says who may replace each content."""
    seen = files.read(LEASE_FILE) or b""
    is_free = not seen or seen.startswith(FREE)
    for attempt in count():
        # A holder renews the lease, and a claimant writes it. One that does neither for this long is dead.
        for _ in range(0 if is_free and not attempt else DEAD_AFTER_BEATS * POLLS):
            time.sleep(BEAT_SECONDS / POLLS)
            if (now := files.read(LEASE_FILE) or seen) != seen:
                if now.startswith(FREE):
                    return _claim(files, lake_path)
                raise _busy(lake_path, now.decode().partition("|")[0])
        if files.create(f"{CLAIMS}/{sha256(seen).hexdigest()[:24]}-{attempt}"):
            break
    return None


@contextmanager
def lease(files: Files, lake_path: str, holder: str) -> Iterator[Callable[[], None]]:
    """Object stores have no locks. A lease is judged by whether it changes, so no two clocks need agree."""
    ours, ended = f"{holder}|{uuid.uuid4().hex}".encode(), threading.Event()
    _claim(files, lake_path)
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
    if not isinstance(files, ObjectFiles):  # where a claim may not be exclusive, the later write wins
        time.sleep(BEAT_SECONDS / 5)
    check()
    (beats := threading.Thread(target=renew, daemon=True)).start()
    try:
        yield check
    finally:
        ended.set()
        beats.join()
        with suppress(Exception):
            check()
            files.write(LEASE_FILE, FREE + ours)
