"""drspark as a user installs it: from a wheel or a git URL, and used far from the checkout."""

import re
import shutil
import subprocess
import sys

import pandas as pd
import pytest

from drspark import cli
from tests import autumn, homes
from tests.installs import install
from tests.shared_data import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.no_java]


def run(*arguments, **options):
    result = subprocess.run([str(each) for each in arguments], capture_output=True, text=True, check=False, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as a repository of its own, so that uncommitted changes are tested too."""
    folder = tmp_path_factory.mktemp("repository")
    shutil.copytree(ROOT / "drspark", folder / "drspark", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "setup.py", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], [*identity, "commit", "-m", "Test"]):
        run("git", *step, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    run(sys.executable, "-m", "venv", "--without-pip", folder)
    yield folder / "bin"
    shutil.rmtree(folder)


def test_an_installed_wheel_runs_the_demo_from_an_empty_folder_with_no_java(repository, environment, tmp_path):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, repository)
    install(*tmp_path.glob("drspark-*.whl"), python=environment / "python")
    (empty := tmp_path / "empty").mkdir()
    variables = {"PATH": str(environment), "HOME": str(tmp_path)}  # and so no Java

    demo = run(environment / "drspark", "demo", cwd=empty, env=variables)

    errors = re.search(r"([\d.]+)% with the comparison group, ([\d.]+)% with the model alone", demo.stdout)
    assert float(errors[1]) < float(errors[2])
    stages = "simulate|ingest|shapes|match|impacts|settle|statement|value|report"
    assert all(re.match(f"({stages}) ", line) for line in demo.stderr.splitlines())
    assert [path.name for path in empty.iterdir()] == ["drspark-demo"]


def test_an_installed_copy_runs_every_command_with_no_java(repository, environment, tmp_path):
    install(
        "--reinstall-package", "drspark", f"drspark[privacy] @ git+{repository.as_uri()}", python=environment / "python"
    )
    study = autumn.deliver(tmp_path / "study", 1)
    prices = pd.DataFrame({"start": homes.HOURS, "price_per_mwh": 50})
    ahead = homes.write(tmp_path / "homes", homes.inputs() | {"prices": prices})
    options = {
        "init": [tmp_path / "simulated"],
        "simulate": [tmp_path / "simulated", "--meters", 40],
        "explain": [study, "--event", "before", "--resource", "residential"],
        "statement": [ROOT / "conf" / "cbp.toml", "--lake", tmp_path / "cbp"],
        "rules": [],
        "customers": [study, "--out", tmp_path / "pages"],
        "assign": [study, "--out", tmp_path / "assignment.csv"],
        **dict.fromkeys(("predict", "value"), (ahead,)),
        "export": [study, "event_impacts", "--out", tmp_path / "impacts.xlsx"],
    }
    commands = [each.name or each.callback.__name__ for each in cli.app.registered_commands]
    for name in ["simulate", *(each for each in commands if each not in ("demo", "simulate"))]:
        if name == "init":
            (tmp_path / "simulated" / "study.toml").unlink()
        run(environment / "drspark", name, *options.get(name, [study]), env={"HOME": str(tmp_path), "PATH": ""})


def test_the_documented_install_beside_spark_3_5_runs_the_demo(repository, tmp_path):
    (wanted,) = re.findall(r'`pip install "\.(\[\w+])"`', (ROOT / "docs" / "cluster.md").read_text())
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "environment")
    python = tmp_path / "environment" / "bin" / "python"
    install(f"{repository}{wanted}", python=python)
    assert run(python, "-c", "import pyspark; print(pyspark.__version__)").stdout.startswith("3.5.")
    run(python.with_name("drspark"), "demo", cwd=tmp_path, env={"HOME": str(tmp_path), "PATH": ""})
    shutil.rmtree(tmp_path / "environment")
