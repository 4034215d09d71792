import os
import re
import subprocess
import sys
from pathlib import Path

from tests.conftest import without_spark_variables
from tests.shared_data import ROOT


def test_the_tutorials_commands_run_and_print_what_it_shows(tmp_path):
    blocks = re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (ROOT / "docs" / "tutorial.md").read_text())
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
    assert (tmp_path / "utility/lake/report/index.html").is_file()
