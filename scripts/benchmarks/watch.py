"""Running a command that reports its stages, and noting the time and peak memory of each."""

import os
import subprocess
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field

import psutil

SAMPLE_SECONDS = 0.1
MEMORY_KINDS = ("Python driver", "Largest task", "JVM", "All")


@dataclass
class Stage:
    name: str
    started: float = field(default_factory=time.monotonic)
    seconds: float = 0
    peak_bytes: dict[str, int] = field(default_factory=lambda: dict.fromkeys(MEMORY_KINDS, 0))

    def note_memory(self, driver: psutil.Process) -> None:
        """Resident sizes, so a page that processes share counts once for each."""
        children = [
            (child.exe().endswith("java"), child.memory_info().rss) for child in driver.children(recursive=True)
        ]
        own, tasks = driver.memory_info().rss, [size for is_jvm, size in children if not is_jvm]
        # A command that the JVM is about to start looks, for a moment, like a second JVM.
        jvm = max((size for is_jvm, size in children if is_jvm), default=0)
        for kind, size in zip(MEMORY_KINDS, (own, max(tasks, default=0), jvm, own + jvm + sum(tasks)), strict=True):
            self.peak_bytes[kind] = max(self.peak_bytes[kind], size)

    def cells(self) -> list[str]:
        return [self.name, f"{self.seconds:,.0f}", *(f"{size / 1e9:.2f}" for size in self.peak_bytes.values())]


def watch(command: list[str], code: str | None = None) -> list[Stage]:
    """A stage lasts until the next begins. What comes before the first is the stage `start`.

    `code` is the folder that holds the drspark package to run.
    """
    stages, errors = [Stage("start")], []
    variables = os.environ | ({"PYTHONPATH": code} if code else {})
    with subprocess.Popen(
        command, cwd=code, env=variables, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:

        def follow() -> None:
            for line in process.stderr or ():
                errors.append(line)
                if line.endswith("...\n"):
                    stages.append(Stage(line.split()[0]))

        reader = threading.Thread(target=follow)
        reader.start()
        while process.poll() is None:
            with suppress(psutil.Error):
                stages[-1].note_memory(psutil.Process(process.pid))
            time.sleep(SAMPLE_SECONDS)
        ended = time.monotonic()
        reader.join()
    if process.returncode:
        raise RuntimeError("".join(errors))
    for stage, end in zip(stages, [*(later.started for later in stages[1:]), ended], strict=True):
        stage.seconds = end - stage.started
    return stages
