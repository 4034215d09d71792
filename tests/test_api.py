import shutil
import subprocess
import sys

import pandas as pd
import pytest

import drspark
from tests import planted
from tests.conftest import Run, assert_same_tables, embedded_run, other_partitioning


def test_shuffled_and_repartitioned_dataframes_replace_the_results_with_the_same_ones(planted_run, engine, tmp_path):
    spark = engine.start()
    again = Run(planted_run.study, shutil.copytree(planted_run.lake, tmp_path / "lake"))
    frames = {name: frame.sample(frac=1, random_state=7) for name, frame in planted.inputs().items()}
    frames["readings"] = spark.createDataFrame(frames["readings"]).repartition(5)
    frames["meters"] = spark.createDataFrame(frames["meters"]).repartition(3)
    study = {"timezone": planted.TIMEZONE, "impacts": {"summarize_by": ["lse"]}}
    with other_partitioning(engine):
        results = drspark.run(study, lake=again.lake, spark=spark, inputs=frames)

    assert results.table("event_impacts").count() == 3 * 3
    assert_same_tables(again, planted_run, but=["ingest_counts"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"stages": ["matches"]}, "no stage 'matches'. Did you mean 'match'"),
        ({"inputs": {"reading": pd.DataFrame()}}, "no input 'reading'. Did you mean 'readings'"),
        ({"inputs": {"readings": "readings.csv"}}, "should be a Spark or pandas DataFrame, not str"),
    ],
)
def test_a_wrong_argument_is_explained(arguments, message):
    with pytest.raises(drspark.InputError, match=message):
        drspark.run({"timezone": "UTC"}, **arguments)


def test_importing_and_asking_for_help_do_not_load_spark():
    script = "import sys, drspark.cli\ntry: drspark.cli.main(['--help'])\nfinally: print('pyspark' in sys.modules)"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "demo" in printed
    assert printed.split()[-1] == "False"


def test_the_results_of_a_forced_run_are_not_called_stale(planted_run, tmp_path, caplog):
    lake = shutil.copytree(planted_run.lake, tmp_path / "lake")
    embedded_run(planted_run.study, lake=lake, stages=["impacts"], force=True).to_pandas("event_impacts")
    assert "stale" not in caplog.text
