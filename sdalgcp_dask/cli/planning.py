"""``sdalgcp plan``: how the inputs were understood, and what the job needs."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from itertools import groupby

import pyproj

from sdalgcp_dask.api.many.each import Group
from sdalgcp_dask.cli.commands import Work
from sdalgcp_dask.cli.entry import REFUSED
from sdalgcp_dask.cli.workflow import Model, read_workflow
from sdalgcp_dask.core.limits import OUTCOMES
from sdalgcp_dask.core.machine import free_memory, size_text
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.families.family import FAMILIES
from sdalgcp_dask.fitting.job import open_runner, plan_job
from sdalgcp_dask.fitting.plan import Plan, optimiser_memory, require_room_to_fit
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.inputs.vectors.crs import crs_name
from sdalgcp_dask.spec.model import ModelSpec
from sdalgcp_dask.stages.capacity import worker_limit

_SHARED = ("polygons", "points", "pairs")


def plan(given: Namespace) -> int:
    workflow = read_workflow(given.workflow)
    runners = [open_runner(model.store, model.control, None) for model in workflow.models]
    work = Work(workflow, given.overwrite)
    plans = []
    refusals: list[str] = []
    for model, runner in zip(workflow.models, runners, strict=True):
        if model.each is None:
            request = work.example(model)
            found = plan_job(runner, request)
            plans.append(found)
        else:
            request, found, own = _plan_values(runner, work.groups[model.name], refusals)
            plans += own
        _describe(model, request, found)
        require_room_to_fit(runner, found)
    print(*_use_of_workers(plans), sep="\n")
    for limit in sorted({output.hide_below for output in workflow.outputs.wanted} - {0}):
        disk = size_text(sum(found.needs[-1].disk for found in plans))
        print(f"Hiding counts below {limit}: a second optimiser for each fit that has any, and up to {disk} more disk")
    for message in refusals:
        print(f"sdalgcp: {message}", file=sys.stderr)
    return REFUSED if refusals else 0


def _plan_values(runner: Runner, group: Group, refusals: list[str]) -> tuple[Request, Plan, list[Plan]]:
    """The input and the plan of the largest fit, and the plans of all those that are not refused."""
    reader = group.reader
    plans = []
    largest: tuple[Request, Plan] | None = None
    for value, order in zip(reader.values, group.orders, strict=True):
        try:
            request = order.read()
            plans.append(plan_job(runner, request))
        except InputError as error:
            refusals.append(f"There would be no fit for {reader.column} = {value!r}. {error}")
            continue
        if largest is None or plans[-1].memory > largest[1].memory:
            largest = (request, plans[-1])
            shown = value
    if largest is None:
        raise InputError(refusals[-1])
    print(f"One fit for each of the {len(reader.values):,} values of {reader.column!r}: {first_few(reader.values, 12)}")
    print(f"They share their points and pairs. The largest is that of {shown!r}, which follows.\n")
    return *largest, plans


def _use_of_workers(plans: list[Plan]) -> Iterator[str]:
    widest = max((need for found in plans for need in found.needs), key=lambda need: need.tasks)
    useful = max(widest.tasks, len(plans))
    yield f"Workers: this job can use up to {useful:,}, with one thread each"
    if widest.tasks:
        yield f"  {widest.tasks:,} in its widest stage, {widest.stage}"
    if len(plans) > 1:
        memory = worker_limit(max(map(optimiser_memory, plans)))
        yield f"  {len(plans):,} for the optimisers, which run side by side and need {memory} each"
        yield f"Disk for all {len(plans):,} fits: {size_text(_disk_of_all(plans))}"


def _disk_of_all(plans: list[Plan]) -> float:
    """Fits whose polygons, points or pairs are of one size are taken to share them."""
    shared = {(need.stage, need.disk) for found in plans for need in found.needs if need.stage in _SHARED}
    own = [need.disk for found in plans for need in found.needs if need.stage not in _SHARED]
    return sum(disk for _, disk in shared) + sum(own)


def _describe(model: Model, request: Request, found: Plan) -> None:
    engine = "dense engine" if found.neighbours is None else f"sparse engine with {found.neighbours} neighbours"
    print(f"{model.name}: {request.data.formula.text}")
    print(f"{found.regions:,} regions at {found.times:,} time(s), {found.points_per_region} points a region")
    print(f"{found.width:,} design columns, {engine}")
    print(_model_line(request.spec))
    if request.partners:
        print(f"Outcomes: {first_few((each.outcome for each in request.together), OUTCOMES)}. The first is described.")
    print(*_understanding(request), sep="\n")
    print(f"\n{'stage':<24}{'tasks':>8}{'driver memory':>16}{'task memory':>14}{'disk':>14}")
    for need in found.needs:
        sizes = (size_text(size) for size in (need.memory, need.task_memory, need.disk))
        print("{:<24}{:>8,}{:>16}{:>14}{:>14}".format(need.stage, need.tasks, *sizes))
    print(f"\nPeak memory: {size_text(found.memory)} on {found.threads} threads ({size_text(free_memory())} is free)")
    uses = {"for the fit": found.on_workers.on(1), "to share its search": found.to_search}
    uses["for posterior draws"] = found.size.to_draw(model.control.draws).on(1) * request.spec.spatial
    limits = (f"{worker_limit(memory)} {use}" for use, memory in uses.items() if memory or use == "for the fit")
    print(f"Each worker process: {', '.join(limits)}\nDisk: {size_text(found.disk)}")
    print(*(f"Warning: {message}" for message in request.notes.messages), sep="\n")


def _model_line(spec: ModelSpec) -> str:
    """With what the package chose."""
    parts = [each.words for each in spec.components]
    parts[1:1] = ["its variance inside regions"] * spec.lift
    method = "by maximum likelihood" if spec.priors is None else "with priors"
    parts += [f"a map for each {spec.vary_by}"] * bool(spec.vary_by)
    return f"Model: {', '.join([f'{FAMILIES[spec.family].title} counts', *parts])}; {method}"


def _understanding(request: Request) -> Iterator[str]:
    """Lines that say how each source was read, under its name."""
    space = request.data.regions.space
    measure = "on the ellipsoid" if space.curved else "in the plane"
    lines = [("the regions", f"CRS: {_with_code(space.crs)}; distances in {space.unit}, {measure}")]
    lines += request.data.account
    for raster in request.layers.all_rasters:
        lines.append((f"the raster {raster.name}", f"CRS: {_with_code(raster.grid.own.crs)}"))
        lines += [(f"the raster {raster.name}", line) for line in raster.account]
    for name, monitors in request.layers.monitors.items():
        kind = "points" if monitors.zones is None else "polygons"
        lines.append((f"the covariate {name}", f"rows: {len(monitors.values):,} {kind} kept"))
        if monitors.timing is not None:
            lines.append((f"the covariate {name}", f"times: {monitors.timing}"))
    for source, group in groupby(lines, key=lambda line: line[0]):
        yield f"\nFrom {source}:"
        yield from (f"  {text}" for _, text in group)


def _with_code(crs: pyproj.CRS | None) -> str:
    if crs is None:
        return "none"
    if authority := crs.to_authority(min_confidence=100):
        return f"{crs.name} ({':'.join(authority)})"
    parameters = crs.coordinate_operation.params if crs.coordinate_operation else []
    return ", ".join([crs_name(crs), *(f"{each.name.lower()} {each.value}" for each in parameters)])
