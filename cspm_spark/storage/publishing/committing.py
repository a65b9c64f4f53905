"""Publishing in an object store, where only a single file changes at once.

A run waits for its turn, takes `_SUCCESS` away, and moves its parts in beside the earlier ones.
Replacing the record, such as a model's manifest, then commits them. The earlier parts go, and
`_SUCCESS` comes last. Two more files in the run's folder serve this:

    claim    rewritten every few seconds, while the run has its turn or asks for it
    plan     the parts that it moves in, so that the next run knows what a killed one left
"""

import json
import time
import uuid
from collections.abc import Collection
from contextlib import suppress

from cspm_spark.progress import log
from cspm_spark.storage.locations import Location
from cspm_spark.storage.publishing.publication import (
    OWNER,
    PLAN,
    SUCCESS,
    Publication,
    read_if_exists,
)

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
