"""The stage and the method of docs/architecture.md, added to a copy of drspark just as that page says."""

import os
import re
import shutil
import subprocess
import sys
import textwrap

import pytest
from pytest import approx

from tests import planted
from tests.conftest import Run
from tests.shared_data import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.no_java]


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """A study, and a function that runs the copy's commands on it."""
    folder = tmp_path_factory.mktemp("extended")
    shutil.copytree(ROOT / "drspark", folder / "drspark")
    page = (ROOT / "docs" / "architecture.md").read_text()
    for path, code in re.findall(r"(?s)```python\n +# (drspark/\S+)\n(.*?) +```", page):
        (folder / path).parent.mkdir(exist_ok=True)
        with (folder / path).open("a") as file:
            file.write(textwrap.dedent(code))
    for path, listed, added in (
        (
            "lake/tables/__init__.py",
            "from drspark.lake.tables.table import *",
            "\nfrom drspark.lake.tables.peaks import *",
        ),
        ("pipeline/stage_list.py", "_PACKAGES = (", '"peaks", '),
        ("settings/measurement.py", "MethodName = Literal[", '"additive", '),
    ):
        module = folder / "drspark" / path
        module.write_text(module.read_text().replace(listed, listed + added))
    study = planted.write(folder / "study")
    settings = 'impacts.methods = ["flexmeter", "additive"]\nassess = {day_count = 2, draws = 2, group_sizes = [2]}\n'
    study.write_text(study.read_text() + settings)

    def drspark(name):
        arguments = [sys.executable, "-m", "drspark", name, study, "--engine", "embedded"]
        environment = os.environ | {"PYTHONPATH": str(folder), "COLUMNS": "200"}
        ended = subprocess.run(arguments, cwd=folder, env=environment, capture_output=True, text=True, check=False)
        assert ended.returncode == 0, ended.stderr
        return ended.stdout + ended.stderr

    return Run(study, study.parent / "lake"), drspark


def test_the_stage_has_a_command_is_audited_and_goes_stale_with_its_setting(extended):
    run, drspark = extended
    drspark("peaks")
    expected = planted.inputs()["readings"].groupby("meter_id").kwh.max()
    assert run["meter_peaks"].set_index("meter_id").peak_kwh[["0000", "0003"]].to_list() == approx(
        expected[["0000", "0003"]].to_list()
    )
    assert re.search("peaks +same", drspark("audit"))
    assert re.search("peaks +is current", drspark("peaks"))
    run.study.write_text(run.study.read_text() + "eligibility.min_coverage = 0.8\n")
    assert not re.search("peaks +is current", drspark("peaks"))


def test_the_method_finds_the_planted_saving_and_is_ranked(extended):
    run, drspark = extended
    assert "additive" in drspark("run")
    evening = run["event_impacts"].query("event_id == 'evening' and stratum == @planted.HOMES").set_index("method")
    # The groups' sizes are their mean loads, which the shock on the events' days moves a little.
    assert evening.savings_kwh["additive"] == approx(planted.true_savings_kwh("evening", 1 + 2 + 3 + 4), rel=1e-3)
    assert evening.savings_se_kwh.notna().all()
    drspark("assess")
    assert run["accuracy"].query("method == 'additive'").cvrmse_percent.notna().any()
