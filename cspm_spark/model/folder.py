"""A model's folder, as any release wrote it: its tables' columns and its manifest.

`docs/model.md` describes them.
"""

import json
from typing import Any

import pyarrow as pa

from cspm_spark.errors import InputError, flag
from cspm_spark.inputs.joining.ids import Sides
from cspm_spark.outputs import DamagedOutput
from cspm_spark.storage.locations import Location
from cspm_spark.storage.publishing import OutputKind

VALUE_SET = pa.list_(pa.string())
_INT, _BITS = pa.int64(), pa.float64()
ENDS = ("value", "value_and", "other", "other_and")  # the values that a term may name
TERM = dict.fromkeys(("kind", "attribute", *ENDS, "edge_type"), pa.string())

# The first column of each table gives its order.
_COLUMNS: dict[str, dict[str, pa.DataType]] = {
    "astars": {
        "rank": _INT,
        "core": VALUE_SET,
        "leaves": VALUE_SET,
        "frequency": _INT,
        "core_frequency": _INT,
        "leaf_code_bits": _BITS,
        "code_bits": _BITS,
        "confidence": pa.float64(),
        "lift": pa.float64(),
        "evidence_bits": _BITS,
        "significant": pa.bool_(),
    },
    "value_pairs": {"rank": _INT, "core": VALUE_SET, "leaves": VALUE_SET, "frequency": _INT},
    "coresets": {"cover_order": _INT, "values": VALUE_SET, "usage": _INT, "code_bits": _BITS},
    "standard_table": {"value": pa.string(), "frequency": _INT, "code_bits": _BITS},
    "merges": {
        "step": _INT,
        "round": _INT,
        "left": VALUE_SET,
        "right": VALUE_SET,
        "gain_bits": _BITS,
    },
    "rounds": {
        "round": _INT,
        "merges": _INT,
        "gain_evaluations": _INT,
        "possible_pairs": _INT,
        "total_bits": _BITS,
    },
    "findings": {
        "rank": _INT,
        "core": VALUE_SET,
        "leaves": VALUE_SET,
        "frequency": _INT,
        "confidence": pa.float64(),
        **dict.fromkeys(("lift", "lift_low", "lift_high"), pa.float64()),
        "gain_bits": _BITS,
        "mirror_of": _INT,
        "holders": _INT,
        "kind": pa.string(),
    },
    "mixing": {
        "rank": _INT,
        **TERM,
        "odds": pa.float64(),
        "odds_low": pa.float64(),
        "odds_high": pa.float64(),
        "gain_bits": _BITS,
        "step": pa.float64(),
    },
    "importance": {
        "rank": _INT,
        "attribute": pa.string(),
        "edge_type": pa.string(),
        "share": pa.float64(),
        "terms": _INT,
    },
    "activity": {
        "rank": _INT,
        **dict.fromkeys(("attribute", "value", "edge_type", "direction"), pa.string()),
        **dict.fromkeys(("factor", "factor_low", "factor_high", "gain_bits"), pa.float64()),
    },
    "mixing_matrix": {
        "cell": _INT,
        **dict.fromkeys(("edge_type", "attribute", "value", "other"), pa.string()),
        "links": _INT,
        "expected": pa.float64(),
    },
    "typed_leaves": {
        "leaf": pa.string(),
        "type": pa.string(),
        "incoming": pa.bool_(),
        "value": pa.string(),
        "code_bits": _BITS,
    },
}
SCHEMAS = {name: pa.schema(columns) for name, columns in _COLUMNS.items()}
# A model may lack these.
FINDINGS, POSITIONS, TYPED_LEAVES = "findings", "inverted_database", "typed_leaves"
MIXING, IMPORTANCE, ACTIVITY, MATRIX = "mixing", "importance", "activity", "mixing_matrix"
# One without a code table lacks these, and has the lines before any merge in their place.
CODE_TABLE, VALUE_PAIRS = ("astars", "merges", "rounds"), "value_pairs"
# These grow with the graph.
LARGE = ("astars", "merges", VALUE_PAIRS)


FORMAT_VERSION = 4
MANIFEST = "manifest.json"

Manifest = dict[str, Any]


def has_code_table(manifest: Manifest) -> bool:
    return bool(manifest["options"].get("code_table", True))


def is_current(manifest: Manifest) -> bool:
    """Whether the graph would give its terms and the strength of its lines again."""
    return bool(manifest["format_version"] >= 4)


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
