"""Any bytes give a result or a refusal."""

import os
import random
from contextlib import suppress

import pytest

from cspm_spark import InputError
from cspm_spark.alarms.reading import read_events
from cspm_spark.inputs.sources import open_tables
from cspm_spark.options import reading_options
from tests.graphs import read
from tests.inputs.test_formats import ATTRIBUTE_FILES, EDGE_FILES, EDGE_TABLE, ROW_TABLE
from tests.inputs.test_graph_files import WHOLE

ROUNDS = int(os.environ.get("CSPM_FUZZ_ROUNDS", "400"))
PARTITIONS = [
    *(bytes([byte]) for byte in b"\"',;|\t\n\r #%\\{}[]():.-+e019\0\xff\x1e"),
    *(b"\\ud800", b"\xef\xbb\xbf", b"9" * 30, b"[" * 2000, b"id", b"nan", b"1e999", b"\xc2\x85"),
]
GRAPHS = [
    *WHOLE.values(),
    "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 1.0\n3 1 2\n",
    '*Vertices 2\n1 "a"\n2 "b"\n*Matrix\n0 1\n1 0\n',
]
SEEDS = {
    "edges": [*(content for content, _ in EDGE_FILES.values()), *GRAPHS],
    "attributes": [*(content for content, _ in ATTRIBUTE_FILES.values()), *GRAPHS],
    "events": [
        f"alarm,device,date,time\na,1,2024-03-05,{time}\nb,1,2024-03-06,{time}\n"
        for time in ("101505", "9:05 PM", "4 Mar 2026 10:00:00.5 +0100", "13/04/24", "45356.25")
    ],
}


def mutated(draw, content):
    data = bytearray(content.encode() if isinstance(content, str) else content)
    for _ in range(draw.randint(1, 4)):
        at, other = (draw.randrange(len(data) + 1) for _ in "ab")
        new = draw.choice(
            [draw.choice(PARTITIONS), draw.choice(PARTITIONS), data[other : other + 9], b""]
        )
        data[at : at + draw.choice([0, 0, 1, 4, 999])] = new
    return bytes(data)


def read_as(role, path):
    if role == "events":
        source = open_tables({role: path}, {"engine": "local"}).sources[role]
        return read_events(source, reading_options({}), None, True).rows.collect()
    return read(path, ROW_TABLE, {}) if role == "edges" else read(EDGE_TABLE, path, {})


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("role", SEEDS)
def test_damaged_files(file, role):
    draw, results = random.Random(1), 0
    for _ in range(ROUNDS):
        with suppress(InputError):
            read_as(role, file(mutated(draw, draw.choice(SEEDS[role]))))
            results += 1
    assert 0 < results < ROUNDS
