"""What a fit will need, and the refusal of one that the machine cannot hold.

The constants are bytes, fitted to measured peaks: see the benchmarks.
"""

import os
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import shapely

from sdalgcp_dask import limits
from sdalgcp_dask.control import Control
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.pipeline.layers import BLOCK, touched_runs
from sdalgcp_dask.pipeline.pairs import choose_neighbours, tile_edges
from sdalgcp_dask.pipeline.points import default_points
from sdalgcp_dask.pipeline.polygons import default_tile_size
from sdalgcp_dask.pipeline.store import Store

_PROCESS = 420e6  # the libraries and the compiled kernels
_PAIR = 58  # a pair's weights on the distance grid
_POINTS_IN_CELL = 16


@dataclass(frozen=True)
class Need:
    stage: str
    tasks: int
    memory: float  # that the driver holds from this stage on
    disk: float
    task_memory: float = 0.0  # of each running task


@dataclass(frozen=True)
class Plan:
    regions: int
    times: int
    points_per_region: int
    neighbours: int | None
    needs: list[Need]
    threads: int

    @property
    def memory(self) -> float:
        """The peak of a run on local threads."""
        held, peak = _PROCESS, 0.0
        for need in self.needs:
            held += need.memory
            peak = max(peak, held + min(self.threads, need.tasks) * need.task_memory)
        return peak

    @property
    def worker_memory(self) -> float:
        """Of a process with one thread, which holds the points while it integrates pairs."""
        points = sum(need.memory for need in self.needs if need.stage == "points")
        return _PROCESS + points + max(need.task_memory for need in self.needs)

    @property
    def disk(self) -> float:
        return sum(need.disk for need in self.needs)


def size_text(size: float) -> str:
    unit, name = next(((unit, name) for unit, name in ((1e12, "TB"), (1e9, "GB")) if size >= unit), (1e6, "MB"))
    return f"{size / unit:,.1f} {name}"


def plan_fit(request: Request, control: Control, threads: int) -> Plan:
    data, options = request.data, request.options
    count, times = data.low.shape
    target = control.points_per_region or (default_points(count) if request.pattern is None else _POINTS_IN_CELL)
    points, tiles = 1.15 * target * count, -(-count // (control.tile_size or default_tile_size(count)))
    limits.require_at_most(points, limits.POINTS, "integration points", "Lower points_per_region.")
    neighbours = choose_neighbours(control, count, times if options.spatial else 1, options.kappa)
    vertices, sites = float(shapely.get_num_coordinates(data.regions.geometry).sum()), count * times
    needs = [Need("polygons", 0, 90 * vertices + 900 * count + 150 * sites, 25 * vertices + 100 * count)]
    if options.spatial or request.layers.population or request.layers.monitors:
        needs.append(Need("points", tiles, 32 * points, 24 * points, 400 * points / tiles))
    for raster in request.layers.all_rasters:
        runs = touched_runs(raster, data.regions.rings.bounds)
        cells = min(sum(len(run) - 1 for run in runs) * BLOCK**2, raster.grid.shape[0] * raster.grid.shape[1])
        pieces = min(max(cells, 4 * points), 2 * control.raster_tile**2)
        needs.append(Need(f"raster {raster.name}", len(runs), 0, 4 * cells + 200 * points, 200 * pieces))
    for name, monitors in request.layers.monitors.items():
        known = len(monitors.values)
        needs.append(Need(f"kriging {name}", tiles, min(known, 1000) ** 2 * 60, 4000 * known + 16 * points, 1e8))
    width = sum(2 if any(factor.kind != "plain" for factor in term) else 1 for term in data.formula.terms) + 1
    driver = sites * (400 + 130 * width)
    if options.spatial:
        most = min(neighbours or 0, count)
        pairs = count * (count + 1) / 2 if neighbours is None else count * 2.1 * most
        tasks = len(tile_edges(count, neighbours, control.tile_size)) - 1
        needs.append(Need("pairs", tasks, _PAIR * pairs, (_PAIR + 3) * pairs, 4 * _PAIR * pairs / tasks))
        if neighbours is None:
            driver += 8 * (6.0 * sites**2 + 5.0 * count**2)
        else:
            blocks = (3 * most + 12) * times**2 if times > 1 else 3 * most
            driver += count * (most**2 + 8 * blocks + 40 * most) + 20 * pairs
    needs.append(Need("optimiser", 0, driver, sites * (300 + 40 * width)))
    return Plan(count, times, target, neighbours, needs, threads)


def memory_limit() -> float:
    """What this process may come to hold: the least of the machine's, the container's and its own limits."""
    process = psutil.Process().memory_info()
    found = [psutil.virtual_memory().available + process.rss]
    with suppress(OSError):
        groups = [line.split(":", 2)[2].strip("/\n") for line in Path("/proc/self/cgroup").read_text().splitlines()]
        folders = {folder for group in groups for folder in (Path(group), *Path(group).parents)}
        for name in ("{}/memory.max", "memory/{}/memory.limit_in_bytes"):
            for folder in folders:
                with suppress(OSError, ValueError):
                    found.append(int(Path("/sys/fs/cgroup", name.format(folder)).read_text()))
    with suppress(ImportError):
        import resource

        for kind, used in ((resource.RLIMIT_AS, process.vms), (resource.RLIMIT_DATA, getattr(process, "data", 0))):
            if (cap := resource.getrlimit(kind)[0]) > 0:
                found.append(cap - max(used - process.rss, 0))
    return float(min(found))


def free_disk(place: str | os.PathLike[str]) -> float:
    path = Path(place).absolute()
    return float(shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists())).free)


def require_memory(size: float, what: str, advice: str) -> None:
    if size > (limit := memory_limit()):
        raise InputError(f"{what} needs about {size_text(size)} of memory, and {size_text(limit)} is free. {advice}")


def require_disk(size: float, place: str | os.PathLike[str], what: str, advice: str) -> None:
    if size > (free := free_disk(place)):
        raise InputError(f"{what} needs about {size_text(size)} of disk, and {size_text(free)} is free. {advice}")


def require_room(plan: Plan, store: Store) -> None:
    if plan.neighbours is None:
        advice = "Use engine='sparse', or lower points_per_region."
    else:
        fewer = ", or group the times: memory grows as their square" if plan.times > 1 else " or points_per_region"
        advice = f"Lower neighbours (now {plan.neighbours}){fewer}."
    what = f"A fit of {plan.regions:,} regions" + (f" at {plan.times:,} times" if plan.times > 1 else "")
    require_memory(plan.memory, what, advice)
    if store.is_local and plan.disk > free_disk(store.location):
        # Tiles that an earlier run left will be reused.
        require_disk(plan.disk - store.files.size(""), store.location, what, "Give store= a place with more room.")
