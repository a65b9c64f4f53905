"""A model's folder and its manifest, as any release wrote them."""

import json
from typing import Any

from cspm_spark.errors import InputError, flag
from cspm_spark.inputs.meaning.sides import Sides
from cspm_spark.model.schemas import FINDINGS, LARGE, MIXING, POSITIONS, SCHEMAS
from cspm_spark.outputs import DamagedOutput
from cspm_spark.storage.locations import Location
from cspm_spark.storage.publishing.publication import OutputKind

FORMAT_VERSION = 3
MANIFEST = "manifest.json"

Manifest = dict[str, Any]


def has_code_table(manifest: Manifest) -> bool:
    return bool(manifest["options"].get("code_table", True))


def has_exact_swaps(manifest: Manifest) -> bool:
    """Earlier releases estimated the mixing table in another way, and gave no importance."""
    return "swap_accuracy" in (manifest.get(MIXING) or {})


def sides_counted(manifest: Manifest, sides: Sides) -> Sides:
    """Those within which the findings were counted. Earlier releases took all sides together."""
    return sides if has_exact_swaps(manifest) else Sides()


def require_code_table(manifest: Manifest) -> None:
    if not has_code_table(manifest):
        raise InputError(
            f"this needs the code table, and the model was mined with {flag('code_table', False)}; "
            f"mine it again without that, and with {flag('overwrite', True)}"
        )


def read_manifest(folder: Location) -> Manifest:
    """The manifest of a model of any format version."""
    entry = folder.entry()
    if entry is None:
        raise InputError(f"the model {folder} does not exist; check the path")
    if not entry.is_folder or not (folder / MANIFEST).exists():
        raise InputError(f"{folder} has no {MANIFEST}, so it is not a finished model")
    try:
        manifest: Manifest = json.loads((folder / MANIFEST).read())
        if (version := manifest["format_version"]) <= FORMAT_VERSION:
            has, _ = {*manifest["files"]}, manifest["description_length"]
    except (ValueError, KeyError, TypeError):
        raise DamagedOutput(f"{folder / MANIFEST} is damaged or not a model's", "mine") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade cspm-spark"
        )
    # An early release left out the tables that it did not know when it saved a model again.
    return manifest | {n: None for n in (FINDINGS, MIXING) if manifest.get(n) and n not in has}


MODEL = OutputKind(
    "mine",
    "a model",
    MANIFEST,
    read_manifest,
    {name: name for name in (*SCHEMAS, POSITIONS)},
    SCHEMAS,
    LARGE,
    essential=("standard_table", "coresets"),
)
