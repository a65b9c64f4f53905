"""An executor's working copy of a shard gives what a replay gives, whatever has happened to it."""

from types import SimpleNamespace

import numpy as np
import pytest

from cspm_spark.arrays.ragged import Lists
from cspm_spark.dataflow.serialising import unpack
from cspm_spark.engines.kernels.shard import Pairs, Vertices, close_shard
from cspm_spark.engines.spark import shards

MERGES = Pairs(np.array([0, 2, 4], np.uint32), np.array([1, 3, 5], np.uint32))


@pytest.fixture
def first(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARK_LOCAL_DIRS", str(tmp_path))
    covers = Lists.of([[0, 1, 2, 3], [0, 1], [2, 3, 1], []])
    return shards._named(Vertices(Lists.of([[0], [1], [0, 2], [3]]), covers, 4))


def after(first, merges):
    """The shard, once its covers are checked."""
    some = MERGES.take(slice(merges))
    shard = shards._current("run", some, first)
    expected = shards.replayed(some, unpack(first.packed))
    assert close_shard(shard).covers.as_tuples() == close_shard(expected).covers.as_tuples()
    assert shard.users.compact().as_tuples() == expected.users.compact().as_tuples()
    return shard


def test_a_shard_is_opened_once_and_each_merge_applied_once(first, monkeypatch):
    after(first, 1)
    applied, merge = [], shards.merge
    monkeypatch.setattr(shards, "merge", lambda s, m: applied.append(len(m.left)) or merge(s, m))
    for merges in (1, 3, 3):
        shards._current("run", MERGES.take(slice(merges)), first._replace(packed=b"unread"))
    assert applied == [2]
    after(first, 3)


def test_a_question_by_name_is_asked_again_where_there_is_no_copy(first):
    def current(first):
        return SimpleNamespace(
            fold=lambda *_: asked.append(first.packed) or shards._current("run", MERGES, first).free
        )

    asked, opened = [], shards._Opened(current(shards._name_only(first)), current(first))
    assert opened.fold("", None, None) == opened.fold("", None, None)
    assert asked == [None, first.packed, None]


def test_a_late_task_of_an_earlier_job_spoils_nothing(first):
    for merges in (3, 1, 2):
        after(first, merges)


def test_a_copy_that_is_in_use_is_left_alone(first):
    busy = after(first, 1)
    before = close_shard(busy).covers.as_tuples()
    after(first, 3)
    assert close_shard(busy).covers.as_tuples() == before


def test_a_copy_whose_worker_died_in_a_merge_is_made_again(first, monkeypatch):
    after(first, 1)

    def dies(shard, merges):
        shard.covers.item[:] = 0
        raise SystemExit

    with monkeypatch.context() as patch, pytest.raises(SystemExit):  # noqa: PT012
        patch.setattr(shards, "merge", dies)
        shards._current("run", MERGES, first)
    after(first, 3)
    after(first, 3)


def test_a_scratch_folder_that_cannot_be_written_only_costs_time(first, tmp_path):
    (tmp_path / "run").touch()
    after(first, 2)
