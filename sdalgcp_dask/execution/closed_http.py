"""Dask starts an HTTP server beside every scheduler and worker, which any user of the host may read.

Given to either as ``--preload``, this module closes it.
"""

import secrets
from importlib.util import find_spec
from typing import Any

LOOPBACK = "127.0.0.1"
PRIVATE_HTTP = f"{LOOPBACK}:0"
CLOSED_HTTP = {"dashboard": False, "dashboard_address": PRIVATE_HTTP, "preload": [__name__]}
CLOSED_HTTP_FLAGS = ("--no-dashboard", "--dashboard-address", PRIVATE_HTTP, "--preload", __name__)


def dask_setup(server: Any) -> None:
    server.http_server.stop()


def open_dashboard(address: str, dask_scheduler: Any) -> str:
    """Serve the scheduler's pages under a path that nobody can guess, and give the link. A bare port is on loopback."""
    import dask
    from distributed.http.utils import get_handlers
    from tornado.routing import PathMatches, RuleRouter

    host, _, port = address.rpartition(":")
    secret = f"/{secrets.token_hex(16)}"
    routes = get_handlers(dask_scheduler, dask.config.get("distributed.scheduler.http.routes"), prefix=secret)
    dask_scheduler.start_http_server(routes, f"{host or LOOPBACK}:{port}")
    server, application = dask_scheduler.http_server, dask_scheduler.http_application
    # Dask's site map lies outside the path, and would give it away.
    server.request_callback = RuleRouter([(PathMatches(f"{secret}/.*"), application)])
    page = "info/main/workers.html"
    if find_spec("bokeh"):
        from distributed.dashboard.scheduler import connect

        connect(application, server, dask_scheduler, prefix=secret)
        page = "status"
    return f"http://{host or LOOPBACK}:{server.port}{secret}/{page}"
