"""conf/schedulers/: the DAG on real Airflow, and the others with stand-ins for their platforms."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys

import pytest
import yaml
from botocore.session import Session
from botocore.validate import validate_parameters

from scripts import build_package
from tests import season
from tests.conftest import Run, without_spark_variables
from tests.installs import install
from tests.shared_data import ROOT

SCHEDULERS = ROOT / "conf" / "schedulers"
# Runs the DAG's tasks in order, and prints how each ended.
DRIVE_THE_DAG = """
import json, sys, types, pendulum
try:
    from airflow.dag_processing.dagbag import DagBag
except ImportError:
    from airflow.models.dagbag import DagBag

bag = DagBag(sys.argv[1])
assert not bag.import_errors, bag.import_errors
dag = bag.dags["drspark_nightly"]
tasks = dag.topological_sort()

def ending(task, when):
    try:
        task.execute({"dag_run": types.SimpleNamespace(run_after=pendulum.parse(when))})
    except Exception as error:
        return type(error).__name__

print(json.dumps({
    "limits": [dag.catchup, dag.max_active_runs],
    "tasks": [[task.task_id, sorted(task.upstream_task_ids), task.retries] for task in tasks],
    "first": [ending(task, "2025-03-01T12:00Z") for task in tasks],
    "still February in California": ending(tasks[-1], "2025-03-01T04:00Z"),
    "failures": [ending(tasks[0], "2025-03-02T12:00Z") for _ in range(2)],
}))
"""


def program(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/usr/bin/env bash\n{text}\n")
    path.chmod(0o755)


def call(*arguments, **options):
    return subprocess.run([str(each) for each in arguments], capture_output=True, text=True, check=False, **options)


def last_stages(run):
    return [re.split(r"\W+", each)[-1] for each in run["runs"].sort_values("number").stages]


@pytest.fixture
def small(tmp_path):
    study = season.deliver(tmp_path / "study", {"all": season.READINGS})
    return Run(study, study.parent / "lake")


@pytest.fixture
def package(tmp_path, monkeypatch):
    """Without the libraries, and with a jar that is only a name."""
    (jar := tmp_path / "delta.jar").touch()
    monkeypatch.setattr(build_package, "install_libraries", lambda _: None)
    monkeypatch.setattr(build_package, "delta_jars", lambda: [jar])
    build_package.main(folder := tmp_path / "BUCKET" / "drspark" / "dist")
    return folder


@pytest.fixture(params=["3.0.6", "3.3.2"])
def airflow(request, tmp_path):
    """The variables under which Python finds it."""
    folder = tmp_path / "airflow"
    install("--target", folder / "lib", f"apache-airflow=={request.param}")
    yield {
        "PYTHONPATH": str(folder / "lib"),
        "AIRFLOW_HOME": str(folder),
        "PYTHONDONTWRITEBYTECODE": "1",
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
    }
    shutil.rmtree(folder)


@pytest.mark.slow
@pytest.mark.no_java
def test_airflow_loads_the_dag_whose_tasks_fill_the_lake_and_do_not_retry_bad_input(airflow, small, tmp_path):
    # The real drspark, whose fourth call finds no study, and whose fifth is killed.
    program(
        drspark := tmp_path / "drspark",
        f"echo >> {tmp_path}/calls; case $(wc -l < {tmp_path}/calls) in 4) rm $2;; 5) kill -9 $$;; esac\n"
        f'PYTHONDONTWRITEBYTECODE= PYTHONPATH={ROOT} exec {sys.executable} -m drspark "$@"',
    )
    text = (SCHEDULERS / "airflow_dag.py").read_text()
    text = text.replace("/opt/drspark/study.toml", str(small.study))
    (dag := tmp_path / "nightly.py").write_text(text.replace("/opt/drspark/.venv/bin/drspark", str(drspark)))

    result = call(sys.executable, "-S", "-c", DRIVE_THE_DAG, dag, env={"PATH": os.environ["PATH"], **airflow})

    assert result.returncode == 0, result.stdout + result.stderr
    assert json.loads(result.stdout.splitlines()[-1]) == {
        "limits": [False, 1],
        "tasks": [["run", [], 2], ["settle", ["run"], 2], ["compact", ["settle"], 2]],
        "first": [None, None, None],
        "still February in California": "AirflowSkipException",
        "failures": ["AirflowFailException", "AirflowException"],
    }
    assert last_stages(small) == ["impacts", "settle", "compact"]


def test_the_databricks_tasks_end_without_system_exit_unless_they_fail(small, monkeypatch):
    text = (SCHEDULERS / "databricks.yml").read_text()
    values = {name: each["default"] for name, each in yaml.safe_load(text)["variables"].items()}
    values |= {"package": ROOT, "study": small.study, "lake": small.lake}
    bundle = yaml.safe_load(re.sub(r"\$\{var\.(\w+)}", lambda found: str(values[found[1]]), text))
    tasks = [each.get("spark_python_task") for each in bundle["resources"]["jobs"]["drspark_nightly"]["tasks"]]

    def run(task):
        arguments = ["embedded" if each == "spark" else each for each in task["parameters"]]
        monkeypatch.setattr(sys, "argv", ["command.py", *arguments])
        runpy.run_path(task["python_file"].removeprefix("dbfs:"), run_name="__main__")

    for task in filter(None, tasks):
        run(task)
    assert last_stages(small) == ["impacts", "settle", "compact"]
    small.study.unlink()
    with pytest.raises(SystemExit, match="2"):
        run(tasks[0])


def test_the_databricks_init_script_installs_drspark_and_no_second_spark(package, tmp_path):
    (site := tmp_path / "site").mkdir()
    program(python := tmp_path / "python", f'if [[ $1 == -c ]]; then echo {site}; else cat "${{@: -1}}"; fi')
    variables = os.environ | {"DRSPARK_PACKAGE": str(package), "DRSPARK_PYTHON": str(python)}
    result = call("bash", package / "conf/schedulers/databricks_init.sh", env=variables)
    assert result.returncode == 0, result.stderr
    wanted = set(re.findall(r"(?m)^[\w-]+", result.stdout))
    assert ("pandas" in wanted, wanted & {"pyspark", "delta-spark"}) == (True, set())
    assert (site / "drspark" / "cli" / "__init__.py").exists()


def test_botocore_accepts_the_emr_step():
    shape = Session().get_service_model("emr").operation_model("AddJobFlowSteps").input_shape
    request = json.loads((SCHEDULERS / "emr_step.json").read_text())
    validate_parameters(request, shape)
    assert request["Steps"][0]["ActionOnFailure"] in shape.members["Steps"].member.members["ActionOnFailure"].enum


def test_the_emr_step_submits_each_command_and_retries_only_what_may_pass(package, tmp_path):
    (package.parent / "study.toml").touch()
    (package / "submit").chmod(0o644)  # as S3 leaves it
    tools, calls = tmp_path / "bin", tmp_path / "calls"
    program(
        tools / "aws",
        f"""shift 3; [[ $1 == --recursive ]] && shift
        cp -r "{tmp_path}/${{1#s3://}}" "$2"; shift 2
        while (($#)); do rm -r "dist/${{2%/*}}"; shift 2; done""",
    )
    program(tools / "sleep", "")
    program(tools / "date", "echo $DAY")
    program(
        tools / "spark-submit",
        f"""[[ -f ${{2%#*}} && -d ${{PYTHONPATH%%:*}}/drspark && -f ${{@: -5:1}} && -f ${{@: -3:1}} ]] || exit 2
        echo "$@" >> {calls}; codes=(0 $CODES); exit "${{codes[$(wc -l < {calls})]:-0}}" """,
    )
    (step,) = json.loads((SCHEDULERS / "emr_step.json").read_text())["Steps"]

    def night(day, codes):
        calls.write_text("")
        variables = without_spark_variables() | {"PATH": f"{tools}:{os.environ['PATH']}", "DAY": day, "CODES": codes}
        code = call(*step["HadoopJarStep"]["Args"], cwd=tmp_path, env=variables).returncode
        return code, re.findall(r"command\.py (\w+) study.toml --lake s3://BUCKET/drspark/lake\n", calls.read_text())

    assert night("01", "") == (0, ["run", "settle", "compact"])
    assert not re.search("--jars|--properties-file", calls.read_text())
    assert night("02", "1") == (0, ["run", "run", "settle"])
    assert night("02", "2") == (2, ["run"])
    assert night("01", "0 1 1 1") == (1, ["run", "settle", "settle", "settle"])
