"""A model's life on an S3 server that the tests start on loopback."""

import itertools
import logging
import signal
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import unquote

import boto3
import pytest
from deltalake import write_deltalake
from moto.server import create_backend_app
from werkzeug.serving import make_server

from cspm_spark import InputError, Model, mine, report, score, verify
from cspm_spark.errors import redacted
from cspm_spark.storage import locations, publishing
from cspm_spark.storage.locating import locate
from cspm_spark.storage.parquet_files import write_part
from tests.graphs import PAPER, SAMPLE, assert_same_model, flags, read
from tests.storage.test_publishing import run_faulty

SECRET = "dummy/s3cr3t+key"


class Store:
    """`refuses(method, key)` may give a status to answer with."""

    def __init__(self):
        self.refuses, self.changes = lambda method, key: None, []
        self._moto, self._lock = create_backend_app("s3"), threading.Lock()
        self.server = make_server("127.0.0.1", 0, self._serve, threaded=True)
        self.endpoint, self.bucket = f"127.0.0.1:{self.server.port}", uuid.uuid4().hex
        threading.Thread(target=self.server.serve_forever, args=[0.02], daemon=True).start()
        login = {"aws_access_key_id": "dummy", "aws_secret_access_key": SECRET}
        self.client = boto3.client(
            "s3", "us-east-1", endpoint_url=f"http://{self.endpoint}", **login
        )
        self.client.create_bucket(Bucket=self.bucket)

    def _serve(self, request, respond):
        method, key = request["REQUEST_METHOD"], unquote(request["PATH_INFO"][1:]).partition("/")[2]
        with self._lock:
            if status := self.refuses(method, key):
                request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
                respond(status, [("Content-Type", "application/xml")])
                code = "SlowDown" if "503" in status else "AccessDenied"
                return [f"<Error><Code>{code}</Code></Error>".encode()]
            if method not in ("GET", "HEAD") and key.startswith("model/") and key[-1] != "/":
                self.changes.append(key)
            return list(self._moto(request, respond))

    def uri(self, path, scheme="s3"):
        query = f"endpoint_override={self.endpoint}&scheme=http&region=us-east-1"
        return f"{scheme}://dummy:{SECRET}@{self.bucket}/{path}?{query}"

    def files(self):
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=self.bucket)
        return {o["Key"] for page in pages for o in page.get("Contents", ()) if o["Key"][-1] != "/"}

    def assert_holds_only(self, expected):
        model = Model.load(self.uri("model"))
        assert_same_model(model, expected)
        parts = {f"{t}/{part}" for t, parts in model.manifest["files"].items() for part in parts}
        found = {key for key in self.files() if not key.startswith("in/")}
        assert found == {f"model/{name}" for name in (*parts, "manifest.json", "_SUCCESS")}


@pytest.fixture
def store():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    store = Store()
    yield store
    store.server.shutdown()


def upload(store, scheme="s3"):
    for path in SAMPLE:
        store.client.upload_file(str(path), store.bucket, f"in/{path.name}")
    return [store.uri(f"in/{path.name}", scheme) for path in SAMPLE]


def test_the_life_of_a_model(store, cspm, sample_model):
    graph, model = flags(*upload(store)), store.uri("model")
    assert run_faulty(signal.SIGKILL, "round 5", model).returncode == -signal.SIGKILL
    said = []
    for command in (
        ["mine", *graph, "--output", model, "--resume"],
        ["mine", *graph, "--output", model, "--overwrite", "--positions"],
        ["verify", model, *graph],
        ["report", model, "--output", store.uri("in/r.html")],
        ["score", model, *graph, "--output", store.uri("in/scores")],
    ):
        status, *outputs = cspm(*command)
        assert status == 0, outputs
        said += outputs
    assert "resuming after round 4" in said[1]
    assert store.changes[-1] == "model/_SUCCESS"
    store.assert_holds_only(sample_model)
    for wrong in (store.uri("none"), f"{model}&sig=s3cr3t"):
        status, *outputs = cspm("findings", wrong)
        assert status == 2
        said += outputs
    said += [str(locate(store.uri(key)).read()) for key in store.files()]
    assert not [text for text in said if "s3cr3t" in text]


def test_the_life_of_a_model_through_s3a(store, connectors, sample_model, caplog):
    graph, output, on = upload(store, "s3a"), store.uri("model", "s3a"), {"spark": connectors}
    run_faulty(signal.SIGKILL, "round 5", store.uri("model"))
    with caplog.at_level(logging.INFO, "cspm_spark"):
        mine(*graph, output=output, resume=True, **on)
    assert "resuming after round 4" in caplog.text
    mine(*graph, output=output, overwrite=True, positions=True, **on)
    store.assert_holds_only(sample_model)
    model = Model.load(output, **on)
    assert verify(model, *graph, **on).merges
    assert "s3cr3t" not in report(model, store.uri("in/r.html", "s3a"), **on)
    scores = score(model, *graph, output=store.uri("in/scores", "s3a"), **on)
    assert len(scores.table()) == len(score(model, *SAMPLE).table())


class Killed(BaseException):
    pass


@pytest.mark.parametrize("first", [False, True])
def test_a_kill_while_publishing_loses_nothing(store, monkeypatch, first):
    earlier, later, output = mine(*PAPER, max_merges=1), mine(*PAPER), store.uri("model")
    monkeypatch.setattr(publishing, "_DEAD_AFTER_SECONDS", 0)
    step, seen = publishing.ByCommitting._step, set()
    for fatal in (3,) if first else (4, 13):
        locate(output).delete() if first else earlier.save(output, overwrite=True)
        steps = itertools.count()

        def dying(self, fatal=fatal, steps=steps):
            if next(steps) == fatal:
                raise Killed
            step(self)

        with monkeypatch.context() as patch:
            patch.setattr(publishing.ByCommitting, "_step", dying)
            patch.setattr(publishing.ByCommitting, "__exit__", lambda *_: None)
            with pytest.raises(Killed):
                later.save(output, overwrite=True)
        if "model/manifest.json" in store.files():
            seen.add(merges := len(Model.load(output).table("merges")))
            assert_same_model(Model.load(output), {1: earlier, 2: later}[merges])
        assert "model/_SUCCESS" not in store.files()
        mine(*PAPER, output=output, resume=True, overwrite=not first)
        store.assert_holds_only(later)
    assert seen == (set() if first else {1, 2})


def test_a_failed_overwrite_leaves_the_earlier_model(store):
    earlier = mine(*PAPER, output=store.uri("model"))
    store.refuses = lambda method, key: (method, key) == ("PUT", "model/manifest.json") and "403 No"
    with pytest.raises(OSError, match="ACCESS_DENIED"):
        mine(*SAMPLE, output=store.uri("model"), overwrite=True)
    store.assert_holds_only(earlier)


@pytest.mark.parametrize("overwrite", [False, True])
def test_rival_runs_never_mix(store, overwrite):
    models = [mine(*PAPER, max_merges=n) for n in range(3)]

    def publishes(model):
        try:
            model.save(store.uri("model"), overwrite=overwrite)
        except InputError:
            return False
        return True

    with ThreadPoolExecutor(3) as pool:
        won = list(pool.map(publishes, models))
    winner = len(Model.load(store.uri("model")).table("merges"))
    assert won[winner]
    assert sum(won) == (3 if overwrite else 1)
    store.assert_holds_only(models[winner])


def test_a_passing_503_is_outlasted(store, monkeypatch):
    monkeypatch.setattr(locations, "_PAUSES", (0,) * len(locations._PAUSES))
    requests = itertools.count()
    store.refuses = lambda method, key: next(requests) % 9 == 0 and "503 Slow Down"
    store.assert_holds_only(mine(*PAPER, findings=False, output=store.uri("model")))


def test_googles_store_is_given_up_on(store, monkeypatch):
    store.refuses = lambda method, key: "503 Slow Down"
    monkeypatch.setattr(locations, "_PAUSES", ())
    monkeypatch.setattr("cspm_spark.storage.locating._GCS_SECONDS", 1)
    uri = f"gs://anonymous@b/e.parquet?endpoint_override={store.endpoint}&scheme=http"
    with pytest.raises(OSError, match=r"(?i)retry policy exhausted"):
        locate(uri).exists()


def test_no_name_is_written_twice_in_a_second(store):
    writes = {}

    def note(method, key):
        if method == "PUT" and not key.endswith("/"):
            writes.setdefault(key, []).append(time.monotonic())

    store.refuses = note
    mine(*PAPER, output=store.uri("model"))
    assert any(key.endswith("/claim") for key in writes)
    assert not [k for k, at in writes.items() if any(b - a < 1 for a, b in itertools.pairwise(at))]


@pytest.mark.parametrize("status", ["403 Forbidden", "503 Slow Down"])
def test_a_log_that_cannot_be_seen_is_not_taken_for_absent(store, tmp_path, monkeypatch, status):
    for rows in (PAPER[0], PAPER[0][:1]):
        write_deltalake(tmp_path, rows, mode="overwrite")
    for path in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        store.client.upload_file(str(path), store.bucket, f"t/{path.relative_to(tmp_path)}")
    monkeypatch.setattr(locations, "_PAUSES", (0,))
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    looks = itertools.count()
    store.refuses = lambda method, key: key == "t/_delta_log" and next(looks) < 1 and status
    if "503" in status:
        assert read(store.uri("t"), PAPER[1], {})[0] == [(1, 2)]
    store.refuses = lambda method, key: key == "t/_delta_log" and status
    with pytest.raises(InputError, match="may hold deleted rows: cannot tell"):
        read(store.uri("t"), PAPER[1], {})


def test_a_folder_above_the_input_may_be_closed_to_us(store, caplog):
    write_part(PAPER[0], locate(store.uri("lake/edges")), 0)
    store.refuses = lambda method, key: key == "lake/_delta_log" and "403 Forbidden"
    assert read(store.uri("lake/edges"), PAPER[1], {}) == read(*PAPER, {})
    assert "/lake may not be listed, and is taken for no Delta" in caplog.text


def test_a_reader_that_meets_an_overwrite_gets_the_new_model(store, monkeypatch):
    mine(*PAPER, max_merges=1, output=store.uri("model"))
    later, reading = mine(*PAPER), locations.ArrowLocation.reading

    def overtaken(location, use):
        if "/merges/" in location.path:
            monkeypatch.undo()
            later.save(store.uri("model"), overwrite=True)
        return reading(location, use)

    monkeypatch.setattr(locations.ArrowLocation, "reading", overtaken)
    assert_same_model(Model.load(store.uri("model")), later)


def test_a_listing_of_over_a_thousand_keys(store):
    for number in range(1001):  # empty parts, which sort before the last
        store.client.put_object(Bucket=store.bucket, Key=f"in/a{number}.csv")
    write_part(PAPER[0], locate(store.uri("in")), 0)
    assert read(store.uri("in"), PAPER[1], {}) == read(*PAPER, {})


@pytest.mark.parametrize(
    ("uri", "shown"),
    [
        ("s3://key:a/b@lake/x?region=r&sig=abc", "s3://***@lake/x?region=r&sig=***"),
        ("abfss://container@account/x", None),
        ("hdfs://host:8020/a@b/part-?.csv", None),
    ],
)
def test_only_secrets_are_redacted(uri, shown):
    assert redacted(f"edges {uri!r}") == f"edges {shown or uri!r}"
