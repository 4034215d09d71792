"""The plain files of a lake, on a disk or behind any URL that Spark can reach."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import unquote, urlsplit

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from drspark.settings.paths import is_url, literal_path


class Files(Protocol):
    """Paths are relative to the lake."""

    def names(self, folder: str) -> list[str]: ...

    def read(self, path: str) -> bytes | None: ...

    def write(self, path: str, content: bytes) -> None: ...

    def delete(self, folder: str) -> None: ...


def files_of(root: str, spark: Callable[[], SparkSession]) -> Files:
    if not is_url(root) or root.startswith("file:"):
        return LocalFiles(Path(unquote(urlsplit(root).path) if is_url(root) else root))
    return HadoopFiles(root, spark()) if hasattr(spark(), "_jvm") else ConnectFiles(root, spark())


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


class ConnectFiles:
    """Spark Connect has no JVM to call."""

    def __init__(self, root: str, spark: SparkSession) -> None:
        self._root, self._spark = root, spark

    def _column(self, path: str, name: str) -> list[Any]:
        try:
            found = self._spark.read.format("binaryFile").load(literal_path(f"{self._root}/{path}"))
            return [row[0] for row in found.select(name).collect()]
        except AnalysisException:
            return []

    def names(self, folder: str) -> list[str]:
        return [path.rpartition("/")[2] for path in self._column(folder, "path")]

    def read(self, path: str) -> bytes | None:
        return next(map(bytes, self._column(path, "content")), None)

    def write(self, path: str, content: bytes) -> None:
        with tempfile.NamedTemporaryFile() as draft:
            Path(draft.name).write_bytes(content)
            self._spark.copyFromLocalToFs(draft.name, f"{urlsplit(self._root).path}/{path}")

    def delete(self, folder: str) -> None:
        # It cannot delete, but an overwrite empties the folder.
        self._spark.range(0).write.mode("overwrite").parquet(f"{self._root}/{folder}")
