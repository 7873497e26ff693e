"""Where tasks run, and the keys that keep others out."""

import os
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from annotated_types import Predicate
from pydantic import Field, InstanceOf, Strict

from sdalgcp_dask.core.machine import available_threads
from sdalgcp_dask.core.settings import Positive, Settings, Text, takes, whole
from sdalgcp_dask.errors import ClusterError, InputError


def _is_size(text: str) -> bool:
    from dask.utils import parse_bytes

    try:
        return text in ("", "auto") or 0 <= parse_bytes(text) < 2**63
    except (ValueError, OverflowError):
        return False


def _ends_in_port(address: str) -> bool:
    port = address.rpartition(":")[2]
    return not address or (port.isdecimal() and len(port) <= 5 and int(port) < 2**16)


_Count = Annotated[int, whole(1, 10**7)]
_Lines = Annotated[tuple[str, ...], Strict(False), takes("a list of lines")]


@dataclass(frozen=True)
class Tls:
    ca_file: str
    cert: str
    key: str | None = None

    @classmethod
    def in_folder(cls, folder: Path) -> "Tls":
        """A run's own keys. The one certificate is its own authority."""
        return cls(str(folder / "cert"), str(folder / "cert"), str(folder / "key"))

    def make(self) -> None:
        from distributed import Security

        made = Security.temporary().get_tls_config_for_role("worker")
        for part in ("cert", "key"):
            path = Path(getattr(self, part))
            path.touch(0o600, exist_ok=False)
            path.write_text(made[part])


@dataclass(frozen=True, kw_only=True)
class ClusterSettings(Settings):
    _where = "[cluster]"

    kind: Literal["threads", "local", "address", "slurm", "slurm-allocation"] = "threads"
    workers: _Count | None = None
    threads_per_worker: _Count = 1
    memory: Annotated[str, Predicate(_is_size), takes("a size such as '4GiB'")] | None = None
    dashboard: Annotated[str, Predicate(_ends_in_port), takes("an address such as ':8787'")] | None = None
    address: Text | None = None
    scheduler_file: Text | None = None
    timeout: Annotated[Positive, Field(le=10**7), takes("a positive number of seconds, up to 10,000,000")] | None = None
    tls: Annotated[InstanceOf[Tls] | bool | None, takes("the files of keys, or False")] = None
    interface: Text | None = None
    host: Text | None = None
    workers_per_job: _Count = 1
    queue: Text | None = None
    account: Text | None = None
    walltime: Text = "01:00:00"
    prologue: _Lines = ()
    directives: _Lines = ()
    log_directory: Text = "slurm-logs"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.kind != "slurm":
            return
        # These stand on #SBATCH lines, where no quoting holds a line break or a backslash.
        texts = [(key, getattr(self, key)) for key in ("queue", "account", "walltime", "interface", "host")]
        texts.append(("log_directory", os.path.abspath(self.log_directory)))
        texts += [("directives", directive.replace("\\", "")) for directive in self.directives]
        for key, text in texts:
            if text and re.search(r"[\\\x00-\x1f\x7f\x85\u2028\u2029]", text):
                raise InputError(f"Slurm cannot take {text!r} as {key}. Leave out any line break, tab or backslash.")

    @property
    def worker_count(self) -> int:
        return self.workers or max(1, available_threads() // self.threads_per_worker)

    @property
    def seconds_to_wait(self) -> float:
        """For the scheduler, and for a worker whenever there is none. Jobs may stand in a queue for hours."""
        return self.timeout or (24 * 3600 if self.kind == "slurm" else 120)


@dataclass(frozen=True)
class StartedCluster:
    """The arguments of its client, and what to call now and then so that lost workers are replaced."""

    arguments: dict[str, Any]
    maintain: Callable[[], None] = lambda: None


def wait_for_scheduler_file(path: str, seconds: float) -> None:
    """Dask would wait for the file for ever."""
    deadline = time.monotonic() + seconds
    while not os.path.exists(path):
        if time.monotonic() > deadline:
            raise ClusterError(f"The scheduler file {path} did not appear in {seconds:g} s.")
        time.sleep(0.2)


def security_of(settings: ClusterSettings) -> Any:
    """None leaves the matter to Dask's own configuration."""
    if not isinstance(settings.tls, Tls):
        return None
    from distributed import Security

    tls = settings.tls
    files = {
        f"tls_{role}_{part}": path
        for role in ("client", "scheduler", "worker")
        for part, path in (("cert", tls.cert), ("key", tls.key))
    }
    return Security(tls_ca_file=tls.ca_file, require_encryption=True, **files)
