"""What each command does. Results go to standard output, and progress to standard error."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from sdalgcp_dask.control import Control
from sdalgcp_dask.errors import InputError, StoreError, number
from sdalgcp_dask.fitting import fit, read_request
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.machine import free_memory, size_text
from sdalgcp_dask.pipeline.budget import WORKER, EngineSize
from sdalgcp_dask.pipeline.cluster import connect
from sdalgcp_dask.pipeline.cluster_settings import ClusterSettings
from sdalgcp_dask.pipeline.fit_job import open_runner, plan_job, run_job
from sdalgcp_dask.pipeline.progress import Progress
from sdalgcp_dask.pipeline.room import require_room_to_fit
from sdalgcp_dask.pipeline.store import Store
from sdalgcp_dask.point_pattern import read_pattern_request
from sdalgcp_dask.results.comparison import compare
from sdalgcp_dask.results.fit import Fit, open_fit
from sdalgcp_dask.simulation import simulate
from sdalgcp_dask.workflow.outputs import Outputs
from sdalgcp_dask.workflow.reading import Model, read_workflow

NOT_CONVERGED = 3


def _read(model: Model) -> Request:
    return (read_pattern_request if model.is_pattern else read_request)(**model.arguments)


def _cluster(settings: ClusterSettings, given: Namespace) -> ClusterSettings:
    """A flag takes the place of the file's ``[cluster]``, so that one file runs anywhere."""
    if given.scheduler or given.scheduler_file:
        kept = settings if settings.kind == "address" else ClusterSettings(kind="address", tls=settings.tls)
        return replace(kept, address=given.scheduler, scheduler_file=given.scheduler_file)
    if given.workers is None:
        return settings
    local = settings if settings.kind == "local" else ClusterSettings(kind="local")
    return replace(local, workers=given.workers) if given.workers else ClusterSettings()


def run(given: Namespace) -> int:
    workflow = read_workflow(given.workflow)
    log, cluster, fits = Progress(workflow.models[0].control.progress).log, _cluster(workflow.cluster, given), {}
    for model in workflow.models:
        Store.open(model.store)
    # Input is checked before a cluster is asked for, except where every task of an allocation runs this.
    requests = {} if cluster.kind == "slurm-allocation" else {model.name: _read(model) for model in workflow.models}
    with connect(cluster, log) as client:
        for model in workflow.models:
            runner = open_runner(model.store, model.control, client)
            request = requests.pop(model.name, None) or _read(model)
            fits[model.name] = Fit(
                runner, model.name, run_job(runner, request, model.name, given.overwrite or model.overwrite)
            )
            heading = f"== {model.name} ==\n" if len(workflow.models) > 1 else ""
            print(f"{heading}{fits[model.name].summary()}\n", flush=True)
        workflow.outputs.write(fits, log)
    if workflow.outputs.comparison is not None:
        print(compare(fits).to_string(float_format="{:.2f}".format))
    return 0 if all(each.converged for each in fits.values()) else NOT_CONVERGED


def plan(given: Namespace) -> int:
    for model in read_workflow(given.workflow).models:
        runner, request = open_runner(model.store, model.control, None), _read(model)
        found = plan_job(runner, request)
        engine = "dense engine" if found.neighbours is None else f"sparse engine with {found.neighbours} neighbours"
        print(f"{model.name}: {request.data.formula.text}")
        print(
            f"{found.regions:,} regions at {found.times:,} time(s), {found.points_per_region} points a region\n{engine}"
        )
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


def status(given: Namespace) -> int:
    store = Store.open(given.store, create=False)
    print(f"{store.location}: {size_text(store.files.size(''))}\n\n{'stage':<12}{'key':<26}finished tiles")
    for kind in store.children("stages"):
        for key in store.children(f"stages/{kind}"):
            path = f"stages/{kind}/{key}"
            tiles = store.children(path)
            done = sum(store.has(f"{path}/{tile}") for tile in tiles)
            total = max(store.tile_count(path), len(tiles))
            broken = f" ({len(tiles) - done:,} damaged or partly written)" if done < len(tiles) else ""
            print(f"{kind:<12}{key:<26}{done:,} of {total:,}{broken}")
    print(f"\nOptimiser checkpoints: {len(store.children('checkpoints'))}\nFits: {len(store.fit_names())}")
    for name in store.fit_names():
        try:
            found = open_fit(store, name)
        except StoreError as error:
            print(f"  {name}: {error}")
            continue
        state = "converged" if found.converged else "NOT CONVERGED"
        print(f"  {name}: {found._stored.facts['formula']}, log-likelihood {found.loglik:,.2f}, {state}")
    return 0


def report(given: Namespace) -> int:
    names = Store.open(given.store, create=False).fit_names()
    name = given.name or (names[0] if len(names) == 1 else "default")
    print(f"Wrote {open_fit(given.store, name).report(given.out, given.threshold or ())}")
    return 0


def demo(given: Namespace) -> int:
    if given.regions < 10:
        raise InputError("The demo needs at least 10 regions.")
    out, log = Path(given.out), Progress(True).log
    outputs = Outputs(
        [1.5],
        regions=str(out / "regions.gpkg"),
        map=str(out / "map.png"),
        surface=str(out / "surface.tif"),
        report=str(out / "report.html"),
    )
    outputs.check(["demo"], [])
    store = Store.open(out / "demo.zarr")
    log(f"Simulating a country of {given.regions:,} regions")
    simulation = simulate(given.regions, seed=1)
    with connect(ClusterSettings(kind="local", workers=2), log) as client:
        fitted = fit(**simulation.arguments, control=Control(progress=True), store=store, overwrite=True, client=client)
        outputs.write({"demo": fitted}, log)
    table = fitted.params.assign(truth=simulation.truth.params)[["truth", "estimate", "se", "lower", "upper"]]
    print(table.map(number).to_string(col_space=10))
    print(*(f"Warning: {message}\n" for message in fitted.warnings), f"\nThe store and the maps are in {out}", sep="")
    return 0 if fitted.converged else NOT_CONVERGED
