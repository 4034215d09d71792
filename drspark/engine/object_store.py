"""Amazon S3, Google Cloud Storage and Azure, straight from Python.

obstore, Sail and delta-rs take the same environment variables, and a machine's own role. Sail and delta-rs also read
AWS's profiles, and obstore does not.
"""

import io
import os
import posixpath
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import pyarrow as pa

from drspark.errors import SetupError
from drspark.inputs.formats.files import fixed_part, matching_urls

# Hadoop's names for a store, as that library knows them.
_SCHEMES = {"s3": "s3", "s3a": "s3", "s3n": "s3", "gs": "gs", "abfs": "abfs", "abfss": "abfss"}
_VARIABLES = {
    "s3": "AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_REGION and AWS_ENDPOINT_URL",
    "gs": "GOOGLE_APPLICATION_CREDENTIALS",
}
_EXPORT_KEYS = "`aws configure export-credentials --format env` gives a profile's keys as variables to set."
READ_BYTES = 8 << 20
# A store's endpoint and keys, over those of the environment.
Options = Mapping[str, str]


def is_object_store(url: str) -> bool:
    return url.partition("://")[0] in _SCHEMES


def native_url(url: str) -> str:
    scheme, _, rest = url.partition("://")
    return f"{_SCHEMES[scheme]}://{rest}" if scheme in _SCHEMES else url


def is_plain(url: str) -> bool:
    """Sail and delta-rs would escape other characters, and so write somewhere else."""
    return bool(re.fullmatch(r"[\w/.:=@-]+", url, re.ASCII))


def allows_http(options: Options) -> bool:
    is_asked_for = options.get("aws_endpoint", "").startswith("http:")
    return is_asked_for or os.environ.get("AWS_ALLOW_HTTP", "").lower() in ("true", "1")


class ObjectFiles:
    """The files under a URL."""

    def __init__(self, root: str, options: Options | None = None) -> None:
        scheme, _, rest = root.partition("://")
        bucket, _, prefix = rest.partition("/")
        self._bucket, self._prefix, self._options = f"{scheme}://{bucket}", prefix.strip("/"), dict(options or {})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_store"}

    @cached_property
    def _store(self) -> Any:
        from obstore.store import from_url

        _refuse_profile(self._bucket, self._options)
        client: Any = {"allow_http": allows_http(self._options)}
        options: Any = self._options or None
        return from_url(native_url(self._bucket), config=options, client_options=client)

    def _key(self, path: str) -> str:
        return posixpath.normpath(f"/{self._prefix}/{path}").strip("/")

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        from obstore.exceptions import BaseError

        try:
            yield
        except (BaseError, OSError) as error:
            variables = _VARIABLES.get(native_url(self._bucket).partition(":")[0], "AZURE_STORAGE_ACCOUNT_KEY")
            cause = str(error).partition("\n\nDebug source")[0][:400]
            advice = f"Check the name, and {variables}." + (f" {_EXPORT_KEYS}" if "AWS" in variables else "")
            raise SetupError(f"{self._bucket}: cannot be reached: {cause}\n{advice}") from None

    def names(self, folder: str) -> list[str]:
        with self._reaching():
            found = self._store.list_with_delimiter(self._key(folder))
        paths = (*found["common_prefixes"], *(each["path"] for each in found["objects"]))
        return [posixpath.basename(path) for path in paths if path != self._key(folder)]

    def listing(self) -> dict[str, tuple[int, int]]:
        """The size and the microsecond of every file at any depth, by URL. The root may itself be a file."""
        with self._reaching():
            found = self._store.list(self._key("")).collect()
            with suppress(FileNotFoundError):
                found = found or ([self._store.head(self._key(""))] if self._key("") else [])
        return {
            f"{self._bucket}/{each['path']}": (each["size"], _stamp(each["last_modified"].timestamp(), each["e_tag"]))
            for each in found
        }

    def sizes(self, folder: str) -> dict[str, int]:
        with self._reaching():
            found = self._store.list(self._key(folder)).collect()
        return {each["path"].removeprefix(f"{self._key(folder)}/"): each["size"] for each in found}

    def parts(self, path: str) -> Iterator[bytes]:
        with self.open(f"{self._bucket}/{self._key(path)}") as file:
            while part := file.read(READ_BYTES):
                yield part

    def read(self, path: str) -> bytes | None:
        with self._reaching(), suppress(FileNotFoundError):
            return bytes(self._store.get(self._key(path)).bytes())
        return None

    def open(self, url: str) -> pa.NativeFile:
        """Any file of this bucket."""
        with self._reaching():
            key = url.removeprefix(self._bucket).lstrip("/")
            raw = _Ranges(self._store, key, self._store.head(key)["size"])
        return pa.PythonFile(io.BufferedReader(raw, READ_BYTES), mode="r")

    def write(self, path: str, content: bytes | Path) -> None:
        with self._reaching():
            self._store.put(self._key(path), content)

    def create(self, path: str, content: bytes = b"") -> bool:
        from obstore.exceptions import AlreadyExistsError, PreconditionError

        with self._reaching(), suppress(AlreadyExistsError, PreconditionError):
            self._store.put(self._key(path), content, mode="create")
            return True
        return False

    def delete(self, path: str) -> None:
        with self._reaching(), suppress(FileNotFoundError):
            keys = [each["path"] for each in self._store.list(self._key(path)).collect()]
            if keys:
                self._store.delete(keys)
            if self._has_real_folders:
                self._delete_folders_in(self._key(path))
            if self._has_real_folders or not keys:
                self._store.delete(self._key(path))

    @property
    def _has_real_folders(self) -> bool:
        """Azure's hierarchical namespace keeps a folder that is empty, and deletes none that holds another."""
        return self._bucket.startswith("abfs")

    def _delete_folders_in(self, key: str) -> None:
        for folder in self._store.list_with_delimiter(key)["common_prefixes"]:
            self._delete_folders_in(folder)
            with suppress(FileNotFoundError):
                self._store.delete(folder)


def _refuse_profile(bucket: str, options: Options) -> None:
    """The engine would act as the profile, and obstore as the machine or as nobody."""
    has_keys = "aws_access_key_id" in options or os.environ.get("AWS_ACCESS_KEY_ID")
    if native_url(bucket).startswith("s3:") and os.environ.get("AWS_PROFILE") and not has_keys:
        raise SetupError(f"{bucket}: drspark cannot use AWS_PROFILE itself. {_EXPORT_KEYS}")


def files_matching(pattern: str, options: Options) -> dict[str, tuple[int, int]]:
    """The `listing` of the files that an input's URL names."""
    found = ObjectFiles(fixed_part(pattern), options).listing()

    def is_file(url: str) -> bool:
        """Consoles and Hadoop mark a folder with an empty object, which is listed without its last slash."""
        return bool(found[url][0]) or _of_bucket(url, options).read(url.split("/", 3)[3]) is not None

    return {url: found[url] for url in filter(is_file, matching_urls(pattern, found))}


def open_url(options_of: Mapping[str, Options], url: str) -> pa.NativeFile:
    """`options_of` has those of each `bucket_url`."""
    return _of_bucket(url, options_of[bucket_url(url)]).open(url)


def bucket_url(url: str) -> str:
    return "/".join(url.split("/")[:3])


def _of_bucket(url: str, options: Options) -> ObjectFiles:
    return _connected(bucket_url(url), tuple(options.items()), tuple(os.environ.items()))


@lru_cache(8)
def _connected(bucket: str, options: tuple[tuple[str, str], ...], environment: object) -> ObjectFiles:
    """One connection serves many files, for as long as the credentials stay the same."""
    return ObjectFiles(bucket, dict(options))


def _stamp(seconds: float, tag: str | None) -> int:
    """Stores keep times to the second, so the microseconds tell one content of that second from another."""
    return int(seconds) * 10**6 + int.from_bytes((tag or "").encode(), "big") % 999_983


class _Ranges(io.RawIOBase):
    """A file that is fetched a part at a time, so that it need not fit in memory."""

    def __init__(self, store: Any, key: str, size: int) -> None:
        self._store, self._key, self._size, self._at = store, key, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        if (count := min(len(buffer), self._size - self._at)) <= 0:
            return 0
        buffer[:count] = memoryview(self._store.get_range(self._key, start=self._at, length=count))
        self._at += count
        return count
