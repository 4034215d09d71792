"""A file's rows, with what its layout and its title rows add to them."""

import re
from string import Formatter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.errors import InputError
from drspark.inputs.columns import values
from drspark.inputs.columns.download import Download, Rewrites
from drspark.inputs.columns.layout import key_of
from drspark.inputs.columns.raw_rows import RawRows


def adapted(batch: RawRows) -> RawRows:
    layout = batch.layout
    for name, text in layout.facts.items():
        if name == "meter_id":
            text = layout.names.get((batch.file, text), text)
        batch.columns[name] = pa.DictionaryArray.from_arrays(np.zeros(len(batch), np.int32), [text])
        batch.headers[name] = f"{name.replace('_', ' ').replace('factor', 'multiplier')} (of the whole file)"
    if download := layout.download:
        _apply(download, batch)
    return batch


def _apply(download: Download, batch: RawRows) -> None:
    if download.meaning(key_of(batch.headers.get("kwh", ""))) == "delivered":
        raise InputError(
            f"{batch.file}: column '{batch.headers['kwh']}' leaves out the energy sent to the grid. "
            f"Remove {batch.setting('columns.kwh')}, since this layout needs no setting."
        )
    for name, template in download.made.items():
        parts = [(text, source) for text, source, *_ in Formatter().parse(template)]
        sources = [source for _, source in parts if source]
        if name not in batch.columns and sources[0] in batch.columns:
            texts = {source: values.text(batch, source).fill_null("") for source in sources if source in batch.columns}
            pieces = (each for text, source in parts for each in (text, texts.get(source or "", "")))
            batch.columns[name] = pc.binary_join_element_wise(*pieces, "")
            batch.headers[name] = ", ".join(batch.headers[source] for source in texts)
    for name, rewrites in download.rewrites.items():
        if name in batch.columns:
            codes, texts = values.coded_text(batch, name)
            rewritten = pa.array([_rewritten(text or "", rewrites) for text in texts.to_pylist()], pa.string())
            batch.columns[name] = pa.DictionaryArray.from_arrays(codes, rewritten)


def _rewritten(text: str, rewrites: Rewrites) -> str:
    for pattern, replacement in rewrites if len(text) < 200 else ():
        if found := re.fullmatch(pattern, " ".join(text.split()), re.IGNORECASE):
            return found.expand(replacement)
    return text
