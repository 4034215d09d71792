"""Following the files of readings when the study's folder has moved."""

import json
import re
from collections.abc import Collection, Mapping

from drspark.lake import tables
from drspark.stages.common.context import Context
from drspark.stages.ingest.sources import Source, is_still_there


def moved_paths(context: Context, paths: Mapping[str, tuple[int, int]], source: Source) -> dict[str, str]:
    """Say where each of the paths that the lake knows is now. The result is empty if none has moved.

    `paths` has each file's size and time. An input has moved if the study names it elsewhere, and either the lake has
    gone along, or some file has and has left nothing behind.
    """
    study, lake = context.study, context.lake
    if not paths or not lake.has(tables.RUNS):
        return {}
    runs = lake.collect(tables.RUNS).sort_by("number").select(["status", "stages", "settings"]).to_pylist()
    ingests = [run for run in runs if run["status"] == "finished" and "ingest" in run["stages"].split()]
    earlier = json.loads(ingests[-1]["settings"]) if ingests else {}
    old_paths, new_paths = earlier.get("inputs", {}).get("readings", {}).get("path", []), study.inputs.readings.path
    if len(old_paths) != len(new_paths):
        return {}

    def has_gone_along(old: str, new: str) -> bool:
        is_there = old != new and (source.files.get(new), source.modified.get(new)) == paths[old]
        return is_there and not is_still_there(context, old)

    moves = {}
    for old, new in zip(old_paths, new_paths, strict=True):
        start, new_start = _differing_starts(old, new)
        if old != new and (
            (start, new_start) == _differing_starts(earlier["lake"], study.lake)
            or any(has_gone_along(path, with_new_start(path, {start: new_start})) for path in paths)
        ):
            moves[start] = new_start
    return {path: with_new_start(path, moves) for path in paths} if moves else {}


def _differing_starts(old: str, new: str) -> tuple[str, str]:
    """Cut off the folders and the name with which both paths end."""
    old_parts, new_parts = (re.split(r"(?=[/\\])", path.rstrip("/")) for path in (old, new))
    while min(len(old_parts), len(new_parts)) > 1 and old_parts[-1] == new_parts[-1]:
        old_parts, new_parts = old_parts[:-1], new_parts[:-1]
    return "".join(old_parts), "".join(new_parts)


def listed_start(path: str, listed: Collection[str]) -> str | None:
    """Find among `listed` the path itself, or the nearest folder or archive that it lies in."""
    ends = [cut.start() for cut in re.finditer(r"[/\\]|$", path)]
    return next((path[:end] for end in reversed(ends) if path[:end] in listed), None)


def with_new_start(path: str, moves: Mapping[str, str]) -> str:
    start = listed_start(path, moves)
    return path if start is None else moves[start] + path[len(start) :]
