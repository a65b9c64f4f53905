"""The tables that are for reading: the mixing table, its matrices, and the findings."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from cspm_spark.engines.engine import GraphEngine
from cspm_spark.findings.ranking import Findings
from cspm_spark.mixing.effects import Effect, Mixer
from cspm_spark.mixing.matrices import matrices
from cspm_spark.model.numbered_table import NumberedTable
from cspm_spark.model.schemas import FINDINGS, MATRIX, MIXING, SCHEMAS


def mixing_tables(mixer: Mixer, effects: list[Effect]) -> dict[str, NumberedTable]:
    return {MIXING: _numbered(MIXING, effects), MATRIX: _numbered(MATRIX, matrices(mixer, effects))}


def _numbered(name: str, rows: Iterable[Any]) -> NumberedTable:
    schema = SCHEMAS[name]
    cells = [{schema.names[0]: n, **row._asdict()} for n, row in enumerate(rows, 1)]
    return NumberedTable(pa.Table.from_pylist(cells, schema))


def findings_table(found: Findings, engine: GraphEngine) -> NumberedTable:
    row, values = np.arange(len(found.gain)), len(engine.vocabulary.values)
    kinds = [
        "alike" if core == tuple(leaf % values for leaf in leaves) else "news"
        for core, leaves in zip(found.cores.as_tuples(), found.leaves.as_tuples(), strict=True)
    ]
    columns = found.strength._asdict() | {
        "rank": row + 1,
        "core": row,
        "leaves": row,
        "gain_bits": found.gain,
        "mirror_of": pa.array(found.mirror_of, pa.int64()),
        "kind": pa.array(kinds, pa.string()),
    }
    rows = pa.table(columns).select(SCHEMAS[FINDINGS].names)
    return NumberedTable(
        rows, {"core": found.cores, "leaves": found.leaves}, engine.vocabulary.values, engine.leaves
    )
