"""drspark as a user installs it: from a wheel or a git URL, and used far from the checkout."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.shared_data import ROOT

pytestmark = pytest.mark.slow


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
    run(sys.executable, "-m", "venv", folder)
    yield folder / "bin"
    shutil.rmtree(folder)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo_from_an_empty_folder(source, repository, environment, tmp_path):
    wanted = f"git+{repository.as_uri()}"
    if source == "wheel":
        run(environment / "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, repository)
        (wanted,) = tmp_path.glob("drspark-*.whl")
    run(environment / "pip", "uninstall", "--yes", "drspark")
    run(environment / "pip", "install", "--no-compile", wanted)
    (empty := tmp_path / "empty").mkdir()
    variables = {name: value for name, value in os.environ.items() if not name.startswith(("PYSPARK", "PYTHON"))}

    demo = run(environment / "drspark", "demo", cwd=empty, env=variables)

    errors = re.search(r"([\d.]+)% with the comparison group, ([\d.]+)% with the model alone", demo.stdout)
    assert float(errors[1]) < float(errors[2])
    assert all(re.match(r"(simulate|ingest|shapes|match|impacts|report) ", line) for line in demo.stderr.splitlines())
    assert [path.name for path in empty.iterdir()] == ["drspark-demo"]
