"""Paths in a study: local ones, and URLs."""

import os
import re
import sys
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated
from urllib.parse import unquote

from pydantic import AfterValidator, Field, ValidationInfo

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")


def is_url(path: str) -> bool:
    return bool(_SCHEME.match(path))


def local_path(path: str) -> str | None:
    """The path on this machine, if it is one or is a `file:` URL."""
    if not is_url(path):
        return path
    if not path.startswith("file:"):
        return None
    local = unquote(re.sub("^file:(//[^/]*)?", "", path))
    return re.sub("^/(?=[A-Za-z]:)", "", local) if os.name == "nt" else local


def with_slashes(path: str) -> str:
    """Spell a local path with forward slashes, which Windows takes too. Paths and URLs are then cut alike."""
    return path.replace(os.sep, "/")


def ends_as(path: str, pattern: str) -> bool:
    """Whether a file's name, with as many of its folders as the pattern has, is that pattern or fits it."""
    parts = re.split(r"[/\\]", unquote(path) if is_url(path) else path)
    tail = "/".join(parts[-1 - pattern.count("/") :])
    return tail == pattern or fnmatchcase(tail, pattern)


def is_mounted_store(path: str) -> bool:
    """Databricks shows object stores as these folders, which have no locks and no atomic renames."""
    return path.startswith(("/Volumes/", "/dbfs/")) and sys.platform != "darwin"


def literal_path(path: str) -> str:
    """A path that Spark's file readers will not take for a pattern."""
    return re.sub(r"([*?\[\]{}])", r"\\\1", path)


def resolve_path(path: str | os.PathLike[str], folder: Path | None = None) -> str:
    """A URL as it is; anything else as an absolute path."""
    text = re.sub(r"^(s3[an]?|gs|abfss?):/(?!/)", r"\1://", os.fspath(path))  # pathlib drops one of the slashes
    if is_url(text):
        return text
    return with_slashes(os.path.abspath(os.path.join(folder or "", os.path.expanduser(text))))


def _beside_study(path: str, info: ValidationInfo) -> str:
    if is_url(path) and re.search(r"(?i)://[^/@:]+:[^@]+@|[?&](sig|x-amz-signature)=", path):
        raise ValueError("a URL must not hold a password or a signature. Give it in the environment, or in spark.conf.")
    return resolve_path(path, (info.context or {}).get("folder"))


StudyPath = Annotated[str, Field(min_length=1), AfterValidator(_beside_study)]
