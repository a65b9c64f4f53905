"""The way of publishing that suits a place."""

from cspm_spark.storage.locations import Location
from cspm_spark.storage.publishing.committing import ByCommitting
from cspm_spark.storage.publishing.publication import OutputKind, Publication
from cspm_spark.storage.publishing.renaming import ByRenaming


def publication_of(output: Location, overwrite: bool, kind: OutputKind) -> Publication:
    return (ByCommitting if output.in_object_store else ByRenaming)(output, overwrite, kind)
