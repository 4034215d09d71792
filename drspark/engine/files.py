"""The plain files of a lake, on a disk or behind any URL that the engine can reach.

Each class answers one way to get there, and has its own way to create a file only once, on which the lease rests.

LocalFiles   A disk, by a hard link. No library offers that.
ObjectFiles  An object store whose keys Python has, by a conditional write. PyArrow has none.
HadoopFiles  Any URL whose credentials only Spark's JVM has.
ArrowFiles   HDFS under Spark Connect, where there is no JVM to ask.
"""

import os
import posixpath
import shutil
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

from pyspark.sql import SparkSession

from drspark.engine.apache import is_connect, readable_setting
from drspark.engine.base import Engine
from drspark.engine.jvm.connectors import as_options, hadoop_file_system
from drspark.engine.object_store import ObjectFiles, is_object_store
from drspark.errors import SetupError
from drspark.settings.paths import local_path

PART_BYTES = 16 << 20


class Files(Protocol):
    """Paths are relative to the lake."""

    def names(self, folder: str) -> list[str]: ...

    def sizes(self, folder: str) -> dict[str, int]:
        """The bytes of every file at any depth, by its path within the folder."""

    def read(self, path: str) -> bytes | None: ...

    def parts(self, path: str) -> Iterator[bytes]:
        """Read a file a part at a time, so that it need not fit in memory."""

    def write(self, path: str, content: bytes | Path) -> None:
        """Those bytes, or a copy of that file."""

    def create(self, path: str, content: bytes = b"") -> bool:
        """Write a file unless there is one. Of several callers, only one is told that it made it."""

    def delete(self, path: str) -> None:
        """A file, or a folder with all that it holds."""


def files_of(root: str, engine: Engine) -> Files:
    if local := local_path(root):
        return LocalFiles(Path(local))
    if (options := engine.store_options(root)) is not None:
        return ObjectFiles(root, options)
    spark = engine.start()
    if not is_connect(spark):
        return HadoopFiles(root, spark)
    # A Connect server hides names that start with `_`, and writes no file to a bucket. So the driver goes there itself.
    return ObjectFiles(root, _s3_options(root, spark)) if is_object_store(root) else ArrowFiles(root)


class LocalFiles:
    def __init__(self, root: Path) -> None:
        self.root = root

    def names(self, folder: str) -> list[str]:
        return os.listdir(self.root / folder) if (self.root / folder).is_dir() else []

    def sizes(self, folder: str) -> dict[str, int]:
        sizes: dict[str, int] = {}
        with suppress(FileNotFoundError, NotADirectoryError), os.scandir(self.root / folder) as entries:
            for entry in entries:
                if entry.is_dir():
                    inner = self.sizes(f"{folder}/{entry.name}")
                    sizes |= {f"{entry.name}/{path}": size for path, size in inner.items()}
                else:
                    with suppress(FileNotFoundError):  # a writer's draft, or a broken link
                        sizes[entry.name] = entry.stat().st_size
        return sizes

    def read(self, path: str) -> bytes | None:
        return (self.root / path).read_bytes() if (self.root / path).is_file() else None

    def parts(self, path: str) -> Iterator[bytes]:
        return _parts(self.root / path)

    def write(self, path: str, content: bytes | Path) -> None:
        target = self.root / path
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{uuid.uuid4().hex}")
        if isinstance(content, bytes):
            draft.write_bytes(content)
        else:
            shutil.copyfile(content, draft)
        draft.replace(target)

    def create(self, path: str, content: bytes = b"") -> bool:
        target = self.root / path
        draft = target.with_name(f".{uuid.uuid4().hex}")
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(content)
        try:
            try:
                os.link(draft, target)  # so that it appears whole
            except OSError:  # it is there already, or this file system has no hard links
                with target.open("xb") as file:
                    file.write(content)
        except FileExistsError:
            return False
        finally:
            draft.unlink()
        return True

    def delete(self, path: str) -> None:
        if (self.root / path).is_file():
            (self.root / path).unlink()
        shutil.rmtree(self.root / path, ignore_errors=True)


class HadoopFiles:
    """Through the JVM, so that Spark's credentials serve."""

    def __init__(self, root: str, spark: Any) -> None:
        self._path = lambda path: spark._jvm.org.apache.hadoop.fs.Path(f"{root}/{path}")
        self._system = hadoop_file_system(root, spark)
        self._io = spark._jvm.org.apache.commons.io.IOUtils  # Java 8's own streams cannot hand bytes to Python

    def names(self, folder: str) -> list[str]:
        if not self._system.exists(self._path(folder)):
            return []
        return [status.getPath().getName() for status in self._system.listStatus(self._path(folder))]

    def sizes(self, folder: str) -> dict[str, int]:
        if not self._system.exists(self._path(folder)):
            return {}
        root = self._system.makeQualified(self._path(folder)).toString()
        statuses, sizes = self._system.listFiles(self._path(folder), True), {}
        while statuses.hasNext():
            status = statuses.next()
            sizes[status.getPath().toString().removeprefix(f"{root}/")] = status.getLen()
        return sizes

    def read(self, path: str) -> bytes | None:
        return b"".join(self.parts(path)) if self._system.exists(self._path(path)) else None

    def parts(self, path: str) -> Iterator[bytes]:
        size = self._system.getFileStatus(self._path(path)).getLen()
        stream = self._system.open(self._path(path))
        try:
            for start in range(0, size, PART_BYTES):
                yield bytes(self._io.toByteArray(stream, min(PART_BYTES, size - start)))
        finally:
            stream.close()

    def write(self, path: str, content: bytes | Path) -> None:
        stream = self._system.create(self._path(path), True)
        try:
            for part in _parts(content):
                stream.write(bytearray(part))
        finally:
            stream.close()

    def create(self, path: str, content: bytes = b"") -> bool:
        """S3A makes this one conditional write from Hadoop 3.4.2 on. Before that, it only looks first."""
        try:
            builder = self._system.createFile(self._path(path)).recursive().overwrite(False)
            stream = builder.opt("fs.option.create.conditional.overwrite", "true").build()
            stream.write(bytearray(content))
            stream.close()
        except Exception:
            if self._system.exists(self._path(path)):
                return False
            raise
        return True

    def delete(self, path: str) -> None:
        self._system.delete(self._path(path), True)


class ArrowFiles:
    """Straight from the driver, to a file system that is no object store, such as HDFS."""

    def __init__(self, url: str) -> None:
        from pyarrow.fs import FileSystem

        try:
            self._system, self._root = FileSystem.from_uri(url)
        except (OSError, ValueError, NotImplementedError) as error:
            raise SetupError(
                f"{url}: under Spark Connect the driver must reach this folder itself, and cannot: {error}. "
                "Use an s3a, gs, abfss or hdfs URL, or run with spark-submit."
            ) from None

    def _path(self, path: str) -> str:
        return posixpath.normpath(f"{self._root}/{path}")

    def names(self, folder: str) -> list[str]:
        from pyarrow.fs import FileSelector

        found = self._system.get_file_info(FileSelector(self._path(folder), allow_not_found=True))
        return [each.base_name for each in found]

    def sizes(self, folder: str) -> dict[str, int]:
        from pyarrow.fs import FileSelector

        root = self._path(folder)
        found = self._system.get_file_info(FileSelector(root, allow_not_found=True, recursive=True))
        return {each.path.removeprefix(f"{root}/"): each.size for each in found if each.is_file}

    def read(self, path: str) -> bytes | None:
        try:
            return b"".join(self.parts(path))
        except FileNotFoundError:
            return None

    def parts(self, path: str) -> Iterator[bytes]:
        with self._system.open_input_stream(self._path(path), compression=None) as stream:
            while part := stream.read(PART_BYTES):
                yield part

    def write(self, path: str, content: bytes | Path) -> None:
        with self._system.open_output_stream(self._path(path), compression=None) as stream:
            for part in _parts(content):
                stream.write(part)

    def create(self, path: str, content: bytes = b"") -> bool:
        """PyArrow has no exclusive write, so this only looks first."""
        if is_new := self.read(path) is None:
            self.write(path, content)
        return is_new

    def delete(self, path: str) -> None:
        is_file = self._system.get_file_info(self._path(path)).is_file
        with suppress(FileNotFoundError):
            (self._system.delete_file if is_file else self._system.delete_dir)(self._path(path))


def _parts(content: bytes | Path) -> Iterator[bytes]:
    if isinstance(content, bytes):
        yield content
        return
    with content.open("rb") as file:
        yield from iter(lambda: file.read(PART_BYTES), b"")


def _s3_options(url: str, spark: SparkSession) -> dict[str, str]:
    """The endpoint and keys of the session, where it has them."""
    scheme, _, path = url.partition("://")
    prefixes = (f"fs.s3a.bucket.{path.partition('/')[0]}", "fs.s3a") if scheme.startswith("s3") else ()

    def setting(name: str) -> str | None:
        keys = (f"{start}{prefix}.{name}" for prefix in prefixes for start in ("", "spark.hadoop."))
        return next(filter(None, (readable_setting(spark, key) for key in keys)), None)

    return as_options(setting)
