"""From a text file's bytes to UTF-8 with plain line ends."""

import codecs
from dataclasses import dataclass

from cspm_spark.errors import InputError, first_line

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Place:
    """Where some lines come from: a whole file, or the split of one that starts at a byte."""

    file: str
    split: int | None = None

    def error(self, line: int, what: str) -> InputError:
        where = f"line {line}" if self.split is None else f"after byte {self.split}"
        return InputError(f"{self.file}, {where}: {what}")


def find_encoding(head: bytes, given: str | None) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        high, low = head[start:2000:2], head[1 - start : 2000 : 2]
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return given or "utf-8"


def decoded(data: bytes, encoding: str, place: Place, head: bool = False) -> bytes:
    """`head` allows the data to end in the middle of a character."""
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(data, final=not head)
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(error.encoding, "replace")
        around = error.object[max(error.start - 15, 0) : error.end + 15]
        raise place.error(
            len((before + ".").splitlines()),
            f"{around!r} is not {encoding}; name the code page with --encoding, such as cp1252",
        ) from None
    except UnicodeError as error:
        raise place.error(
            1, f"it is not {encoding} ({first_line(error)}); see --encoding"
        ) from None
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").removesuffix("\x1a").encode()
