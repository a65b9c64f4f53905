"""Continuous attributes are cut into quantiles."""

from collections.abc import Collection, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspm_spark.dataflow.partitions import Frame
from cspm_spark.inputs.parsers import matches
from cspm_spark.inputs.spelling import DATE, NUMBER, as_days, as_numbers, is_one_of, to_string

# Quantiles come from a histogram, which is exact, small, and alike on both engines. It has the
# first of these numbers of significant digits that tells the numbers apart well enough.
SIGNIFICANT_DIGITS = (5, 9, 13, 17)

Cuts = Mapping[str, list[float]]


def find_cuts(cells: Frame, names: Collection[str], dates: set[str], bins: int) -> Cuts:
    """Those of `dates` are in days."""
    cuts: dict[str, list[float]] = {}
    for digits in SIGNIFICANT_DIGITS:
        if uncut := [name for name in names if name not in cuts]:
            cuts |= _quantiles(cells, uncut, dates, bins, digits)
    return cuts


def binned(text: pa.Array, cuts: list[float], are_dates: bool) -> pa.Array:
    """A word stays as it is."""
    chosen = matches(text, DATE if are_dates else NUMBER).fill_null(False)
    digits = next(n for n in SIGNIFICANT_DIGITS if _rounded(np.array(cuts), n).tolist() == cuts)
    numbers = _rounded((as_days if are_dates else as_numbers)(text.filter(chosen)), digits)
    bins = _intervals(cuts, are_dates).take(np.searchsorted(cuts, numbers, "right"))
    return pc.replace_with_mask(text, chosen, bins)


def _rounded(numbers: np.ndarray, digits: int) -> np.ndarray:
    distinct, place = np.unique(numbers, return_inverse=True)
    return np.char.mod(f"%.{digits}g", distinct).astype(np.float64)[place] + 0.0


def _intervals(cuts: list[float], are_dates: bool) -> pa.Array:
    bounds = [np.format_float_positional(cut, trim="-") for cut in cuts]
    if are_dates:
        bounds = to_string(
            pa.array([round(cut * 86400) for cut in cuts], pa.timestamp("s")), ""
        ).to_pylist()
    lows, highs = ["(-inf", *(f"[{bound}" for bound in bounds)], [*bounds, "inf"]
    return pa.array([f"{low}, {high})" for low, high in zip(lows, highs, strict=True)])


def _quantiles(
    cells: Frame, names: list[str], dates: set[str], bins: int, digits: int
) -> dict[str, list[float]]:
    """Of those attributes for which so many digits are enough."""

    def tally(*parts: pa.Table) -> pa.Table:
        sums = [("n", "sum"), ("low", "min"), ("high", "max")]
        groups = pa.concat_tables(parts).group_by(["attribute", "number"], use_threads=False)
        return groups.aggregate(sums).rename_columns({f"{a}_{how}": a for a, how in sums})

    def histogram(table: pa.Table) -> pa.Table:
        table = table.filter(
            pc.and_(is_one_of(table["attribute"], names), pc.is_valid(table["id"]))
        )
        exact = as_numbers(table["text"])
        exact = np.fmax(exact, as_days(table["text"])) if dates else exact
        rows = {"attribute": table["attribute"], "number": _rounded(exact, digits)}
        rows |= {"n": np.ones(len(table), np.int64), "low": exact, "high": exact}
        return tally(pa.table(rows).filter(np.isfinite(exact)))

    counts = cells.fold("find quantiles", histogram, tally)
    assert counts is not None
    cuts = {}
    for name in names:
        mine = counts.filter(pc.equal(counts["attribute"], name)).sort_by("number")
        lumped = np.asarray(mine.filter(pc.less(mine["low"], mine["high"]))["n"])
        if 4 * bins * lumped.max(initial=0) > np.sum(mine["n"]):
            continue
        through = np.cumsum(np.asarray(mine["n"]))
        # A bin starts after the number at which the running count reaches its share.
        after = np.searchsorted(through * bins, np.arange(1, bins) * through[-1:].sum()) + 1
        after = np.unique(np.minimum(after, len(mine) - 1))
        cuts[name] = np.asarray(mine["number"])[after[after > 0]].tolist()
    return cuts
