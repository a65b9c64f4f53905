"""Compressed files, which are known by their first bytes."""

import io
import re
import zipfile
import zlib
from typing import IO, NamedTuple

import pyarrow as pa

from cspm_spark.errors import InputError, first_line, listed
from cspm_spark.storage.locations import Entry

_MAGIC = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "zip": rb"PK\x03\x04",
}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile)
_HEAD_BYTES = 1 << 17
_BZ2_BLOCK = 1 << 20  # nothing comes out before a whole block has gone in


class Head(NamedTuple):
    data: bytes  # unpacked
    packing: str | None
    name: str  # of the file inside
    complete: bool


def _packing(data: bytes) -> str | None:
    return next((name for name, magic in _MAGIC.items() if re.match(magic, data)), None)


def _stream(data: bytes, packing: str, file: str) -> tuple[IO[bytes], str]:
    if packing != "zip":
        name = re.sub(r"\.(gz|bz2|zstd?)$", "", file)
        return pa.CompressedInputStream(pa.BufferReader(data), packing), name
    archive = zipfile.ZipFile(io.BytesIO(data))
    if any(name.startswith("xl/workbook.") for name in archive.namelist()):
        return io.BytesIO(data), "book.xlsx"
    names = [name for name in archive.namelist() if not re.search(r"^__MACOSX/|/$|(^|/)\.", name)]
    if len(names) != 1:
        raise InputError(
            f"{file} holds {listed(names) or 'no file'}; unpack it, and give one table"
        )
    return archive.open(names[0]), names[0]


def _damaged(file: str, error: Exception) -> InputError:
    if isinstance(error, InputError):
        return error
    return InputError(f"{file} is truncated or damaged ({first_line(error)}); copy it again")


def unpacked(data: bytes, file: str, most: int | None = None) -> bytes:
    if not (packing := _packing(data)):
        return data
    try:
        stream, _ = _stream(data, packing, file)
        if most is None:
            return stream.read()
        blocks: list[bytes] = []
        while len(blocks) * _HEAD_BYTES < most and (block := stream.read(_HEAD_BYTES)):
            blocks.append(block)
        return b"".join(blocks)
    except _DAMAGE as error:
        raise _damaged(file, error) from None


def head_of(entry: Entry) -> Head:
    file, raw = str(entry.location), entry.location.read(0, _HEAD_BYTES)
    if not (packing := _packing(raw)):
        return Head(raw, None, file, len(raw) == entry.size)
    raw = entry.location.read(0, None if packing == "zip" else 2 * _BZ2_BLOCK)
    try:
        stream, name = _stream(raw, packing, file)
        data = stream.read(_HEAD_BYTES)
    except _DAMAGE as error:
        raise _damaged(file, error) from None
    return Head(data, packing, name, len(data) < _HEAD_BYTES)
