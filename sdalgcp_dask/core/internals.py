"""Every private or undocumented name of another library that this package needs. An upgrade may break any of them."""

from collections.abc import Awaitable, Callable
from typing import Any


def on_zarr_loop(work: Any) -> Any:
    """Await a coroutine on Zarr's own event loop, to which the connections of a user's store may be tied."""
    from zarr.core.sync import sync

    return sync(work)


def open_zarr_store(store: Any) -> Awaitable[None]:
    return store._ensure_open()


def inside_wrapper(store: Any) -> Any:
    return store._store


def create_file(system: Any, path: str, content: bytes) -> Awaitable[None]:
    """Write to an asynchronous fsspec file system, or raise FileExistsError, in one step."""
    return system._pipe_file(path, content, mode="create")


def cf_encoded(dataset: Any) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """The variables and the attributes that xarray would write."""
    from xarray import conventions

    return conventions.cf_encoder(*conventions.encode_dataset_coordinates(dataset))


def after_arithmetic(subclass: Any, finish: Callable[[Any], Any]) -> None:
    """Pass the results of a Dataset's operators through ``finish``. Overriding them would reorder their operands."""
    inherited = subclass._binary_op

    def operate(*args: Any, **kwargs: Any) -> Any:
        found = inherited(*args, **kwargs)
        return found if found is NotImplemented else finish(found)

    subclass._binary_op = operate


def gdal_error() -> type[Exception]:
    from rasterio._err import CPLE_BaseError

    return CPLE_BaseError


def usable_cores() -> int:
    from dask.system import CPU_COUNT

    return CPU_COUNT


def computing_client() -> Any:
    """The client to which ``compute()`` would send its tasks, or None."""
    from dask.base import get_scheduler

    return getattr(get_scheduler(), "__self__", None)


def held_futures(client: Any) -> list[Any]:
    from distributed import Future

    return [Future(key, client) for key in list(client.futures)]


def is_refused_handshake(error: Exception) -> bool:
    from distributed.comm.core import FatalCommClosedError

    return isinstance(error, FatalCommClosedError)


def stop_http(server: Any) -> None:
    server.http_server.stop()


def serve_http(scheduler: Any, address: str, prefix: str, with_bokeh: bool) -> int:
    """Serve a scheduler's pages under ``prefix`` and nothing outside it, and give the port."""
    import dask
    from distributed.http.utils import get_handlers
    from tornado.routing import PathMatches, RuleRouter

    routes = get_handlers(scheduler, dask.config.get("distributed.scheduler.http.routes"), prefix=prefix)
    scheduler.start_http_server(routes, address)
    server, application = scheduler.http_server, scheduler.http_application
    # Dask's site map lies outside the prefix, and would give it away.
    server.request_callback = RuleRouter([(PathMatches(f"{prefix}/.*"), application)])
    if with_bokeh:
        from distributed.dashboard.scheduler import connect

        connect(application, server, scheduler, prefix=prefix)
    return server.port
