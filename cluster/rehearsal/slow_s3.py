"""slow_s3.py ADDRESS: moto as S3, which answers at once on port 9001, and 20 ms later on port 9000.

It prints a line for each request: its start, its end, the client, the method, the bytes moved and the path.
"""

import logging
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from moto.server import create_backend_app
from werkzeug.serving import make_server

DELAY = 0.02  # seconds
MOTO = create_backend_app("s3")


def answer(delay: float, request: dict[str, Any], respond: Callable[..., Any]) -> list[bytes]:
    started = time.time()
    time.sleep(delay)
    body = b"".join(MOTO(request, respond))
    moved = len(body) + int(request.get("CONTENT_LENGTH") or 0)
    who = f"{request['REMOTE_ADDR']} {request['REQUEST_METHOD']}"
    print(f"{started} {time.time()} {who} {moved} {request['RAW_URI']}\n", end="", flush=True)
    return [body]


if __name__ == "__main__":
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    for port, delay in ((9000, DELAY), (9001, 0)):
        server = make_server(sys.argv[1], port, partial(answer, delay), threaded=True)
        threading.Thread(target=server.serve_forever).start()
