"""Keeping the lake and the user's own files apart."""

import glob
import os
import posixpath
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import product

from drspark.engine.files import Files
from drspark.engine.object_store import native_url
from drspark.errors import InputError
from drspark.inputs.formats.files import fixed_part, is_hidden, matching_urls
from drspark.lake.delta.log import LOG
from drspark.lake.state import FORMAT_FILE
from drspark.lake.tables import EVERY_TABLE, RUNS
from drspark.settings.paths import local_path, with_slashes
from drspark.settings.study import Study

# What an input's pattern would meet in a table's folder.
_TABLE_FILES = (
    "part-00000-0.snappy.parquet",
    "a=0/part-00000-0.snappy.parquet",
    "a=0/b=0/c=0/part-00000-0.snappy.parquet",
)
# What drspark writes in a lake besides its tables, without asking.
_PAGES_AND_WORKBOOKS = {"report": r"index\.html", "workbooks": r"(ex_post|ex_ante|statements)(_internal)?\.xlsx"}


def _canonical(path: str) -> str:
    """One spelling of a place: a local path without links, or a URL with its store's own scheme."""
    path = re.sub("^dbfs:/+", "/dbfs/", path)
    if (local := local_path(path)) is not None:
        return with_slashes(os.path.realpath(local))
    scheme, _, rest = native_url(path).partition(":")
    return f"{scheme.replace('abfss', 'abfs')}:/{posixpath.normpath('/' + rest.lstrip('/'))}"


class Place:
    """A file or folder, however its path is spelt: by links, in another case, or through a second mount."""

    def __init__(self, path: str) -> None:
        self.path = _canonical(path)
        # The way down from each folder that holds it, and from itself.
        self._below: dict[object, str] = {}
        names = self.path.split("/")
        for depth in range(1, len(names) + 1):
            self._identity = _identity("/".join(names[:depth]) or "/")
            self._below[self._identity] = "/".join(names[depth:])

    def way_from(self, folder: "Place") -> str | None:
        """Its path relative to that folder, if it is the folder or lies in it."""
        return self._below.get(folder._identity)

    def is_within(self, folder: "Place") -> bool:
        return self.way_from(folder) is not None


def _identity(path: str) -> object:
    with suppress(OSError):
        if os.path.isabs(path) and (status := os.stat(path)).st_ino:  # some network disks give no such numbers
            return status.st_dev, status.st_ino
    return path


def table_holding(path: str, lake_path: str) -> str | None:
    """The table in whose folder a path lies."""
    place = Place(path)
    return next((name for name, folder in _table_folders(lake_path).items() if place.is_within(folder)), None)


def overlap(study: Study) -> str | None:
    """Say how the lake's tables and the study's inputs overlap, if they do, and how to move them apart."""
    return overlap_with({name: settings.path for name, settings in study.inputs}, study.lake)


def refuse_overlap(study: Study) -> None:
    if problem := overlap(study):
        raise InputError(problem)


def overlap_with(inputs: Mapping[str, Iterable[str]], lake_path: str) -> str | None:
    """As `overlap`, from each input's paths."""
    folders = _table_folders(lake_path)
    for name, patterns in inputs.items():
        for pattern in patterns:
            for (root, rest), (table, folder) in product(_places_read(pattern), folders.items()):
                if root.is_within(folder):
                    return (
                        f"{pattern}: the {name} input reaches into {folder.path}, where the lake keeps its table "
                        f"'{table}'. For a new lake, choose another folder with --lake or the study's `lake`. To keep "
                        "a lake that is there already, move your own files to a folder outside it, and set "
                        f"inputs.{name}.path to that. `drspark verify` lists the files that are not the lake's."
                    )
                if (way := folder.way_from(root)) is not None and _would_read(rest, way):
                    return (
                        f"{pattern}: the {name} input would take in the lake's own table '{table}', in {folder.path}. "
                        "Name a lake outside the input with --lake or the study's `lake`, and move any lake that is "
                        f"there already to that place. Or let inputs.{name}.path name only your own files."
                    )
    return None


def _table_folders(lake_path: str) -> dict[str, Place]:
    return {name: Place(f"{lake_path.rstrip('/')}/{name}") for name in EVERY_TABLE}


def _places_read(pattern: str) -> Iterator[tuple[Place, str]]:
    """The files and folders that an input is read from, each with the pattern that applies below it."""
    local = local_path(pattern)
    pattern = (local or pattern).rstrip("/")
    if local is None:
        pattern = re.sub(r"\{[^}]*\}", "*", pattern)  # Hadoop's alternatives
    is_literal = local is not None and os.path.exists(local)
    root = pattern if is_literal else fixed_part(pattern)
    yield Place(root or "/"), pattern.removeprefix(root).strip("/")
    if local is None:
        return
    for match in [local] if is_literal else glob.glob(local, recursive=True):
        if not is_literal and not is_hidden(os.path.basename(match)):
            yield Place(match), ""
        for link in _links_below(match, seen=set()):
            yield Place(link), ""


def _links_below(folder: str, seen: set[str]) -> Iterator[str]:
    if not os.path.isdir(folder) or not os.access(folder, os.R_OK) or os.path.realpath(folder) in seen:
        return
    seen.add(os.path.realpath(folder))
    with os.scandir(folder) as entries:
        for entry in entries:
            if not is_hidden(entry.name):
                if entry.is_symlink():
                    yield entry.path
                if entry.is_dir():
                    yield from _links_below(entry.path, seen)


def _would_read(pattern: str, table_folder: str) -> bool:
    """Both are relative to one folder. With no pattern, all of that is read, except what is hidden."""
    return bool(matching_urls(f"/in/{pattern}", (f"/in/{table_folder}/{name}" for name in _TABLE_FILES)))


def refuse_occupied(files: Files, lake_path: str) -> None:
    """Refuse to begin a lake where it would write over, or among, files that are there already."""
    names = set(files.names(""))
    if FORMAT_FILE in names or files.names(f"{RUNS.name}/{LOG}"):
        return
    taken = [name for name in sorted(names & EVERY_TABLE.keys()) if files.names(name) or files.read(name) is not None]
    for folder, ours in _PAGES_AND_WORKBOOKS.items():
        taken += [f"{folder}/{name}" for name in files.names(folder) if re.fullmatch(ours, name)]
    if taken:
        raise InputError(
            f"{lake_path}/{taken[0]}: a new lake needs this name, and something else has it. "
            "Choose another folder with --lake or the study's `lake`."
        )
