"""What a fit and its draws will need. The constants are bytes, fitted to measured peaks: see the benchmarks."""

from dataclasses import dataclass

import shapely

from sdalgcp_dask import limits
from sdalgcp_dask.control import Control
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.stages.integration_points import default_points
from sdalgcp_dask.stages.layers import BLOCK, Run, touched_runs
from sdalgcp_dask.stages.pairs import choose_neighbours, tile_edges
from sdalgcp_dask.stages.polygons import default_tile_size
from sdalgcp_dask.stages.sizes import Demand, EngineSize

_LIBRARIES = 270e6
_KERNELS = 150e6
WORKER = 300e6
_POINT = 32
_POINTS_IN_CELL = 16


@dataclass(frozen=True)
class Need:
    stage: str
    tasks: int
    memory: float  # that the driver holds from this stage on; the points, until the optimiser starts
    disk: float
    task_memory: float = 0.0  # of each running task


@dataclass(frozen=True)
class Plan:
    """The needs run from the input to the optimiser. ``runs`` holds each raster's blocks under the regions."""

    regions: int
    times: int
    points_per_region: int
    neighbours: int | None
    runs: dict[str, tuple[Run, ...]]
    needs: list[Need]
    threads: int
    repeats_pairs: bool  # inside the optimiser, as the fully tilted model does
    width: int  # of the design, or a guess at it

    @property
    def _points(self) -> float:
        return sum(need.memory for need in self.needs if need.stage == "points")

    @property
    def memory(self) -> float:
        """The peak of a run on local threads."""
        held = _LIBRARIES + _KERNELS
        peak = 0.0
        for need in self.needs:
            held += need.memory - self._points * (need.stage == "optimiser")
            peak = max(peak, held + min(self.threads, need.tasks) * need.task_memory)
        return peak

    @property
    def memory_after_input(self) -> float:
        return self.memory - _LIBRARIES - self.needs[0].memory

    @property
    def on_workers(self) -> Demand:
        """A worker holds all the points while it integrates pairs."""
        tasks = max(1, *(need.tasks for need in self.needs))
        afterwards = 0 if self.repeats_pairs else self.needs[-1].memory
        return Demand(self._points, max(need.task_memory for need in self.needs), tasks, afterwards)

    @property
    def disk(self) -> float:
        return sum(need.disk for need in self.needs)


def plan_fit(request: Request, control: Control, threads: int, width: int | None = None) -> Plan:
    data = request.data
    options = request.options
    count, times = data.low.shape
    if options.persistent and times == 1:
        raise InputError(
            "persistent=True needs more than one time, to tell the field that stays from the one that changes."
        )
    target = control.points_per_region or (default_points(count) if request.pattern is None else _POINTS_IN_CELL)
    points = 1.15 * target * count
    tiles = -(-count // (control.tile_size or default_tile_size(count)))
    limits.require_at_most(points, limits.POINTS, "integration points", "Lower points_per_region.")
    neighbours = choose_neighbours(control, count, times if options.spatial else 1, options.kappa)
    vertices = float(shapely.get_num_coordinates(data.regions.geometry).sum())
    sites = count * times
    needs = [Need("polygons", 0, 90 * vertices + 900 * count + 150 * sites, 25 * vertices + 100 * count)]
    if options.spatial or request.layers.population or request.layers.monitors:
        needs.append(Need("points", tiles, _POINT * points, 24 * points, 400 * points / tiles))
    runs = {}
    for raster in request.layers.all_rasters:
        runs[raster.name] = own = touched_runs(raster, data.regions.rings.bounds)
        cells = min(sum(len(run) - 1 for run in own) * BLOCK**2, raster.grid.shape[0] * raster.grid.shape[1])
        pieces = min(max(cells, 4 * points), 2 * control.raster_tile**2)
        needs.append(Need(f"raster {raster.name}", len(own), 0, 4 * cells + 200 * points, 200 * pieces))
    for name, monitors in request.layers.monitors.items():
        known = len(monitors.values)
        size = EngineSize(known, 1, choose_neighbours(control, known, 1, 0.5))
        needs.append(Need(f"kriging {name}", tiles, size.table + size.factors, size.table + 16 * points, 1e8))
    width = width or sum(2 if any(factor.kind != "plain" for factor in term) else 1 for term in data.formula.terms) + 1
    size = EngineSize(count, times, neighbours, options.kappa_t, threads)
    if options.spatial:
        tasks = len(tile_edges(count, neighbours, control.tile_size)) - 1
        needs.append(Need("pairs", tasks, size.table, size.table + 3 * size.pairs, 4 * size.table / tasks))
    driver = size.sweeps(width) + (size.factors + size.calibration) * options.spatial
    if repeats_pairs := options.tilt_spatial and bool(request.layers.rasters or request.layers.monitors):
        driver += size.table + size.factors / 2 + _POINT * points
    needs.append(Need("optimiser", 0, driver, sites * (300 + 40 * width)))
    return Plan(count, times, target, neighbours, runs, needs, threads, repeats_pairs, width)
