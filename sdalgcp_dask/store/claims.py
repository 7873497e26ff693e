"""Who is using which groups, and the prune that removes what no current fit needs and no live run has claimed.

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
from sdalgcp_dask.store.stage import Stage
from sdalgcp_dask.store.storage import PARTIAL
from sdalgcp_dask.store.store import ASIDE, UNCONVERGED, Store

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


@dataclass(frozen=True)
class Pruning:
    sizes: dict[str, int]  # the bytes under each path that goes
    spared: list[str]  # paths that stay only because a live process has claimed them


def prune_store(store: Store, *, dry_run: bool) -> Pruning:
    """Nothing that a fit needs is ever touched, so a prune may be killed at any moment."""
    if dry_run:
        unneeded, spared = _survey(store)
        return Pruning({path: store.files.size(path) for path in unneeded}, spared)
    sizes = {}
    with held_claims(store, PRUNE) as notice:
        notice.renew()
        unneeded, spared = _survey(store)
        for path in unneeded:
            sizes[path] = store.files.size(path)
            if time.time() - notice.renewed > PRUNE_LAPSES / 2:
                raise StoreOutageError("The prune was held up for so long that runs may no longer wait. Run it again.")
            notice.renew()
            store.remove(path)
        for path in ["fits", "results", *_stage_paths(store)]:
            store.sweep(path)
    return Pruning(sizes, spared)


def _survey(store: Store) -> tuple[list[str], list[str]]:
    """The paths to remove, and those that claims spare."""
    # A run publishes its fit before it gives up its claims, so reading them in this order misses neither.
    claims = {owner: store.children(f"{CLAIMS}/{owner}") for owner in store.children(CLAIMS)}
    alive = {owner for owner in claims if not owner.startswith(FIT) and is_alive(store, owner)}
    of_runs = {claim for owner in alive for claim in claims[owner]}
    needed, current = _needs_of_fits(store, of_runs)
    of_fits = {claim for owner in current & claims.keys() for claim in claims[owner]}
    # Each path, with the one whose claim covers it.
    covers = {path: path for path in _stage_paths(store)}
    covers |= {f"checkpoints/{key}": f"checkpoints/{key}" for key in store.children("checkpoints")}
    for name in store.children("fits"):
        path = f"fits/{name}"
        groups = [path] if name.endswith(UNCONVERGED) else [f"{path}/{version}" for version in store.children(path)]
        covers |= dict.fromkeys(groups, path.partition(ASIDE)[0])
    unused = [path for path in covers if path not in needed and fingerprint(path) not in of_fits]
    spared = [path for path in unused if fingerprint(covers[path]) in of_runs]
    # An owner with nothing in it may be one that is just being written.
    dead = [
        f"{CLAIMS}/{owner}"
        for owner in claims.keys() - alive - current
        if claims[owner] or (owner.startswith(PRUNE) and _has_lapsed(store, owner))
    ]
    return sorted({*unused, *dead} - set(spared)), spared


def _has_lapsed(store: Store, owner: str) -> bool:
    return bool(store.files.keys(f"{CLAIMS}/{owner}") == ["zarr.json"]) and not is_alive(store, owner)


def _needs_of_fits(store: Store, of_runs: set[str]) -> tuple[set[str], set[str]]:
    """The paths that the current fits need, and those fits as owners of claims."""
    needed = set()
    owners = set()
    for name in store.children("fits"):
        if name.endswith(UNCONVERGED) or all(key.startswith(PARTIAL) for key in store.files.keys(f"fits/{name}")):
            continue
        if store.loose_versions(name):
            if fingerprint(f"fits/{name}".partition(ASIDE)[0]) in of_runs:
                continue
            raise StoreError(
                f"Nothing was removed, since the fit {name!r} is damaged or was never finished: fits/{name}/zarr.json "
                f"is missing. Run that fit again, or delete fits/{name} from {store.location}."
            )
        try:
            version, facts = store.current_facts(name)
        except StoreOutageError:
            raise
        except StoreError as error:
            raise StoreError(f"Nothing was removed, since what the fit {name!r} needs is unknown. {error}") from None
        needed |= {version, *_stages_named(facts, store)}
        owners.add(FIT + facts["fingerprint"])
    return needed, owners


def _stage_paths(store: Store) -> list[str]:
    return [f"stages/{kind}/{key}" for kind in store.children("stages") for key in store.children(f"stages/{kind}")]


def _stages_named(value: Any, store: Store) -> Iterator[str]:
    """From the JSON itself, so that a fit by a later release keeps its stages too."""
    if isinstance(value, dict) and value.get("$class") == "Stage":
        yield Stage(store, value["kind"], value["key"], value["n_tiles"]).path
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _stages_named(item, store)
