"""From a file's bytes to text with plain line ends. Its name has no say in that."""

import codecs
import io
import json
import re
import zipfile
import zlib
from dataclasses import dataclass
from functools import partial
from typing import IO, NamedTuple

import pyarrow as pa

from cspm_spark.dataflow.machine import machine_memory
from cspm_spark.errors import InputError, first_line, flag, listed
from cspm_spark.storage.locations import Location

_MAGIC = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "zip": rb"PK\x03\x04",
}
_HEAD_BYTES, _PART_BYTES, LONGEST_LINE = 1 << 17, 1 << 22, 1 << 24


@dataclass(frozen=True)
class TextOrigin:
    """Where some lines come from: a whole file, or the split of one that starts at a byte."""

    file: str
    split: int | None = None

    def error(self, line: int, what: str) -> InputError:
        where = f"line {line}" if self.split is None else f"after byte {self.split}"
        return InputError(f"{self.file}, {where}: {what}")


def encoding_of(head: bytes, given: str | None) -> str:
    """The form of Unicode that the first bytes show, or else the given one."""
    found = json.detect_encoding(head)
    return given if given and found == "utf-8" else found


def decoded(data: bytes, encoding: str, place: TextOrigin, head: bool = False) -> str:
    """`head` allows the data to end in the middle of a character."""
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(data, final=not head)
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(error.encoding, "replace")
        around = error.object[max(error.start - 15, 0) : error.end + 15]
        raise place.error(
            len((before + ".").splitlines()),
            f"{around!r} is not {encoding}; name the code page with {flag('encoding')}, such as "
            "cp1252",
        ) from None
    except UnicodeError as error:
        raise place.error(
            1, f"it is not {encoding} ({first_line(error)}); see {flag('encoding')}"
        ) from None
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").removesuffix("\x1a")


class Unpacked(NamedTuple):
    data: bytes
    packing: str | None
    name: str  # of the file inside
    complete: bool


def unpacked(name: str, most: int | None, file: pa.NativeFile) -> Unpacked:
    """Its first `most` bytes. A workbook stays packed."""
    start, stream = file.read_at(16, 0), file
    packing = next((kind for kind, magic in _MAGIC.items() if re.match(magic, start)), None)
    inner = re.sub(r"\.(gz|bz2|zstd?)$", "", name) if packing else name
    file.seek(0)
    try:
        if packing == "zip":
            stream, inner = _member(zipfile.ZipFile(file), name) or (file, "book.xlsx")
            file.seek(0)
        elif packing:
            stream = pa.CompressedInputStream(file, packing)
        data = stream.read(most) if most else _bounded(stream, name) if packing else stream.read()
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        if not packing or isinstance(error, InputError):
            raise
        raise InputError(
            f"{name} is truncated or damaged ({first_line(error)}); copy it again"
        ) from None
    return Unpacked(data, packing, inner, most is None or len(data) < most)


def _bounded(stream: IO[bytes], name: str) -> bytes:
    """A small file may unpack to any size, and parsing takes several times as much again."""
    limit, parts = machine_memory() // 8, []
    while part := stream.read(_PART_BYTES):
        parts.append(part)
        if (len(parts) - 1) * _PART_BYTES > limit:
            raise InputError(
                f"{name} unpacks to over {limit >> 20:,} MiB, which is too much for this process's "
                f"memory; unpack it, and use {flag('engine', word='spark')}"
            )
    return b"".join(parts)


def check_lines(data: bytes, place: TextOrigin, skipped: int = 0) -> None:
    """For data that a parser has failed on, in blocks of `LONGEST_LINE`."""
    for number, line in enumerate(io.BytesIO(data), skipped + 1):
        if len(line) > LONGEST_LINE:
            raise place.error(
                number,
                f"it is longer than the limit of {LONGEST_LINE >> 20} MiB; shorten it, "
                "or save the table as Parquet",
            )


def _member(archive: zipfile.ZipFile, file: str) -> tuple[IO[bytes], str] | None:
    if any(name.startswith("xl/workbook.") for name in archive.namelist()):
        return None
    names = [name for name in archive.namelist() if not re.search(r"^__MACOSX/|/$|(^|/)\.", name)]
    if len(names) != 1:
        raise InputError(
            f"{file} holds {listed(names) or 'no file'}; unpack it, and give one table"
        )
    return archive.open(names[0]), names[0]


def head_of(place: Location) -> Unpacked:
    return place.reading(partial(unpacked, str(place), _HEAD_BYTES))
