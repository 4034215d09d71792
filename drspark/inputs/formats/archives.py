"""The files in a zip archive."""

import re
import zipfile
import zlib
from collections.abc import Iterator

import pyarrow as pa

from drspark.errors import InputError
from drspark.inputs.formats.files import Piece, is_hidden, require_usual_packing

MAX_MEMBER_BYTES, MAX_MEMBERS, MAX_DEPTH = 512 << 20, 100_000, 2
_NOT_DATA = re.compile(r"(?i).*\.(pdf|md|html?|xslt?|docx?|png|jpe?g)|(.*/)?read ?me[^/]*")


def is_workbook(piece: Piece) -> bool:
    with piece.open() as file:
        return "xl/workbook.xml" in _opened(file, piece).namelist()


def members(piece: Piece, depth: int, passed_over: list[str]) -> Iterator[Piece]:
    """In order of name. Documents are added to `passed_over`. `depth` is 1 for an archive that lies in no other."""
    if depth > MAX_DEPTH:
        raise InputError(f"{piece.path}: archives may lie only {MAX_DEPTH} deep, which is the limit. Unpack it first.")
    with piece.open() as file:
        archive = _opened(file, piece)
        listed = [each for each in archive.infolist() if not each.is_dir()]
        if len(listed) > MAX_MEMBERS:
            raise InputError(f"{piece.path}: it holds over {MAX_MEMBERS:,} files, which is the limit. Unpack it first.")
        # zipfile gives no more of a member than the size that it states.
        require_usual_packing(piece.path, file.size(), sum(each.file_size for each in listed))
        if "META-INF/manifest.xml" in archive.namelist() or "[Content_Types].xml" in archive.namelist():
            raise InputError(f"{piece.path}: this is a document, and not an xlsx workbook. Save it as xlsx or CSV.")
        for member in sorted(listed, key=lambda each: each.filename):
            if _NOT_DATA.fullmatch(member.filename):
                passed_over.append(member.filename)
            elif not any(is_hidden(part) for part in member.filename.split("/") if part != "."):
                yield Piece(path := f"{piece.path}/{member.filename}", content=_content(archive, member, path))


def _opened(file: pa.NativeFile, piece: Piece) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(file)
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise InputError(f"{piece.path}: the workbook or zip archive cannot be read: {str(error)[:200]}") from None


def _content(archive: zipfile.ZipFile, member: zipfile.ZipInfo, path: str) -> pa.Buffer:
    if member.file_size > MAX_MEMBER_BYTES:
        raise InputError(f"{path}: a file in a zip archive is limited to {MAX_MEMBER_BYTES >> 20} MB. Unpack it first.")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{path}: it is packed by a method other than deflate. Unpack it first.")
    try:
        with archive.open(member) as stream:
            content = stream.read(member.file_size + 1)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise InputError(f"{path}: cannot be unpacked: {str(error)[:200]}") from None
    return pa.py_buffer(content)
