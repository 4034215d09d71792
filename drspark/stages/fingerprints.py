"""Short digests that tell whether something has changed."""

import hashlib
import json
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
from pydantic import BaseModel
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.inputs.files import Piece
from drspark.stages.context import Context
from drspark.stages.sources import Source, remote_files


def digest(*parts: object) -> str:
    def plain(value: object) -> object:
        return value.model_dump(warnings=False) if isinstance(value, BaseModel) else str(value)

    return hashlib.sha256(json.dumps(parts, default=plain, sort_keys=True).encode()).hexdigest()[:24]


def row_sum(*names: str) -> Column:
    """An aggregate that depends on every row, and not on their order."""
    cells = (F.coalesce(F.col(name).cast("string"), F.lit("\0")) for name in names)
    return F.sum(F.xxhash64(*cells).cast("decimal(20, 0)")).cast("string")


def of_frame(source: Source) -> str:
    if source.fingerprint:
        return source.fingerprint
    frame = source.frame
    if isinstance(frame, DataFrame):
        return digest(
            frame.dtypes, frame.agg(row_sum(*(f"`{name.replace('`', '``')}`" for name in frame.columns))).first()
        )
    assert frame is not None
    texts = frame.astype({name: str for name, kind in frame.dtypes.items() if pd.api.types.is_object_dtype(kind)})
    rows = pd.util.hash_pandas_object(texts, index=False).to_numpy()
    return digest(list(frame.columns), frame.dtypes.tolist(), hashlib.sha256(rows).hexdigest())


def of_files(context: Context, source: Source) -> dict[str, str]:
    """Of each file's content, and of the columns that its folders' names hold."""
    if source.is_remote:
        files = remote_files(context, source.layout, source.files)
        contents = {row[0]: row[1] for row in files.select("path", F.sha2("content", 256)).collect()}
    else:
        with ThreadPoolExecutor() as threads:
            contents = dict(zip(source.files, threads.map(_sha256, source.files), strict=True))
    return {
        path: digest(each, values) if (values := Piece(path).partition_values()) else each
        for path, each in contents.items()
    }


def _sha256(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
