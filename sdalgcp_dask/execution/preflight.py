"""The check before the heavy work: workers run the same code, and can reach the store and the inputs."""

import os
import uuid
from collections.abc import Callable, Iterable
from typing import Any

from sdalgcp_dask.errors import InputError, StoreError, first_few
from sdalgcp_dask.execution.executors import cluster_failures
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.store.keys import library_versions
from sdalgcp_dask.store.storage import is_url
from sdalgcp_dask.store.store import Store


def check_workers(runner: Runner, paths: Iterable[str | os.PathLike[str]] = ()) -> None:
    """Refuse a cluster that cannot do the work. ``paths`` are the rasters that tasks will open.

    This creates the store. Workers that join later are checked by each task that they run.
    """
    if runner.client is None:
        return
    runner.require_shared_store()
    _check_versions(runner, ask_workers(runner, _versions))
    sizes = {str(path): _size(str(path)) for path in paths}
    # The probe goes where the tiles will, which the first claim settles.
    runner.claims.add("probe", runner.log)
    store = runner.store.for_tiles
    probe = f"{runner.claims.path}/probe-{uuid.uuid4().hex}"
    store.make_group(probe)
    try:
        faults = ask_workers(runner, _find_fault, store, probe, sizes)
        written = store.children(probe)
    finally:
        store.remove(probe)
    for fault in filter(None, faults.values()):
        workers = [address for address, found in faults.items() if found == fault]
        raise InputError(f"{len(workers)} of {len(faults)} workers ({first_few(workers, 3)}) {fault}")
    if len(written) < len(faults):
        raise StoreError(
            f"A cluster's workers cannot share the store {store.location}: each writes to a copy of its own. "
            "Run without a distributed client, or use a store on a shared file system or at a URL."
        )
    runner.log(f"{len(faults)} workers can reach the store and the inputs")


def ask_workers(runner: Runner, function: Callable[..., Any], *args: Any) -> dict[str, Any]:
    """Each worker's answer. One that is lost meanwhile does not count."""
    if (client := runner.client) is None:
        return {}
    with cluster_failures(client, "checking the workers"):
        answers = client.run(function, *args, on_error="return")
    for address, answer in answers.items():
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise InputError(
                f"The worker {address} cannot run sdalgcp_dask ({type(answer).__name__}: {answer}). "
                "Install the same version of it, and of its libraries, on every worker."
            )
    return {address: answer for address, answer in answers.items() if not isinstance(answer, Exception)}


def _versions() -> dict[str, str]:
    versions = dict(library_versions())
    versions["python"] = versions["python"].rsplit(".", 1)[0]
    return versions


def _check_versions(runner: Runner, by_worker: dict[str, dict[str, str]]) -> None:
    for name, own in _versions().items():
        others = {address: found.get(name) for address, found in by_worker.items() if found.get(name) != own}
        if not others:
            continue
        message = (
            f"The client runs {name} {own}, but {len(others)} workers ({first_few(others, 3)}) run "
            f"{next(iter(others.values()))}."
        )
        # Tasks are pickled, so these three must match. The others can move a result only by rounding.
        if name in ("sdalgcp_dask", "python", "dask"):
            raise InputError(f"{message} Install the same versions everywhere.")
        runner.log(message)


def _size(path: str) -> int | None:
    """A file's length, 0 for a folder or a readable remote raster, and None for what cannot be read."""
    if is_url(path) or path.startswith("/vsi"):
        import rasterio

        try:
            rasterio.open(path).close()
        except OSError:
            return None
        return 0
    if not os.access(path, os.R_OK):
        return None
    return 0 if os.path.isdir(path) else os.path.getsize(path)


def _find_fault(store: Store, probe: str, sizes: dict[str, int | None]) -> str | None:
    try:
        if store.attributes(probe) is None:
            if store.location.startswith("memory://"):
                return f"cannot see the store {store.location}, which lies in the memory of the client's process."
            return (
                f"cannot see the store {store.location}. Give store= a path on a file system that they "
                "share with the client, or a URL."
            )
        store.put_attributes(f"{probe}/{uuid.uuid4().hex}", {})
    except (OSError, InputError) as error:
        cause = getattr(error, "strerror", None) or error
        return f"cannot write to the store {store.location}: {cause}"
    for path, size in sizes.items():
        if size is not None and (found := _size(path)) != size:
            fault = "cannot read" if found is None else "see a different file at"
            return f"{fault} {path}. Put it on a file system that all of them share."
    return None
