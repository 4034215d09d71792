"""drspark's commands in another process, on the oldest libraries that pyproject.toml allows. That means Spark 3.5."""

import json
import subprocess
import sys
import tomllib
from contextlib import contextmanager

from tests.conftest import without_spark_variables
from tests.installs import install
from tests.shared_data import ROOT

LIBRARIES = ("delta-spark", "numpy", "pandas", "pyarrow", "pyspark", "scipy")
# One process serves every command, since each start of Spark costs half a minute.
SERVE = """
import json, sys
from drspark.engine.apache import ApacheSpark
from drspark.settings.spark import Spark
from tests.conftest import SESSION_DEFAULTS, command

print(json.dumps(ApacheSpark(Spark(master="local[2]", conf=SESSION_DEFAULTS)).start().version), flush=True)
for line in sys.stdin:
    print(json.dumps(command(*json.loads(line))), flush=True)
"""


def floors():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    least = dict(each.replace("[connect]", "").split(",")[0].split(">=") for each in required if ">=" in each)
    return [f"{name}=={least[name]}" for name in LIBRARIES]


@contextmanager
def oldest_libraries(folder):
    """Yields a function like `conftest.command`."""
    install("--target", folder, *floors())
    # uv compiles nothing, so without bytecode each of Spark's workers would compile the libraries again.
    variables = without_spark_variables() | {"PYTHONPATH": f"{folder}:{ROOT}", "PYTHONDONTWRITEBYTECODE": ""}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SERVE], cwd=folder, env=variables, **pipes) as process:

        def command(*arguments):
            print(json.dumps([str(each) for each in arguments]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        assert json.loads(process.stdout.readline()).startswith("3.5.")
        yield command
