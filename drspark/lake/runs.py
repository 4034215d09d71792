"""A run as a transaction: it holds the lake, undoes what an earlier one left half done, and ends with its record."""

import json
import logging
import platform
import re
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
from drspark.lake.delta.log import latest_version
from drspark.lake.integrity.faults import Part
from drspark.lake.integrity.inspector import SET_ASIDE
from drspark.lake.lock import locked
from drspark.lake.placement import refuse_occupied
from drspark.lake.repair import mend, rebuild_journal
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


@contextmanager
def holding(lake: Lake, is_thorough: bool = False, accepts_loss: bool = False) -> Iterator[None]:
    """Take the lake's lock and mend its files; at the end, seal what has been written. See `mend` for the options."""
    lake.check_writable()
    refuse_occupied(lake.files, lake.path)
    with locked(lake.files, lake.path) as lake.check_lease:
        lake.forget()
        lake.scratch_prefix = _RUN_SCRATCH
        try:
            mend(lake, is_thorough, accepts_loss)
            for name in lake.files.names(""):
                if re.fullmatch(f"{_RUN_SCRATCH}[0-9a-f]{{12}}", name):  # a killed run's
                    lake.check_lease()
                    lake.files.delete(name)
            yield
            seal(lake)
        finally:
            lake.check_lease, lake.scratch_prefix = lambda: None, SCRATCH


def seal(lake: Lake) -> None:
    """Add the files of every table to the inventory, as the state now has them."""
    if present := [table for table in EVERY_TABLE.values() if lake.has(table)]:
        for table in present:
            lake.inspector.seal(table, lake.state)
        lake.check_lease()
        lake.inspector.inventory.save(lake.files)


@contextmanager
def recorded(study: Study, lake: Lake) -> Iterator[Run]:
    """Make what is done inside one run: all of it counts, or none. Needs the lake held."""
    started, run = datetime.now(UTC), Run()
    if restored := _restore(lake):
        logging.getLogger(__name__).warning(
            f"These tables had been changed since the last finished run, and were put back: {', '.join(restored)}."
        )
    before = lake.state.to_json()
    try:
        with lake.working():
            yield run
    except Exception as error:
        lake.state = State.from_json(before)
        # Tidying is for those who read the tables directly. If it fails too, the next run does it.
        with suppress(Exception):
            if lake.rows_written:
                _restore(lake)
                _record(study, lake, run, started, without_secrets(f"{type(error).__name__}: {error}")[:2000])
                seal(lake)
        raise
    _record(study, lake, run, started, None)


def changed_outside(lake: Lake) -> dict[str, int]:
    """The latest version of each table that has commits after the last run's, and a log that can be read."""
    changed = {}
    for name, recorded_version in lake.state.versions.items():
        table, latest = EVERY_TABLE[name], latest_version(lake.files, name)
        if latest is None or latest <= recorded_version or not lake.inspector.is_same_table(table, lake.state):
            continue
        if not lake.inspector.has_unusable_log(table) and all(fault.part is Part.DATA for fault in lake.faults(table)):
            changed[name] = latest
    return changed


def roll_back(lake: Lake, state: str) -> None:
    """Within a run, go back to what `State.to_json` gave at an earlier moment."""
    lake.state = State.from_json(state)
    _restore(lake)


def _restore(lake: Lake) -> list[str]:
    changed = list(changed_outside(lake))
    for name in changed:
        upkeep.restore(lake, EVERY_TABLE[name], lake.state.versions[name])
    return changed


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
        "number": 1 + max(lake.collect(RUNS)["number"].to_pylist() if lake.has(RUNS) else (), default=0),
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
        (study.impacts, settings["impacts"], "methods"),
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
    """Remove those that the first release stored in `runs`, from its history too. The lake must have been sealed."""
    stored, rows = lake.collect(RUNS).to_pylist(), []
    for settings in (json.loads(row["settings"])["spark"] for row in stored):
        remember(settings["conf"], settings["master"])
    for row in stored:
        settings = json.dumps(_harmless_settings(json.loads(row["settings"])))
        rows.append(row | {"settings": settings, "error": row["error"] and without_secrets(row["error"])})
    if rows != stored:
        # Its log quotes rows too, in its statistics, and an entry may not be changed. So the table is made anew.
        old_files = list(lake.record(RUNS).data)
        rebuild_journal(lake, RUNS, pa.Table.from_pylist(rows, RUNS.schema), old_files)
    lake.check_lease()
    lake.files.delete(f"{SET_ASIDE}/{RUNS.name}")  # each time, in case an earlier try was cut short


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
