"""Who is using which groups, so that pruning spares them.

A run writes its claim and then looks for a prune. A prune writes its notice and then reads the claims. So at least one
sees the other: either the group is spared, or the run waits until it is gone and makes it again.
"""

import os
import socket
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from sdalgcp_dask.errors import StoreError, StoreOutageError
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import DamageError
from sdalgcp_dask.store.store import Store

CLAIMS = "claims"
FIT = "fit-"
PRUNE = "prune-"
# A process on another machine cannot be asked whether it lives, so silence for this many seconds counts as death.
RUN_LAPSES = 7 * 24 * 3600
PRUNE_LAPSES = 300
_RENEWAL = 30


@dataclass
class Claims:
    """One owner's claims. A fit's last while it is current, and any other's while its process lives."""

    store: Store
    owner: str
    may_divert: bool = False  # to scratch space, if the store cannot be written
    renewed: float = 0

    @classmethod
    def of_process(cls, store: Store) -> "Claims":
        return cls(store, f"process-{fingerprint(_machine(), os.getpid())}")

    @classmethod
    def of_fit(cls, store: Store, key: str) -> "Claims":
        return cls(store, FIT + key, may_divert=True)

    @property
    def path(self) -> str:
        return f"{CLAIMS}/{self.owner}"

    def add(self, path: str, log: Callable[[str], None]) -> None:
        """Claim a group before it is read or written."""
        if self.store.temporary or self.store.scratch is not None:
            return
        try:
            self._write(path)
        except StoreError as error:
            if not (self.may_divert and isinstance(error.__cause__, PermissionError)):
                raise
            self.store.divert()
            return
        while self._is_pruning():
            log("Waiting for a prune of the store to end")
            while self._is_pruning():
                time.sleep(0.2)
            self.renewed = 0
            self._write(path)

    def renew(self) -> None:
        if self.store.temporary or time.time() - self.renewed < _RENEWAL:
            return
        now = time.time()
        holder = {} if self.owner.startswith(FIT) else {"machine": _machine(), "process": os.getpid(), "time": now}
        self.store.make_group(CLAIMS)
        self.store.put_attributes(self.path, holder)
        self.renewed = now

    def _write(self, path: str) -> None:
        self.renew()
        self.store.put_attributes(f"{self.path}/{fingerprint(path)}", {"path": path})

    def _is_pruning(self) -> bool:
        prunes = [owner for owner in self.store.children(CLAIMS) if owner.startswith(PRUNE)]
        return any(is_alive(self.store, owner) for owner in prunes)


@contextmanager
def held_claims(store: Store, kind: str, may_divert: bool = False) -> Iterator[Claims]:
    """Claims that are given up on the way out."""
    claims = Claims(store, kind + uuid.uuid4().hex, may_divert)
    try:
        yield claims
    except StoreOutageError:
        claims.renewed = 0  # Another wait for the store would gain nothing: the claims end with the process.
        raise
    finally:
        if claims.renewed:
            with suppress(StoreError, OSError):
                store.files.remove(claims.path)


def is_alive(store: Store, owner: str) -> bool:
    holder: dict[str, Any] = {}
    with suppress(DamageError):
        holder = store.attributes(f"{CLAIMS}/{owner}") or {}
    if time.time() - holder.get("time", 0) > (PRUNE_LAPSES if owner.startswith(PRUNE) else RUN_LAPSES):
        return False
    if holder["machine"] != _machine():
        return True
    try:
        return psutil.Process(holder["process"]).status() != psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.AccessDenied)


def _machine() -> str:
    """The same for just those processes that can see each other's numbers."""
    marks: list[str | int] = [socket.gethostname()]
    with suppress(OSError):
        marks.append(os.stat("/proc/self/ns/pid").st_ino)
        # Two machines can have one name, and every machine's first namespace has the same number.
        marks.append(Path("/proc/sys/kernel/random/boot_id").read_text())
    return fingerprint(marks)
