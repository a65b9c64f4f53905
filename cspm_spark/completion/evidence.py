"""What a vertex can learn from around it: its neighbours' values, and those further away.

All of it is one sparse row of integers for each vertex. A key is a channel and a value; the
last key of a channel, its *mass*, counts the known vertices behind the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cspm_spark.arrays.compiling import Flags, Floats, Ints
from cspm_spark.arrays.csr import CsrLists, CsrMatrix, offsets, stack, sum_rows, take_rows
from cspm_spark.arrays.hashing import id_draws
from cspm_spark.completion.kernels import heaviest
from cspm_spark.dataflow.partitions import Partitions
from cspm_spark.engines.exchange import MessageGraph, Messages, VertexState, VertexValues
from cspm_spark.engines.stats import InputCounts

UNIT = 1 << 28  # the weight of one known vertex, which it shares out among its values
KEPT_VALUES = 100  # of a message that is passed on
MOST_HOPS, MOST_FOLDS = 8, 4
HELD_OUT, FOLD_SHARE = 2000, 0.1  # vertices wanted for calibration; the most hidden at once
_ENOUGH_NEIGHBOURS, _CHANNELS = 16, 32
CALIBRATION = -1  # a seed that no evaluation uses


class Channel(IntEnum):
    OWN = 0  # its mass is the degree
    CHOSEN = 1  # only a mass
    BASELINE = 2
    COUNT = 3  # of neighbours that hold the value
    NEAR = 4
    SECOND = 5
    FAR = 6
    SECOND_HELD_OUT = 7  # as above, with the vertex's own fold hidden
    FAR_HELD_OUT = 8
    BLANK = 9  # only a mass: to be chosen if it has no value
    LANES = 10  # messages under way: with nothing hidden, then with each fold hidden


class Entries(NamedTuple):
    vertex: Ints
    channel: Ints
    value: Ints
    tally: Ints

    @staticmethod
    def of(held: CsrLists) -> "Entries":
        """The vertices' own values."""
        vertex = held.parent_rows().astype(np.int64)
        return Entries(
            vertex, np.zeros_like(vertex), held.item.astype(np.int64), np.ones_like(vertex)
        )

    def where(self, mask: Flags) -> "Entries":
        return take_rows(self, mask)

    def found_in(self, channel: Channel, vertices: int) -> Flags:
        return np.bincount(self.vertex[self.channel == channel], minlength=vertices) > 0

    def moved(self, channel: int | Ints) -> "Entries":
        return self._replace(channel=np.broadcast_to(channel, len(self.vertex)))


@dataclass(frozen=True)
class MessagePlan:
    values: int
    channels: tuple[Channel, ...]  # those of COUNT and NEAR that are wanted
    hops: int
    folds: int
    fold_share: float

    @staticmethod
    def of(
        counts: InputCounts, values: int, directed: bool, channels: Sequence[Channel], blend: bool
    ) -> "MessagePlan":
        """The fewer known neighbours a vertex has on average, the further it listens."""
        known = counts.vertices - counts.vertices_without_attributes
        neighbours = counts.edges * (1 if directed else 2) * known / counts.vertices**2
        hops = int(np.clip(_ENOUGH_NEIGHBOURS // neighbours, 1, MOST_HOPS)) if blend else 1
        share = min(HELD_OUT / known, FOLD_SHARE)
        folds = int(np.clip(round(HELD_OUT / (share * known)), 1, MOST_FOLDS))
        return MessagePlan(values, tuple(channels), hops, folds, share)

    @property
    def width(self) -> int:
        return _CHANNELS * (self.values + 1)

    def fold(self, ids: pa.Array) -> Ints:
        """From 1; 0 for a vertex that is never held out."""
        fold = (id_draws(ids, CALIBRATION) / self.fold_share).astype(np.int64) + 1
        return np.where(fold <= self.folds, fold, 0)

    def entries(self, rows: CsrMatrix) -> Entries:
        vertex = rows.parent_rows().astype(np.int64)
        return Entries(vertex, *np.divmod(rows.key.astype(np.int64), self.values + 1), rows.tally)

    def rows(self, vertices: int, *parts: Entries) -> CsrMatrix:
        found = stack(parts)
        found = found.where(found.tally > 0)
        order = np.argsort(found.vertex, kind="stable")
        key = (found.channel * (self.values + 1) + found.value).astype(np.uint32)
        start = offsets(np.bincount(found.vertex, minlength=vertices))
        return CsrMatrix(start, key[order], found.tally[order])

    def joined(self, *parts: CsrMatrix) -> CsrMatrix:
        """Each vertex's rows of all parts, added up."""
        order = np.arange(len(parts) * (len(parts[0].start) - 1), dtype=np.uint32)
        each = CsrLists(
            np.arange(0, len(order) + 1, len(parts)), order.reshape(len(parts), -1).T.ravel()
        )
        return sum_rows(each, stack(parts), self.width)

    def masses(self, channel: int, tally: Ints) -> Entries:
        """One for each vertex."""
        size = len(tally)
        return Entries(np.arange(size), np.full(size, channel), np.full(size, self.values), tally)

    def mass(self, entries: Entries, vertices: int, channel: Channel) -> Floats:
        its = entries.where((entries.channel == channel) & (entries.value == self.values))
        return np.bincount(its.vertex, its.tally, vertices).astype(float)

    def dense(self, entries: Entries, vertices: int, channel: Channel) -> tuple[Floats, Floats]:
        """A channel's values and its mass, for a small block of vertices."""
        table = np.zeros((vertices, self.values + 1))
        vertex, _, value, tally = entries.where(entries.channel == channel)
        table[vertex, value] = tally
        return table[:, :-1].copy(), table[:, -1:]


def value_weights(held: CsrLists) -> Ints:
    """Each value's part of its holder's weight. Recall, too, counts a vertex once."""
    return UNIT // held.lengths()[held.parent_rows()]


def propagate(
    network: MessageGraph,
    plan: MessagePlan,
    all_empty: bool,
    more: Sequence[Partitions[VertexState]],
) -> Partitions[VertexState]:
    """`more` are facts that choose vertices or give a baseline."""
    updates = [partial(_update, plan, hop) for hop in range(1, plan.hops + 1)]
    passed_on = (1 + plan.folds) * (min(plan.values, KEPT_VALUES) + 1)
    return network.hops(partial(_start, plan, all_empty), more, updates, plan.width, passed_on)


def _start(plan: MessagePlan, all_empty: bool, holders: VertexValues) -> Messages:
    ids, held, degree = holders
    known = (held.lengths() > 0).astype(np.int64)
    own = Entries.of(held)
    chosen = np.where(all_empty & (known == 0), 1, 0)
    facts = [own, plan.masses(Channel.OWN, degree), plan.masses(Channel.CHOSEN, chosen)]
    weighted = [own._replace(tally=value_weights(held)), plan.masses(0, UNIT * known)]
    sent = {Channel.COUNT: [own, plan.masses(0, known)], Channel.NEAR: weighted}
    message = [part.moved(channel) for channel in plan.channels for part in sent[channel]]
    if plan.hops > 1:
        # Dividing by the root of the degree here, and by the degree at each hop, gives the
        # shares of the symmetrically normalised adjacency matrix.
        fold, root = plan.fold(ids), np.sqrt(np.maximum(degree, 1))
        for part in weighted:
            part = part._replace(tally=(part.tally / root[part.vertex]).astype(np.int64))
            message.append(part.moved(Channel.LANES))
            for lane in range(1, plan.folds + 1):
                message.append(part.where(fold[part.vertex] != lane).moved(Channel.LANES + lane))
    return VertexState(ids, plan.rows(len(ids), *facts)), plan.rows(len(ids), *message)


def _update(plan: MessagePlan, hop: int, state: VertexState) -> Messages:
    ids, sums = state
    found, fold = plan.entries(sums), plan.fold(ids)
    is_mass, is_fact = found.value == plan.values, found.channel < Channel.LANES
    known = found.where(~is_mass).found_in(Channel.OWN, len(ids))
    chosen = found.found_in(Channel.CHOSEN, len(ids))
    blank = found.found_in(Channel.BLANK, len(ids)) & ~known & ~chosen
    chosen, is_own = chosen | blank, found.channel == Channel.OWN
    wanted = chosen | (fold > 0)
    facts = [found.where(is_fact & (wanted[found.vertex] | is_own))]
    facts.append(plan.masses(Channel.CHOSEN, blank.astype(np.int64)))
    if plan.hops == 1:
        return VertexState(ids, plan.rows(len(ids), *facts)), CsrMatrix.none(len(ids))

    heard = found.where(~is_fact & (is_mass | heaviest(sums, plan.values + 1, KEPT_VALUES)))
    degree = np.ones(len(ids), np.int64)
    degree[found.vertex[is_own & is_mass]] = found.tally[is_own & is_mass]
    heard = heard._replace(tally=heard.tally // degree[heard.vertex])
    if hop > 1:
        lane = heard.channel - Channel.LANES
        channel = Channel.SECOND if hop == 2 else Channel.FAR
        held_out = Channel.SECOND_HELD_OUT if hop == 2 else Channel.FAR_HELD_OUT
        facts += [
            heard.where((lane == 0) & chosen[heard.vertex]).moved(channel),
            heard.where((lane > 0) & (lane == fold[heard.vertex])).moved(held_out),
        ]
    summed = plan.joined(plan.rows(len(ids), *facts))  # far keys may come twice
    message = plan.rows(len(ids), heard) if hop < plan.hops else CsrMatrix.none(len(ids))
    return VertexState(ids, summed), message
