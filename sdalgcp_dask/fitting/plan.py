"""What a fit and its draws will need. The constants are bytes, fitted to measured peaks: see the benchmarks."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import shapely

from sdalgcp_dask.core import limits
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.formula.expressions import names_in
from sdalgcp_dask.formula.factors import Factor
from sdalgcp_dask.formula.language import Term
from sdalgcp_dask.inputs.layers.features import Features
from sdalgcp_dask.inputs.layers.rasters import Raster
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.inputs.strata.levels import levels_of
from sdalgcp_dask.solvers.choice import DESIGN_VALUE, Demand, EngineSize, JointSize
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.spec.terms import Slope, terms_of
from sdalgcp_dask.stages.capacity import require_room
from sdalgcp_dask.stages.layers.cube_slabs import run_cells, slabs_of
from sdalgcp_dask.stages.layers.distances import most_added
from sdalgcp_dask.stages.layers.rasters import BLOCK, Run, touched_runs
from sdalgcp_dask.stages.layers.values import SUMS_IN_TASK
from sdalgcp_dask.stages.regions.pairs import choose_neighbours, holds_table, is_worth_thinning, tile_edges
from sdalgcp_dask.stages.regions.points import default_points
from sdalgcp_dask.stages.regions.polygons import default_tile_size

_LIBRARIES = 270e6
_KERNELS = 150e6
_POINT = 32
_POINTS_IN_CELL = 16
_STRATUM_IN_INPUT = 100
_STRATUM_IN_FIT = 200
_USUAL_PASSES = 6
_USUAL_PROBES = 64
_JOINT_COST = 8  # by which a joint model leaves the dense engine sooner, since it has more to estimate
_USUAL_PARAMETERS = 3  # at one time, and as many again over time
_EXPANSIONS_HELD = 3  # the optimiser's last two, and the one that is being made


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
    repeats_pairs: bool  # inside the optimiser, to weight them by the covariates
    width: int  # of the design, or a guess at it
    size: EngineSize
    to_search: float  # that a worker needs to take patches and probes off the driver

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


def plan_fit(request: Request, control: Control, threads: int, design: Design | None = None) -> Plan:
    data = request.data
    spec = request.spec
    count, times, strata = data.low.shape
    target = control.points_per_region or (default_points(count) if request.pattern is None else _POINTS_IN_CELL)
    points = 1.15 * target * count
    tiles = -(-count // (control.tile_size or default_tile_size(count)))
    limits.require_at_most(points, limits.POINTS, "integration points", "Lower points_per_region.")
    joint = _joint_size(request, design)
    values = times if joint is None else _JOINT_COST * joint.width * (1 + joint.groups)
    neighbours = choose_neighbours(control, count, values if spec.spatial else 1, spec.kappa)
    vertices = float(shapely.get_num_coordinates(data.regions.geometry).sum())
    sites = count * times * len(request.together)
    by_stratum = sites * strata if spec.strata else 0  # A lone stratum shares the sites' arrays.
    held = 90 * vertices + 900 * count + 150 * sites + _STRATUM_IN_INPUT * by_stratum
    needs = [Need("polygons", 0, held, 25 * vertices + 100 * count)]
    if spec.spatial or request.layers.population or request.layers.monitors:
        needs.append(Need("points", tiles, _POINT * points, 24 * points, 400 * points / tiles))
    runs = {}
    pieces = points / tiles
    for raster in request.layers.all_rasters:
        runs[raster.name] = own = touched_runs(raster, data.regions.rings.bounds)
        cells = min(sum(len(run) - 1 for run in own) * BLOCK**2, raster.grid.shape[0] * raster.grid.shape[1])
        pieces = min(max(cells, 4 * points), 2 * control.raster_tile**2)
        if isinstance(raster.source, Features):
            added = most_added(count)
            held = 3 * raster.source.segments.nbytes
            disk = held + 40 * (4 * points + added)
            needs.append(Need(f"distance {raster.name}", tiles, held, disk, 200 * (pieces + added / tiles)))
        elif raster.schedule is None:
            needs.append(Need(f"raster {raster.name}", len(own), 0, 4 * cells + 200 * points, 200 * pieces))
        else:
            needs.append(_cube_need(raster, own, cells, 200 * points))
    for name, monitors in request.layers.monitors.items():
        known = len(monitors.values) if monitors.steps is None else int(np.bincount(monitors.steps).max())
        steps = 1 if monitors.timing is None else len(monitors.timing.axis.starts)
        size = EngineSize(known, 1, choose_neighbours(control, known, 1, 0.5))
        needs.append(Need(f"kriging {name}", tiles, size.table + size.factors, steps * (size.table + 16 * points), 1e8))
    needs += _passes_over_time(request, pieces, max(map(len, runs.values()), default=tiles))
    width = sum(map(_guess_width, data.formula.terms)) + 1 if design is None else len(design.names)
    width *= len(request.together)
    size = EngineSize(count, times, neighbours, spec.is_markov, threads)
    if joint is not None:
        size = replace(joint, neighbours=neighbours, threads=threads)
    if spec.spatial:
        tasks = len(tile_edges(count, neighbours, control.tile_size)) - 1
        table = size.table if holds_table(size) else 0
        # Thinning makes two copies of a tile's points, and of about as many in its halo.
        copies = 4 * _POINT * points * is_worth_thinning(count, neighbours)
        needs.append(Need("pairs", tasks, table, size.table + 3 * size.pairs, (4 * size.table + copies) / tasks))
    driver = size.sweeps(width) + (size.factors + size.calibration) * (spec.spatial or joint is not None)
    if by_stratum:
        varies = data.stratum_columns.keys() - {*data.formula.offset_variables}
        own_width = sum(_guess_width(term) for term in data.formula.terms if _uses(term, varies))
        driver += by_stratum * (_STRATUM_IN_FIT + DESIGN_VALUE * own_width) + size.sweeps(strata)
    has_steady_raster = any(raster.schedule is None for raster in request.layers.rasters.values())
    has_weights = has_steady_raster or (spec.tilt_spatial and bool(request.layers.monitors))
    if repeats_pairs := spec.lift and has_weights:
        driver += size.table + size.factors / 2 + _POINT * points
    if spec.priors is not None:
        driver += size.to_integrate(_USUAL_PARAMETERS * (1 + (times > 1)) * spec.spatial)
    patches = size.patches * (spec.spatial and request.pattern is None)
    probes = _USUAL_PROBES * (spec.spatial and size.probes_in_tasks)
    in_patch = size.to_fit_part(count // patches, width, sites * strata) if patches else 0
    to_search = max(in_patch, replace(size, threads=1).to_probe(probes).on(1) if probes else 0)
    needs.append(Need("optimiser", max(patches, probes), driver, sites * (300 + 40 * width) + 40 * by_stratum))
    return Plan(count, times, target, neighbours, runs, needs, threads, repeats_pairs, width, size, to_search)


def _joint_size(request: Request, design: Design | None) -> JointSize | None:
    """Before the design is known, large groups are not. A team is taken to have one level."""
    data, spec = request.data, request.spec
    slopes = [Slope(each.label, 0, 1, True) for each in data.formula.varying] if design is None else design.slopes
    groups = () if design is None else design.large_groups
    if not (spec.outcomes or spec.vary_by or slopes or groups):
        return None
    levels = levels_of(spec.vary_by, data.strata.names, data.strata.labels)
    components = {each: each.variance for each in spec.components}
    terms = terms_of(components, data.positions, spec.kappa_t, levels, slopes, groups, spec.outcomes is None)
    shape = len(request.together), len(levels), len(data.positions)
    return JointSize.of(len(data.regions), shape, None, terms, [1 for term in terms if term.group is not None])


def _cube_need(raster: Raster, runs: tuple[Run, ...], cells: int, for_pieces: float) -> Need:
    """A task holds a few steps of one run, however long the cube is."""
    assert raster.schedule is not None
    steps = len(raster.schedule.sources)
    widest = max(run_cells(raster, run) for run in runs)
    at_once = min(max(TUNING.cells_at_once, widest), widest * raster.schedule.sources[-1].steps.stop)
    disk = (4 if raster.schedule.timing.resample is None else 8) * cells * steps + for_pieces
    return Need(f"cube {raster.name}", len(slabs_of(raster, runs)) * len(runs), 0, disk, 60 * at_once)


def _passes_over_time(request: Request, pieces: float, tiles: int) -> list[Need]:
    """If a layer varies in time, the driver holds a matrix of second derivatives for each count."""
    layers = request.layers
    formula = request.data.formula
    if not layers.timings:
        return []
    names = {*layers.rasters, *layers.monitors}
    size = sum(_guess_width(term) for term in formula.terms if _uses(term, names))
    count, times = request.data.site_shape
    expansion = 8.0 * count * times * (size**2 + size + 3)
    sums = 8.0 * count * times * (size + 2) * (size + 3) / 2
    in_task = min(sums, 8 * SUMS_IN_TASK)
    memory = pieces * (100 + 8 * sum(name in names for name, _ in formula.inputs)) + 3 * in_task
    tasks = max(tiles * -(-times // TUNING.times_in_task), int(sums / in_task))
    return [Need("passes", tasks, _EXPANSIONS_HELD * expansion, _USUAL_PASSES * sums + expansion, memory)]


def _uses(term: Term, names: Collection[str]) -> bool:
    return not set(names_in(*(factor.tree for factor in term))).isdisjoint(names)


def _guess_width(term: Term) -> int:
    return prod(map(_guess_columns, term))


def _guess_columns(factor: Factor) -> int:
    """The levels of a category are not known before the data are coded."""
    options = factor.options
    in_value = options.get("df", len(options.get("knots", ())) + 1)
    if factor.kind == "lags":
        in_lag = len(options["lag_knots"]) + 2 if "lag_knots" in options else options.get("lag_df", len(factor.steps))
        return in_value * in_lag
    guesses = {"plain": 1, "smooth": options.get("k", 10), "poly": options.get("degree", 1)}
    return guesses.get(factor.kind, max(in_value, 2))


def require_room_to_fit(runner: Runner, plan: Plan) -> None:
    if plan.neighbours is None:
        advice = "Use engine='sparse', or lower points_per_region."
    else:
        fewer = ", or group the times" if plan.times > 1 else " or points_per_region"
        advice = f"Lower neighbours (now {plan.neighbours}){fewer}."
    what = f"A fit of {plan.regions:,} regions" + (f" at {plan.times:,} times" if plan.times > 1 else "")
    require_room(runner, plan.memory_after_input, plan.on_workers, plan.disk, "", what, advice)


def optimiser_memory(plan: Plan) -> float:
    """What one optimiser adds to a process that has loaded its kernels, with the stages that it makes itself."""
    needs = plan.needs[1:]
    return sum(need.memory for need in needs) + max(need.task_memory for need in needs)
