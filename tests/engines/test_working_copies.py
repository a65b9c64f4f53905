"""An executor's working copy of a shard gives what a replay gives, whatever has happened to it."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from cspm_spark.arrays.csr import CsrLists, take_rows
from cspm_spark.dataflow.session import setting
from cspm_spark.dataflow.spark_partitions import CacheMiss, SparkPartitions
from cspm_spark.engines import working_copies
from cspm_spark.engines.shard import Pairs, Shard

MERGES = Pairs(np.array([0, 2, 4], np.uint32), np.array([1, 3, 5], np.uint32))
COVERS = [  # after each number of them
    [(0, 1, 2, 3), (0, 1), (1, 2, 3), ()],
    [(2, 3, 4), (4,), (1, 2, 3), ()],
    [(4, 5), (4,), (1, 5), ()],
    [(6,), (4,), (1, 5), ()],
]


@pytest.fixture
def first(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARK_LOCAL_DIRS", str(tmp_path))
    cores = CsrLists.of([[0], [1], [0, 2], [3]])
    return working_copies._InitialShard("0", partial(Shard.of, cores, CsrLists.of(COVERS[0]), 4))


def after(first, merges):
    shard = working_copies._current("run", 0, take_rows(MERGES, slice(merges)), first)
    assert shard.covers().as_tuples() == COVERS[merges]


def test_a_shard_is_opened_once_and_each_merge_applied_once(first, monkeypatch):
    after(first, 1)
    applied, merged = [], Shard.merged
    monkeypatch.setattr(Shard, "merged", lambda s, m: applied.append(len(m.left)) or merged(s, m))
    for merges in (1, 3, 3):
        after(first._replace(opened=None), merges)
    assert applied == [2]


def test_a_copy_needs_only_the_merges_that_it_lacks(first):
    named = first._replace(opened=None)
    after(first, 1)
    with pytest.raises(CacheMiss):
        working_copies._current("run", 2, take_rows(MERGES, slice(2, None)), named)
    working_copies._current("run", 1, take_rows(MERGES, slice(1, None)), named)
    after(first, 3)


def test_a_query_by_name_is_asked_again_where_there_is_no_copy(first):
    def current(first):
        return SimpleNamespace(
            fold=lambda *_: (
                asked.append(first.opened) or working_copies._current("run", 0, MERGES, first)
            )
        )

    asked = []
    opened = working_copies._WorkingCopies(
        current(first._replace(opened=None)), lambda: current(first), working_copies._Tries()
    )
    assert [opened.fold("", None, None).covers().as_tuples() for _ in range(2)] == [COVERS[3]] * 2
    assert asked == [None, first.opened, None]


def test_few_jobs_are_wasted_where_copies_are_always_missing():
    def missing(*_):
        wasted.append(1)
        raise CacheMiss

    wasted, whole = [], SimpleNamespace(fold=lambda *_: "answer")
    opened = working_copies._WorkingCopies(
        SimpleNamespace(fold=missing), lambda: whole, working_copies._Tries()
    )
    assert {opened.fold("", None, None) for _ in range(80)} == {"answer"}
    assert 2 < len(wasted) < 15


def _mail(lacking, number):
    if number == lacking:
        raise CacheMiss
    return [(group, number) for group in range(4)]


@pytest.mark.parametrize("task", range(3))
def test_no_task_after_a_shuffle_answers_without_a_shard(spark, task):
    """Each is asked alone, as when Spark runs only that one again."""

    def sums(lacking):
        mail = SparkPartitions.of(spark, [1, 2, 4]).map(partial(_mail, lacking))
        found = mail.shuffle(3, lambda _, numbers: sum(numbers))
        return replace(found, rows=found.rows.where(f"spark_partition_id() = {task}"))

    with setting(spark, "spark.sql.adaptive.enabled", "false"):
        assert set(sums(None).collect()) == {7}
        with pytest.raises(CacheMiss):
            sums(2).collect()


def test_a_late_task_of_an_earlier_job_spoils_nothing(first):
    for merges in (3, 1, 2):
        after(first, merges)


@pytest.mark.parametrize("failure", [OSError, SystemExit])
def test_a_copy_that_was_only_half_written_is_made_again(first, monkeypatch, tmp_path, failure):
    after(first, 1)

    def fails(copy, file, protocol):
        file.write(b"\x80\x05half")
        raise failure

    with monkeypatch.context() as patch, suppress(SystemExit):
        patch.setattr(working_copies.pickle, "dump", fails)
        after(first, 2)
    assert not [*(tmp_path / "run").iterdir()]
    after(first, 3)
    after(first._replace(opened=None), 3)


def test_a_scratch_folder_that_cannot_be_written_only_costs_time(first, tmp_path):
    (tmp_path / "run").touch()
    after(first, 2)
