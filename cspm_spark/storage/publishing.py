"""Makes an output folder appear whole or not at all."""

import json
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
from cspm_spark.progress import log
from cspm_spark.storage.locations import Location

# One run's way to its output. It works in a hidden folder beside that:
#
# .NAME.work/RUN/owner          gone if another run has taken this folder over
# .NAME.work/RUN/new-RUN/       the output being written
# .NAME.work/RUN/checkpoint-*
# .NAME.work/RUN/plan           there once the run has begun to publish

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


# Publishing by renaming a folder. Between the two renames of an overwrite, the earlier output
# is `previous/` in the run's folder.


def set_aside(output: Location) -> Location | None:
    """The earlier output that an interrupted overwrite has left in the work folder."""
    found = (run / PREVIOUS for run in runs_in(work_folder(output)))
    return next((previous for previous in found if previous.exists()), None)


def _has_published(run: Location) -> bool:
    names = [child.location.name for child in run.children()]
    is_staged = any(name.startswith("new-") for name in names)
    return run.name.startswith("done-") or (PLAN in names and not is_staged)


class ByRenaming(Publication):
    def __enter__(self) -> Self:
        super().__enter__()
        self._restore(set_aside(self.output))
        return self

    def publish(self) -> None:
        (self.staging / SUCCESS).write(b"")
        self._check_owned()
        self.check_free()
        (self.folder / PLAN).write(b"")
        self._take_over(lambda run: True)
        try:
            if self.occupied():
                self.check_free()
                self.output.rename(self.folder / PREVIOUS)
            else:
                self.output.delete_if_empty()
            self.staging.rename(self.output)
        except OSError as error:
            if isinstance(error, FileExistsError) or self.occupied():
                raise self._lost() from None
            raise
        self._discard()

    def confirm(self, files: Collection[str]) -> None:
        if not (self.output / SUCCESS).exists():
            (self.output / SUCCESS).write(b"")
        self._take_over(_has_published)
        self._discard()

    def _undo(self) -> None:
        self._restore(self.folder / PREVIOUS)

    def _discard(self) -> None:
        """Renamed first, so that a half-deleted earlier output is never restored."""
        discarded = self._work / f"done-{self.folder.name}"
        with suppress(OSError):  # another run has taken the folder, and will delete it
            self.folder.rename(discarded)
            discarded.delete()

    def _take_over(self, chosen: Callable[[Location], bool]) -> None:
        """A rename, so that a run that is still going cannot publish half of its files."""
        for child in self._work.children():
            if child.location != self.folder and chosen(child.location):
                with suppress(OSError):
                    child.location.rename(self.folder / child.location.name)

    def _restore(self, previous: Location | None) -> None:
        if previous and previous.exists() and not self.output.exists():
            previous.rename(self.output)
            log.warning("restored %s, which an interrupted run had set aside", self.output)


# Publishing in an object store, where only a single file changes at once.
#
# A run waits for its turn, takes `_SUCCESS` away, and moves its parts in beside the earlier ones.
# Replacing the record, such as a model's manifest, then commits them. The earlier parts go, and
# `_SUCCESS` comes last. Two more files in the run's folder serve this:
#
#     claim    rewritten every few seconds, while the run has its turn or asks for it
#     plan     the parts that it moves in, so that the next run knows what a killed one left

_CLAIM = "claim"
_DEAD_AFTER_SECONDS = 30.0  # for which a claim has not changed
_PAUSE_SECONDS = 0.2
_BETWEEN_CLAIMS_SECONDS = 2.0  # Google's store allows one write a second to a name


def _files(folder: Location) -> set[str]:
    found = folder.data_files(skip=lambda name: False)
    return {entry.location.path.removeprefix(folder.path + "/") for entry in found}


class ByCommitting(Publication):
    _moved: Collection[str] = ()  # until they are committed
    _was_whole = False
    _claimed, _next_claim = False, 0.0

    def occupied(self) -> bool:
        found = _files(self.output)
        if found and self.kind.record not in found:
            for run in self.runs():
                found -= set(json.loads(read_if_exists(run / PLAN) or "[]"))
        return bool(found)

    def publish(self) -> None:
        record = self.kind.record
        parts = sorted(n for n in _files(self.staging) if n != record and not n.endswith(SUCCESS))
        self._take_turn()
        self.check_free()
        (self.folder / PLAN).write(json.dumps(parts).encode())
        self._was_whole = (self.output / SUCCESS).exists()
        self._moved = parts
        (self.output / SUCCESS).delete()
        for part in parts:
            self._step()
            (self.staging / part).rename(self.output / part)
        self._step()
        (self.staging / record).copy(self.output / record)
        self._moved = ()
        self._finish(parts, self.runs())

    def confirm(self, files: Collection[str]) -> None:
        record = read_if_exists(self.output / self.kind.record)
        self._take_turn()
        if record != read_if_exists(self.output / self.kind.record):
            raise self._lost()
        self._finish(files, [run for run in self.runs() if (run / PLAN).exists()])

    def _finish(self, files: Collection[str], runs: list[Location]) -> None:
        others = [run for run in runs if run != self.folder]
        for run in others:
            (run / OWNER).delete()
        self._remove(_files(self.output) - {*files, self.kind.record, SUCCESS})
        self._step()
        (self.output / SUCCESS).write(b"")
        for run in [*others, self.folder]:
            with suppress(OSError):  # a run that has lost is deleting its folder too
                run.delete()

    def _undo(self) -> None:
        record = self.kind.record
        if self._moved:
            # A copy that was reported as failed may have been made.
            ours = read_if_exists(self.staging / record)
            if ours is not None and ours != read_if_exists(self.output / record):
                self._remove(self._moved, in_turn=False)
                if self._was_whole and (self.folder / OWNER).exists():
                    (self.output / SUCCESS).write(b"")
        (self.folder / _CLAIM).delete()
        self._moved, self._claimed = (), False

    def _remove(self, files: Collection[str], in_turn: bool = True) -> None:
        for name in files:
            if in_turn:
                self._step()
            (self.output / name).delete()
        if in_turn:
            for folder in {name.rpartition("/")[0] for name in files} - {""}:
                (self.output / folder).delete_if_empty()

    def _step(self) -> None:
        if not self._claimed:
            time.sleep(max(self._next_claim - time.monotonic(), 0))
        self._check_owned()
        if not self._claimed or time.monotonic() >= self._next_claim:
            (self.folder / _CLAIM).write(uuid.uuid4().bytes)
            self._claimed, self._next_claim = True, time.monotonic() + _BETWEEN_CLAIMS_SECONDS

    def _take_turn(self) -> None:
        """Each run claims before it looks, so no two can both find that they are alone."""
        since: dict[tuple[Location, bytes], float] = {}
        while True:
            self._step()
            claims = (
                (run, read_if_exists(run / _CLAIM)) for run in self.runs() if run != self.folder
            )
            rivals = [(run, claim) for run, claim in claims if claim is not None]
            if not rivals:
                return self._check_owned()
            if not since:
                log.info("waiting for another run that is publishing %s", self.output)
            if any(run.name < self.folder.name for run, _ in rivals):
                (self.folder / _CLAIM).delete()
                self._claimed = False
            now = time.monotonic()
            for run, claim in rivals:
                if now - since.setdefault((run, claim), now) >= _DEAD_AFTER_SECONDS:
                    (run / OWNER).delete()
                    (run / _CLAIM).delete()
            time.sleep(_PAUSE_SECONDS)
