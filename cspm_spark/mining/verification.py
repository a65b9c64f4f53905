"""Checks a model against its graph by replaying it."""

import operator
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import compress, zip_longest
from typing import Any, Unpack

import numpy as np
import pyarrow as pa

from cspm_spark.arguments import public
from cspm_spark.arrays.csr import as_array
from cspm_spark.arrays.hashing import id_hashes
from cspm_spark.dataflow.table import Table
from cspm_spark.engines.engine import GraphEngine
from cspm_spark.errors import VerificationError
from cspm_spark.findings.finder import Findings, mirrors, recount
from cspm_spark.findings.surroundings import MOST_COUNTED
from cspm_spark.mixing.effects import Effect
from cspm_spark.mixing.fitting import MixingFitter, mixing_matrices
from cspm_spark.model.codebook import Codebook, build_options_for, known_values, open_as_mined
from cspm_spark.model.folder import (
    ACTIVITY,
    FINDINGS,
    IMPORTANCE,
    MATRIX,
    MIXING,
    VALUE_PAIRS,
    has_code_table,
    is_current,
    sides_counted,
)
from cspm_spark.model.model import Model, ModelOrPath, as_model, lines_of
from cspm_spark.model.tables import CodeTables, findings_table, table_of
from cspm_spark.options import VerifyOptions
from cspm_spark.search.coded_graph import CodedGraph
from cspm_spark.search.objective import DescriptionLength

_DECISIVE = ["core", "leaves", "frequency"]


@dataclass(frozen=True)
class Verification:
    """What a replay found. All of it agrees with the model.

    >>> graph = networkx.karate_club_graph()
    >>> found = verify(mine(graph), graph)
    >>> found.total_bits == found.data_bits + found.model_bits
    True
    """

    vertices: int  # those with attributes; each one's cover decodes to its neighbours' values
    merges: int
    astars: int  # without a code table: the lines, and then the bits, before any merge
    data_bits: float
    model_bits: float
    total_bits: float
    findings: int | None = None  # with mirrors; none if the model has no such table
    terms: int | None = None  # of the mixing table, likewise


@public
def verify(
    model: ModelOrPath, edges: Any, attributes: Any = None, **options: Unpack[VerifyOptions]
) -> Verification:
    """Replay a model on its graph, decode it again, and recompute its tables and bits.

    Args:
        model: the model, or the path of its folder.
        edges: the edge table, as for `mine`. A lake table is read as it was mined.
        attributes: the attribute table.
        **options: as for `mine`. Reading options add to those that the model was mined with.

    Raises:
        VerificationError: at the first difference.

    >>> graph = networkx.karate_club_graph()
    >>> verify(mine(graph), graph).vertices
    34
    """
    model = as_model(model, options)
    given = open_as_mined(model, edges, attributes, options, same_version=True)
    has_findings, has_mixing = (bool(model.manifest.get(name)) for name in (FINDINGS, MIXING))
    searched = has_code_table(model.manifest)
    build = replace(build_options_for(model, given.partitions), known=None, searching=searched)
    build = replace(build, tallies=has_findings, sample=is_current(model.manifest))
    with GraphEngine(graph := given.graph(), build) as built:
        values = built.vocabulary.values
        _require(known_values(model).equals(values), "its values are not the graph's")
        codebook = Codebook(model, values)
        _require(codebook.leaves.equals(built.leaves), "its edge types are not the graph's")
        merges, astars, bits = _check_code_tables(model, codebook, built)
        built.end_search()
        findings = _check_findings(model, codebook, built) if has_findings else None
        terms = _check_mixing(model, codebook, MixingFitter(graph, built)) if has_mixing else None
    return Verification(built.counts.holders, merges, astars, *bits, findings, terms)


def _check_code_tables(
    model: Model, codebook: Codebook, engine: GraphEngine
) -> tuple[int, int, DescriptionLength]:
    """The numbers of merges and of lines, and the bits."""
    coded = CodedGraph(engine, codebook.coresets._replace(frequency=engine.vocabulary.frequency))
    bits = _replay(model, codebook, coded) if has_code_table(model.manifest) else coded.initial
    tables = CodeTables(coded, engine)
    for name, expected in tables.tables().items():
        _check_table(name, model.table(name), expected)
    return coded.merge_count, _check_lines(model, codebook, tables), bits


def _replay(model: Model, codebook: Codebook, coded: CodedGraph) -> DescriptionLength:
    initial, gains = _check_bits("initial", model, coded), codebook.gains
    wrong = coded.misdecoded(codebook.merges)
    _require(not wrong, f"{wrong} vertices do not decode to their neighbours' values")
    coded.replay(codebook.merges, gains)
    final = _check_bits("final", model, coded)
    _require(bool((gains > 0).all()), "a merge does not compress")
    _require(
        _close(initial.total_bits - gains.sum(), final.total_bits),
        "its gains do not add up to the bits saved",
    )
    return final


def _check_lines(model: Model, codebook: Codebook, tables: CodeTables) -> int:
    """The recounted lines stay where they are. Checksums tell whether the stored ones are those,
    and each stored line's other columns follow from its own."""
    name = "astars" if has_code_table(model.manifest) else VALUE_PAIRS
    ranking, expected = tables.ranking, tables.lines(name)
    sums, size, wrong = np.zeros(len(_DECISIVE), np.uint64), 0, []
    for batch in lines_of(model).batches():
        leafset, core, frequency = codebook.lines_in(batch)
        with np.errstate(all="ignore"):
            rank = np.asarray(batch["rank"])
            rows = ranking.line_codes.rows(
                rank, core.astype(np.int64), ranking.place[leafset], frequency
            )
        sums, size = sums + _checksums(rows), size + len(rows)
        wrong += _differing(batch.drop_columns(_DECISIVE), rows)
    if not is_current(model.manifest):  # earlier releases did not allow for degree in these
        wrong = [
            column for column in wrong if column not in ("lift", "evidence_bits", "significant")
        ]
    _require(size == expected.size, f"{name} should have {expected.size} rows")
    if size:
        differ = sums != expected.partitions.fold("rank the a-stars", _checksums, operator.add)
        wrong[:0] = compress(_DECISIVE, differ)
    _require_none(name, wrong)
    return size


def _checksums(lines: pa.Table) -> np.ndarray:
    weight = id_hashes(as_array(lines["rank"])).view(np.uint64) | np.uint64(1)
    return np.array(
        [weight @ (np.asarray(lines[n], np.int64) + 1).view(np.uint64) for n in _DECISIVE]
    )


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise VerificationError(f"the model does not match this graph: {fault}")


def _close(found: Any, expected: Any) -> bool:
    return bool(np.allclose(found, expected, rtol=1e-9, atol=1e-4))


def _check_bits(stage: str, model: Model, coded: CodedGraph) -> DescriptionLength:
    bits = coded.table.description_length()
    for name, found in bits._asdict().items():
        stored = model.manifest["description_length"][stage][name]
        _require(_close(stored, found), f"{stage} {name} is {found:,.3f}, not {stored:,.3f}")
    return bits


def _check_table(name: str, stored: pa.Table, expected: Table) -> None:
    rows = expected.to_arrow()
    _require(len(stored) == len(rows), f"{name} should have {len(rows)} rows")
    _require_none(name, _differing(stored, rows))


def _differing(stored: pa.Table, expected: pa.Table) -> list[str]:
    def same(found: pa.ChunkedArray, cells: pa.ChunkedArray) -> bool:
        inexact = pa.types.is_floating(cells.type)
        return _close(np.asarray(found), np.asarray(cells)) if inexact else found.equals(cells)

    return [name for name in stored.column_names if not same(stored[name], expected[name])]


def _require_none(table: str, columns: list[str]) -> None:
    _require(not columns, f"the column {''.join(columns[:1])} of {table} differs")


def _check_findings(model: Model, codebook: Codebook, engine: GraphEngine) -> int:
    """Their figures, order and mirrors. Which ones are listed is the choice of their release."""
    stored = model.table(FINDINGS)
    cores, leaves = codebook.sides(stored)
    _require(
        bool(((cores.lengths() > 0) & (leaves.lengths() > 0)).all())
        and leaves.lengths().max(initial=0) <= MOST_COUNTED,
        "a finding has an empty set, or too many leaves",
    )
    gain = np.array(stored["gain_bits"])
    _require(bool((np.diff(gain, append=0) <= 0).all() and gain.all()), "findings are out of order")
    strength = recount(engine, cores, leaves, sides_counted(model.manifest, engine.sides))
    found = Findings(cores, leaves, strength, gain, mirrors(cores, leaves, engine))
    _check_table(FINDINGS, stored, findings_table(found, engine))
    _require(found.summary() == model.manifest["findings"], "findings are missing or added")
    return len(stored)


def _same_term(stored: Effect, found: Effect) -> bool:
    """Two machines may end a fit a little apart, and the figures are then rounded."""
    one, other = [(e.odds, e.odds_low, e.odds_high) for e in (stored, found)]
    return bool(
        (stored.kind, stored.term(), stored.step) == (found.kind, found.term(), found.step)
        and np.allclose(one, other, rtol=2e-3, atol=0)
        and np.allclose(stored.gain_bits, found.gain_bits, rtol=2e-3, atol=0.05)
    )


def _check_mixing(model: Model, codebook: Codebook, fitter: MixingFitter) -> int:
    """Make the table again, unless an earlier release made it. Then every leaf of a finding must
    rest on one of its terms."""
    stored = [Effect.of(row) for row in model.mixing().to_pylist()]
    _require(
        len({effect.term() for effect in stored}) == len(stored) == model.manifest[MIXING]["terms"],
        "terms of the mixing table are missing or added",
    )
    _require(
        stored == sorted(stored, key=Effect.order) and all(e.gain_bits > 0 for e in stored),
        "terms of the mixing table are out of order",
    )
    if is_current(model.manifest):
        found = fitter.find()
        for rank, (effect, again) in enumerate(zip_longest(stored, found.effects), 1):
            _require(
                effect and again and _same_term(effect, again),
                f"term {rank} of the mixing table differs",
            )
        _check_table(IMPORTANCE, model.table(IMPORTANCE), table_of(IMPORTANCE, found.importance))
        _check_table(ACTIVITY, model.table(ACTIVITY), table_of(ACTIVITY, found.activity))
        _require(found.summary == model.manifest[MIXING], "the summary of the mixing table differs")
    _check_table(MATRIX, model.table(MATRIX), table_of(MATRIX, mixing_matrices(fitter, stored)))
    cores, leaves = codebook.sides(model.table(FINDINGS))
    partners = cache(partial(fitter.partners, stored))
    for core, around in zip(cores.as_tuples(), leaves.as_tuples(), strict=True):
        kinds, plain = np.divmod(around, len(fitter.values))
        # In an earlier release, a core of several values had the partners of each.
        ends = [core] if is_current(model.manifest) else [(value,) for value in core]
        _require(
            {*plain} <= {leaf for end in ends for leaf in partners(kinds[0]).get(end, ())},
            "a finding has a leaf that no term of the mixing table joins to its core",
        )
    return len(stored)
