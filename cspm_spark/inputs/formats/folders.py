"""Which files of a plain folder are its table: those that Spark would read."""

import json
from itertools import dropwhile

from cspm_spark.errors import InputError, counted
from cspm_spark.runtime.progress import log
from cspm_spark.runtime.storage import Entry, Location

_STREAM_LOG = "_spark_metadata"


def as_spark_reads(root: Location, entries: list[Entry]) -> list[Entry]:
    """Its partitions, or else the files at its top. `entries` are all that lie in and below it."""
    if not entries or entries[0].location == root:
        return entries
    if (root / _STREAM_LOG).exists():
        committed = _committed(root / _STREAM_LOG)
        return [entry for entry in entries if entry.location.name in committed]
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
    if others := [e for key, group in groups.items() if key != chosen[0] for e in group]:
        message = "passing over %s such as %s, as Spark does; a glob with ** would read them"
        log.warning(message, counted(len(others), "file"), others[0].location)
    return groups[chosen[0]]


def _committed(folder: Location) -> set[str]:
    """The names in the log of a folder that Structured Streaming writes."""
    lines = (line for e in folder.data_files() for line in e.location.read().splitlines()[1:])
    try:
        return {json.loads(line)["path"].rpartition("/")[2] for line in lines}
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder} is damaged; choose the files beside it with a glob") from None
