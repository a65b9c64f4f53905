"""Which files of a plain folder are its table: those that Spark would read, once it is finished."""

import json
import re
from contextlib import suppress
from itertools import dropwhile
from pathlib import PurePosixPath

from cspm_spark.errors import InputError, counted, listed
from cspm_spark.inputs.decisions import ambiguity, as_is, decide
from cspm_spark.options import ReadingOptions
from cspm_spark.storage.locations import Entry, Location, is_denied, is_passed_over

_STREAM_LOG, _UNFINISHED = "_spark_metadata", "_temporary"
# Databricks' writers leave these beside the parts, whose names hold the same number.
_MARKER = re.compile(r"_(?:started|committed)_(?:vacuum)?\d+")
_WRITTEN_BY = re.compile(r"-tid-(\d+)-")


def finished_files(root: Location) -> list[Entry]:
    """All in and below a folder, less those that a writer has taken back or not yet committed."""
    found = root.data_files(lambda name: is_passed_over(name) and not _MARKER.fullmatch(name))
    if not found or found[0].location != root:
        _check_finished(root, found)
    markers = {entry.location for entry in found if _MARKER.fullmatch(entry.location.name)}
    added, removed = set[Location](), set[Location]()
    for marker in (marker for marker in markers if marker.name.startswith("_committed_")):
        try:
            commit = json.loads(marker.read())
            added |= {marker.parent / name for name in commit["added"]}
            removed |= {marker.parent / name for name in commit["removed"]}
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{marker} is damaged or still being written; run again later, "
                "or choose the files beside it with a glob"
            ) from None

    def stands(part: Location) -> bool:
        write = _WRITTEN_BY.search(part.name)
        own = {part.parent / f"_{m}_{write[1]}" for m in ("started", "committed") if write}
        return part not in removed and (part in added or not own & markers)

    parts = [entry for entry in found if entry.location not in markers]
    if stale := [entry.location for entry in parts if not stands(entry.location)]:
        some = f"{counted(len(stale), 'file')} such as {stale[0]}"
        decide(f"the _committed_ files do not list {some} as current", "a glob would read them")
    return [entry for entry in parts if stands(entry.location)]


def _check_finished(root: Location, found: list[Entry]) -> None:
    """A job that writes partitions keeps its unfinished files at the top of their table."""
    folders = {root}
    for folder in {root, *(entry.location.parent for entry in found)}:
        while "=" in folder.name:
            folders.add(folder := folder.parent)
    folders |= {entry.location.parent for entry in found}
    for folder in sorted(folders, key=str):
        inside, partition = root.holds(folder), root.path.removeprefix(folder.path) + "/"
        try:
            waiting = (folder / _UNFINISHED).data_files()
        except OSError as error:
            if inside or not is_denied(error):
                raise
            continue
        if not any(inside or partition in entry.location.path for entry in waiting):
            continue
        problem = f"{folder / _UNFINISHED} holds files of a write that has not finished"
        if not any((place / "_SUCCESS").exists() for place in (folder, root)):
            raise InputError(
                f"{problem}, and there is no _SUCCESS. Wait for that job; or, if it has failed and "
                f"the other files are all that you want, remove {_UNFINISHED}"
            )
        decide(f"{problem}, which are passed over", "a glob would read them")


def as_spark_reads(root: Location, entries: list[Entry], options: ReadingOptions) -> list[Entry]:
    """Its partitions, or else the files at its top. `entries` are all that lie in and below it."""
    if not entries or entries[0].location == root:
        return entries
    if (root / _STREAM_LOG).exists():
        committed = _committed(root / _STREAM_LOG)
        return [entry for entry in entries if entry.location.name in committed]
    entries = _unloaded(entries)
    # By the folder in which a file's partitions begin; for any other file, its own.
    groups: dict[tuple[str, bool], list[Entry]] = {}
    for entry in entries:
        folders = entry.location.path.removeprefix(root.path).split("/")[:-1]
        if partitioned := any("=" in name for name in folders):
            upwards = dropwhile(lambda name: "=" not in name, reversed(folders))
            folders = [*dropwhile(lambda name: "=" in name, upwards)][::-1]
        groups.setdefault(("/".join(folders), partitioned), []).append(entry)
    bases = sorted({base for base, _ in groups})
    chosen = [key for key in groups if key[1]] or [("", False)]
    if chosen[0] not in groups or (chosen[0][1] and len(bases) > 1):
        raise InputError(
            f"{root} has files in {root}{bases[-1]}, which is not a key=value partition of it. "
            f"Choose folders with a glob: {root}/*=* for its partitions, or {root}/**/*.* for all"
        )
    if others := [e.location for key, group in groups.items() if key != chosen[0] for e in group]:
        endings = {PurePosixPath(entry.location.name).suffix for entry in groups[chosen[0]]}
        alike = [place for place in others if PurePosixPath(place.name).suffix in endings]
        every = f"the glob {root}/**/*{min(endings)}"
        if alike and "files" not in options["as_is"]:
            raise ambiguity(
                f"{root} has more files of its kind in another folder, such as {alike[0]}",
                f"If they are parts of the table, give {every}",
                f"If not, pass {as_is('files')}",
            )
        some = f"{counted(len(others), 'file')} in subfolders, such as {others[0]}"
        decide(f"the table does not include {some}", f"{every} reads subfolders")
    return groups[chosen[0]]


def _unloaded(entries: list[Entry]) -> list[Entry]:
    """Those that Redshift's manifests list, if there are any."""
    names = set()
    for place in (entry.location for entry in entries if entry.location.name.endswith("manifest")):
        with suppress(ValueError, KeyError, TypeError):
            names |= {
                part["url"].rpartition("/")[2] for part in json.loads(place.read())["entries"]
            }
    if missing := sorted(names - {entry.location.name for entry in entries}):
        raise InputError(
            f"a manifest lists {listed(missing, 3)}, which is not beside it; copy all parts"
        )
    return [entry for entry in entries if entry.location.name in names or not names]


def _committed(folder: Location) -> set[str]:
    """The names in the log of a folder that Structured Streaming writes."""
    lines = (line for e in folder.data_files() for line in e.location.read().splitlines()[1:])
    try:
        return {json.loads(line)["path"].rpartition("/")[2] for line in lines}
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder} is damaged; choose the files beside it with a glob") from None
