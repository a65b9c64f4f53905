"""Which terms of the mixing table have changed."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cspm_spark.changes import evidence
from cspm_spark.changes.evidence import Link, Meetings
from cspm_spark.inputs.casts import casefolded
from cspm_spark.inputs.edges import EdgeTypes
from cspm_spark.mixing.effects import Effect, factors
from cspm_spark.mixing.evidence import BITS_PER_SQUARED_Z
from cspm_spark.mixing.fitting import MixingFitter
from cspm_spark.mixing.terms import LEAST_PAIR, attribute_of
from cspm_spark.model import mixing_text
from cspm_spark.model.codebook import known_values
from cspm_spark.model.display import Row
from cspm_spark.model.folder import ENDS, TERM
from cspm_spark.model.model import Model, context_of
from cspm_spark.search.objective import Z

# Where links are dense, odds rise with the density alone, by up to about this power of it.
_WITH_DENSITY, _HINTING_Z = 0.6, 2.5
TERM_CHANGES = pa.schema(
    {
        **TERM,
        "change": pa.string(),
        "old_odds": pa.float64(),
        "new_odds": pa.float64(),
        "change_bits": pa.float64(),
        "old_rank": pa.int64(),
        "new_rank": pa.int64(),
        "diluted": pa.bool_(),
    }
)


class Move(NamedTuple):
    """Of a term, by enough to matter."""

    effect: Effect
    z: float  # signed: positive if its odds have risen
    row: Row


class Moves(NamedTuple):
    found: list[Move]
    tests: int  # the terms that were looked at
    unlisted: list[Effect]  # the older terms that the newer model lacks, as its graph gives them


def terms_of(model: Model) -> list[Effect]:
    return [*map(Effect.of, mixing_text.detailed(model.manifest, model.mixing()))]


def moves(old: Model, new: Model, fitter: MixingFitter) -> Moves:
    """`fitter` has the newer graph.

    A term's odds depend on which others are fitted. So the older terms are fitted to the newer
    graph twice, alone and beside the newer ones, and a change must show both times.
    """
    older, newer, denser = terms_of(old), terms_of(new), evidence.growth(old, new)
    known, listed = ({effect.term(): effect for effect in its} for its in (older, newer))
    fresh = [effect for effect in newer if effect.term() not in known]
    alone = fitter.refit(older)
    together = fitter.refit(older + fresh) if fresh else alone
    found: list[Move] = []

    def note(
        effect: Effect, usual: Effect | None, z: float, before: float, odds: list[float], row: Row
    ) -> None:
        """An exception gets stronger in the direction of the `usual` factor."""
        rise = min((math.log(now / before) for now in odds), key=abs)
        stronger = rise * math.log(usual.odds if usual else before if before != 1 else odds[0]) > 0
        by_density = max(_WITH_DENSITY * (denser if stronger else -denser), 0)
        steps = min((effect.reach or 3) - 1, 7) if effect.kind == "near" else 1
        if abs(rise) * steps >= LEAST_PAIR + by_density:
            word = {"change": "stronger" if stronger else "weaker", "diluted": False}
            found.append(Move(effect, math.copysign(z, rise), word | row))

    for then, first, second in zip(older, alone, together, strict=False):
        # If nobody holds its values any more, it is as if it had no effect.
        now = second or then._replace(odds=1.0, odds_low=1.0, odds_high=1.0)
        z = min(_shift(then, fit or now) for fit in (first, second))
        shown, usual = listed.get(then.term(), second), _usual(then, newer)
        row: Row = {"old_odds": then.odds, "new_odds": shown and shown.odds}
        # A value that is no exception any more still has the factor of its attribute.
        if not (usual or (now.odds_low > 1 if then.odds > 1 else now.odds_high < 1)):
            is_reversed = then.term() in listed and (now.odds > 1) != (then.odds > 1)
            row["change"] = (
                "reversed" if is_reversed else "weaker" if then.term() in listed else "gone"
            )
        note(then, usual, z, then.odds, [now.odds, (first or now).odds], row)
    scale = math.sqrt(min(old.manifest["input"]["edges"] / new.manifest["input"]["edges"], 1))
    for effect, fit in zip(fresh, together[len(older) :], strict=True):
        usual, row = _usual(effect, older), {"new_odds": effect.odds}
        row |= {"old_odds": usual.odds} if usual else {"old_odds": None, "change": "new"}
        if fit:
            z = min(_beyond_missing(fit, scale), _shift(usual, fit) if usual else math.inf)
            note(effect, usual, z, usual.odds if usual else 1, [fit.odds], row)
    found = _not_overlooked(found, old, new)
    _mark_diluted(found, older + fresh, fitter)
    unlisted = [
        fit._replace(kind=then.kind)
        for then, fit in zip(older, together, strict=False)
        if fit and fit.term() not in listed
    ]
    return Moves(found, len(older) + len(fresh), unlisted)


def _mark_diluted(found: list[Move], terms: list[Effect], fitter: MixingFitter) -> None:
    """If the leading change has added links, those ignore the other terms, and so weaken them all.
    A term is only diluted if, among the other links, it has moved less than half as far."""
    leading = max(found, key=lambda move: abs(move.z), default=None)
    weakened = [move for move in found if move.row["change"] in ("weaker", "gone")]
    if not (leading and leading.z > 0 and leading.effect.kind != "near" and weakened):
        return
    elsewhere = dict(zip(terms, fitter.refit(terms, apart_from=leading.effect), strict=True))
    for effect, _, row in weakened:
        if effect != leading.effect and (fit := elsewhere[effect]) and row["new_odds"]:
            left, whole = (abs(math.log(x / row["old_odds"])) for x in (fit.odds, row["new_odds"]))
            row["diluted"] = left < whole / 2


def _not_overlooked(found: list[Move], old: Model, new: Model) -> list[Move]:
    """Among very many values, the older run may have overlooked a pair. So the holders of a new
    pair must have met more or less often than before, unless nearly all met anyway."""
    types, links = EdgeTypes.of(new.manifest["reading"]), {}
    for effect, z, row in found:
        if row["change"] == "new" and effect.value and abs(z) > _HINTING_Z:
            number = types.names.index(effect.edge_type) if effect.edge_type else 0
            prefix = next(kind.prefix for kind in types.kinds if kind[1:] == (number, False))
            links[effect] = effect.value, f"{prefix}{effect.other}"
    if not links:
        return found
    then, now = Meetings(old, links.values()), Meetings(new, links.values())

    def has_moved(link: Link, z: float) -> bool:
        met, holders = then.share(link)
        bits = evidence.link_bits(link, then, now) * np.sign(z)
        return bool(met > 0.9 * holders or bits > evidence.least_bits(1))

    return [
        move for move in found if move.effect not in links or has_moved(links[move.effect], move.z)
    ]


def _usual(effect: Effect, others: list[Effect]) -> Effect | None:
    """The `same` term to which this one is an exception."""
    sames = (e for e in others if e.kind == "same" and e.edge_type == effect.edge_type)
    its = (e for e in sames if (effect.value or "").startswith(f"{e.attribute}="))
    return next(its, None) if effect.ends() == [[effect.value]] * 2 else None


def changes(found: list[Move], tests: int, old: Model, new: Model) -> list[Row]:
    """Those beyond chance, the surest first."""
    old_rank, new_rank = ({e.term(): n for n, e in enumerate(terms_of(m), 1)} for m in (old, new))
    rows: Iterable[Row] = (
        {name: getattr(effect, name) for name in TERM}
        | row
        | {"change_bits": round(z * z * BITS_PER_SQUARED_Z, 2)}
        | {"old_rank": old_rank.get(effect.term()), "new_rank": new_rank.get(effect.term())}
        for effect, z, row in found
    )
    sure = (row for row in rows if row["change_bits"] > evidence.least_bits(tests))
    return sorted(sure, key=lambda row: -row["change_bits"])


def behind(finding: Row, found: list[Move], new: Model) -> list[Move]:
    """The terms that join a finding's core to a leaf, and have moved the same way."""
    types, way = EdgeTypes.of(new.manifest["reading"]), finding["change"] in ("new", "stronger")
    pairs = [{a, b} for a, _, b in evidence.split_links(types, evidence.links_of(finding))]

    def joins(effect: Effect, pair: set[str]) -> bool:
        if effect.attribute:
            return all(value.startswith(f"{effect.attribute}=") for value in pair)
        return pair in map(set, product(*effect.ends()))

    moved = (move for move in found if (move.z if way else -move.z) > _HINTING_Z)
    return [move for move in moved if any(joins(move.effect, pair) for pair in pairs)]


def _shift(then: Effect, now: Effect) -> float:
    """In standard errors."""
    error = math.hypot(then.error(now.odds), now.error(then.odds), 1e-4)  # the last, of rounding
    return abs(math.log(now.odds / then.odds)) / error


def _beyond_missing(now: Effect, scale: float) -> float:
    """The standard errors by which a term is too strong for the older model to have missed it.

    `scale` is what a z-score shrinks by in the older graph, if that was smaller.
    """
    saved, cost = max(now.gain_bits + now.cost_bits, 0), now.cost_bits
    z, needed = (math.sqrt(bits / BITS_PER_SQUARED_Z) for bits in (saved, cost))
    return max(min(scale * z - needed, scale * now.clearance), 0) / math.hypot(1, scale)


# Two models side by side: all their terms and shares, changed or not.

_NAMES = (*TERM, "direction")
_FIGURES = ("step", "old_factor", "new_factor", "old_share", "new_share")
_RATIO = ("ratio", "ratio_low", "ratio_high")
COMPARISON = pa.schema(
    dict.fromkeys(_NAMES, pa.string()) | dict.fromkeys(_FIGURES + _RATIO, pa.float64())
)


def read_otherwise(old: Model, new: Model) -> dict[str, str]:
    """The values that may mean something else in the two models, each with its attribute."""
    readings = [model.manifest["reading"] for model in (old, new)]
    columns = [name for reading in readings for name in reading["attributes"]["columns"]]
    held: dict[str, tuple[set[str], set[str]]] = defaultdict(lambda: (set(), set()))
    for age, model in enumerate((old, new)):
        for value in known_values(model).to_pylist():
            held[attribute_of(value, columns)][age].add(value)

    def differs(name: str, then: set[str], now: set[str]) -> bool:
        cuts = [reading["cuts"].get(name) for reading in readings]
        types = [reading.get("types", {}).get(name, {}) for reading in readings]
        dropped = {
            f"{name}={cell}" if name else cell for its in types for cell in its.get("missing", ())
        }
        if all("types" in reading for reading in readings):
            is_retyped = len({(its.get("kind", "text"), its.get("unit")) for its in types}) > 1
        else:
            splits = any(name in reading.get("splits", ()) for reading in readings)
            is_retyped = splits or any(its.get("form") or its.get("fold") for its in types)
        is_respelled = {*map(casefolded, then - now)} & {*map(casefolded, now - then)}
        is_unlike = cuts[0] != cuts[1] or (name and then.isdisjoint(now))
        return bool(is_unlike or is_retyped or is_respelled or dropped & (then | now))

    return {v: name for name, its in held.items() if differs(name, *its) for v in set.union(*its)}


def _rows_of(model: Model, unlisted: Iterable[Effect] = ()) -> dict[tuple[Any, ...], Row]:
    """By what each is about. Slopes for steps of other sizes are other terms."""
    context = context_of(model)
    terms = mixing_text.detailed(model.manifest, model.mixing())
    terms += (effect._asdict() for effect in unlisted)
    shares = (row | {"kind": "share"} for row in context.importance)
    return {
        (
            row["kind"] if row.get("other") is None else "pair",
            *(row.get(name) for name in (*_NAMES[1:], "step")),
        ): row
        for row in (*shares, *terms, *map(mixing_text.as_term, context.activity))
    }


def comparison(
    old: Model, new: Model, unlisted: list[Effect], uncompared: Collection[str]
) -> Iterator[Row]:
    """A figure that was not fitted is unknown, and so is a ratio across two readings."""
    older, newer = _rows_of(old), _rows_of(new, unlisted)
    order = {"share": 0, "activity": 2}
    for key, either in sorted(
        (newer | older | newer).items(), key=lambda item: order.get(item[1]["kind"], 1)
    ):
        then, now = older.get(key, {}), newer.get(key, {})
        row = {name: either.get(name) for name in (*_NAMES, "step")}
        for age, its in (("old", then), ("new", now)):
            row |= {f"{age}_factor": its.get("odds"), f"{age}_share": its.get("share")}
        values = filter(None, map(row.get, ENDS))
        if {row["attribute"], *(attribute_of(value, ()) for value in values)} & {*uncompared}:
            pass
        elif then.get("share") and now:
            row["ratio"] = round(now["share"] / then["share"], 4)
        elif "odds" in then and now:
            a, b = Effect.of(then), Effect.of(now)
            margins = (
                Z * math.hypot(a.error(x), b.error(y)) for x, y in ((math.inf, 0), (0, math.inf))
            )
            row |= zip(_RATIO, factors(math.log(b.odds / a.odds), *margins), strict=True)
        yield row
