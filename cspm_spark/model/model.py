"""The model that users hold."""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from difflib import SequenceMatcher
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypeGuard, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark import outputs
from cspm_spark.arguments import Count, public, with_defaults
from cspm_spark.arrays.compiling import Ints
from cspm_spark.arrays.csr import as_array
from cspm_spark.dataflow.session import DataFrame, SparkSession, get_session, session_for
from cspm_spark.dataflow.table import Table
from cspm_spark.engines.placement import Placement
from cspm_spark.errors import InputError, flag, listed
from cspm_spark.inputs.edges import EdgeTypes
from cspm_spark.mixing.terms import attribute_of
from cspm_spark.model import display, folder, mixing_text
from cspm_spark.model.folder import ACTIVITY, FINDINGS, IMPORTANCE, MATRIX, MIXING, Manifest
from cspm_spark.options import EngineOptions
from cspm_spark.outputs import StoredTable
from cspm_spark.storage.locating import locate
from cspm_spark.storage.locations import Location

if TYPE_CHECKING:
    import pandas


_SHOWN = 10
T = TypeVar("T")


class Model:
    """What `mine` found: the mixing table, the findings and the code table.

    Get one from `mine` or `Model.load`. Print it, or end a notebook's cell with it, for a summary.
    Its methods return Arrow tables, whose `to_pandas()` makes DataFrames.

    >>> model = mine(networkx.karate_club_graph())
    >>> model.manifest["input"]["edges"]
    78
    >>> model.mixing()["attribute"].to_pylist()
    ['club']
    """

    def __init__(
        self,
        manifest: Manifest,
        tables: Mapping[str, Table | StoredTable],
        stored: Mapping[str, StoredTable] | None = None,
    ) -> None:
        self._manifest, self._tables, self._stored = manifest, dict(tables), stored or {}

    @property
    def manifest(self) -> dict[str, Any]:
        """Description lengths, options, input counts and timings, as in `manifest.json`."""
        return self._manifest

    @classmethod
    @public
    def load(cls, path: str | os.PathLike[str], *, spark: SparkSession | None = None) -> "Model":
        """Open a stored model.

        A code table whose files exceed the driver's budget stays on disk, and must remain there.

        Args:
            path: the model's folder.
            spark: with a session, `path` may be any URI that Spark can read.

        >>> _ = mine(networkx.karate_club_graph(), output="karate")
        >>> Model.load("karate").manifest["input"]["edges"]
        78
        """
        return open_model(locate(path, spark), Placement().budget())

    @public
    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        spark: SparkSession | None = None,
    ) -> None:
        """Store the model as a folder of Parquet datasets, which appears whole or not at all.

        Args:
            path: the folder.
            overwrite: replace a model that is there.
            spark: with a session, `path` may be any URI that Spark can write.

        >>> mine(networkx.karate_club_graph()).save("karate", overwrite=True)
        """

        with outputs.publication_of(locate(path, spark), overwrite, folder.MODEL) as publication:
            publication.check_free()
            manifest, there = outputs.store(publication, self._manifest, self._tables)
        self._manifest, self._stored = manifest, there
        self._tables |= {name: there[name] for name, t in self._tables.items() if is_on_disk(t)}

    @public
    def table(self, name: str = "astars") -> pa.Table:
        """A whole table, in memory. `docs/model.md` describes the columns.

        Args:
            name: mixing, importance, activity, mixing_matrix, findings, astars, coresets,
                standard_table, merges or rounds. A model with `positions` also has
                inverted_database, one with edge types has typed_leaves, and one without a code
                table has value_pairs.

        >>> mine(networkx.karate_club_graph()).table("standard_table")["value"].to_pylist()
        ['club=Mr. Hi', 'club=Officer']
        """
        source = source_of(self, name)
        rows = pa.concat_tables(source.batches())
        if name != folder.POSITIONS and (isinstance(source, StoredTable) or source.sets):
            if len(rows) > 1 and not pc.all(pc.less(rows[0][:-1], rows[0][1:])).as_py():
                rows = rows.sort_by(rows.column_names[0])
            self._tables[name] = Table.of(rows)
        return rows

    def to_pandas(self, name: str = "astars") -> "pandas.DataFrame":
        """The table of this `name` as a pandas DataFrame.

        >>> len(mine(networkx.karate_club_graph()).to_pandas("standard_table"))
        2
        """
        return self.table(name).to_pandas()

    @public
    def to_spark(self, name: str = "astars") -> DataFrame:
        """The table of this `name` as a DataFrame of the active Spark session.

        The executors read a stored model's files themselves, so they must be able to see its
        folder. A model that is only in memory is sent to them.

        >>> mine(networkx.karate_club_graph(), output="karate").to_spark("standard_table").count()
        2
        """
        spark, stored = get_session(), self._stored.get(name)
        rows = stored.to_spark(spark) if stored else None
        return Table.of(self.table(name)).to_spark(spark) if rows is None else rows

    @public
    def mixing(self, top: Count | None = None) -> pa.Table:
        """What shapes the graph: the factors by which values change the odds of a link.

        Each is measured with the others held fixed. The strongest evidence comes first.

        Args:
            top: keep only the first so many.

        >>> term = mine(networkx.karate_club_graph()).mixing(1).to_pylist()[0]
        >>> term["attribute"], term["kind"], term["odds"] > 1
        ('club', 'same', True)
        """
        return self.table(MIXING)[:top]

    @public
    def importance(self, top: Count | None = None) -> pa.Table:
        """Which attributes matter most for the links.

        An attribute's `share` is the part of what all terms explain that is lost without it.

        Args:
            top: keep only the first so many.

        >>> mine(networkx.karate_club_graph()).importance()["attribute"].to_pylist()
        ['club']
        """
        return self.table(IMPORTANCE)[:top]

    @public
    def activity(self, top: Count | None = None) -> pa.Table:
        """Who has more links, or fewer: the factors by which values change a vertex's degree.

        Args:
            top: keep only the first so many.

        >>> mine(networkx.karate_club_graph()).activity().num_rows
        0
        """
        return self.table(ACTIVITY)[:top]

    @public
    def findings(
        self,
        top: Count | None = None,
        *,
        core: str | None = None,
        leaf: str | None = None,
        mirrors: bool = False,
    ) -> pa.Table:
        """The a-stars that pay for themselves against chance, the strongest first.

        Args:
            top: keep only the first so many.
            core: keep those with this value in the core.
            leaf: keep those with this value among the leaves.
            mirrors: add those that only restate a stronger one from the other end.

        >>> model = mine("data/sample/edges.parquet", "data/sample/attributes.parquet")
        >>> model.findings(1, leaf="drums").select(["core", "leaves"]).to_pylist()
        [{'core': ['singer'], 'leaves': ['drums', 'guitar']}]
        """
        found, wanted = self.table(FINDINGS), self._spellings(core, leaf)
        found = found if mirrors else found.filter(found["mirror_of"].is_null())
        return found.take(_rows_with(found, wanted))[:top]

    @public
    def top(
        self,
        n: Count | None = 20,
        *,
        by: Literal["evidence", "code"] = "evidence",
        core: str | None = None,
        leaf: str | None = None,
    ) -> pa.Table:
        """The first a-stars of the code table.

        Args:
            n: how many.
            by: the order; the paper's is by code length.
            core: keep those with this value in the coreset.
            leaf: keep those with this value in the leafset.

        >>> mine(networkx.karate_club_graph()).top(1, core="club=Officer")["leaves"].to_pylist()
        [['club=Officer']]
        """
        order = [("evidence_bits", "descending")] if by == "evidence" else []
        order.append(("rank", "ascending"))
        best, wanted = folder.SCHEMAS["astars"].empty_table(), self._spellings(core, leaf)
        for batch in source_of(self, "astars").batches():
            rows = pa.concat_tables([best, batch.take(_rows_with(batch, wanted))])
            best = rows.take(pc.sort_indices(rows, order)[:n])
        return best

    def __str__(self) -> str:
        text = display.headline(self._manifest)
        if (astars := self._shown()) is not None:
            text += f"\n{display.astar_grid(astars)}"
        return "\n\n".join([*summaries(self, _SHOWN), text])

    def __repr__(self) -> str:
        return f"<Model: {display.headline(self._manifest).splitlines()[0]}>"

    def _repr_html_(self) -> str:
        from cspm_spark.model.pages import page  # Jinja takes a moment to import

        return page(
            __package__, "notebook.html", model=self, astars=self._shown(), context=context_of(self)
        )

    def _shown(self) -> pa.Table | None:
        return self.top(_SHOWN) if folder.has_code_table(self._manifest) else None

    def _spellings(self, core: str | None, leaf: str | None) -> dict[str, list[str]]:
        """By column."""
        asked = {"core": ("core", core), "leaves": ("leaf", leaf)}
        return {name: spelled(self, *its) for name, its in asked.items() if its[1] is not None}


def spelled(model: Model, option: str, value: Any) -> list[str]:
    """As the model has it. With edge types, a plain `leaf` stands for its leaves of any type."""
    kinds = EdgeTypes.of(model.manifest["reading"]).kinds
    prefixes = [""] if option == "core" else [kind.prefix for kind in kinds]
    values = model.table("standard_table")["value"].to_pylist()
    known = {prefix + known: None for prefix in prefixes for known in values}
    starts = ["", *prefixes] if option == "leaf" else [""]
    forms = value, unicodedata.normalize("NFC", value)
    if found := [start + form for start in starts for form in forms if start + form in known]:
        return found
    raise InputError(
        f"{flag(option)} names {value!r}, which is no value of the model; did you mean "
        f"{_nearest(value, [*known] if option == 'leaves' else values)!r}?"
    )


def _nearest(wanted: str, values: list[str]) -> str:
    """Without regard to case, and with or without the attribute."""

    def likeness(value: str) -> float:
        forms = (value, value.partition("=")[2])
        return max(SequenceMatcher(None, wanted.lower(), form.lower()).ratio() for form in forms)

    return max(values, key=likeness)


def _rows_with(astars: pa.Table, wanted: dict[str, list[str]]) -> Ints:
    rows = np.arange(len(astars))
    for column, spellings in wanted.items():
        holds = pc.is_in(pc.list_flatten(astars[column]), pa.array(spellings))
        holders = pc.list_parent_indices(astars[column]).filter(holds)
        rows = np.intersect1d(rows, np.asarray(as_array(holders)))
    return rows


ModelOrPath = Model | str | os.PathLike[str]


def source_of(model: Model, name: str) -> Table | StoredTable:
    """A table, to be read in batches."""
    if name in model._tables:
        return model._tables[name]
    if name in folder.CODE_TABLE:
        folder.require_code_table(model.manifest)
    if name == FINDINGS:
        raise InputError(display.lacks("findings"))
    if name in (MIXING, MATRIX, IMPORTANCE, ACTIVITY):
        raise InputError(display.lacks(f"{MIXING if name == MATRIX else name} table"))
    raise InputError(f"the model has no table {name!r}; it has {listed(model._tables)}")


def lines_of(model: Model) -> Table | StoredTable:
    """Those of the code table, or else those before any merge."""
    name = "astars" if folder.has_code_table(model.manifest) else folder.VALUE_PAIRS
    return source_of(model, name)


def context_of(model: Model) -> mixing_text.Context:
    def rows(name: str) -> list[display.Row]:
        return model.table(name).to_pylist() if name in model._tables else []

    details = (model.manifest.get(MIXING) or {}).get("activity_details", ())
    columns = model.manifest["reading"]["attributes"]["columns"]
    holders: dict[str, list[int]] = defaultdict(list)
    for row in rows("standard_table"):
        holders[attribute_of(row["value"], columns)].append(row["frequency"])
    # What so few hold cannot have a term, and its name may be a part of a private value.
    examined = [name for name, its in holders.items() if name and its[1:] and sum(its) >= 5]
    return mixing_text.Context(
        rows(IMPORTANCE), mixing_text.with_details(rows(ACTIVITY), details), rows(MATRIX), examined
    )


def is_on_disk(table: Table | StoredTable) -> TypeGuard[StoredTable]:
    return isinstance(table, StoredTable) and table.copies is None


def summaries(model: Model, most: int) -> Iterator[str]:
    """The first lines of the mixing table and of the findings, if the model has them."""
    if model.manifest.get(MIXING):
        yield mixing_text.list_terms(model.manifest, model.mixing(), most, "", context_of(model))
    if model.manifest.get(FINDINGS):
        yield display.list_findings(model.manifest, model.findings(), most)


def open_model(place: Location, budget: int) -> Model:
    manifest, tables = outputs.open_output(folder.MODEL, place, budget)
    return Model(manifest, tables, tables)


def as_model(model: ModelOrPath, options: Mapping[str, Any] | None = None) -> Model:
    """For one use, by a job with these options. It cannot miss its folder later."""
    if isinstance(model, Model):
        return model
    run = with_defaults(EngineOptions, options or {})
    spark = run["spark"] or session_for(model, run["engine"])
    return open_model(locate(model, spark), outputs.SMALL_MIB)


def from_one_model(place: Location, read: Callable[[Model], T]) -> T:
    """What `read` takes from a stored model. It begins again if a run replaces the model."""
    opened = partial(open_model, place, outputs.SMALL_MIB)
    return outputs.read_consistent(place, folder.MANIFEST, lambda: read(opened()))
