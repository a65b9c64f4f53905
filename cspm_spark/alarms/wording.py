"""What `cspm alarms` prints."""

from typing import Any

import numpy as np
import pyarrow as pa

from cspm_spark.alarms.direction import order_bits
from cspm_spark.model import display
from cspm_spark.search import objective

_CAUSES_SHOWN, _EFFECTS_SHOWN = 10, 12


def as_text(summary: dict[str, Any], pairs: pa.Table) -> str:
    events, unusable = summary["events"], summary["unusable_events"]
    lines = [
        f"{events:,} events of {summary['alarm_types']:,} types, with a window of "
        f"{summary['window_seconds']:g} s: "
        f"{summary['kept_pairs']:,} of {summary['pairs']:,} pairs kept"
    ]
    if unusable:
        lines.append(f"{unusable:,} rows lack an alarm, a device or a start, and were not mined")
    lines += _kept_rules(pairs)
    if known := summary.get("known_rules"):
        rows = [
            (k, f"{share:.3f}" + ("  (K is their number)" if int(k) == known["rules"] else ""))
            for k, share in known["coverage"].items()
        ]
        lines += [
            f"Of the {known['rules']:,} known rules, the share in the top K pairs:",
            display.grid(("K", "coverage"), rows),
            "kept pairs: precision {precision:.3f}, recall {recall:.3f}, F1 {f1:.3f}".format(
                **known
            ),
        ]
    if (hidden := summary.get("suppressed_events")) is not None:
        lines.append(
            f"An operator would see {events - hidden:,} alarms: "
            f"{hidden:,} fewer ({hidden / events:.1%})"
        )
    return "\n".join(lines)


def _kept_rules(pairs: pa.Table) -> list[str]:
    kept = pairs.filter(pairs["keep"])
    bits = order_bits(*(np.asarray(kept[name]) for name in ("leads", "trails")))
    unsure = bits <= objective.significant_bits(len(kept))
    effects: dict[tuple[str, bool], list[str]] = {}
    for pair, is_unsure in zip(kept.to_pylist(), unsure.tolist(), strict=True):
        effects.setdefault((pair["cause"], is_unsure), []).append(pair["effect"])
    lines = []
    for (cause, is_unsure), derived in list(effects.items())[:_CAUSES_SHOWN]:
        line = f"  {display.value(cause)} -> {display.value_set(derived[:_EFFECTS_SHOWN])}"
        if len(derived) > _EFFECTS_SHOWN:
            line += f" and {len(derived) - _EFFECTS_SHOWN} more"
        lines.append(f"{line}  (direction uncertain)" if is_unsure else line)
    if len(effects) > len(lines):
        lines.append(f"  and {len(effects) - len(lines)} more rules")
    if unsure.any():
        lines.append(
            f"For {unsure.sum():,} of the kept pairs, the order of events does not show "
            "which alarm is the cause."
        )
    return lines
