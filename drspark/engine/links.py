"""Other names for files and folders, for paths that the embedded engine cannot take as they are."""

import os
import re
import shutil
import sys
from pathlib import Path, PurePath
from typing import TypeVar

# Windows shortens long names with a tilde.
_PLAIN_NAME = re.compile(r"[A-Za-z0-9_.~-]*")
AnyPath = TypeVar("AnyPath", bound=PurePath)


def odd_part(path: AnyPath) -> AnyPath | None:
    """Cut an absolute path after its last name that is not plain. A drive or a root is plain, and a share is not."""
    for part in (path, *path.parents):
        if not _PLAIN_NAME.fullmatch(part.name) or (not part.name and part.drive.startswith("\\")):
            return part
    return None


def link(target: Path, name: Path) -> None:
    """Make `name` lead to `target`, even on Windows without the right to make symbolic links."""
    try:
        name.symlink_to(target)
    except FileExistsError:
        raise
    except OSError:
        if target.is_file():
            _link_or_copy(target, name)
        elif sys.platform == "win32":
            from _winapi import CreateJunction

            target.mkdir(parents=True, exist_ok=True)
            CreateJunction(str(target), str(name))
        else:
            raise


def _link_or_copy(file: Path, name: Path) -> None:
    """Only files that are read get a name of their own, so a copy serves where a hard link cannot cross disks."""
    try:
        os.link(file, name)
    except FileExistsError:
        raise
    except OSError:
        shutil.copyfile(file, name)
