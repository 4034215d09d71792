"""A Python process that does one thread's tasks, where they would otherwise wait for the interpreter's lock."""

import os
import pickle
import subprocess
import sys
import traceback
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO

import pyarrow as pa
from pyspark import cloudpickle
from threadpoolctl import threadpool_limits

from drspark.engine.base import Batches
from drspark.engine.process import memory

# Not `multiprocessing`, which would run the user's script again. Ctrl-C is for the parent, which then ends this one.
_START = f"""
import pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:] = pickle.load(sys.stdin.buffer)
from {__name__} import serve
serve()
"""


class Worker:
    """Does `work` in a process that starts on the first call, and ends when this object is dropped."""

    def __init__(self, work: Callable[[pa.Table], Batches]) -> None:
        self._work = work
        self._process: subprocess.Popen[bytes] | None = None

    def __call__(self, rows: pa.Table) -> Iterator[pa.RecordBatch]:
        is_new = self._process is None
        if self._process is None:
            self._process = self._started()
        process = self._process
        assert process.stdin and process.stdout
        try:
            if is_new:
                _send(process.stdin, sys.path)
                _send(process.stdin, self._work)
            _send(process.stdin, rows)
            while isinstance(answer := pickle.load(process.stdout), pa.RecordBatch):
                yield answer
        except BaseException as error:
            # Its next answer would belong to this task, so it can do no other.
            self._process = None
            _end(process)
            if isinstance(error, EOFError | OSError | pickle.UnpicklingError):
                raise RuntimeError(f"A worker process ended early, with code {process.returncode}.") from None
            raise
        if answer is not None:
            raise RuntimeError(f"A task failed in its worker process:\n{answer}")

    def _started(self) -> "subprocess.Popen[bytes]":
        # -P keeps a file of the user's folder from standing in for a module.
        process = subprocess.Popen([sys.executable, "-P", "-c", _START], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        weakref.finalize(self, _end, process)
        memory.WORKER_IDS.add(process.pid)
        return process


def _end(process: "subprocess.Popen[bytes]") -> None:
    memory.WORKER_IDS.discard(process.pid)
    with suppress(OSError), process:  # leaving closes its pipes, and waits for it
        process.kill()


def _send(pipe: IO[bytes], message: object) -> None:
    cloudpickle.dump(message, pipe)
    pipe.flush()


def serve() -> None:
    """In the worker: answer each table with its batches, and then with None or the text of an error."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that a stray print cannot garble them
    warnings.simplefilter("ignore", RuntimeWarning)
    with suppress(EOFError, BrokenPipeError):  # the parent has ended
        work = pickle.load(sys.stdin.buffer)
        while True:
            rows, failure = pickle.load(sys.stdin.buffer), None
            try:
                with threadpool_limits(1):
                    for batch in work(rows):
                        _send(answers, batch)
            except Exception:
                failure = traceback.format_exc()
            _send(answers, failure)
    os._exit(0)  # without a complaint about what is left in the broken pipe
