import os
import re
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import pytest

from tests.conftest import without_spark_variables
from tests.shared_data import ROOT


def blocks_of(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (ROOT / "docs" / page).read_text())


def test_the_tutorials_commands_run_and_print_what_it_shows(tmp_path):
    assert_runs_as_shown(blocks_of("tutorial.md"), tmp_path)
    assert (tmp_path / "utility/lake/report/index.html").is_file()


@pytest.mark.slow
@pytest.mark.no_java
def test_the_worked_examples_of_the_designs_print_what_they_show(tmp_path):
    examples = [block for pair in pairwise(blocks_of("designs.md")) if pair[1][0] == "text" for block in pair]
    assert len(examples) == 4
    assert_runs_as_shown(examples, tmp_path)


def assert_runs_as_shown(blocks, tmp_path):
    variables = without_spark_variables() | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    assert {kind for kind, _ in blocks} == {"sh", "text"}
    for kind, text in blocks:
        if kind == "sh":
            done = subprocess.run(["bash", "-ec", text], cwd=tmp_path, env=variables, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
        else:
            printed = [line.split() for line in done.stdout.splitlines()]
            shown = [line for line in text.splitlines() if line.strip("─. ")]
            assert [line for line in shown if line.split() not in printed] == []
