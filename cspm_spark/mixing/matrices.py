"""Who links with whom: plain counts of links by the values at their ends."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Ints
from cspm_spark.arrays.ragged import CsrLists, stack, sum_rows, transpose
from cspm_spark.engines.neighbourhoods import Neighbourhoods
from cspm_spark.mixing.effects import Effect
from cspm_spark.mixing.mixer import MixingFitter

MOST_ATTRIBUTES, MOST_VALUES = 3, 12  # for each type of edge, and for each attribute


class Cell(NamedTuple):
    edge_type: str | None
    attribute: str
    value: str
    other: str
    links: int
    expected: float  # from the degrees alone


def mixing_matrices(fitter: MixingFitter, effects: Sequence[Effect]) -> Iterator[Cell]:
    """Row by row. Values are in their own order, or else the commonest first."""
    engine, attributes = fitter.engine, {found.name: found for found in fitter.space.attributes}
    asked: list[tuple[int, str, Ints]] = []
    for kind, (_, number, incoming) in enumerate(engine.types.kinds):
        its = (e.attribute for e in effects if e.edge_type == fitter.types[number] and not incoming)
        for name in [*dict.fromkeys(filter(None, its))][:MOST_ATTRIBUTES]:
            values, ordered = attributes[name].values, attributes[name].step
            commonest = np.argsort(-engine.vocabulary.frequency[values], kind="stable")[
                :MOST_VALUES
            ]
            asked.append((kind, name, values[np.sort(commonest) if ordered else commonest]))
    if not asked:
        return
    counts = engine.neighbourhoods().total("links", partial(_count, asked, len(fitter.values)))
    for (kind, name, values), links in zip(asked, counts, strict=True):
        expected = np.outer(links[:, -1] / links[-1, -1], links[-1])
        for row, column in np.ndindex(len(values), len(values)):
            ends = 2 if row == column and not engine.directed else 1  # that see each link
            yield Cell(
                fitter.types[engine.types.kinds[kind].type],
                name,
                fitter.values[values[row]],
                fitter.values[values[column]],
                int(links[row, column]) // ends,
                round(float(expected[row, column]) / ends, 4),
            )


def _count(asked: list[tuple[int, str, Ints]], width: int, shard: Neighbourhoods) -> Ints:
    """Arcs by the values at their ends. The last row and column are of all vertices."""
    counts = np.zeros((len(asked), MOST_VALUES + 1, MOST_VALUES + 1), np.int64)
    holders, everyone = transpose(shard.held, width), np.arange(len(shard.ids), dtype=np.uint32)
    for links, (kind, _, values) in zip(counts, asked, strict=True):
        seen = shard.seen[kind]
        groups = stack([holders.take(values), CsrLists(np.array([0, len(everyone)]), everyone)])
        dense, rows = sum_rows(groups, seen.counts(), width).dense(width), [*range(len(values)), -1]
        links[rows, : len(values)], links[rows, -1] = dense[:, values], groups.sums(seen.degree)
    return counts
