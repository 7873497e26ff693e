"""Other libraries' private names stay in one module, and each still does what that module expects of it."""

import ast
import asyncio
import os
import pkgutil
import socket
import sys
import zipfile
from http.client import HTTPConnection
from importlib.util import find_spec
from pathlib import Path

import fsspec
import numpy as np
import pytest
import rasterio.shutil
import xarray as xr
import zarr
import zarr.buffer
from distributed import Client, LocalCluster, Security
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

from sdalgcp_dask.core import internals
from sdalgcp_dask.execution.closed_http import LOOPBACK, PRIVATE_HTTP

ROOT = Path(internals.__file__).parent
INNER_MODULES = {"backends", "base", "coding", "conventions", "core", "dashboard", "http", "system"}
NUMBA_EVENTS = {f"numba.core.event{name}" for name in ("", ".Event", ".Listener", ".install_listener")}
DOCUMENTED = {"dask.array.core.normalize_chunks", *NUMBA_EVENTS}
UNDOCUMENTED_ATTRIBUTES = {"futures", "http_application", "http_server", "start_http_server"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def imported(tree):
    """The full name behind each name that is imported from another library."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                full = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
                if full.partition(".")[0] not in {"sdalgcp_dask", *sys.stdlib_module_names}:
                    yield alias.asname or alias.name, full


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            yield node.attr


def private_uses(tree, own):
    """Private imports, attributes and overrides. An attribute is private unless ``own`` has its name."""
    names = dict(imported(tree))

    def in_full(node):
        if isinstance(node, ast.Attribute):
            return (start := in_full(node.value)) and f"{start}.{node.attr}"
        return names.get(node.id, "") if isinstance(node, ast.Name) else ""

    attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    inner = {node.value for node in attributes}
    for full in {*names.values(), *(in_full(node) for node in attributes if node not in inner)} - DOCUMENTED:
        if any(is_private(part) or part in INNER_MODULES for part in full.split(".")[1:]):
            yield full
    for name in {node.attr for node in attributes} - own:
        if is_private(name) or name in UNDOCUMENTED_ATTRIBUTES:
            yield name
    for kind in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        methods = [node.name for node in kind.body if isinstance(node, ast.FunctionDef) and is_private(node.name)]
        for base in filter(None, map(in_full, kind.bases)):
            yield from (name for name in methods if hasattr(pkgutil.resolve_name(base), name))


def test_no_other_module_uses_a_private_name_of_a_library():
    trees = {path: ast.parse(path.read_text()) for path in ROOT.rglob("*.py") if path != ROOT / "internals.py"}
    own = {name for tree in trees.values() for name in defined(tree)}
    assert [(path.name, name) for path, tree in trees.items() for name in private_uses(tree, own)] == []


@pytest.mark.parametrize(
    "source",
    [
        "from zarr.core.sync import sync",
        "import rasterio._err",
        "import xarray as xr; xr.conventions.cf_encoder(a, b)",
        "store.fs._pipe_file(path)",
        "client.futures",
        "import xarray as xr\nclass Own(xr.Dataset):\n def _binary_op(self): pass",
    ],
)
def test_each_kind_of_private_name_is_found(source):
    tree = ast.parse(source)
    assert list(private_uses(tree, set(defined(tree))))


def test_coroutines_run_on_the_loop_that_zarr_uses():
    loops = set()

    class Watched(zarr.storage.MemoryStore):
        async def set(self, *arguments, **options):
            loops.add(asyncio.get_running_loop())
            await super().set(*arguments, **options)

    zarr.create_group(Watched())
    internals.on_zarr_loop(Watched().set("a", zarr.buffer.cpu.Buffer.from_bytes(b"")))
    assert len(loops) == 1


def test_an_opened_store_can_be_listed_and_opened_again(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a", "")

    async def names(store):
        await internals.open_zarr_store(store)
        await internals.open_zarr_store(store)
        return [name async for name in store.list_dir("")]

    with zarr.storage.ZipStore(tmp_path / "a.zip") as store:
        assert asyncio.run(names(store)) == ["a"]


def test_a_wrapper_gives_up_its_store():
    store = zarr.storage.MemoryStore()
    assert internals.inside_wrapper(zarr.storage.WrapperStore(store)) is store


def test_a_file_is_created_only_once(tmp_path):
    system = AsyncFileSystemWrapper(fsspec.filesystem("file"), asynchronous=True)
    asyncio.run(internals.create_file(system, str(tmp_path / "a"), b"first"))
    with pytest.raises(FileExistsError):
        asyncio.run(internals.create_file(system, str(tmp_path / "a"), b"second"))
    assert (tmp_path / "a").read_bytes() == b"first"


def test_encoded_dates_and_coordinates_are_decoded_again():
    dates = np.array(["2001-01-01", "2002-01-01"], "datetime64[ns]")
    dataset = xr.Dataset({"rate": ("time", [1.0, 2.0])}, {"time": dates, "crs": 0})
    variables, attrs = internals.cf_encoded(dataset)
    assert variables["time"].dtype.kind == "i"
    xr.testing.assert_identical(xr.decode_cf(xr.Dataset(variables, attrs=attrs)), dataset)


def test_arithmetic_is_followed_only_in_the_subclass():
    class Own(xr.Dataset):
        __slots__ = ()

    internals.after_arithmetic(Own, lambda found: found["a"].item())
    assert (Own({"a": 3}) - 1, 1 - Own({"a": 3})) == (2, -2)
    assert type(xr.Dataset({"a": 3}) - 1) is xr.Dataset


def test_gdal_raises_its_own_error(tmp_path):
    with pytest.raises(internals.gdal_error()):
        rasterio.shutil.copy(tmp_path / "none.tif", tmp_path / "copy.tif")


def test_the_usable_cores_are_some_of_the_machines():
    assert 1 <= internals.usable_cores() <= os.cpu_count()


def status(port, path):
    browser = HTTPConnection(LOOPBACK, port, timeout=30)
    browser.request("GET", path)
    return browser.getresponse().status


def test_a_cluster_shows_its_client_futures_refusals_and_pages():
    options = {
        "host": LOOPBACK,
        "protocol": "tls",
        "dashboard_address": PRIVATE_HTTP,
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=0, security=Security.temporary(), **options) as cluster, Client(cluster) as client:
        assert internals.computing_client() is client

        waiting = client.submit(abs, -1)
        assert [future.key for future in internals.held_futures(client)] == [waiting.key]

        with pytest.raises(OSError) as refusal:
            Client(client.scheduler.address, security=Security.temporary(), timeout=2, set_as_default=False)
        assert internals.is_refused_handshake(refusal.value)
        assert not internals.is_refused_handshake(ConnectionRefusedError())

        first = client.scheduler_info()["services"]["dashboard"]
        client.run_on_scheduler(lambda dask_scheduler: internals.stop_http(dask_scheduler))
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection((LOOPBACK, first))

        port = client.run_on_scheduler(
            lambda dask_scheduler: internals.serve_http(dask_scheduler, PRIVATE_HTTP, "/own", bool(find_spec("bokeh")))
        )
        assert [status(port, path) for path in ("/own/health", "/health", "/sitemap.json")] == [200, 404, 404]
    assert internals.computing_client() is None
