"""The model that users hold."""

import os
import unicodedata
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.errors import InputError, listed
from cspm_spark.inputs.meaning.edge_types import EdgeTypes
from cspm_spark.model import display, findings_text, mixing_text, notebook
from cspm_spark.model.manifest import (
    MANIFEST,
    Manifest,
    checked_parts,
    read_manifest,
    write_manifest,
)
from cspm_spark.model.numbered_table import NumberedTable
from cspm_spark.model.schemas import (
    FINDINGS,
    MATRIX,
    MIXING,
    POSITIONS,
    SCHEMAS,
    TYPED_LEAVES,
    WITH_MIXING,
)
from cspm_spark.runtime.compiling import Ints
from cspm_spark.runtime.locating import locate
from cspm_spark.runtime.parquet_files import new_part, read_file
from cspm_spark.runtime.publishing.choosing import publication_of
from cspm_spark.runtime.publishing.publication import Kind, Publication
from cspm_spark.runtime.publishing.reading import steadily
from cspm_spark.runtime.ragged_arrow import whole
from cspm_spark.runtime.session import SparkSession
from cspm_spark.runtime.storage import Entry, Location

if TYPE_CHECKING:
    import pandas


_SHOWN = 10


def model_publication(output: Location, overwrite: bool) -> Publication:
    kind = Kind("a model", MANIFEST, read_manifest, [MANIFEST, POSITIONS, *SCHEMAS])
    return publication_of(output, overwrite, kind)


class Model:
    """A-stars and the code tables that go with them. Get one from `mine` or `Model.load`."""

    def __init__(
        self, manifest: Manifest, tables: Mapping[str, NumberedTable], folder: Location | None
    ) -> None:
        self._manifest, self._tables, self._folder = manifest, dict(tables), folder

    @property
    def manifest(self) -> dict[str, Any]:
        """Description lengths, options, input counts and timings, as in `manifest.json`."""
        return self._manifest

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, spark: SparkSession | None = None) -> "Model":
        """Open a stored model. With a session, `path` may be any URI that Spark can read."""
        return open_model(locate(path, spark))

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        spark: SparkSession | None = None,
    ) -> None:
        """Store the model as a folder of Parquet datasets, which appears whole or not at all."""
        with model_publication(locate(path, spark), overwrite) as publication:
            publication.check_free()
            for name, table in self._tables.items():
                table.write(publication.staging / name)
            for number, part in enumerate(self._positions()):
                new_part(publication.staging / POSITIONS, number).write(part.location.read())
            manifest = write_manifest(self._manifest, publication.staging, self._names())
            publication.publish()
        self._manifest, self._folder = manifest, publication.output

    def table(self, name: str = "astars") -> pa.Table:
        """One of mixing, mixing_matrix, findings, astars, coresets, standard_table, merges, rounds.

        A model that was mined with `positions` also has inverted_database, and one with edge
        types has typed_leaves.
        """
        if name == FINDINGS and name not in self._tables:
            raise InputError(display.NO_FINDINGS)
        if name in (MIXING, MATRIX) and name not in self._tables:
            raise InputError(mixing_text.NO_MIXING)
        if name not in self._names():
            raise InputError(f"the model has no table {name!r}; it has {listed(self._names())}")
        if name == POSITIONS:
            return pa.concat_tables(map(read_file, self._positions()))
        if self._tables[name].sets:
            self._tables[name] = NumberedTable(pa.concat_tables(self._tables[name].spelled()))
        return self._tables[name].rows

    def to_pandas(self, name: str = "astars") -> "pandas.DataFrame":
        return self.table(name).to_pandas()

    def mixing(self, n: int | None = None) -> pa.Table:
        """What shapes the graph: the factors by which values change the odds of a link.

        Each is measured with the others held fixed. The one that saves most bits comes first,
        and `n` keeps the first few.
        """
        terms = self.table(MIXING)
        return terms.take(_first(n, np.arange(len(terms))))

    def findings(
        self,
        n: int | None = None,
        *,
        core: str | None = None,
        leaf: str | None = None,
        mirrors: bool = False,
    ) -> pa.Table:
        """The a-stars that pay for themselves against chance, the strongest first.

        `n` keeps the first few, and `core` and `leaf` those with that value. `mirrors` adds
        those that only restate a stronger one from the other end.
        """
        found = self.table(FINDINGS)
        found = found if mirrors else found.filter(found["mirror_of"].is_null())
        return found.take(_first(n, self._rows_with(found, core, leaf)))

    def top(
        self,
        n: int = 20,
        *,
        by: Literal["evidence", "code"] = "evidence",
        core: str | None = None,
        leaf: str | None = None,
    ) -> pa.Table:
        """The first `n` a-stars by evidence, or in the paper's order by code length.

        `core` and `leaf` keep those whose coreset or leafset holds that value.
        """
        if by not in ("evidence", "code"):
            raise InputError(f"cannot order by {by!r}; choose 'evidence' or 'code'")
        astars = self.table()
        rows = self._rows_with(astars, core, leaf)
        if by == "evidence":
            rows = rows[np.argsort(-np.asarray(astars["evidence_bits"])[rows], kind="stable")]
        return astars.take(_first(n, rows))

    def __str__(self) -> str:
        text = f"{display.headline(self._manifest)}\n{display.as_text(self.top(_SHOWN))}"
        return "\n\n".join([*summaries(self, _SHOWN), text])

    def __repr__(self) -> str:
        return f"<Model: {display.headline(self._manifest).splitlines()[0]}>"

    def _repr_html_(self) -> str:
        found = self.findings() if FINDINGS in self._tables else None
        terms = self.mixing() if MIXING in self._tables else None
        return notebook.as_html(self._manifest, terms, found, self.top(_SHOWN))

    def _names(self) -> list[str]:
        return [*self._tables, *([POSITIONS] if self._manifest["options"]["positions"] else [])]

    def _positions(self) -> list[Entry]:
        """They grow with the graph, so they stay on disk."""
        if self._folder is None or POSITIONS not in self._names():
            return []
        return checked_parts(self._manifest, self._folder)[POSITIONS]

    def _rows_with(self, astars: pa.Table, core: str | None, leaf: str | None) -> Ints:
        """With edge types, a plain value stands for its leaves of any type."""
        rows, kinds = np.arange(len(astars)), EdgeTypes.of(self._manifest["reading"]).kinds
        prefixes = {"", *(kind.prefix for kind in kinds)}
        for column, value, starts in (("core", core, {""}), ("leaves", leaf, prefixes)):
            if value is not None:
                forms = value, unicodedata.normalize("NFC", value)
                spellings = pa.array([start + form for start in starts for form in forms])
                holds = pc.is_in(pc.list_flatten(astars[column]), spellings)
                holders = pc.list_parent_indices(astars[column]).filter(holds)
                rows = np.intersect1d(rows, np.asarray(whole(holders)))
        return rows


def summaries(model: Model, most: int) -> Iterator[str]:
    """The first lines of the mixing table and of the findings, if the model has them."""
    if model.manifest.get(MIXING):
        yield mixing_text.as_text(model.manifest, model.mixing(), most)
    if model.manifest.get(FINDINGS):
        yield findings_text.as_text(model.manifest, model.findings(), most)


def _first(n: int | None, rows: Ints) -> Ints:
    if n is not None and n < 0:
        raise InputError(f"cannot show {n} rows; give 0 or more")
    return rows[:n]


def open_model(folder: Location) -> Model:
    return steadily(folder, MANIFEST, lambda: _read_model(folder))


def _read_model(folder: Location) -> Model:
    manifest = read_manifest(folder)
    parts = checked_parts(manifest, folder)
    for name in (FINDINGS, MIXING):
        if manifest.get(name) and name not in parts:  # saved again by an earlier release
            manifest[name] = None
    tables = {}
    for name, schema in SCHEMAS.items():
        if name in (FINDINGS, MIXING, MATRIX, TYPED_LEAVES) and name not in parts:
            continue
        if name == FINDINGS and MIXING not in parts:
            schema = pa.schema(column for column in schema if column.name not in WITH_MIXING)
        rows = pa.concat_tables(read_file(part, schema.names).cast(schema) for part in parts[name])
        in_order = (
            pc.all(pc.less(rows[0][:-1], rows[0][1:]), min_count=0).as_py() if len(rows) else True
        )
        tables[name] = NumberedTable(rows if in_order else rows.sort_by(schema.names[0]))
    return Model(manifest, tables, folder)
