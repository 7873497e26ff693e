"""S3, as moto serves it on loopback, with the faults that the real one has."""

import json
import logging
import os
import pickle
import threading
import uuid

import fsspec
import numpy as np
import pytest
import xarray as xr
from studies import lattice, quick_fit

import sdalgcp_dask as sda
from sdalgcp_dask.cli import main
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.store.addresses import files_at
from sdalgcp_dask.store.cache import clear_cache
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.store import Store

s3fs = pytest.importorskip("s3fs")
moto_app = pytest.importorskip("moto.moto_server.werkzeug_app")
serving = pytest.importorskip("werkzeug.serving")

REGIONS = lattice()
SECRET = "dummy-secret-for-moto"


class Server:
    """``fault(request, forward)`` may answer in moto's place, with a status and a code."""

    def __init__(self):
        self.moto = moto_app.create_backend_app("s3")
        self.fault = None

    def __call__(self, request, respond):
        answer = self.fault and self.fault(request, lambda: list(self.moto(request, lambda *_: None)))
        if not answer:
            return self.moto(request, respond)
        request["wsgi.input"].read(unread_length(request))
        respond(answer[0], [("Content-Type", "application/xml")])
        if request["REQUEST_METHOD"] == "HEAD":
            # A client takes a body here for a broken connection, if it arrives with the headers.
            return []
        return [f"<Error><Code>{answer[1]}</Code><Message>{answer[1]}</Message></Error>".encode()]


def unread_length(request):
    return 0 if request.get("forwarded") else int(request.get("CONTENT_LENGTH") or 0)


@pytest.fixture
def s3(monkeypatch, tmp_path, caplog):
    caplog.set_level(logging.ERROR, "werkzeug")
    server = Server()
    listener = serving.make_server("127.0.0.1", 0, server, threaded=True)
    threading.Thread(target=listener.serve_forever, daemon=True).start()
    endpoint = f"http://127.0.0.1:{listener.port}"
    settings = {
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
        "BOTO_CONFIG": str(tmp_path / "none"),
    }
    # Nothing that this machine has set may name another endpoint or another source of credentials.
    for name in [name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    for protocol in s3fs.S3FileSystem.protocol:
        monkeypatch.delitem(fsspec.config.conf, protocol, raising=False)
    s3fs.S3FileSystem.clear_instance_cache()
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    options = {"key": "dummy", "secret": SECRET, "endpoint_url": endpoint}
    bucket = uuid.uuid4().hex
    server.files = s3fs.S3FileSystem(**options, use_listings_cache=False)
    server.files.mkdir(bucket)
    server.place = {"store": f"s3://{bucket}/study.zarr", "storage_options": options}
    yield server
    listener.shutdown()
    s3fs.S3FileSystem.clear_instance_cache()


def test_tiles_travel_together_and_a_file_takes_one_request(s3):
    together = threading.Barrier(4, timeout=5)
    methods = set()

    def hold_chunks(request, forward):
        methods.add(request["REQUEST_METHOD"])
        if request["PATH_INFO"].endswith("/c/0"):
            together.wait()

    def make(tile):
        assert threading.current_thread() is threading.main_thread()  # It may read a file that threads cannot share.
        return Record({"tile": np.array([tile])})

    s3.fault = hold_chunks
    store = Store.open(s3.place["store"], storage_options=s3.place["storage_options"])
    stage = Runner(store, sda.Control()).put("numbers", "key", 12, make)
    assert [record["tile"][0] for record in stage.read_each()] == list(range(12))
    assert stage.is_intact()
    assert not together.broken
    assert methods == {"GET", "PUT"}


def is_pointer(request):
    return "HTTP_IF_NONE_MATCH" in request and "/fits/" in request["PATH_INFO"]


def test_a_fit_survives_a_conflict_and_a_lost_reply_and_holds_no_secret(s3, caplog, tmp_path):
    attempts = []

    def fault(request, forward):
        if not is_pointer(request):
            return None
        attempts.append(request)
        if len(attempts) == 1:
            return "409 Conflict", "ConditionalRequestConflict"
        if len(attempts) == 2:
            forward()
            request["forwarded"] = True
            return "500 Internal Server Error", "InternalError"

    s3.fault = fault
    with caplog.at_level(logging.INFO, "sdalgcp_dask"):
        fit = quick_fit(REGIONS, spatial=False, **s3.place)
    assert len(attempts) == 3
    left = f"{s3.place['store']}/stages/sums/left/zarr.json"
    s3.files.pipe(left, b"{}")
    assert main(["prune", s3.place["store"]]) == 0
    assert not s3.files.exists(left)
    assert sda.open_fit(**s3.place).params.equals(fit.params)
    results = xr.open_zarr(**s3.place, group="results/default")
    np.testing.assert_array_equal(results["rate"], fit.predict()["rate"])
    stored = s3.files.cat(s3.files.find(s3.place["store"]))
    assert SECRET.encode() not in b"".join(stored.values())
    assert SECRET not in caplog.text + json.dumps(fit.provenance) + repr(fit._data.runner.store)

    s3.fault = lambda request, forward: request["REQUEST_METHOD"] == "PUT" and ("403 Forbidden", "AccessDenied")
    assert np.isfinite(sda.open_fit(**s3.place).aggregate(sda.partition(REGIONS, ncols=2))["fitted"]).all()


def test_a_pickled_fit_holds_no_secret_and_finds_credentials_again(s3):
    fit = quick_fit(REGIONS, spatial=False, **s3.place)
    pickled = pickle.dumps(fit)
    assert SECRET.encode() not in pickled
    assert pickle.loads(pickled)._data.runner.store.files._options == s3.place["storage_options"]
    # Other options displace those credentials, which leaves only the environment, as in another process.
    files_at(s3.place["store"], {"secret": "another's"})
    clear_cache()
    xr.testing.assert_identical(pickle.loads(pickled).predict(), fit.predict())


def test_an_outage_fails_and_a_denial_is_refused(s3, tmp_path, capsys):
    REGIONS.to_parquet(tmp_path / "regions.parquet")
    (tmp_path / "w.toml").write_text(
        f'store = "{s3.place["store"]}"\n'
        '[storage_options]\nkey = "dummy"\nsecret = "${AWS_SECRET_ACCESS_KEY}"\nendpoint_url = "${AWS_ENDPOINT_URL}"\n'
        "config_kwargs = { retries = { max_attempts = 0 } }\n"
        '[model]\nformula = "cases ~ x"\nregions = "regions.parquet"\n'
    )
    for reply, status in [
        (("503 Service Unavailable", "ServiceUnavailable"), 1),
        (("403 Forbidden", "AccessDenied"), 2),
    ]:
        s3.fault = lambda request, forward, reply=reply: reply
        assert main(["run", str(tmp_path / "w.toml")]) == status
    assert SECRET not in capsys.readouterr().err
