"""A model's life on Azurite, Microsoft's emulator of a flat storage account, on loopback."""

import hmac
import os
import shutil
from base64 import b64encode
from urllib.parse import urlencode

import pytest

from benchmarks.cluster import LOOPBACK, free_port, started
from cspm_spark import Model
from cspm_spark.storage.locating import locate
from tests.deployment.conftest import wait_until
from tests.graphs import SAMPLE, assert_same_model, flags

pytestmark = pytest.mark.deployment
KEY = b"dummy"


def shared_access_signature():
    """With one in the URI, the client looks for no other credentials."""
    token = {"sp": "rwdlac", "ss": "b", "srt": "sco", "st": "", "se": "2099-01-01T00:00:00Z"}
    token |= {"sip": "", "spr": "https,http", "sv": "2019-12-12"}
    signed = "\n".join(["account", *token.values(), ""])
    token["sig"] = b64encode(hmac.digest(KEY, signed.encode(), "sha256")).decode()
    return urlencode({name: value for name, value in token.items() if value})


@pytest.fixture
def uri(tmp_path):
    if not shutil.which("azurite-blob"):
        pytest.skip("needs azurite-blob on PATH, from the npm package azurite")
    port, log = free_port(), tmp_path / "azurite.log"
    command = ["azurite-blob", "--blobHost", LOOPBACK, "--blobPort", str(port), "--silent"]
    command += ["--inMemoryPersistence", "--disableTelemetry", "--skipApiVersionCheck"]
    accounts = {"AZURITE_ACCOUNTS": f"account:{b64encode(KEY).decode()}"}
    with started(command, log, env=os.environ | accounts, cwd=tmp_path):
        wait_until(lambda: "listens" in log.read_text(), 60)
        query = f"enable_tls=false&{shared_access_signature()}"
        yield lambda path: f"abfs://account@{LOOPBACK}:{port}/box/{path}?{query}"


def test_the_life_of_a_model(uri, cspm, sample_model, monkeypatch):
    monkeypatch.setattr("cspm_spark.mining.destination._SECONDS_BETWEEN", 0)  # for a checkpoint
    for path in SAMPLE:
        locate(uri(f"in/{path.name}")).write(path.read_bytes())
    graph, model = flags(*(uri(f"in/{path.name}") for path in SAMPLE)), uri("model")
    for command in (
        ["mine", *graph, "--output", model],
        ["mine", *graph, "--output", model, "--overwrite"],
        ["verify", model, *graph],
        ["report", model, "--output", uri("in/r.html")],
    ):
        status, *outputs = cspm(*command)
        assert status == 0, outputs
    assert_same_model(Model.load(model), sample_model)
    assert [entry.location.name for entry in locate(model).parent.children()] == ["in", "model"]
