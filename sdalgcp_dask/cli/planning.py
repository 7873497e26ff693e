"""``sdalgcp plan``: how the inputs were understood, and what the job needs."""

from argparse import Namespace
from collections.abc import Iterator
from itertools import groupby

import pyproj

from sdalgcp_dask.cli.workflow import read_workflow
from sdalgcp_dask.inputs.crs import crs_name
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.machine import free_memory, size_text
from sdalgcp_dask.model.budget import WORKER
from sdalgcp_dask.model.capacity import require_room_to_fit
from sdalgcp_dask.model.fit_job import open_runner, plan_job
from sdalgcp_dask.stages.sizes import EngineSize


def plan(given: Namespace) -> int:
    for model in read_workflow(given.workflow).models:
        runner = open_runner(model.store, model.control, None)
        request = model.read()
        found = plan_job(runner, request)
        engine = "dense engine" if found.neighbours is None else f"sparse engine with {found.neighbours} neighbours"
        print(f"{model.name}: {request.data.formula.text}")
        print(
            f"{found.regions:,} regions at {found.times:,} time(s), {found.points_per_region} points a region\n{engine}"
        )
        print(*_understanding(request), sep="\n")
        print(f"\n{'stage':<24}{'tasks':>8}{'driver memory':>16}{'task memory':>14}{'disk':>14}")
        for need in found.needs:
            sizes = (size_text(size) for size in (need.memory, need.task_memory, need.disk))
            print("{:<24}{:>8,}{:>16}{:>14}{:>14}".format(need.stage, need.tasks, *sizes))
        print(
            f"\nPeak memory: {size_text(found.memory)} on {found.threads} threads ({size_text(free_memory())} is free)"
        )
        worker = f"Each worker process: {size_text(WORKER + found.on_workers.on(1))}"
        if request.options.spatial:
            draws = EngineSize(found.regions, found.times, found.neighbours).to_draw(model.control.draws)
            worker += f" for the fit, and {size_text(WORKER + draws.on(1))} for posterior draws"
        print(f"{worker}\nDisk: {size_text(found.disk)}")
        print(*(f"Warning: {message}" for message in request.notes.messages), sep="\n")
        require_room_to_fit(runner, found)
    return 0


def _understanding(request: Request) -> Iterator[str]:
    """Lines that say how each source was read, under its name."""
    space = request.data.regions.space
    measure = "on the ellipsoid" if space.curved else "in the plane"
    lines = [("the regions", f"CRS: {_with_code(space.crs)}; distances in {space.unit}, {measure}")]
    lines += request.data.account
    for raster in request.layers.all_rasters:
        lines.append((f"the raster {raster.name}", f"CRS: {_with_code(raster.grid.own.crs)}"))
    for name, monitors in request.layers.monitors.items():
        kind = "points" if monitors.zones is None else "polygons"
        lines.append((f"the covariate {name}", f"rows: {len(monitors.values):,} {kind} kept"))
    for source, group in groupby(lines, key=lambda line: line[0]):
        yield f"\nFrom {source}:"
        yield from (f"  {text}" for _, text in group)


def _with_code(crs: pyproj.CRS | None) -> str:
    if crs is None:
        return "none"
    authority = crs.to_authority(min_confidence=100)
    return crs_name(crs) if authority is None else f"{crs.name} ({':'.join(authority)})"
