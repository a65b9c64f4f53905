"""Draws that depend on nothing but an id and a seed, so that both engines draw alike."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cspm_spark.arrays.compiling import Floats, Ids, Ints, helper, kernel, prefetch
from cspm_spark.arrays.csr import as_array, offsets

_GOLDEN = 0x9E3779B97F4A7C15


def _bytes_by_row(column: pa.ChunkedArray | pa.Array) -> tuple[Ints, np.ndarray]:
    """The offsets of text or binary cells, and a read-only view of their bytes."""
    column = as_array(column.cast(pa.large_binary()))
    start = offsets(np.asarray(pc.binary_length(column)))
    if not start[-1]:
        return start, np.frombuffer(b"", np.uint8)
    first = int(np.frombuffer(column.buffers()[1], np.int64)[column.offset])
    data = np.frombuffer(column.buffers()[2], np.uint8, int(start[-1]), first)
    data.flags.writeable = False
    return start, data


@kernel
def _text_hashes(start: Ints, data: NDArray[np.uint8]) -> Ints:
    """FNV-1a of each byte string."""
    hashes = np.full(len(start) - 1, np.uint64(0xCBF29CE484222325))
    for row in range(len(hashes)):
        for byte in data[start[row] : start[row + 1]]:
            hashes[row] = (hashes[row] ^ np.uint64(byte)) * np.uint64(0x100000001B3)
    return hashes.view(np.int64)


def id_numbers(ids: pa.Array) -> Ints:
    """Integers as they are, and text by its hash."""
    return np.array(ids) if pa.types.is_integer(ids.type) else _text_hashes(*_bytes_by_row(ids))


def id_draws(ids: pa.Array, seed: int) -> Floats:
    """For each id a number in [0, 1) that depends on nothing but the id and the seed."""
    return draws(id_numbers(ids), seed)


def groups_of(ids: pa.Array, groups: int) -> Ids:
    """For each id one of so many groups, by its draw."""
    return (id_draws(ids, 0) * groups).astype(np.uint32)


def id_hashes(ids: pa.Array) -> Ints:
    """For each id 64 bits that stand for it, and are as good as random."""
    return _mixed(id_numbers(ids).astype(np.uint64), _salts(0)).view(np.int64)


def draws(numbers: Ints, seed: int) -> Floats:
    """From 0 to 1."""
    return (_mixed(numbers.astype(np.uint64), _salts(seed)) >> np.uint64(11)) / 2.0**53


@helper
def pair_draw(first: int, second: int) -> float:
    """From 0 to 1, for the hashes of two ids in this order."""
    return float(np.int64(_pair(first, second) >> np.uint64(11)) / 2.0**53)


@helper
def _pair(first: int, second: int) -> np.uint64:
    return _mix(np.uint64(first) * np.uint64(_GOLDEN) + np.uint64(second))


@kernel
def pair_hashes(first: Ints, second: Ints, ordered: bool) -> Ints:
    """From the hashes of two ids."""
    hashes = np.empty(len(first), np.uint64)
    for row in range(len(first)):
        a, b = first[row], second[row]
        hashes[row] = _pair(a, b) if ordered else _pair(min(a, b), max(a, b))
    return hashes.view(np.int64)


class HashSet(NamedTuple):
    """Hashes are spread evenly, so their first bits tell nearly where each one is."""

    ascending: Ints
    start: Ids  # by the first bits
    shift: int

    @staticmethod
    def of(hashes: Ints) -> "HashSet":
        ascending, bits = np.sort(hashes), (len(hashes) // 4 + 1).bit_length()
        sizes = np.bincount((ascending >> 64 - bits) + (1 << bits - 1), minlength=1 << bits)
        return HashSet(ascending, offsets(sizes).astype(np.uint32), 64 - bits)


@kernel
def places_in(known: HashSet, hashes: Ints) -> Ints:
    """The place of each, or else -1."""
    places, middle = np.full(len(hashes), -1), len(known.start) // 2
    for row, wanted in enumerate(hashes):
        far, near = hashes[min(row + 16, len(hashes) - 1)], hashes[min(row + 8, len(hashes) - 1)]
        prefetch(known.start, (far >> known.shift) + middle)
        prefetch(known.ascending, known.start[(near >> known.shift) + middle])
        bucket = (wanted >> known.shift) + middle
        for i in range(np.int64(known.start[bucket]), np.int64(known.start[bucket + 1])):
            places[row] = i if known.ascending[i] == wanted else places[row]
    return places


def _salts(seed: int) -> NDArray[np.uint64]:
    return np.array([salt * _GOLDEN % 2**64 for salt in (1, 2 * seed + 3)], np.uint64)


@kernel
def _mixed(numbers: NDArray[np.uint64], salts: NDArray[np.uint64]) -> NDArray[np.uint64]:
    for row in range(len(numbers)):
        for salt in salts:
            numbers[row] = _mix(numbers[row] + salt)
    return numbers


@helper
def _mix(bits: np.uint64) -> np.uint64:
    """SplitMix64's mixer."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
