"""The command fails cleanly where the machine or the input is against it."""

import errno
import gzip
import os
import subprocess

import numpy as np
import pyarrow as pa
import pytest

from cspm_spark import InputError, mine
from cspm_spark.storage.locations import ArrowLocation
from tests.graphs import CSPM, SAMPLE, flags


def test_diff_keeps_its_status_when_its_reader_has_gone(sample_model, tmp_path):
    mine(*SAMPLE, attributes_where="value != 'chess'", code_table=False, output=tmp_path / "old")
    sample_model.save(tmp_path / "new")
    reader, writer = os.pipe()
    os.close(reader)
    command = [*CSPM, "diff", "old", "new", *flags(*SAMPLE), "--fail-on-change", "--quiet"]
    unbuffered = os.environ | {"PYTHONUNBUFFERED": "1"}
    assert subprocess.run(command, cwd=tmp_path, stdout=writer, env=unbuffered).returncode == 3
    os.close(writer)


def test_a_bind_mount_is_refused_before_any_work(tmp_path):
    (tmp_path / "host").mkdir()
    (tmp_path / "my out").mkdir()
    script = 'mount --bind host "my out" && exec "$@" --output "my out"'
    command = ["unshare", "-m", "sh", "-c", script, "sh", *CSPM, "mine", *flags(*SAMPLE)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    if "cspm:" not in done.stderr:
        pytest.skip("needs the right to make a mount namespace")
    assert (done.returncode, "is a mount point" in done.stderr) == (2, True)


def test_a_report_on_a_full_disk_leaves_nothing(cspm, sample_model, tmp_path, monkeypatch):
    sample_model.save(tmp_path / "model")
    write = ArrowLocation.write

    def half(place, data):
        write(place, data[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(ArrowLocation, "write", half)
    assert cspm("report", tmp_path / "model", "--output", tmp_path / "r.html")[0] == 1
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_what_unpacks_beyond_the_memory_is_refused(cspm, file, monkeypatch):
    monkeypatch.setattr("cspm_spark.inputs.parsing.decoding.machine_memory", lambda: 8 << 20)
    edges = file(gzip.compress(b"src,dst\n" + b"1,2\n" * 4_000_000, 1), "e.gz")
    status, _, error = cspm("mine", *flags(edges, SAMPLE[1]), "--dry-run")
    assert (status, "unpacks to over 1 MiB" in error) == (2, True)


def test_a_wide_table_whose_pairs_of_values_would_fill_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr("cspm_spark.search.code_table.machine_memory", lambda: 32 << 20)
    draw = np.random.default_rng(0).integers
    edges = pa.table({"src": draw(500, size=5000), "dst": draw(500, size=5000)})
    cells = {f"c{n}": np.array([*"abcdefghij"])[draw(10, size=500)] for n in range(100)}
    table, early = pa.table({"id": range(500), **cells}), {"max_merges": 0, "findings": False}
    with pytest.raises(InputError, match=r"about 1 million pairs.*`exclude_columns`$"):
        mine(edges, table, **early)
    with pytest.raises(InputError, match="drop rare values with min_frequency=2"):
        mine(
            edges,
            pa.table({"id": range(500), "c": cells["c0"]} | dict.fromkeys("uvwxyz", range(500))),
            **early,
        )
    assert mine(edges, table, exclude_columns=[*cells][50:], **early).manifest["astars"] > 200_000


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("id,value\n1,a\n", "2,%s\n"),
        ('{"id": 1, "value": "a"}\n' * 2, '{"id": 2, "value": "%s"}\n'),
    ],
)
def test_a_huge_cell_is_refused_with_its_line(cspm, file, head, row):
    cells = file(head + row % ("x" * 40_000_000))
    status, _, error = cspm("mine", *flags(SAMPLE[0], cells), "--dry-run")
    assert (status, "line 3: it is longer than the limit of 16 MiB" in error) == (2, True)


def test_the_log_does_not_steer_the_terminal(cspm):
    error = cspm("mine", *flags(*SAMPLE), "--dry-run", "--attributes-where", "value != '\x1b[2J'")[
        2
    ]
    assert ("\x1b" in error, "\\x1b[2J" in error) == (False, True)
