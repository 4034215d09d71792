"""What other platforms do differently, tried here with stand-ins."""

import json
import ntpath
import os
import subprocess
import sys
import zipfile
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import pandas as pd
import pytest
from deltalake import write_deltalake

import drspark
from drspark.engine import links, spill
from drspark.engine.object_store import ObjectFiles
from drspark.lake import placement
from drspark.lake.delta import direct
from drspark.settings import paths
from drspark.stages.ingest import sources
from tests import small_study
from tests.conftest import command
from tests.shared_data import ROOT

EVENTS = {"E": ("2024-08-14 14:00", "2024-08-14 16:00")}


@pytest.fixture
def windows_paths(monkeypatch):
    windows = SimpleNamespace(name="nt", sep="\\", path=ntpath, fspath=os.fspath, stat=os.stat)
    for module in (paths, placement):
        monkeypatch.setattr(module, "os", windows)


def test_windows_paths_are_spelt_with_slashes_and_kept_apart(windows_paths):
    lake = paths.resolve_path(r"..\my lake", PureWindowsPath(r"C:\Users\Ann\study"))
    assert (lake, direct.reaches(lake)) == ("C:/Users/Ann/my lake", True)
    assert paths.local_path("file:///C:/my%20lake") == "C:/my lake"
    assert placement.table_holding(r"C:\Users\Ann\my lake\readings\a.csv", lake) == "readings"
    assert placement.table_holding(r"C:\Users\Ann\readings\a.csv", lake) is None


@pytest.mark.parametrize(
    ("path", "odd"),
    [
        (r"C:\data\lake", None),
        (r"C:\Users\ANNLEE~1\lake", None),
        (r"C:\Users\Ann Lee\lake\readings", r"C:\Users\Ann Lee"),
        (r"\\server\share\lake", "\\\\server\\share\\"),
    ],
)
def test_only_the_odd_part_of_a_windows_path_needs_a_link(path, odd):
    assert links.odd_part(PureWindowsPath(path)) == (odd and PureWindowsPath(odd))


def test_without_the_right_to_link_a_folder_gets_a_junction_and_a_file_another_name(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError("A required privilege is not held by the client")

    junctions = []
    monkeypatch.setattr(Path, "symlink_to", refuse)
    monkeypatch.setattr(links, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setitem(sys.modules, "_winapi", SimpleNamespace(CreateJunction=lambda *each: junctions.append(each)))
    (tmp_path / "a file").write_text("kept")
    links.link(tmp_path / "a file", tmp_path / "file")
    links.link(tmp_path / "a folder", tmp_path / "folder")
    assert (tmp_path / "file").read_text() == "kept"
    assert junctions == [(str(tmp_path / "a folder"), str(tmp_path / "folder"))]


def test_the_work_folder_is_never_renamed_and_on_windows_avoids_the_users_name(tmp_path, monkeypatch):
    (tmp_path / "Temp").mkdir()
    monkeypatch.delenv("TMPDIR", raising=False)
    monkeypatch.setenv("SYSTEMROOT", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "Ann Lee"))
    monkeypatch.delattr(os, "rename")
    folder = spill.WorkFolder()
    assert list((tmp_path / "Temp").iterdir()) == [folder.path]
    folder.delete()
    assert not folder.path.exists()


class HierarchicalStore:
    """As obstore sees Azure's: a folder outlives its files, is not listed among them, and goes only when empty."""

    def __init__(self, *files):
        self.files = set(files)
        self.folders = {str(folder) for file in files for folder in Path(file).parents} - {"."}

    def list(self, key):
        return SimpleNamespace(collect=lambda: [{"path": each} for each in self.files if each.startswith(f"{key}/")])

    def list_with_delimiter(self, key):
        return {"common_prefixes": [each for each in self.folders if os.path.dirname(each) == key], "objects": []}

    def delete(self, keys):
        for key in [keys] if isinstance(keys, str) else keys:
            if any(each.startswith(f"{key}/") for each in self.files | self.folders):
                raise OSError("DirectoryIsNotEmpty")
            if key not in self.files | self.folders:
                raise FileNotFoundError(key)
            self.files, self.folders = self.files - {key}, self.folders - {key}


def test_on_azure_a_folder_goes_with_the_empty_folders_in_it():
    files = ObjectFiles("abfss://c@account.dfs.core.windows.net/lake")
    files._store = store = HierarchicalStore("lake/scratch/a/b/part", "lake/scratch/c/part", "lake/kept/part", "lake/f")
    store.files.remove("lake/scratch/c/part")
    for name in ("scratch", "scratch", "f"):
        files.delete(name)
    assert (store.files, store.folders) == ({"lake/kept/part"}, {"lake", "lake/kept"})


def test_a_profile_that_only_the_engine_would_use_is_refused(monkeypatch):
    monkeypatch.setenv("AWS_PROFILE", "work")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID", raising=False)
    monkeypatch.setattr("obstore.store.from_url", lambda *_, **__: pytest.fail("It reached for the store"))
    with pytest.raises(drspark.SetupError, match="export-credentials"):
        ObjectFiles("s3://bucket/lake").names("")


def test_loops_run_from_a_zip_where_nothing_can_be_cached(tmp_path):
    code = "from drspark.methods.compiled import compiled\n@compiled\ndef f(x): return 2 * x\n"
    with zipfile.ZipFile(tmp_path / "code.zip", "w") as archive:
        archive.writestr("loop.py", code)
    (tmp_path / "home").touch()  # so that no folder can be made in it
    variables = {"HOME": str(tmp_path / "home"), "PYTHONPATH": f"{tmp_path / 'code.zip'}:{ROOT}"}
    program = [sys.executable, "-c", "import loop; print(loop.f(21))"]
    assert subprocess.run(program, env=variables, capture_output=True, text=True, check=False).stdout == "42\n"


def test_a_shallow_clone_is_named_as_what_needs_spark(tmp_path):
    study = small_study.write(tmp_path, {"a": small_study.shop(1)}, EVENTS)
    write_deltalake(tmp_path / "original", pd.read_csv(tmp_path / "readings.csv"))
    entry = "_delta_log/00000000000000000000.json"
    actions = [json.loads(line) for line in (tmp_path / "original" / entry).read_text().splitlines()]
    for added in (action["add"] for action in actions if "add" in action):
        added["path"] = (tmp_path / "original" / added["path"]).as_uri()
    (tmp_path / "clone" / "_delta_log").mkdir(parents=True)
    (tmp_path / "clone" / entry).write_text("\n".join(map(json.dumps, actions)))
    study.write_text(study.read_text().replace("readings.csv", "clone"))
    with pytest.raises(drspark.SetupError, match=r"shallow clone.*--engine spark"):
        drspark.run(study, engine="embedded", stages=["ingest"])


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_a_large_file_at_a_url_keeps_the_columns_of_its_folders(spark, tmp_path, monkeypatch, ending):
    kwh = small_study.shop(1)
    study = small_study.write(tmp_path, {"007": kwh, "a b": kwh + 1}, EVENTS)
    for folder, load in (("meter_id=007/multiplier=40", kwh), ("meter_id=a b/multiplier=1", kwh + 1)):
        (folder := tmp_path / "large" / folder).mkdir(parents=True)
        rows = pd.DataFrame({"start": load.index.astype(str), "kwh": load.to_numpy()})
        getattr(rows, f"to_{ending}")(folder / f"part.{ending}", index=False)
    study.write_text(study.read_text().replace("readings.csv", f"file://{tmp_path}/large"))
    monkeypatch.setattr(sources, "MAX_WHOLE_FILE_BYTES", 10)
    found = drspark.run(study, spark=spark, stages=["ingest"]).to_pandas("readings").groupby("meter_id").kwh.sum()
    assert found.to_dict() == pytest.approx({"007": 40 * kwh.sum(), "a b": (kwh + 1).sum()})


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"]])
def test_help_shows_no_value_for_a_flag(arguments):
    shown = command(*arguments, engine=None)[1]
    assert ("--help" in shown, "bool" in shown) == (True, False)
