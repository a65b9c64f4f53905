"""A model's life on Azurite, Microsoft's emulator of a flat storage account, on loopback."""

import hmac
import os
import shutil
from base64 import b64encode
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest
from pyarrow.fs import AzureFileSystem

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
def port(tmp_path):
    if not shutil.which("azurite-blob"):
        pytest.skip("needs azurite-blob on PATH, from the npm package azurite")
    port, log = free_port(), tmp_path / "azurite.log"
    command = ["azurite-blob", "--blobHost", LOOPBACK, "--blobPort", str(port), "--silent"]
    command += ["--inMemoryPersistence", "--disableTelemetry", "--skipApiVersionCheck"]
    accounts = {"AZURITE_ACCOUNTS": f"account:{b64encode(KEY).decode()}"}
    with started(command, log, env=os.environ | accounts, cwd=tmp_path):
        wait_until(lambda: "listens" in log.read_text(), 60)
        yield port


def with_the_accounts_key(port):
    """Azurite deletes folders only for the key, which pyarrow does not take from a URI."""
    place = {"authority": f"{LOOPBACK}:{port}", "scheme": "http"}
    places = {f"{kind}_storage_{key}": place[key] for kind in ("blob", "dfs") for key in place}
    system = AzureFileSystem("account", account_key=b64encode(KEY).decode(), **places)
    return SimpleNamespace(FileSystem=SimpleNamespace(from_uri=lambda uri: (system, "")))


def test_the_life_of_a_model(port, cspm, sample_model, monkeypatch):
    def uri(path):
        query = f"enable_tls=false&{shared_access_signature()}"
        return f"abfs://account@{LOOPBACK}:{port}/box/{path}?{query}"

    monkeypatch.setattr("cspm_spark.mining.record._SECONDS_BETWEEN", 0)  # for a checkpoint
    for path in SAMPLE:
        locate(uri(f"in/{path.name}")).write(path.read_bytes())
    monkeypatch.setattr("cspm_spark.storage.locating.arrow_fs", with_the_accounts_key(port))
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
