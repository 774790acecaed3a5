"""Compressed files, unpacked within a limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import Any

from jaxsurv.errors import DataError, first_few

UNPACKED = 1_000_000_000  # bytes

ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY&SY": bz2, rb"\xfd7zXZ\x00": lzma}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".parquet", ".dta", ".sav", ".zsav", ".sas7bdat", ".xpt")


def unpack(content: bytes, path: Any) -> bytes:
    """The table's own bytes. A file that is not compressed, or is a workbook, comes back as it is."""
    codec = next((codec for mark, codec in _STREAMS.items() if re.match(mark, content)), None)
    if not codec and not content.startswith(ZIP):
        return content
    try:
        content = _inflate(content, codec, path) if codec else _only_table(content, path)
        if content.startswith(ZIP) and not _is_workbook(_open_zip(content, path)):
            raise DataError(f"{path} holds another archive. Unpack it first.")
    except DataError:
        raise
    except _DAMAGE as error:
        kind = "is damaged or cut short" if codec else "is not a readable xlsx workbook or zip archive"
        raise DataError(f"{path} {kind} ({error}).") from None
    return content


def _inflate(content: bytes, codec: Any, path: Any) -> bytes:
    """These formats do not state their size reliably, so a first pass counts the bytes and keeps none."""
    size = 0
    with codec.open(io.BytesIO(content)) as stream:
        while piece := stream.read(1 << 20):
            size += len(piece)
            _require_size(size, path)
        stream.seek(0)
        return stream.read(size)


def _only_table(content: bytes, path: Any) -> bytes:
    archive = _open_zip(content, path)
    if _is_workbook(archive):
        if damaged := archive.testzip():  # openpyxl would unpack a part whole before it saw a false size
            raise zipfile.BadZipFile(f"{damaged} is damaged")
        return content
    files = [name for name in archive.namelist() if not name.endswith("/") and PurePosixPath(name).name[:1] != "."]
    tables = [name for name in files if name.lower().endswith(_TABLES)] or files
    if len(tables) != 1:
        raise DataError(f"{path} must hold one table, but has {first_few(tables) or 'none'}. Unpack it first.")
    with archive.open(tables[0]) as member:
        return member.read(archive.getinfo(tables[0]).file_size)  # no more than was declared, and checked


def _open_zip(content: bytes, path: Any) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(content))
    _require_size(sum(member.file_size for member in archive.infolist()), path)
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in archive.infolist()):
        raise DataError(f"{path} is packed by a method whose size cannot be held to the limit. Unpack it first.")
    return archive


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    return not {"[Content_Types].xml", "mimetype"}.isdisjoint(archive.namelist())


def _require_size(size: int, path: Any) -> None:
    if size > UNPACKED:
        raise DataError(
            f"{path} unpacks to more than the limit of {UNPACKED:,} bytes. Unpack it yourself, or save it as Parquet."
        )
