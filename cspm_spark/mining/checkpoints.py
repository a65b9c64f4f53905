"""A search's progress, saved so that `--resume` ends as an undisturbed run would."""

import io
import time
import zipfile
from dataclasses import fields
from typing import Any

import numpy as np

from cspm_spark.engines.kernels.shard import Pairs
from cspm_spark.errors import InputError, counted, first_line
from cspm_spark.progress import log
from cspm_spark.search.candidates import Candidates
from cspm_spark.search.coded_graph import CodedGraph
from cspm_spark.search.rounds import Round, SearchState
from cspm_spark.storage.locations import Location
from cspm_spark.storage.publishing.publication import CHECKPOINT, Publication

# Saving takes at most a twentieth of the search, and happens at most once a second.
_SECONDS_BETWEEN, _TIMES_THE_COST = 1.0, 20


class Checkpoints:
    def __init__(self, publication: Publication, fingerprint: str) -> None:
        self._publication, self._fingerprint = publication, fingerprint
        self._latest: Location | None = None
        self._due = time.monotonic() + _SECONDS_BETWEEN

    def save_if_due(self, coded: CodedGraph, state: SearchState) -> None:
        began = time.monotonic()
        if began < self._due:
            return
        (left, right), gains = coded.history()
        arrays: dict[str, Any] = {"left": left, "right": right, "gains": gains}
        arrays |= {
            "fingerprint": self._fingerprint,
            "rounds": state.rounds,
            **vars(state.candidates),
        }
        data = io.BytesIO()
        np.savez(data, **arrays)  # a zip file, whose checksums reveal damage
        draft = self._publication.folder / "draft"
        saved = self._publication.folder / f"{CHECKPOINT}{len(state.rounds):09d}.npz"
        draft.write(data.getvalue())
        draft.rename(saved)
        if self._latest:
            self._latest.delete()
        self._latest, now = saved, time.monotonic()
        self._due = now + max(_SECONDS_BETWEEN, _TIMES_THE_COST * (now - began))

    def resume(self, coded: CodedGraph) -> SearchState:
        """Go on from the furthest checkpoint of this input and these options, if there is one."""
        found = [
            child.location
            for run in self._publication.runs()
            for child in run.children()
            if child.location.name.startswith(CHECKPOINT)
        ]
        foreign = None
        for location in sorted(found, key=lambda location: location.name, reverse=True):
            data = location.read()  # a store that fails is no reason to start again
            try:
                saved = dict(np.load(io.BytesIO(data)))
                candidates = Candidates(*(saved[part.name] for part in fields(Candidates)))
                merges, gains, rounds = (
                    Pairs(saved["left"], saved["right"]),
                    saved["gains"],
                    saved["rounds"],
                )
                fingerprint = saved["fingerprint"].item()
            except (
                OSError,
                ValueError,
                KeyError,
                EOFError,
                zipfile.BadZipFile,
                NotImplementedError,
            ) as error:
                log.warning("ignoring the damaged checkpoint %s (%s)", location, first_line(error))
                continue
            if fingerprint == self._fingerprint:
                log.info(
                    "resuming after round %d, with %s", len(rounds), counted(len(gains), "merge")
                )
                coded.replay(merges, gains)
                return SearchState(
                    candidates, [Round._make([*map(int, r[:-1]), float(r[-1])]) for r in rounds]
                )
            foreign = location
        if foreign:
            raise InputError(
                f"the checkpoint {foreign} is from other input, other options or another release; "
                "run as before, or drop --resume to start again"
            )
        log.info("no checkpoint to resume from; starting at the beginning")
        return SearchState()
