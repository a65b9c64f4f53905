"""The ways in which two tables may spell one id, and the choice of those that are undone."""

from collections.abc import Callable, Collection, Sequence
from itertools import combinations

import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.errors import listed
from cspm_spark.inputs.decisions import ambiguity, as_is, decide, is_notable
from cspm_spark.inputs.parsers import matches
from cspm_spark.inputs.spelling import in_digits, to_nfc


def _without_thousands(ids: pa.Array) -> pa.Array:
    grouped = matches(ids, r"[1-9]\d{0,2}([,.' \x{a0}\x{202f}]\d{3})+")
    return pc.if_else(grouped, pc.replace_substring_regex(ids, r"\D", ""), ids)


# In the order in which they are applied. A manifest keeps their names.
NORMALISERS: dict[str, Callable[[pa.Array], pa.Array]] = {
    "padding": pc.utf8_trim_whitespace,
    "separate accents": to_nfc,
    "case": pc.utf8_lower,
    "separators of thousands": _without_thousands,
    "decimals and exponents": in_digits,
    "leading zeros": lambda ids: pc.replace_substring_regex(ids, r"^0+(\d+)$", r"\1"),
    "domains": lambda ids: pc.replace_substring_regex(ids, r"(\.[A-Za-z][\w-]*)+$", ""),
}
OF_IDS, OF_NUMBERS = [*NORMALISERS][:-1], {*[*NORMALISERS][3:6]}  # only devices have domains


def normalise_ids(steps: Collection[str], ids: pa.Array) -> pa.Array:
    for name in (name for name in NORMALISERS if name in steps):
        ids = NORMALISERS[name](ids)
    return ids


def normalised(steps: Collection[str], ids: Collection[str]) -> list[str]:
    return [*normalise_ids(steps, pa.array([*ids], pa.string())).to_pylist()]


def sampling_key(ids: pa.Array) -> pa.Array:
    """No step changes it, so a sample has all the spellings of an id or none."""
    if not pc.all(pc.ascii_is_decimal(ids), min_count=0).as_py():
        ids = pc.replace_substring_regex(pc.utf8_lower(to_nfc(ids)), r"e\+\d+\s*$|[^\pL\d]", "")
    return pc.ascii_trim(ids, "0")


def choose_steps(
    ids: Collection[str], ends: Collection[str], tried: Sequence[str], about: str
) -> tuple[str, ...]:
    """The fewest with which the most `ends` meet an id, and no two of the `ids` become one."""
    unmet = {*ends} - {*ids}
    changing = [n for n in tried if unmet and normalised([n], both := [*ids, *unmet]) != both]
    met: dict[tuple[str, ...], int] = {}
    best: tuple[str, ...] = ()
    for steps in (s for size in range(len(changing) + 1) for s in combinations(changing, size)):
        known = {*normalised(steps, ids)}
        met[steps] = sum(end in known for end in normalised(steps, unmet))
        best = steps if len(known) == len(ids) and met[steps] > met[best] else best
    if is_notable(met[merging := max(met, key=met.__getitem__)] - met[best], len(ends)):
        raise ambiguity(
            f"{about} meet more often without {listed(merging)}, but some that have a row each "
            "would then be one",
            f"Spell them alike in both tables, or take them as written with {as_is('ids')}",
        )
    if best:
        decide(
            f"{about} are compared without their {' and '.join(best)}, so more meet",
            f"{as_is('ids')} takes them as written",
        )
    return best
