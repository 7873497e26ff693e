"""Measure each piece of work beside its baseline, and print a Markdown table."""

import argparse
import os
import tempfile
import warnings
from pathlib import Path

import atlas
import bam
import cluster_gain
import covariates
import cubes
import default_model
import england
import joint
import many_fits
import peer
import scale
import series
import small
import stratified
import validation
from measure import report

import sdalgcp_dask as sda

SIMULATED = {
    "kernel": small.kernel,
    "startup": small.startup,
    "rasters": covariates.rasters,
    "kriging": covariates.kriging,
    "cubes": cubes.country,
    "events": covariates.events,
    "times": series.more_times,
    "largest_series": series.largest,
    "growth": scale.growth,
    "replay": cluster_gain.check_replay,
    "cluster": cluster_gain.million,
    "cluster_series": cluster_gain.long_series,
    "cluster_cube": cluster_gain.stratified_cube,
    "cluster_outcomes": cluster_gain.outcomes,
    "demo": scale.demo,
    "by_age": joint.by_age,
}
ON_PUBLIC_DATA = {
    "liver": small.liver,
    "england": england.first_and_second,
    "defaults": default_model.beside_published,
    "workers": england.workers,
    "partition": england.partition,
    "products": england.products,
    "suppression": england.suppression,
    "plans": scale.plans,
    "series": series.real,
    "spain": series.spain,
    "strata": stratified.beside_plain,
    "joint": joint.real,
    "many_fits": many_fits.many_fits,
    "london": cubes.london,
    "atlas": atlas.real,
    "validation": validation.ten_folds,
    "bam": bam.compare,
    "gpboost": peer.compare,
}

if __name__ == "__main__":
    benchmarks = ON_PUBLIC_DATA | SIMULATED
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(benchmarks)}; by default all")
    names = parser.parse_args().names or list(benchmarks)
    if unknown := set(names) - benchmarks.keys():
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", sda.FitWarning)
    sda.fit(**sda.simulate(1200, raster_beta=0.2, times=2).arguments).predict_surface(5000).compute()  # Compiles.
    sda.fit(**sda.simulate(400, times=20, kappa_t=1.5).arguments)
    report("work", "measured", "target")
    report("---", "---", "---")
    for name in names:
        if name in ON_PUBLIC_DATA and "SDALGCP_DATA" not in os.environ:
            report(name, "skipped: SDALGCP_DATA is not set")
            continue
        with tempfile.TemporaryDirectory() as folder:
            benchmarks[name](Path(folder))
