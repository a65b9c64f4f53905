"""The attributes of a graph as columns: who has a cell in each, and whether only one."""

import operator
from functools import partial
from typing import NamedTuple

import numpy as np

from cspm_spark.arrays.compiling import Flags, Ints
from cspm_spark.engines.exchange import MessageGraph, VertexValues
from cspm_spark.errors import InputError, counted, flag, listed
from cspm_spark.inputs.meaning.graph import Graph
from cspm_spark.inputs.meaning.sides import Sides
from cspm_spark.mixing.attributes import attribute_of


class Column(NamedTuple):
    """An attribute of which no vertex has more than one value."""

    name: str
    values: Ints
    holders: Ints  # by value
    ends: Ints  # by value: the sum of its holders' degrees
    sides: Flags  # those that have the attribute


class AttributeColumns:
    def __init__(self, graph: Graph, network: MessageGraph) -> None:
        columns, self._frequency = (
            graph.reading["attributes"]["columns"],
            network.vocabulary.frequency,
        )
        named = [attribute_of(value, columns) for value in network.vocabulary.values.to_pylist()]
        self.names = sorted({"", *named})  # first that of the values without an attribute
        number = {name: n for n, name in enumerate(self.names)}
        self.of_value = np.array([number[name] for name in named])
        count = partial(_count, self.of_value, len(self.names), graph.sides)
        found = network.vertices().fold(
            "count cells", count, lambda a, b: [*map(operator.add, a, b)]
        )
        assert found
        self._filled, self._several, self._vertices, self._ends = found
        self.single: Flags = (self._several == 0) & (np.arange(len(self.names)) > 0)

    def with_blanks(self) -> list[str]:
        blank = ((self._filled > 0) & (self._filled < self._vertices)).any(axis=1)
        return [self.names[n] for n in np.flatnonzero(blank & self.single)]

    def column(self, name: str, option: str) -> Column:
        """For the `option` that names it."""
        known = [
            known for known, n in zip(self.names, self._filled, strict=True) if known and n.any()
        ]
        if name not in known:
            raise InputError(
                f"{flag(option)} names {name!r}, which no vertex has; "
                + (
                    f"choose from {listed(known)}"
                    if known
                    else "write the values as attribute=value, or give each attribute a column"
                )
            )
        number = self.names.index(name)
        if several := int(self._several[number]):
            raise InputError(
                f"{flag(option)} needs an attribute with one value to a vertex, but {name!r} has "
                f"several in {counted(several, 'cell')}; keep one in each, or leave {flag(option)} "
                "out and complete whole vertices, or score them"
            )
        values = np.flatnonzero((self.of_value == number) & (self._frequency > 0))
        return Column(
            name, values, self._frequency[values], self._ends[values], self._filled[number] > 0
        )


def _count(attribute: Ints, attributes: int, sides: Sides, holders: VertexValues) -> list[Ints]:
    """The filled cells by attribute and side, the cells with several values by attribute, the
    vertices by side, and the ends of links by value."""
    ids, held, degree = holders
    owner, side = held.parent_rows().astype(np.int64), sides.numbers(ids)
    cells, sizes = np.unique(owner * attributes + attribute[held.item], return_counts=True)
    vertex, number = np.divmod(cells, attributes)
    filled = np.bincount(
        number * sides.count() + side[vertex], minlength=attributes * sides.count()
    )
    return [
        filled.reshape(attributes, -1),
        np.bincount(number[sizes > 1], minlength=attributes),
        np.bincount(side, minlength=sides.count()),
        np.bincount(held.item, degree[owner], len(attribute)).astype(np.int64),
    ]
