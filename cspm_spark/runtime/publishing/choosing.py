"""The way of publishing that suits a place."""

from cspm_spark.runtime.publishing.committing import ByCommitting
from cspm_spark.runtime.publishing.publication import Kind, Publication
from cspm_spark.runtime.publishing.renaming import ByRenaming
from cspm_spark.runtime.storage import Location


def publication_of(output: Location, overwrite: bool, kind: Kind) -> Publication:
    return (ByCommitting if output.in_object_store else ByRenaming)(output, overwrite, kind)
