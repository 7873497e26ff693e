"""The cores, memory and disk that this process may use, and the refusal of work that needs more."""

import ctypes
import os
import shutil
import socket
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from sdalgcp_dask.core.internals import usable_cores
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.errors import InputError

# For each version of control groups: its folder, the file of its limit, and the memory that cannot be reclaimed.
_GROUP_FILES = (
    ("", "memory.max", ("anon", "shmem")),
    ("memory", "memory.limit_in_bytes", ("total_rss", "total_shmem")),
)


@dataclass(frozen=True)
class FreeMemory:
    """A process's memory, in bytes."""

    host: str
    process: int
    held: float
    shared: float  # free in the machine
    own: float  # free under the process's own limits
    groups: dict[str, float]  # free under each control group's limit

    @property
    def pools(self) -> dict[tuple[str, str], float]:
        """What is free under each limit that other processes may share, by host and group. The machine's group is "".

        The tasks of a Slurm job each have a group of their own, inside the one that holds the job's limit.
        """
        return {(self.host, group): free for group, free in ({"": self.shared} | self.groups).items()}


def available_threads() -> int:
    """The cores that this process may use, within its CPU affinity and its container's quota."""
    return max(1, usable_cores())


def room() -> FreeMemory:
    used = psutil.Process().memory_info()
    own = float("inf")
    with suppress(ImportError):
        import resource

        for kind, size in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, getattr(used, "data", 0))):
            if (cap := resource.getrlimit(kind)[0]) > 0:
                own = min(own, cap - size)
    groups = ""
    with suppress(OSError):
        groups = Path(TUNING.system_root, "proc/self/cgroup").read_text()
    shared = psutil.virtual_memory().available
    return FreeMemory(socket.gethostname(), os.getpid(), used.rss, shared, own, dict(_free_in_groups(groups)))


def _free_in_groups(groups: str) -> Iterator[tuple[str, float]]:
    """What each control group around this process has left. Containers and batch jobs are limited by these."""
    paths = [Path(line.split(":", 2)[2].strip("/")) for line in groups.splitlines()]
    for folder in {folder for path in paths for folder in (path, *path.parents)}:
        for version, limit, kinds in _GROUP_FILES:
            with suppress(OSError, ValueError):
                group = Path(TUNING.system_root, "sys/fs/cgroup", version, folder)
                cap = int((group / limit).read_text())
                usage = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                # Every container sees its own group at the same path, so the inode names it.
                yield f"{limit}:{group.stat().st_ino}", cap - sum(int(usage.get(kind, 0)) for kind in kinds)


def free_memory() -> float:
    found = room()
    return max(min(found.own, *found.pools.values()), 0)


def return_freed_memory() -> None:
    """Arrow and the GNU C library keep what has been freed, which in a large fit is gigabytes that look taken."""
    import pyarrow

    pyarrow.default_memory_pool().release_unused()
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _nearest_folder(place: str | os.PathLike[str]) -> Path:
    path = Path(place).resolve()
    return next(folder for folder in (path, *path.parents) if folder.exists())


def free_disk(place: str | os.PathLike[str]) -> float:
    return float(shutil.disk_usage(_nearest_folder(place)).free)


def is_in_memory(place: str | os.PathLike[str]) -> bool:
    """Whether files there are held in memory, as the temporary folder's often are."""
    folder = _nearest_folder(place)
    kinds = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    return next((kinds[each] for each in (folder, *folder.parents) if each in kinds), "") in ("tmpfs", "ramfs")


def size_text(size: float) -> str:
    unit, name = next(((unit, name) for unit, name in ((1e12, "TB"), (1e9, "GB")) if size >= unit), (1e6, "MB"))
    return f"{size / unit:,.1f} {name}"


def require(size: float, free: float, resource: str, what: str, advice: str) -> None:
    if size > (free := max(free, 0)):
        raise InputError(f"{what} needs about {size_text(size)} of {resource}, and {size_text(free)} is free. {advice}")


def require_memory(size: float, what: str, advice: str) -> None:
    """``size`` comes on top of what the process holds."""
    require(size, free_memory(), "memory", what, advice)


def require_disk(size: float, place: str | os.PathLike[str], what: str, advice: str) -> None:
    require(size, free_disk(place), "disk", what, advice)
