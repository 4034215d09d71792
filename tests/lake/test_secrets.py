"""A planted secret is found nowhere in the lake, the messages or the log."""

import inspect
import json
import re
import traceback
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from pyspark.errors import AnalysisException

from drspark import InputError
from drspark.lake import runs
from drspark.lake.store import Lake
from drspark.settings.secrets import without_secrets
from drspark.stages.match import stage as match
from tests import season
from tests.conftest import Run, command, embedded_open_results, embedded_run, run_study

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
    texts += [str(pq.ParquetFile(each).read().to_pylist()) for each in files if each.match("runs/*.parquet*")]
    texts += [str(pq.ParquetFile(each).read().to_pylist()) for each in files if each.match("runs/*/*.parquet")]
    return [secret for secret in SECRETS if any(secret in text for text in texts)]


@pytest.fixture
def study(tmp_path):
    study = season.deliver(tmp_path, {"all": season.READINGS.query("meter_id < 'm08'")})
    study.write_text(study.read_text() + SPARK)
    return study


def test_not_even_a_failed_run_that_quotes_them_lets_them_out(study, monkeypatch):
    def fail(*_):
        raise RuntimeError(f"Refused: {SECRETS[0]} and Bearer {SECRETS[1]}")

    monkeypatch.setattr(match, "match", fail)
    code, printed, errors = command("run", study)
    log = Path(re.search(r"details are in (\S+)", errors)[1]).read_text()
    assert (code, "Refused: (hidden)" in errors, "Refused: (hidden)" in log) == (1, True, True)
    assert not [each for each in SECRETS if each in printed + errors + log] + found_in(study.parent / "lake")
    (settings,) = Run(study, study.parent / "lake")["runs"].settings
    assert json.loads(settings)["spark"]["conf"]["spark.driver.memory"] == "8g"


def test_a_json_log_has_the_traceback_without_them(study, monkeypatch):
    def fail(*_):
        raise RuntimeError(f"Refused: {SECRETS[0]}")

    monkeypatch.setenv("DRSPARK_LOG_FORMAT", "json")
    monkeypatch.setattr("drspark.pipeline.run.run_stages", fail)
    details = json.loads(command("run", study)[2].splitlines()[-1])["details"]
    assert ("in fail" in details, details.endswith("Refused: (hidden)\n")) == (True, True)


class Sealed(Exception):
    """Like Py4J's and gRPC's errors, it gets its text from elsewhere."""

    def __str__(self):
        return f"Refused: Bearer {SECRETS[1]}"


def shown(error):
    """With the causes that a traceback leaves out, which error trackers still collect."""
    if error is None:
        return ""
    return "".join([repr(error), *traceback.format_exception_only(error), shown(error.__cause__ or error.__context__)])


@pytest.mark.parametrize(
    ("error", "kind"),
    [
        (ValueError(f"Refused: sc://host/;token={SECRETS[1]}"), ValueError),
        (PermissionError(13, "Refused", f"abfss://lake@account/a?{SECRETS[0]}"), PermissionError),
        (AnalysisException(f"Refused: {SECRETS[0]}"), AnalysisException),
        (Sealed(), RuntimeError),
    ],
)
def test_the_python_api_raises_none_of_them(study, monkeypatch, error, kind):
    def fail(*_):
        raise error from OSError(f"Underneath: {SECRETS[1]}")

    monkeypatch.setattr("drspark.api.run_stages", fail)
    with pytest.raises(kind, match=r"Refused.*\(hidden\)") as raised:
        embedded_run(study)
    assert "Underneath: (hidden)" in shown(raised.value)
    assert not [each for each in SECRETS if each in shown(raised.value)]
    assert raised.traceback[-1].name == "fail"


def test_the_python_api_does_not_repeat_a_signature_in_an_argument(study):
    url, results = f"abfss://a@b/c?{SECRETS[0]}", embedded_open_results(study)
    for call in (
        lambda: embedded_open_results(study, lake=url),
        lambda: results.table(url),
        lambda: results.export(url, "out.csv"),
    ):
        with pytest.raises(InputError) as raised:
            call()
        assert "AbCdEf123456" not in shown(raised.value)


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


@pytest.mark.parametrize("step", ["begin_again", "write", "delete_files"])
def test_a_crash_while_they_are_removed_loses_no_run(study, monkeypatch, step):
    with monkeypatch.context() as patch:
        patch.setattr(runs, "_harmless_settings", lambda settings: settings)
        run = run_study(study, study.parent / "lake", "ingest")
    usual = getattr(Lake, step)

    def crash(lake, table, *others, **options):
        if table.name == "runs" and inspect.stack()[1].function == "rebuild_journal":
            raise OSError("Crashed")
        usual(lake, table, *others, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Lake, step, crash)
        assert "Crashed" in command("compact", study)[2]
    run_study(study, run.lake, "compact")
    assert found_in(run.lake) == []
    assert run["runs"].sort_values("number").stages.tolist() == ["ingest", "compact", "compact"]
