"""Real meter data that lives outside the repository."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("DRSPARK_TEST_DATA", ROOT.parent / "shared" / "data"))


def shared(name):
    path = DATA / name
    if not path.exists():
        if os.environ.get("DRSPARK_REQUIRE_TEST_DATA"):
            pytest.fail(f"{path} is required here, and is absent")
        pytest.skip(f"{path} is absent; set DRSPARK_TEST_DATA to the folder of real meter data")
    return path
