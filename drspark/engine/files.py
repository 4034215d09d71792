"""The plain files of a lake, on a disk or behind any URL that Spark can reach."""

import os
import posixpath
import shutil
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from pyspark.sql import SparkSession

from drspark.engine.apache import is_connect
from drspark.errors import SetupError
from drspark.settings.paths import local_path

if TYPE_CHECKING:
    from pyarrow.fs import FileSystem

# PyArrow's name for each of Hadoop's settings.
_S3_SETTINGS = {
    "endpoint_override": "endpoint",
    "region": "endpoint.region",
    "access_key": "access.key",
    "secret_key": "secret.key",
    "session_token": "session.token",
}


class Files(Protocol):
    """Paths are relative to the lake."""

    def names(self, folder: str) -> list[str]: ...

    def read(self, path: str) -> bytes | None: ...

    def write(self, path: str, content: bytes) -> None: ...

    def delete(self, folder: str) -> None: ...


def files_of(root: str, start: Callable[[], SparkSession]) -> Files:
    if local := local_path(root):
        return LocalFiles(Path(local))
    spark = start()
    return StoreFiles(*_store_of(root, spark)) if is_connect(spark) else HadoopFiles(root, spark)


class LocalFiles:
    def __init__(self, root: Path) -> None:
        self.root = root

    def names(self, folder: str) -> list[str]:
        return os.listdir(self.root / folder) if (self.root / folder).is_dir() else []

    def read(self, path: str) -> bytes | None:
        return (self.root / path).read_bytes() if (self.root / path).is_file() else None

    def write(self, path: str, content: bytes) -> None:
        target = self.root / path
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{uuid.uuid4().hex}")
        draft.write_bytes(content)
        draft.replace(target)

    def delete(self, folder: str) -> None:
        shutil.rmtree(self.root / folder, ignore_errors=True)


class HadoopFiles:
    """Through the JVM, so that Spark's credentials serve."""

    def __init__(self, root: str, spark: Any) -> None:
        self._path = lambda path: spark._jvm.org.apache.hadoop.fs.Path(f"{root}/{path}")
        self._system = self._path("").getFileSystem(spark._jsparkSession.sessionState().newHadoopConf())

    def names(self, folder: str) -> list[str]:
        if not self._system.exists(self._path(folder)):
            return []
        return [status.getPath().getName() for status in self._system.listStatus(self._path(folder))]

    def read(self, path: str) -> bytes | None:
        if not self._system.exists(self._path(path)):
            return None
        stream = self._system.open(self._path(path))
        try:
            return bytes(stream.readAllBytes())
        finally:
            stream.close()

    def write(self, path: str, content: bytes) -> None:
        stream = self._system.create(self._path(path), True)
        try:
            stream.write(bytearray(content))
        finally:
            stream.close()

    def delete(self, folder: str) -> None:
        self._system.delete(self._path(folder), True)


class StoreFiles:
    """Straight from the driver. A Connect server hides names that start with `_`, and writes no file to a bucket."""

    def __init__(self, system: "FileSystem", root: str) -> None:
        self._system, self._root = system, root.rstrip("/")

    def _path(self, path: str) -> str:
        return posixpath.normpath(f"{self._root}/{path}")

    def names(self, folder: str) -> list[str]:
        from pyarrow.fs import FileSelector

        found = self._system.get_file_info(FileSelector(self._path(folder), allow_not_found=True))
        return [each.base_name for each in found]

    def read(self, path: str) -> bytes | None:
        try:
            with self._system.open_input_stream(self._path(path), compression=None) as stream:
                return stream.read()
        except FileNotFoundError:
            return None

    def write(self, path: str, content: bytes) -> None:
        with self._system.open_output_stream(self._path(path), compression=None) as stream:
            stream.write(content)

    def delete(self, folder: str) -> None:
        with suppress(FileNotFoundError):
            self._system.delete_dir(self._path(folder))


def _store_of(url: str, spark: SparkSession) -> tuple["FileSystem", str]:
    """For S3, with the endpoint and keys of the session where it has them. Otherwise with the driver's credentials."""
    from pyarrow.fs import FileSystem, S3FileSystem

    scheme, _, path = url.partition("://")
    if scheme in ("s3", "s3a", "s3n"):
        prefixes = (f"fs.s3a.bucket.{path.partition('/')[0]}", "fs.s3a")

        def setting(name: str) -> str | None:
            keys = (f"{start}{prefix}.{name}" for prefix in prefixes for start in ("", "spark.hadoop."))
            return next(filter(None, (spark.conf.get(key, None) for key in keys)), None)

        options = {option: value for option, name in _S3_SETTINGS.items() if (value := setting(name))}
        return S3FileSystem(**options, scheme="http" if setting("connection.ssl.enabled") == "false" else "https"), path
    try:
        return FileSystem.from_uri(url)
    except (OSError, ValueError, NotImplementedError) as error:
        raise SetupError(
            f"{url}: under Spark Connect the driver must reach this folder itself, and cannot: {error}. "
            "Use an s3a, gs, abfss or hdfs URL, or run with spark-submit."
        ) from None
