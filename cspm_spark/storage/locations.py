"""Files and folders wherever they are: listing, small reads and writes, renaming, deleting.

Only this module and `locating` may touch the JVM.
"""

import io
import json
import os
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeVar

import pyarrow as pa
import pyarrow.fs as arrow_fs

from cspm_spark.errors import InputError, first_line

T = TypeVar("T")

_PAUSES = (0.1, 0.5, 2.0)  # between tries, in seconds; a store's client has quicker ones of its own
_DENIED = re.compile(
    r"access_?denied|accesscontrol|permission.?denied|forbidden|(status|code):? 403", re.IGNORECASE
)
_OBJECT_STORE = re.compile(
    r"(s3[an]?|gc?s|abfss?|wasbs?|oss|cosn?|obs|oci|swift|dbfs):", re.IGNORECASE
)


def is_passed_over(name: str) -> bool:
    """As Spark does: hidden files, markers, and files that Hadoop is still copying."""
    hidden = name.startswith(".") or (name.startswith("_") and "=" not in name)
    return hidden or name.endswith("._COPYING_")


def is_denied(error: OSError) -> bool:
    return isinstance(error, PermissionError) or bool(_DENIED.search(str(error)))


class Entry(NamedTuple):
    location: "Location"
    size: int
    is_folder: bool


@dataclass(frozen=True)
class Location(ABC):
    """A place in a file system. Operations fail with `OSError`."""

    root: str  # scheme and authority; empty on this machine's disk
    path: str  # absolute, with no closing slash

    def __str__(self) -> str:
        return self.root + self.path

    def __truediv__(self, name: str) -> "Location":
        return replace(self, path=f"{self.path.rstrip('/')}/{name}")

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def parent(self) -> "Location":
        return replace(self, path=self.path.rpartition("/")[0] or "/")

    @property
    def uri(self) -> str:
        """As Spark takes it: with a scheme, and without percent escapes."""
        return (self.root or "file://") + self.path

    @property
    def in_object_store(self) -> bool:
        """There a file is written whole or not at all, but a folder cannot be renamed."""
        return bool(_OBJECT_STORE.match(self.root))

    def holds(self, other: "Location") -> bool:
        """Whether `other` is this place or lies below it."""
        mine, theirs = (str(p) if p.root else os.path.realpath(p.path) for p in (self, other))
        return (theirs + "/").startswith(mine.rstrip("/") + "/")

    def exists(self) -> bool:
        return self.entry() is not None

    def data_files(self, skip: Callable[[str], bool] = is_passed_over) -> list[Entry]:
        """The files here and below, less those that Spark and Arrow pass over."""
        entry = self.entry()
        if entry is None and not self.root and os.path.islink(self.path):
            raise FileNotFoundError(f"{self} links to {os.readlink(self.path)}, which is missing")
        if entry is None or not entry.is_folder:
            return [entry] if entry else []
        found: list[Entry] = []
        for child in self.children():
            if not skip(child.location.name):
                found += child.location.data_files(skip) if child.is_folder else [child]
        return found

    def children(self) -> list[Entry]:
        """By name; none if this is not a folder."""
        entry = self.entry()
        children = self._children() if entry and entry.is_folder else []
        return sorted(children, key=lambda child: child.location.path)

    def delete_if_empty(self) -> None:
        if not self.root:
            with suppress(OSError):
                os.rmdir(self.path)  # unlike a test and a delete, this cannot lose a race
        elif self.exists() and not self.children():
            self.delete()

    @abstractmethod
    def entry(self) -> Entry | None: ...

    @abstractmethod
    def _children(self) -> list[Entry]: ...

    @abstractmethod
    def reading(self, use: Callable[[pa.NativeFile], T]) -> T:
        """What `use` makes of the open file."""

    def read(self, length: int | None = None) -> bytes:
        return self.reading(lambda file: bytes(file.read(length)))

    @abstractmethod
    def write(self, data: bytes) -> None:
        """Create the file, and the folders above it."""

    @abstractmethod
    def rename(self, target: "Location") -> None:
        """Move to `target`, which must not exist. In an object store, only a file."""

    def write_json(self, record: object) -> None:
        self.write((json.dumps(record, indent=2, ensure_ascii=False) + "\n").encode())

    def copy(self, target: "Location") -> None:
        """Put this small file in the place of `target`."""
        target.write(self.read())

    @abstractmethod
    def delete(self) -> None:
        """Remove whatever is here, if anything."""


@dataclass(frozen=True)
class ArrowLocation(Location):
    system: arrow_fs.FileSystem = field(compare=False)
    prefix: str = ""  # pyarrow puts the bucket in the path

    @property
    def _inner(self) -> str:
        return self.prefix + self.path

    def _make_parent(self) -> None:
        """Of the object stores, only Azure's hierarchical accounts have real folders."""
        if not self.in_object_store or self.system.type_name == "abfs":
            self._with_retries(lambda: self.system.create_dir(self.prefix + self.parent.path))

    def _entry_of(self, info: arrow_fs.FileInfo, location: Location) -> Entry:
        return Entry(location, info.size or 0, info.type == arrow_fs.FileType.Directory)

    def entry(self) -> Entry | None:
        info = self._with_retries(lambda: self.system.get_file_info(self._inner))
        return None if info.type == arrow_fs.FileType.NotFound else self._entry_of(info, self)

    def _children(self) -> list[Entry]:
        selector = arrow_fs.FileSelector(self._inner)
        infos = self._with_retries(lambda: self.system.get_file_info(selector))
        found = [self._entry_of(info, self / info.base_name) for info in infos]
        # Arrow leaves out a link to nothing. As a folder, it is opened by whoever wants its files.
        unlisted = set() if self.root else {*os.listdir(self.path)} - {i.base_name for i in infos}
        links = (self / name for name in unlisted)
        return found + [Entry(link, 0, True) for link in links if os.path.islink(link.path)]

    def _with_retries(self, request: Callable[[], T]) -> T:
        """Try again whatever may pass. A 503 in a short read can even look like a damaged file."""
        for pause in _PAUSES if self.in_object_store else ():
            try:
                return request()
            except OSError as error:
                if isinstance(error, FileNotFoundError) or is_denied(error):
                    raise
            except InputError:
                pass
            time.sleep(pause)
        return request()

    def reading(self, use: Callable[[pa.NativeFile], T]) -> T:
        def opened() -> T:
            with self.system.open_input_file(self._inner) as file:
                return use(file)

        return self._with_retries(opened)

    def write(self, data: bytes) -> None:
        self._make_parent()

        def put() -> None:
            with self.system.open_output_stream(self._inner, compression=None) as file:
                file.write(data)

        self._with_retries(put)
        if not self.root:
            # A rename that publishes this file must not reach the disk before it does.
            with open(self.path, "rb+") as written:
                os.fsync(written.fileno())

    def rename(self, target: Location) -> None:
        if target.exists():
            raise FileExistsError(f"{target} exists")
        if self.in_object_store:  # Azure's flat accounts cannot move, and the others only pretend
            self.copy(target)
            self.delete()
        elif self.root:
            self.system.move(self._inner, self.prefix + target.path)
        else:
            os.rename(self.path, target.path)

    def copy(self, target: Location) -> None:
        assert isinstance(target, ArrowLocation)
        target._make_parent()
        self._with_retries(lambda: self.system.copy_file(self._inner, target._inner))

    def delete(self) -> None:
        if not self.root and os.path.islink(self.path):
            os.unlink(self.path)
        elif entry := self.entry():
            remove = self.system.delete_dir if entry.is_folder else self.system.delete_file
            self._with_retries(lambda: remove(self._inner))


@contextmanager
def java_errors(kind: Literal["os", "input"] = "os", about: str = "") -> Iterator[None]:
    try:
        yield
    except OSError:
        raise
    except Exception as error:  # py4j and pyspark each wrap Java's exceptions in their own
        cause = getattr(error, "java_exception", None)
        text = first_line(error if cause is None else cause.toString())
        raise (OSError if kind == "os" else InputError)(about + text) from None


class _JavaFile(io.RawIOBase):
    def __init__(self, jvm: Any, stream: Any, size: int) -> None:
        self._jvm, self._stream, self._size, self._place = jvm, stream, size, 0

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._place = (0, self._place, self._size)[whence] + offset
        return self._place

    def read(self, length: int = -1) -> bytes:
        rest = self._size - self._place
        length = rest if length < 0 else min(length, rest)
        with java_errors():
            self._stream.seek(self.seek(length, io.SEEK_CUR) - length)
            return bytes(self._jvm.org.apache.commons.io.IOUtils.toByteArray(self._stream, length))


@dataclass(frozen=True)
class HadoopLocation(Location):
    jvm: Any = field(compare=False)
    system: Any = field(compare=False)

    @property
    def _java(self) -> Any:
        return self.jvm.org.apache.hadoop.fs.Path(self.uri)

    def entry(self) -> Entry | None:
        with java_errors():
            if not self.system.exists(self._java):
                return None
            status = self.system.getFileStatus(self._java)
            return Entry(self, status.getLen(), status.isDirectory())

    def _children(self) -> list[Entry]:
        with java_errors():
            return [
                Entry(self / status.getPath().getName(), status.getLen(), status.isDirectory())
                for status in self.system.listStatus(self._java)
            ]

    def reading(self, use: Callable[[pa.NativeFile], T]) -> T:
        with java_errors():
            size = self.system.getFileStatus(self._java).getLen()
            stream = self.system.open(self._java)
        with closing(stream):
            return use(pa.PythonFile(_JavaFile(self.jvm, stream, size), "r"))

    def write(self, data: bytes) -> None:
        with java_errors():
            stream = self.system.create(self._java, True)
            stream.write(data)
            stream.close()  # not after a failure: an object store would commit what it has

    def rename(self, target: Location) -> None:
        assert isinstance(target, HadoopLocation)
        if target.exists():
            raise FileExistsError(f"{target} exists")
        with java_errors():
            if self.in_object_store:
                self.system.mkdirs(target._java.getParent())
            if not self.system.rename(self._java, target._java):
                raise OSError(f"cannot rename {self} to {target}")
        # If a folder appeared at the target meanwhile, Hadoop has moved this one into it.
        if (target / self.name).exists():
            (target / self.name).delete()
            raise FileExistsError(f"{target} exists")

    def delete(self) -> None:
        with java_errors():
            self.system.delete(self._java, True)
