"""Timing a function here, and a task in OpenDSM's environment."""

import statistics
import subprocess
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).parent
PEER_PYTHON = HERE.parents[1] / ".venv-peer" / "bin" / "python"


def median_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    return statistics.median(timeit.repeat(work, number=1, repeat=repeats))


def peer_seconds(task: str, **arrays: Any) -> float:
    return float(peer_results(task, **arrays)["seconds"])


def peer_results(task: str, **arrays: Any) -> dict[str, np.ndarray]:
    """On one core, with the others idle."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/arrays.npz", **arrays)
        command = [str(PEER_PYTHON), str(HERE / "peer.py"), task, f"{folder}/arrays.npz"]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        if result.returncode:
            raise RuntimeError(f"OpenDSM failed:\n{result.stderr}")
        return dict(np.load(f"{folder}/arrays.npz"))
