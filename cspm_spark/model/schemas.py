"""The columns of a model's tables. `docs/model.md` describes each."""

import pyarrow as pa

VALUE_SET = pa.list_(pa.string())
_INT, _BITS = pa.int64(), pa.float64()
TERM = dict.fromkeys(("kind", "attribute", "value", "other", "edge_type"), pa.string())

# The first column of each table gives its order.
SCHEMAS = {
    "astars": pa.schema(
        {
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
        }
    ),
    "value_pairs": pa.schema(
        {"rank": _INT, "core": VALUE_SET, "leaves": VALUE_SET, "frequency": _INT}
    ),
    "coresets": pa.schema(
        {"cover_order": _INT, "values": VALUE_SET, "usage": _INT, "code_bits": _BITS}
    ),
    "standard_table": pa.schema({"value": pa.string(), "frequency": _INT, "code_bits": _BITS}),
    "merges": pa.schema(
        {"step": _INT, "round": _INT, "left": VALUE_SET, "right": VALUE_SET, "gain_bits": _BITS}
    ),
    "rounds": pa.schema(
        {
            "round": _INT,
            "merges": _INT,
            "gain_evaluations": _INT,
            "possible_pairs": _INT,
            "total_bits": _BITS,
        }
    ),
    "findings": pa.schema(
        {
            "rank": _INT,
            "core": VALUE_SET,
            "leaves": VALUE_SET,
            "frequency": _INT,
            "confidence": pa.float64(),
            "lift": pa.float64(),
            "gain_bits": _BITS,
            "mirror_of": _INT,
            "holders": _INT,
            "kind": pa.string(),
        }
    ),
    "mixing": pa.schema(
        {
            "rank": _INT,
            **TERM,
            "odds": pa.float64(),
            "odds_low": pa.float64(),
            "odds_high": pa.float64(),
            "gain_bits": _BITS,
            "step": pa.float64(),
        }
    ),
    "importance": pa.schema(
        {
            "rank": _INT,
            "attribute": pa.string(),
            "edge_type": pa.string(),
            "share": pa.float64(),
            "terms": _INT,
        }
    ),
    "activity": pa.schema(
        {
            "rank": _INT,
            **dict.fromkeys(("attribute", "value", "edge_type", "direction"), pa.string()),
            **dict.fromkeys(("factor", "factor_low", "factor_high", "gain_bits"), pa.float64()),
        }
    ),
    "mixing_matrix": pa.schema(
        {
            "cell": _INT,
            **dict.fromkeys(("edge_type", "attribute", "value", "other"), pa.string()),
            "links": _INT,
            "expected": pa.float64(),
        }
    ),
    "typed_leaves": pa.schema(
        {
            "leaf": pa.string(),
            "type": pa.string(),
            "incoming": pa.bool_(),
            "value": pa.string(),
            "code_bits": _BITS,
        }
    ),
}
# A model may lack these.
FINDINGS, POSITIONS, TYPED_LEAVES = "findings", "inverted_database", "typed_leaves"
MIXING, IMPORTANCE, ACTIVITY, MATRIX = "mixing", "importance", "activity", "mixing_matrix"
# One without a code table lacks these, and has the lines before any merge in their place.
CODE_TABLE, VALUE_PAIRS = ("astars", "merges", "rounds"), "value_pairs"
# These grow with the graph.
LARGE = ("astars", "merges", VALUE_PAIRS)
