"""The local engine's shards, which stay open. Merges rewrite them in place."""

from functools import partial

from cspm_spark.dataflow.partitions import Partitions
from cspm_spark.engines.kernels.shard import Pairs, Shard, Vertices, merge, open_shard


class LocalShards:
    def __init__(self, first: Partitions[Vertices]) -> None:
        self._shards = first.map(open_shard)
        self._applied = 0

    def after(self, rounds: list[Pairs]) -> Partitions[Shard]:
        if pending := rounds[self._applied :]:
            self._shards = self._shards.map(partial(merge, merges=Pairs.join(pending)))
            self._applied = len(rounds)
        return self._shards
