import shutil
import subprocess
import sys

import pandas as pd
import pytest

import drspark
from tests import planted
from tests.conftest import Run, assert_same_tables, embedded_open_results, embedded_run, other_partitioning
from tests.small_study import TEMP_F, shedding, shop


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


def test_a_column_for_each_meter_gives_what_a_row_for_each_reading_does(planted_run, tmp_path):
    frames = planted.inputs()
    frames["readings"] = frames["readings"].pivot(index="start", columns="meter_id", values="kwh").rename_axis(None)
    frames["weather"] = frames["weather"].set_index("time").temp_f.rename("KOAK")
    embedded_run({"timezone": planted.TIMEZONE, "impacts": {"summarize_by": ["lse"]}}, lake=tmp_path, inputs=frames)
    assert_same_tables(Run(planted_run.study, tmp_path), planted_run, but=["ingest_counts"])


def test_columns_of_numbers_that_are_held_as_objects_are_meters_too(tmp_path):
    kwh = pd.DataFrame({"a": shop(0), "b": shop(1)}).tz_localize("UTC").astype(object)
    events = pd.DataFrame({"event_id": ["hot"], "start": "2024-08-14 14:00", "end": "2024-08-14 17:00"})
    inputs = {"readings": kwh, "weather": pd.Series(TEMP_F, kwh.index), "events": events}
    results = embedded_run({"timezone": "UTC"}, lake=tmp_path, inputs=inputs, stages=["ingest"])
    assert sorted(results.to_pandas("meters").meter_id) == ["a", "b"]


def test_one_meter_and_its_weather_may_be_two_series(tmp_path):
    events = pd.DataFrame({"event_id": ["hot"], "start": "2024-08-14 14:00", "end": "2024-08-14 17:00"})
    kwh = shedding(shop(0), events.start[0], events.end[0], 20).tz_localize("Europe/London")
    inputs = {"readings": kwh, "weather": pd.Series(TEMP_F, kwh.index), "events": events}
    results = embedded_run({"timezone": "Europe/London"}, lake=tmp_path, inputs=inputs)
    assert results.to_pandas("event_impacts").savings_kwh.item() == pytest.approx(60, abs=8)
    with pytest.raises(drspark.InputError, match="unclear whether the columns 'kwh', 'pump'"):
        embedded_run(
            {"timezone": "UTC"}, lake=tmp_path, inputs=inputs | {"readings": pd.DataFrame({"kwh": kwh, "pump": kwh})}
        )


def test_results_show_a_summary_list_their_tables_and_plot_an_event(planted_run):
    results = embedded_open_results(planted_run.study)
    assert ("event_impacts" in results.tables, "settlements" in results.tables) == (True, False)
    assert "How much did we save?" in results._repr_html_()
    observed, counterfactual, saving = results.plot("evening", method="flexmeter").data
    assert saving.y[16:19].sum() == pytest.approx(planted.true_savings_kwh("evening", 1 + 2 + 3 + 4 + 10 + 30))
    assert counterfactual.y == pytest.approx(50 * planted.SHOCK * planted.PATTERN["2024-08-14"].to_numpy())
    assert observed.y[0] == pytest.approx(counterfactual.y[0])
    assert len(results.to_pandas("meter_impacts", meters="0001", events=["noon"], hourly=True)) == 24
    with pytest.raises(drspark.InputError, match="no savings by experiment"):
        results.plot("evening", method="experiment")
