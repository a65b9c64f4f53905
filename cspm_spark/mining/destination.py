"""Where a run's model goes: into memory, or into a folder, with checkpoints beside it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from cspm_spark.dataflow.partitions import LocalPartitions
from cspm_spark.errors import InputError
from cspm_spark.mining.checkpoints import Checkpoints
from cspm_spark.mining.record import Record
from cspm_spark.model.code_tables import CodeTables
from cspm_spark.model.folder import BRIEF_BUDGET, model_publication, stored_tables
from cspm_spark.model.manifest import Manifest, read_manifest, write_manifest
from cspm_spark.model.model import Model, open_model
from cspm_spark.model.numbered_table import NumberedTable, SpreadTable
from cspm_spark.model.schemas import MIXING, POSITIONS
from cspm_spark.progress import log, on_command_line
from cspm_spark.results.result_table import ResultTable
from cspm_spark.search.rounds import SearchState
from cspm_spark.storage.locations import Location
from cspm_spark.storage.publishing.publication import Publication


class Destination:
    """Memory."""

    def finished(self, record: Record) -> Model | None:
        """The model, if an earlier run has done this one's work."""
        return None

    def checkpoints(self, record: Record) -> tuple[SearchState, Callable[[], None]]:
        """Where the search is to begin, and what it calls after each round."""
        return SearchState(), lambda: None

    def publish(self, record: Record, state: SearchState) -> Model:
        manifest, tables = record.close(state)
        here = {
            name: t.gathered() if isinstance(t, SpreadTable) else t for name, t in tables.items()
        }
        return Model(manifest, here)


class _Folder(Destination):
    def __init__(self, publication: Publication, resume: bool, budget: int) -> None:
        self._publication, self._resume, self._budget = publication, resume, budget
        if not self._stored_manifest():
            publication.check_free()

    def _stored_manifest(self) -> Manifest:
        try:
            return read_manifest(self._publication.output) if self._resume else {}
        except InputError:
            return {}

    def finished(self, record: Record) -> Model | None:
        publication, stored = self._publication, self._stored_manifest()
        if stored.get("fingerprint") == record.fingerprint(stored.get("cspm_spark_version", "")):
            try:
                model = open_model(publication.output, self._budget)
            except InputError as error:
                fault = str(error).rpartition("; ")[0] or error
                if not publication.overwrite:
                    raise InputError(
                        f"{fault}; restore it, or mine again with --overwrite"
                    ) from None
                log.warning("%s; mining it again", fault)
                publication.check_free()
                return None
            lacking = record.settings.findings and not model.manifest.get(MIXING)
            if not (lacking and publication.overwrite):
                log.info("%s is already mined from this input; nothing to do", publication.output)
                files = model.manifest["files"]
                publication.confirm([f"{name}/{part}" for name in files for part in files[name]])
                return model
        publication.check_free()
        return None

    def checkpoints(self, record: Record) -> tuple[SearchState, Callable[[], None]]:
        checkpoints = Checkpoints(self._publication, record.fingerprint())
        state = checkpoints.resume(record.coded) if self._resume else SearchState()
        return state, partial(checkpoints.save_if_due, record.coded, state)

    def publish(self, record: Record, state: SearchState) -> Model:
        manifest, tables = record.close(state)
        engine, publication = record.engine, self._publication
        staging, names, here = publication.staging, list(tables), dict[str, NumberedTable]()
        for name, table in tables.items():
            if isinstance(table, SpreadTable) and isinstance(table.parts, LocalPartitions):
                table = table.gathered()
            table.write(staging / name)
            if isinstance(table, NumberedTable):
                here[name] = table
        if record.settings.positions:
            listing = CodeTables(record.coded, engine).positions()
            rows = ResultTable(engine.encoded().map(listing.of), listing.schema(engine.id_type))
            engine.sides.outside(rows).write(
                staging / POSITIONS, int(record.coded.table.positions.sum())
            )
            names.append(POSITIONS)
        record.watch.lap("write")
        manifest = write_manifest(manifest, staging, names)
        elsewhere = tables.keys() - here.keys()
        there = stored_tables(manifest, staging, publication.output, self._budget, elsewhere)
        publication.publish()
        return Model(manifest, {name: here.get(name) or there[name] for name in names}, there)


@contextmanager
def destination(
    output: Location | None, overwrite: bool, resume: bool, budget: int
) -> Iterator[Destination]:
    """Refuses an output that is taken before any work is done."""
    if output is None:
        yield Destination()
        return
    if on_command_line.is_set():
        budget = min(budget, BRIEF_BUDGET)
    with model_publication(output, overwrite) as publication:
        yield _Folder(publication, resume, budget)
