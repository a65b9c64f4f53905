"""One run's way to its output. It works in a hidden folder beside that:

.NAME.work/RUN/owner          gone if another run has taken this folder over
.NAME.work/RUN/new-RUN/       the output being written
.NAME.work/RUN/checkpoint-*
.NAME.work/RUN/plan           there once the run has begun to publish
"""

import os
import random
import re
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from types import MappingProxyType, TracebackType
from typing import Any, NamedTuple, Self, TypeVar

from cspm_spark.errors import CspmError, InputError, first_line, flag, listed
from cspm_spark.storage.locations import Location

OWNER, PREVIOUS, SUCCESS = "owner", "previous", "_SUCCESS"
_LITTER = (".DS_Store", SUCCESS, ".*.crc")
CHECKPOINT, PLAN = "checkpoint-", "plan"
_TRIES = 8
T = TypeVar("T")


def read_if_exists(file: Location) -> bytes | None:
    """Of a file that another run may be rewriting or deleting just now."""
    try:
        return file.read() if file.exists() else None
    except OSError:
        return file.read() if file.exists() else None


def _is_mounted(path: str) -> bool:
    """A bind mount from the same file system shows only in Linux's list."""
    with suppress(OSError), open("/proc/self/mountinfo", "rb") as mounts:
        escaped = re.sub(rb"[ \t\n\\]", lambda c: b"\\%03o" % ord(c[0]), os.fsencode(path))
        return any(line.split(b" ")[4] == escaped for line in mounts)
    return os.path.ismount(path)


def work_folder(output: Location) -> Location:
    return output.parent / f".{output.name}.work"


def runs_in(folder: Location) -> Iterator[Location]:
    """The runs' folders, and those that they took over."""
    for child in folder.children():
        if child.is_folder and child.location.name.startswith("run-"):
            yield child.location
            yield from runs_in(child.location)


class _Overtaken(InputError):
    """Another run has published first."""


class OutputKind(NamedTuple):
    command: str
    name: str  # for messages
    record: str  # the file that makes a folder such an output
    read_record: Callable[[Location], dict[str, Any]]  # raises `InputError` for any other folder
    folders: Mapping[str, str]  # by table; "" is the output itself
    schemas: Mapping[str, Any] = MappingProxyType({})  # of the tables that may go into memory
    large: Collection[str] = ()  # those of them that grow with the graph
    essential: Collection[str] = ()  # tables that make it one, even if its record is damaged

    def place(self, output: Location, table: str) -> Location:
        return output / self.folders[table] if self.folders[table] else output


class Publication(ABC):
    def __init__(self, output: Location, overwrite: bool, kind: OutputKind) -> None:
        self.output = output if output.root else replace(output, path=os.path.realpath(output.path))
        self.overwrite, self.kind = overwrite, kind
        self._work = work_folder(self.output)
        self._name_folder()

    def _name_folder(self) -> None:
        name = uuid.uuid4().hex[:12]
        self.folder = self._work / f"run-{name}"
        self.staging = self.folder / f"new-{name}"

    def __enter__(self) -> Self:
        if not self.output.root and _is_mounted(self.output.path):
            raise InputError(
                f"{self.output} is a mount point; give a folder inside it as {flag('output')}"
            )
        try:
            (self.folder / OWNER).write(b"")
        except OSError as error:
            raise InputError(
                f"cannot write beside {self.output} ({first_line(error)}); "
                "choose an output in a folder that you can write to"
            ) from None
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        taken_over = False
        with suppress(OSError):
            taken_over = not (self.folder / OWNER).exists()
            self._undo()
            self.staging.delete()
            names = [child.location.name for child in self.folder.children()]
            if taken_over or not any(n.startswith((CHECKPOINT, "run-", PREVIOUS)) for n in names):
                self.folder.delete()
            self._work.delete_if_empty()
        if taken_over and isinstance(error, Exception) and not isinstance(error, CspmError):
            raise self._lost() from None
        if isinstance(error, OSError):
            raise type(error)(
                f"cannot finish {self.output}: {first_line(error)}. Nothing that was stored is "
                "lost; run again when that is fixed"
            ) from None

    def runs(self) -> list[Location]:
        return list(runs_in(self._work))

    def occupied(self) -> bool:
        entry = self.output.entry()
        return entry is not None and not (entry.is_folder and not self.output.children())

    def check_free(self) -> None:
        """Refuse an output that may not be replaced."""
        if not self.occupied():
            return
        try:
            marks = (self.kind.record, *self.kind.essential)
            if not (marks[1:] and all((self.output / name).exists() for name in marks)):
                self.kind.read_record(self.output)
        except InputError:
            raise InputError(
                f"{self.output} exists and is not {self.kind.name}, so it is never replaced, "
                f"even with {flag('overwrite', True)}; choose another output"
            ) from None
        if not self.overwrite:
            raise InputError(
                f"{self.output} exists; pass {flag('overwrite', True)}, or choose another output"
            )
        names = (child.location.name for child in self.output.children())
        ours = [self.kind.record, *_LITTER]
        ours += (folder or "part-*.parquet" for folder in self.kind.folders.values())
        if foreign := [name for name in names if not any(fnmatchcase(name, p) for p in ours)]:
            raise InputError(
                f"{self.output} also holds {listed(foreign)}, which {flag('overwrite', True)} "
                "would delete; move that away, or choose another output"
            )

    def keep_going(self) -> None:
        """If another run has published and cleared this one's folder, only an overwrite goes on."""
        if self.overwrite and not (self.folder / OWNER).exists():
            with suppress(OSError):
                self.folder.delete()
            self._name_folder()  # so that a late task's file cannot get in
            (self.folder / OWNER).write(b"")
        self._check_owned()

    def deliver(self, stage: Callable[[Location], T]) -> T:
        """Publish what `stage` writes. If a rival gets in the way of an overwrite, do so again."""
        for _ in range(_TRIES - 1 if self.overwrite else 0):
            try:
                return self._deliver(stage)
            except Exception as error:
                if not isinstance(error, _Overtaken) and (self.folder / OWNER).exists():
                    raise
                self._undo()
                (self.folder / OWNER).delete()
                time.sleep(random.random())
        return self._deliver(stage)

    def _deliver(self, stage: Callable[[Location], T]) -> T:
        self.keep_going()
        staged = stage(self.staging)
        self.publish()
        return staged

    @abstractmethod
    def publish(self) -> None:
        """Put the staged files in place. Of several runs that try at once, one succeeds."""

    @abstractmethod
    def confirm(self, files: Collection[str]) -> None:
        """Let the output stand, which has these files. Clear up only after runs that have got as
        far as publishing, since any other may still be at work."""

    @abstractmethod
    def _undo(self) -> None:
        """Take back what an unfinished `publish` has done."""

    def _check_owned(self) -> None:
        if not (self.folder / OWNER).exists():
            raise self._lost()

    def _lost(self) -> InputError:
        return _Overtaken(
            f"another run has published {self.output} meanwhile; give each run its own output"
        )
