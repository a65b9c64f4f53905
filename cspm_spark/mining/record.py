"""What a run knows of itself, and where that goes: into memory, or into a folder."""

import hashlib
import io
import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np

from cspm_spark.arguments import with_defaults
from cspm_spark.dataflow.table import Table
from cspm_spark.engines.engine import GraphEngine
from cspm_spark.engines.shard import Pairs
from cspm_spark.errors import InputError, counted, first_line, flag, on_command_line
from cspm_spark.findings.finder import Findings
from cspm_spark.inputs.graph import Graph
from cspm_spark.mixing.fitting import MixingFitter, MixingTables, mixing_matrices
from cspm_spark.model import folder
from cspm_spark.model.folder import Manifest
from cspm_spark.model.model import Model, open_model
from cspm_spark.model.tables import CodeTables, LineRanking, findings_table, table_of
from cspm_spark.options import GraphOptions, Settings
from cspm_spark.outputs import SMALL_MIB, DamagedOutput, publication_of, store
from cspm_spark.progress import Stopwatch, log
from cspm_spark.search.algorithms import Round, SearchState
from cspm_spark.search.coded_graph import CodedGraph
from cspm_spark.search.selection import Candidates
from cspm_spark.storage.locations import Location
from cspm_spark.storage.publishing import CHECKPOINT, OWNER, Publication
from cspm_spark.version import __version__

_OF_THE_SEARCH = ("description_length", "astars", "significant_astars", "search")


def _as_recorded(options: Manifest) -> Manifest:
    return dict(json.loads(json.dumps(options)))


def _fingerprint(version: str, options: Manifest, content: list[object]) -> str:
    of_search = {name: value for name, value in options.items() if name != "findings"}
    return hashlib.sha256(json.dumps([version, of_search, content]).encode()).hexdigest()


class RunRecord:
    """Make it before the first merge."""

    def __init__(
        self,
        graph: Graph,
        settings: Settings,
        engine: GraphEngine,
        coded: CodedGraph,
        watch: Stopwatch,
    ) -> None:
        self.settings, self.engine, self.coded, self.watch = settings, engine, coded, watch
        self._reading, self._decisions = graph.reading, graph.decisions
        reading = with_defaults(GraphOptions, graph.options)
        self._options = _as_recorded({**settings, "directed": graph.directed, "input": reading})
        # What decides the search is the graph's content, not its files or their order.
        content = [coded.digest(), engine.vocabulary.values.to_pylist(), asdict(engine.counts)]
        if graph.types:
            content += [graph.types.names, engine.edges_by_kind.tolist()]
        if graph.options["weight_column"]:
            content.append(graph.reading["weights"])
        self._content = content
        self._tables: dict[str, Table] = {}
        self._summaries: Manifest = {folder.FINDINGS: None, folder.MIXING: None}

    def fingerprint(self) -> str:
        return _fingerprint(__version__, self._options, self._content)

    def has_made(self, manifest: Manifest) -> bool:
        """Whether a run of any release with this graph and these options wrote the manifest."""
        stored, version = manifest["options"], manifest["cspm_spark_version"]
        reading = with_defaults(GraphOptions, stored["input"])
        options = {**with_defaults(Settings, stored), "input": reading}
        options["findings"] = self.settings["findings"]
        is_alike = _as_recorded(options) == self._options
        return is_alike and manifest["fingerprint"] == _fingerprint(version, stored, self._content)

    def add_mixing(self, fitter: MixingFitter, mixing: MixingTables) -> None:
        self._tables[folder.MIXING] = table_of(folder.MIXING, mixing.effects)
        self._tables[folder.IMPORTANCE] = table_of(folder.IMPORTANCE, mixing.importance)
        self._tables[folder.MATRIX] = table_of(
            folder.MATRIX, mixing_matrices(fitter, mixing.effects)
        )
        self._tables[folder.ACTIVITY] = table_of(folder.ACTIVITY, mixing.activity)
        self._summaries[folder.MIXING] = mixing.summary

    def add_findings(self, found: Findings) -> None:
        self._tables[folder.FINDINGS] = findings_table(found, self.engine)
        self._summaries[folder.FINDINGS] = found.summary()

    def close(self, state: SearchState) -> tuple[Manifest, dict[str, Table]]:
        coded, engine = self.coded, self.engine
        code_tables = CodeTables(coded, engine)
        name = "astars" if self.settings["code_table"] else folder.VALUE_PAIRS
        tables = {name: code_tables.lines(name), **code_tables.tables()}
        if self.settings["code_table"]:
            tables |= code_tables.history(state.rounds)
            searched = self._searched(code_tables.ranking, state)
        else:
            searched = dict.fromkeys(_OF_THE_SEARCH)
        manifest = {
            "format_version": folder.FORMAT_VERSION,
            "cspm_spark_version": __version__,
            "mined_at": datetime.now(UTC).isoformat(timespec="seconds"),
            **searched,
            **self._summaries,
            "options": self._options,
            "input": asdict(engine.counts),
            "reading": self._reading,
            "decisions": self._decisions,
            "fingerprint": self.fingerprint(),
            "engine": {
                "name": engine.name,
                "partitions": engine.plan.shards,
                "search_on": "driver" if engine.plan.threads else "executors",
            },
            "seconds": self.watch.seconds,
        }
        if engine.types:
            prefixes = (kind.prefix for kind in engine.types.kinds)
            manifest["edges_by_kind"] = dict(
                zip(prefixes, engine.edges_by_kind.tolist(), strict=True)
            )
        positions = (
            {folder.POSITIONS: code_tables.positions()} if self.settings["positions"] else {}
        )
        self.watch.lap("tables")
        return manifest, tables | self._tables | positions

    def _searched(self, ranking: LineRanking, state: SearchState) -> Manifest:
        coded = self.coded
        significant = ranking.significant(coded.table.partitions())
        bits = {"initial": coded.initial, "final": coded.table.description_length()}
        search = {
            "stopped": state.stopped,
            "rounds": len(state.rounds),
            "merges": coded.merge_count,
            "gain_evaluations": sum(row.gain_evaluations for row in state.rounds),
        }
        lengths = {stage: length._asdict() for stage, length in bits.items()}
        parts = lengths, ranking.line_codes.lines, significant, search
        return dict(zip(_OF_THE_SEARCH, parts, strict=True))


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
        merges, gains = coded.history()
        arrays: dict[str, Any] = {**merges._asdict(), "gains": gains, "rounds": state.rounds}
        data = io.BytesIO()
        # A zip file, whose checksums reveal damage.
        np.savez(data, fingerprint=self._fingerprint, **arrays, **vars(state.candidates))
        self._publication.keep_going()
        draft = self._publication.folder / "draft"
        saved = self._publication.folder / f"{CHECKPOINT}{len(state.rounds):09d}.npz"
        try:
            draft.write(data.getvalue())
            draft.rename(saved)
        except OSError:
            if (self._publication.folder / OWNER).exists():  # or else a rival has just taken it
                raise
        if self._latest:
            self._latest.delete()
        self._latest, now = saved, time.monotonic()
        self._due = now + max(_SECONDS_BETWEEN, _TIMES_THE_COST * (now - began))

    def resume(self, coded: CodedGraph) -> SearchState:
        """Go on from the furthest checkpoint of this input and these options, if there is one."""
        found = (child.location for run in self._publication.runs() for child in run.children())
        saves, foreign = (place for place in found if place.name.startswith(CHECKPOINT)), None
        for location in sorted(saves, key=lambda location: location.name, reverse=True):
            data = location.read()  # a store that fails is no reason to start again
            try:
                saved = dict(np.load(io.BytesIO(data)))
                candidates = Candidates(*(saved[part.name] for part in fields(Candidates)))
                merges, gains = Pairs(saved["left"], saved["right"]), saved["gains"]
                rounds = [Round._make([*map(int, r[:-1]), float(r[-1])]) for r in saved["rounds"]]
                fingerprint = saved["fingerprint"].item()
            except Exception as error:  # NumPy's and zipfile's errors have no common class
                log.warning("ignoring the damaged checkpoint %s (%s)", location, first_line(error))
                continue
            if fingerprint == self._fingerprint:
                log.info(
                    "resuming after round %d, with %s", len(rounds), counted(len(gains), "merge")
                )
                coded.replay(merges, gains)
                return SearchState(candidates, rounds)
            foreign = location
        if foreign:
            raise InputError(
                f"the checkpoint {foreign} is from other input, other options or another release; "
                f"run as before, or drop {flag('resume', True)} to start again"
            )
        log.info("no checkpoint to resume from; starting at the beginning")
        return SearchState()


class Destination:
    """Memory."""

    def finished(self, record: RunRecord) -> Model | None:
        """The model, if an earlier run has done this one's work."""
        return None

    def checkpoints(self, record: RunRecord) -> tuple[SearchState, Callable[[], None]]:
        """Where the search is to begin, and what it calls after each round."""
        return SearchState(), lambda: None

    def publish(self, record: RunRecord, state: SearchState) -> Model:
        manifest, tables = record.close(state)
        return Model(manifest, {name: table.fetched() for name, table in tables.items()})


class _Folder(Destination):
    def __init__(self, publication: Publication, resume: bool, budget: int) -> None:
        self._publication, self._resume, self._budget = publication, resume, budget
        if not self._stored_manifest():
            publication.check_free()

    def _stored_manifest(self) -> Manifest:
        try:
            return folder.read_manifest(self._publication.output) if self._resume else {}
        except InputError:
            return {}

    def finished(self, record: RunRecord) -> Model | None:
        publication, stored = self._publication, self._stored_manifest()
        if "fingerprint" in stored and record.has_made(stored):
            try:
                model = open_model(publication.output, self._budget)
            except DamagedOutput as error:
                if not publication.overwrite:
                    raise
                log.warning("%s; mining it again", error.args[0])
                publication.check_free()
                return None
            lacking = record.settings["findings"] and not model.manifest.get(folder.MIXING)
            if not (lacking and publication.overwrite):
                log.info("%s is already mined from this input; nothing to do", publication.output)
                files = model.manifest["files"]
                publication.confirm([f"{name}/{part}" for name in files for part in files[name]])
                return model
        publication.check_free()
        return None

    def checkpoints(self, record: RunRecord) -> tuple[SearchState, Callable[[], None]]:
        checkpoints = Checkpoints(self._publication, record.fingerprint())
        state = checkpoints.resume(record.coded) if self._resume else SearchState()
        return state, partial(checkpoints.save_if_due, record.coded, state)

    def publish(self, record: RunRecord, state: SearchState) -> Model:
        written = partial(record.watch.lap, "write")
        manifest, stored = store(self._publication, *record.close(state), self._budget, written)
        return Model(manifest, stored, stored)


@contextmanager
def destination(
    output: Location | None, overwrite: bool, resume: bool, budget: int
) -> Iterator[Destination]:
    """Refuses an output that is taken before any work is done."""
    if output is None:
        yield Destination()
        return
    if on_command_line.is_set():
        budget = min(budget, SMALL_MIB)
    with publication_of(output, overwrite, folder.MODEL) as publication:
        yield _Folder(publication, resume, budget)
