"""What each command does. Results go to standard output, and progress to standard error."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from sdalgcp_dask.api.comparison import compare
from sdalgcp_dask.api.fitting import fit
from sdalgcp_dask.api.stored_fits import fit_into_store, open_fit
from sdalgcp_dask.cli.outputs import Outputs
from sdalgcp_dask.cli.workflow import read_workflow
from sdalgcp_dask.control import Control
from sdalgcp_dask.errors import InputError, number
from sdalgcp_dask.execution.cluster import connect
from sdalgcp_dask.execution.cluster_settings import ClusterSettings
from sdalgcp_dask.execution.progress import Progress
from sdalgcp_dask.model.fit_job import open_runner
from sdalgcp_dask.simulation.studies import simulate
from sdalgcp_dask.store.store import Store

NOT_CONVERGED = 3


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
    log = Progress(workflow.models[0].control.progress).log
    cluster = _cluster(workflow.cluster, given)
    fits = {}
    for model in workflow.models:
        Store.open(model.store)
    # Input is checked before a cluster is asked for, except where every task of an allocation runs this.
    requests = {} if cluster.kind == "slurm-allocation" else {model.name: model.read() for model in workflow.models}
    with connect(cluster, log) as client:
        for model in workflow.models:
            runner = open_runner(model.store, model.control, client)
            request = requests.pop(model.name, None) or model.read()
            overwrite = given.overwrite or model.overwrite
            fits[model.name] = fit_into_store(runner, request, model.name, overwrite, model.arguments)
            heading = f"== {model.name} ==\n" if len(workflow.models) > 1 else ""
            print(f"{heading}{fits[model.name].summary()}\n", flush=True)
        workflow.outputs.write(fits, log)
    if workflow.outputs.comparison is not None:
        print(compare(fits).to_string(float_format="{:.2f}".format))
    return 0 if all(each.converged for each in fits.values()) else NOT_CONVERGED


def report(given: Namespace) -> int:
    names = Store.open(given.store, create=False).fit_names()
    name = given.name or (names[0] if len(names) == 1 else "default")
    print(f"Wrote {open_fit(given.store, name).report(given.out, given.threshold or ())}")
    return 0


def demo(given: Namespace) -> int:
    if given.regions < 10:
        raise InputError("The demo needs at least 10 regions.")
    out = Path(given.out)
    log = Progress(True).log
    outputs = Outputs(
        [1.5],
        regions=str(out / "regions.gpkg"),
        map=str(out / "map.png"),
        surface=str(out / "surface.tif"),
        report=str(out / "report.html"),
    )
    outputs.check(["demo"], [])
    store = out / "demo.zarr"
    Store.open(store)
    log(f"Simulating a country of {given.regions:,} regions")
    simulation = simulate(given.regions, seed=1)
    with connect(ClusterSettings(kind="local", workers=2), log) as client:
        fitted = fit(**simulation.arguments, control=Control(progress=True), store=store, overwrite=True, client=client)
        outputs.write({"demo": fitted}, log)
    table = fitted.params.assign(truth=simulation.truth.params)[["truth", "estimate", "se", "lower", "upper"]]
    print(table.map(number).to_string(col_space=10))
    for message in fitted.warnings:
        print(f"Warning: {message}")
    print(f"\nThe store and the maps are in {out}")
    return 0 if fitted.converged else NOT_CONVERGED
