"""A model that a function is given, as an object or as a path."""

import os
from collections.abc import Callable
from typing import TypeVar

from cspm_spark.dataflow.session import SparkSession
from cspm_spark.errors import InputError
from cspm_spark.model.folder import BRIEF_BUDGET
from cspm_spark.model.manifest import MANIFEST
from cspm_spark.model.model import Model, open_model
from cspm_spark.storage.locating import locate, session_for
from cspm_spark.storage.locations import Location
from cspm_spark.storage.publishing.reading import steadily

T = TypeVar("T")
ModelOrPath = Model | str | os.PathLike[str]


def as_model(model: ModelOrPath, spark: SparkSession | None = None, engine: str = "auto") -> Model:
    """For one use."""
    if isinstance(model, Model):
        return model
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"a {type(model).__name__} is not a model; give a Model or its folder")
    return open_model(locate(model, spark or session_for(model, engine)), BRIEF_BUDGET)


def from_one_model(folder: Location, read: Callable[[Model], T]) -> T:
    """What `read` takes from the model in `folder`. It begins again if a run replaces the model."""
    return steadily(folder, MANIFEST, lambda: read(open_model(folder, BRIEF_BUDGET)))
