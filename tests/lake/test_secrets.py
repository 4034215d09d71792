"""A planted secret is found nowhere in the lake, the messages or the log."""

import json
import re
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from drspark.lake import runs
from drspark.settings.secrets import without_secrets
from drspark.stages.match import stage as match
from tests import season
from tests.conftest import Run, command, run_study

SECRETS = ["sv=2024&sig=AbCdEf123456", "dapi0123456789abcdef", "an-ordinary-looking-value"]
SPARK = f"""
[spark]
master = "sc://127.0.0.1:1/;token={SECRETS[1]};use_ssl=true"
conf."spark.hadoop.fs.azure.sas.lake.account.blob.core.windows.net" = "{SECRETS[0]}"
conf."spark.acme.login" = "{SECRETS[2]}"
conf."spark.driver.memory" = "8g"
"""


def found_in(lake):
    """Parquet is compressed, so its rows are read as well as its bytes."""
    files = [each for each in lake.rglob("*") if each.is_file()]
    texts = [each.read_bytes().decode("latin-1") for each in files]
    texts += [str(pq.ParquetFile(each).read().to_pylist()) for each in files if each.match("runs/*.parquet")]
    texts += [str(pq.ParquetFile(each).read().to_pylist()) for each in files if each.match("runs/*/*.parquet")]
    return [secret for secret in SECRETS if any(secret in text for text in texts)]


@pytest.fixture
def study(tmp_path):
    study = season.deliver(tmp_path, {"all": season.READINGS.query("meter_id < 'm08'")})
    study.write_text(study.read_text() + SPARK)
    return study


def test_not_even_a_failed_run_that_quotes_them_lets_them_out(study, monkeypatch):
    def fail(_):
        raise RuntimeError(f"Refused: {SECRETS[0]} and Bearer {SECRETS[1]}")

    monkeypatch.setattr(match, "match", fail)
    code, printed, errors = command("run", study)
    log = Path(re.search(r"details are in (\S+)", errors)[1]).read_text()
    assert (code, "Refused: (hidden)" in errors, "Refused: (hidden)" in log) == (1, True, True)
    assert not [each for each in SECRETS if each in printed + errors + log] + found_in(study.parent / "lake")
    (settings,) = Run(study, study.parent / "lake")["runs"].settings
    assert json.loads(settings)["spark"]["conf"]["spark.driver.memory"] == "8g"


def test_compact_removes_those_that_an_earlier_release_stored(study, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(runs, "_harmless_settings", lambda settings: settings)
        run = run_study(study, study.parent / "lake", "ingest")
    assert found_in(run.lake) == SECRETS
    run_study(study, run.lake, "compact")
    assert (found_in(run.lake), run["runs"].sort_values("number").stages.tolist()) == ([], ["ingest", "compact"])
    assert "is current" in command("ingest", study)[2]


def test_a_url_with_a_password_is_refused_without_showing_it(study):
    code, _, errors = command("run", study, "--lake", "s3a://AKIA:hunter2/x@bucket/lake")
    assert (code, "must not hold a password" in errors, "hunter2" in errors) == (2, True, False)


def test_ordinary_urls_are_left_as_they_are():
    text = "abfss://lake@account.dfs.core.windows.net/a?b and sc://host:15002 and http://127.0.0.1:9000/x"
    assert without_secrets(text) == text
