"""The commands that fit. Results go to standard output, and progress to standard error."""

import sys
from argparse import Namespace
from collections.abc import Hashable
from contextlib import suppress
from copy import copy
from dataclasses import replace
from pathlib import Path

from sdalgcp_dask.api.comparison import compare
from sdalgcp_dask.api.fitted_model import Fit
from sdalgcp_dask.api.fitting import fit
from sdalgcp_dask.cli.entry import FAILED, NOT_CONVERGED, REFUSED
from sdalgcp_dask.cli.outputs import Faults, Member, Output, Outputs
from sdalgcp_dask.cli.work import Results, Work
from sdalgcp_dask.cli.workflow import read_workflow
from sdalgcp_dask.control import Control
from sdalgcp_dask.errors import InputError, first_few, number
from sdalgcp_dask.execution.cluster import connect
from sdalgcp_dask.execution.cluster_settings import ClusterSettings
from sdalgcp_dask.execution.progress import Progress
from sdalgcp_dask.simulation.studies import simulate
from sdalgcp_dask.store.store import Store


def _cluster(settings: ClusterSettings, given: Namespace) -> ClusterSettings:
    """A flag takes the place of the file's ``[cluster]``, so that one file runs anywhere."""
    if given.scheduler or given.scheduler_file:
        kept = ClusterSettings(kind="address", tls=settings.tls, timeout=settings.timeout)
        return replace(kept, address=given.scheduler, scheduler_file=given.scheduler_file)
    if given.workers is None:
        return settings
    local = settings if settings.kind == "local" else ClusterSettings(kind="local")
    return replace(local, workers=given.workers) if given.workers else ClusterSettings()


def run(given: Namespace) -> int:
    workflow = read_workflow(given.workflow)
    log = Progress(workflow.models[0].control.progress).log
    cluster = _cluster(workflow.cluster, given)
    for model in workflow.models:
        Store.open(model.store)
    # Input is checked before a cluster is asked for, except where every task of an allocation runs this.
    work = None if cluster.kind == "slurm-allocation" else Work(workflow, given.overwrite)
    with connect(cluster, log) as client:
        work = work or Work(workflow, given.overwrite)
        results = work.fit(client)
        for member, fitted in results.fits.items():
            heading = f"== {member.label} ==\n" if len(work.members) > 1 or work.groups else ""
            print(f"{heading}{copy(fitted).summary()}\n", flush=True)
        faults = work.outputs.write(work.members, results.fits, log)
    if results.fits and not work.groups and any(output.key == "comparison" for output in workflow.outputs.wanted):
        _print_comparison({member.label: fitted for member, fitted in results.fits.items()})
    return _status(results, faults)


def _print_comparison(fits: dict[Hashable, Fit]) -> None:
    with suppress(InputError):  # The file's refusal says why.
        print(compare(fits).to_string(float_format="{:.2f}".format))


def _status(results: Results, faults: Faults) -> int:
    """The faults come last, so that they are not lost among the summaries."""
    stuck = dict.fromkeys(faults.unconverged)
    unconverged = [f"Did not converge: {first_few(stuck, 20)}."] if stuck and len(results.fits) > 1 else []
    for message in (*unconverged, *results.failures, *faults.refusals):
        print(f"sdalgcp: {message}", file=sys.stderr)
    if results.failures or faults.refusals:
        return REFUSED if results.is_refusal else FAILED
    return NOT_CONVERGED if stuck else 0


def demo(given: Namespace) -> int:
    if given.regions < 10:
        raise InputError("The demo needs at least 10 regions.")
    out = Path(given.out).expanduser()
    log = Progress(True).log
    risks = {"thresholds": [1.5]}
    title = {"title": "A simulated country"}
    outputs = Outputs(
        [
            Output("regions", str(out / "regions.gpkg"), risks),
            Output("map", str(out / "map.png")),
            Output("surface", str(out / "surface.tif"), risks),
            Output("report", str(out / "report.html"), risks | title),
            Output("atlas", str(out / "atlas.html"), title | {"unit": "people", "source": "Simulated data"}),
        ],
        overwrite=given.overwrite,
    )
    member = Member("default", "default")
    outputs.check_files([member])
    store = out / "demo.zarr"
    Store.open(store)
    log(f"Simulating a country of {given.regions:,} regions")
    simulation = simulate(given.regions, seed=1)
    with connect(ClusterSettings(kind="local", workers=2), log) as client:
        fitted = fit(**simulation.arguments, control=Control(progress=True), store=store, overwrite=True, client=client)
        faults = outputs.write([member], {member: fitted}, log)
    table = fitted.params.assign(truth=simulation.truth.params)[["truth", "estimate", "se", "lower", "upper"]]
    print(table.map(number).to_string(col_space=10))
    for message in fitted.warnings:
        print(f"Warning: {message}")
    print(f"\nThe store and the maps are in {out}")
    if not faults.refusals:
        print(f"Open the atlas in a browser: {(out / 'atlas.html').absolute().as_uri()}")
    return _status(Results({member: fitted}), faults)
