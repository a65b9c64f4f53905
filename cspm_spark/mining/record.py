"""What a run knows of itself: its settings and fingerprint, and then its tables and manifest."""

import hashlib
import json
from dataclasses import asdict
from datetime import UTC, datetime

from cspm_spark.arguments import with_defaults
from cspm_spark.dataflow.table import Table
from cspm_spark.engines.engine import GraphEngine
from cspm_spark.findings.finder import Findings
from cspm_spark.inputs.meaning.graph import Graph
from cspm_spark.mixing.matrices import mixing_matrices
from cspm_spark.mixing.mixer import MixingFitter, MixingTables
from cspm_spark.model.folder import FORMAT_VERSION, Manifest
from cspm_spark.model.ranking import LineRanking
from cspm_spark.model.schemas import (
    ACTIVITY,
    FINDINGS,
    IMPORTANCE,
    MATRIX,
    MIXING,
    POSITIONS,
    VALUE_PAIRS,
)
from cspm_spark.model.tables import CodeTables, findings_table, table_of
from cspm_spark.options import GraphOptions, Settings
from cspm_spark.progress import Stopwatch
from cspm_spark.search.coded_graph import CodedGraph
from cspm_spark.search.rounds import SearchState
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
        self._summaries: Manifest = {FINDINGS: None, MIXING: None}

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
        self._tables[MIXING] = table_of(MIXING, mixing.effects)
        self._tables[IMPORTANCE] = table_of(IMPORTANCE, mixing.importance)
        self._tables[MATRIX] = table_of(MATRIX, mixing_matrices(fitter, mixing.effects))
        self._tables[ACTIVITY] = table_of(ACTIVITY, mixing.activity)
        self._summaries[MIXING] = mixing.summary

    def add_findings(self, found: Findings) -> None:
        self._tables[FINDINGS] = findings_table(found, self.engine)
        self._summaries[FINDINGS] = found.summary()

    def close(self, state: SearchState) -> tuple[Manifest, dict[str, Table]]:
        coded, engine = self.coded, self.engine
        code_tables = CodeTables(coded, engine)
        name = "astars" if self.settings["code_table"] else VALUE_PAIRS
        tables = {name: code_tables.lines(name), **code_tables.tables()}
        if self.settings["code_table"]:
            tables |= code_tables.history(state.rounds)
            searched = self._searched(code_tables.ranking, state)
        else:
            searched = dict.fromkeys(_OF_THE_SEARCH)
        manifest = {
            "format_version": FORMAT_VERSION,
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
        positions = {POSITIONS: code_tables.positions()} if self.settings["positions"] else {}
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
        return dict(
            zip(
                _OF_THE_SEARCH,
                (lengths, ranking.line_codes.lines, significant, search),
                strict=True,
            )
        )
