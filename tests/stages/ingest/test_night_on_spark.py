"""A scheduler starts each night in a new process, where no Spark is running yet."""

import subprocess
import sys

import pytest

from tests import nights
from tests.conftest import embedded_open_results, run_study, without_spark_variables


@pytest.mark.slow
def test_a_night_with_a_correction_starts_spark_and_reaches_the_history(tmp_path):
    study = nights.start(tmp_path, "2024-08-14")
    run_study(study, tmp_path / "lake", "ingest")
    nights.send(tmp_path, "night", nights.of_day("2024-08-14"))
    nights.send(tmp_path, "correction", nights.correction(77.0, "2024-07-20 17:00"))
    arguments = [sys.executable, "-m", "drspark", "ingest", study, "--engine", "spark"]
    ended = subprocess.run(arguments, env=without_spark_variables(), capture_output=True, text=True, check=False)
    assert ended.returncode == 0, ended.stderr
    readings = embedded_open_results(study).to_pandas("readings")
    assert (len(readings), (readings.kwh == 77).sum()) == (51 * 24 * len(nights.METERS), 1)
