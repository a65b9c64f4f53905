"""Matrix Market files. Rows and columns count from 1, as they do in the file.

SciPy has a reader, but some damaged files make it crash the process.
"""

import io
import re

import numpy as np
import pyarrow as pa

from cspm_spark.inputs.readers.in_memory import ArrowSource
from cspm_spark.inputs.readers.source import Source

_HEAD = re.compile(
    r"%+MatrixMarket +matrix +(coordinate|array) +\w+ +([\w-]+)[ \t]*\n(?:(?:%.*|[ \t]*)\n)*"
    r"[ \t]*(\d{1,15})[ \t]+(\d{1,15})(?:[ \t]+(\d+))?[ \t]*\n",
    re.IGNORECASE,
)


def matrix_source(text: str, label: str, links: bool) -> Source:
    """Each entry but zero is an edge; or else says that the row's vertex has the column's value."""
    head = _HEAD.match(text)
    if not head:
        raise ValueError("it does not begin with a banner and a line of sizes")
    layout, symmetry, rows, columns = head[1].lower(), head[2].lower(), int(head[3]), int(head[4])
    mirrored = symmetry != "general"
    if mirrored and rows != columns:
        raise ValueError(f"it has {rows:,} rows and {columns:,} columns, so it is not square")
    cells = np.loadtxt(io.StringIO(text[head.end() :]), comments="%", ndmin=2)
    skew = 1 if symmetry.startswith("skew") else 0  # then the diagonal is left out
    full = rows * (rows + 1 - 2 * skew) // 2 if mirrored else rows * columns
    if len(cells) != (announced := int(head[5] or full)):
        raise ValueError(f"it announces {announced:,} entries, and has {len(cells):,}")
    if layout == "array":  # column by column
        places = np.triu_indices(rows, skew) if mirrored else np.divmod(np.arange(full), rows)
        cells = np.column_stack([places[1] + 1, places[0] + 1, cells])
    ends = cells[cells[:, 2:].any(axis=1) | (cells.shape[1] == 2), :2]
    if not ((ends >= 1) & (ends <= [rows, columns]) & (ends % 1 == 0)).all():
        raise ValueError("an entry lies outside the matrix, whose rows and columns count from 1")
    row, column = ends.astype(np.int64).T.copy()
    if links:
        source = ArrowSource(pa.table({"src": row, "dst": column}), label, (), "mtx")
        source.directed, source.bipartite = False if mirrored else None, rows != columns
        return source
    if mirrored:
        row, column = np.r_[row, column], np.r_[column, row]
    return ArrowSource(pa.table({"id": row, "value": column}), label, (), "mtx")
