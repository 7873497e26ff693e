"""Dask starts an HTTP server beside every scheduler and worker, which any user of the host may read.

Given to either as ``--preload``, this module closes it.
"""

import secrets
from importlib.util import find_spec
from typing import Any

from sdalgcp_dask.core.internals import serve_http, stop_http

LOOPBACK = "127.0.0.1"
PRIVATE_HTTP = f"{LOOPBACK}:0"
CLOSED_HTTP = {"dashboard": False, "dashboard_address": PRIVATE_HTTP, "preload": [__name__]}
CLOSED_HTTP_FLAGS = ("--no-dashboard", "--dashboard-address", PRIVATE_HTTP, "--preload", __name__)


def dask_setup(server: Any) -> None:
    stop_http(server)


def open_dashboard(address: str, dask_scheduler: Any) -> str:
    """Serve the scheduler's pages under a path that nobody can guess, and give the link. A bare port is on loopback."""
    host, _, port = address.rpartition(":")
    host = host or LOOPBACK
    secret = f"/{secrets.token_hex(16)}"
    has_bokeh = find_spec("bokeh") is not None
    bound = serve_http(dask_scheduler, f"{host}:{port}", secret, has_bokeh)
    return f"http://{host}:{bound}{secret}/{'status' if has_bokeh else 'info/main/workers.html'}"
