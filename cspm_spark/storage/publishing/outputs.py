"""Outputs that appear whole or not at all: the way to publish one, and to read one meanwhile."""

import time
from collections.abc import Callable
from typing import TypeVar

from cspm_spark.errors import InputError
from cspm_spark.storage.locations import Location
from cspm_spark.storage.publishing.committing import ByCommitting
from cspm_spark.storage.publishing.publication import OutputKind, Publication, content
from cspm_spark.storage.publishing.renaming import ByRenaming, set_aside

T = TypeVar("T")

_TRIES, _PAUSE_SECONDS = 8, 0.1


def steadily(folder: Location, record: str, read: Callable[[], T]) -> T:
    """What `read` gives, or raises, while the folder's record stays the same."""
    previous = None
    for _ in range(_TRIES):
        before = content(folder / record)
        if before is None and not folder.exists() and (previous := set_aside(folder)):
            time.sleep(_PAUSE_SECONDS)  # between the two renames of an overwrite
            continue
        try:
            found = read()
            if content(folder / record) == before:
                return found
        except (InputError, OSError):
            if content(folder / record) == before:
                raise
    if previous and not folder.exists():
        raise InputError(
            f"a run that was replacing {folder} was interrupted; the earlier output is whole "
            f"in {previous}. Move it back, or run again"
        )
    raise InputError(f"{folder} keeps being replaced; read it when its writers have finished")


def publication_of(output: Location, overwrite: bool, kind: OutputKind) -> Publication:
    return (ByCommitting if output.in_object_store else ByRenaming)(output, overwrite, kind)
