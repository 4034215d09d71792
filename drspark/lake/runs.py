"""A run as a transaction: it holds the lake, undoes what an earlier one left half done, and ends with its record."""

import json
import platform
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from hashlib import sha256
from importlib import resources
from importlib.metadata import PackageNotFoundError, version
from importlib.resources.abc import Traversable
from typing import Any

import pyarrow as pa

from drspark.lake import upkeep
from drspark.lake.delta_log import latest_version
from drspark.lake.lock import locked
from drspark.lake.old_files import forget_history
from drspark.lake.state import State
from drspark.lake.store import SCRATCH, Lake
from drspark.lake.tables import EVERY_TABLE, RUNS
from drspark.settings.secrets import harmless, remember, without_secrets
from drspark.settings.study import Study
from drspark.version import __version__

_LIBRARIES = (
    "pyspark",
    "delta-spark",
    "pysail",
    "deltalake",
    "numpy",
    "scipy",
    "pandas",
    "pyarrow",
    "faiss-cpu",
    "holidays",
    "tzdata",
)
_RUN_SCRATCH = f"{SCRATCH}run-"


@dataclass
class Run:
    stages: list[str] = field(default_factory=list)  # those that it left current
    seconds: dict[str, float] = field(default_factory=dict)  # of those that had work to do
    restored: list[str] = field(default_factory=list)  # tables that had been changed since the last run


@contextmanager
def holding(lake: Lake) -> Iterator[None]:
    lake.check_writable()
    with locked(lake.files, lake.path) as lake.before_commit:
        vars(lake).pop("state", None)  # another run may have ended since it was read
        lake.scratch_prefix = _RUN_SCRATCH
        for name in lake.files.names(""):
            if name.startswith(_RUN_SCRATCH):
                lake.files.delete(name)
        try:
            yield
        finally:
            lake.before_commit, lake.scratch_prefix = lambda: None, SCRATCH


@contextmanager
def recorded(study: Study, lake: Lake) -> Iterator[Run]:
    """Needs the lake held."""
    started, run = datetime.now(UTC), Run()
    run.restored = _restore(lake)
    before = lake.state.to_json()
    try:
        with lake.engine.working():
            yield run
    except Exception as error:
        lake.state = State.from_json(before)
        # Tidying is for those who read the tables directly. If it fails too, the next run does it.
        with suppress(Exception):
            if lake.rows_written:
                _restore(lake)
                _record(study, lake, run, started, without_secrets(f"{type(error).__name__}: {error}")[:2000])
        raise
    _record(study, lake, run, started, None)


def changed_outside(lake: Lake) -> dict[str, int | None]:
    """The latest version of each table whose latest is not the last run's."""
    latest = {name: latest_version(lake.files, name) for name in lake.state.versions}
    return {name: version for name, version in latest.items() if version != lake.state.versions[name]}


def _restore(lake: Lake) -> list[str]:
    changed, state = changed_outside(lake), lake.state
    for name, latest in changed.items():
        table, wanted = EVERY_TABLE[name], state.versions[name]
        if latest is None or latest < wanted:  # deleted, so it is made again
            del state.versions[name]
            if table.stage != "ingest":  # which looks for its own tables
                state.made_from.pop(table.stage, None)
        elif table.is_large:
            upkeep.restore(lake, table, wanted)
        else:
            lake.write(table, lake.collect(table))
    return list(changed)


def _record(study: Study, lake: Lake, run: Run, started: datetime, error: str | None) -> None:
    state = lake.state
    described = {
        "seconds": run.seconds,
        "settings": settings_of(study),
        "software": software(lake),
        "inputs": state.made_from.get("ingest", {}),
        "versions_read": lake.versions_read,
        "versions_written": {name: state.versions[name] for name in lake.rows_written if name in state.versions},
        "rows_written": lake.rows_written,
    }
    row = {
        "number": 1 + (lake.collect(RUNS).num_rows if lake.has(RUNS) else 0),
        "run_id": f"{started:%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:4]}",
        "status": "failed" if error else "finished",
        "error": error,
        "started_at": started,
        "ended_at": datetime.now(UTC),
        "stages": " ".join(run.stages),
        "seed": study.seed,
        "state": state.to_json(),
        **{name: json.dumps(value, default=str) for name, value in described.items()},
    }
    lake.append(RUNS, pa.Table.from_pylist([row], RUNS.schema))


def settings_of(study: Study) -> dict[str, Any]:
    """With the defaults written out, so that a later release's cannot change a replay."""
    settings = study.model_dump(warnings=False)
    # In a rule's definition only the keys that are given count.
    defined = {name: each.model_dump(exclude_unset=True) for name, each in study.settlement.define.items()}
    settings["settlement"]["define"] = defined
    # To give these is to overrule a preset.
    for section, keys, key in (
        (study, settings, "holidays"),
        (study.settlement.control, settings["settlement"]["control"], "window"),
    ):
        if key not in section.model_fields_set:
            del keys[key]
    return _harmless_settings(settings)


def _harmless_settings(settings: dict[str, Any]) -> dict[str, Any]:
    spark = settings["spark"]
    master = spark["master"] and without_secrets(spark["master"])
    return settings | {"spark": spark | {"conf": harmless(spark["conf"]), "master": master}}


def remove_secrets(lake: Lake) -> None:
    """From the rows of `runs` that an earlier release wrote, and from that table's history."""
    stored, rows = lake.collect(RUNS).to_pylist(), []
    for settings in (json.loads(row["settings"])["spark"] for row in stored):
        remember(settings["conf"], settings["master"])
    for row in stored:
        settings = json.dumps(_harmless_settings(json.loads(row["settings"])))
        rows.append(row | {"settings": settings, "error": row["error"] and without_secrets(row["error"])})
    if rows != stored:
        lake.write(RUNS, pa.Table.from_pylist(rows, RUNS.schema))
    # Each time, in case an earlier try was cut short.
    forget_history(lake.files, RUNS, latest_version(lake.files, RUNS.name) or 0)


def software(lake: Lake) -> dict[str, str]:
    source = _source_digest(resources.files("drspark"))[:16]
    found = {"drspark": __version__, "drspark_source": source, "engine": lake.engine.name}
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found | {"python": platform.python_version()}


def _source_digest(folder: Traversable) -> str:
    entries = sorted((each for each in folder.iterdir() if each.name != "__pycache__"), key=lambda each: each.name)
    parts = (_source_digest(each).encode() if each.is_dir() else each.read_bytes() for each in entries)
    return sha256(b"".join(parts)).hexdigest()
