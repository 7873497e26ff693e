"""England against mgcv's `bam`, in turns, with a random tenth of the counts held out.

Each time is of the call alone: ours is the default one on polygons in memory, and that of `bam` is on their centroids.
"""

import os
import shutil
import subprocess
from pathlib import Path

import england
import geopandas as gpd
import numpy as np
import pandas as pd
from measure import ROUNDS, data, measure, report, spread, timed
from scipy.special import logsumexp, roots_hermitenorm
from scipy.stats import poisson

import sdalgcp_dask as sda

KNOTS = 400


def hold_out(folder: Path) -> gpd.GeoDataFrame:
    """Write each program's input, and return the regions whose counts are hidden."""
    regions = gpd.read_parquet(data(england.REGIONS))
    hidden = np.random.default_rng(0).random(len(regions)) < 0.1
    regions["held"] = regions["cases"].where(hidden)
    regions["cases"] = regions["cases"].mask(hidden)
    regions.drop(columns="held").to_parquet(folder / "regions.parquet")
    table = regions[["cases", "held", "pop", "IMD_decile"]].join(regions.to_crs(27700).centroid.get_coordinates() / 1e3)
    table["elderly"] = (regions["pop_75_84"] + regions["pop_85_plus"]) / regions["pop"]
    table.to_csv(folder / "centroids.csv", index=False)
    return regions.dropna(subset="held")


def log_scores(fit: sda.Fit, held: gpd.GeoDataFrame) -> np.ndarray:
    """A region with no count has a lognormal rate, which is integrated out."""
    found = fit.predict().sel(region=held["LSOA11CD"].to_numpy(object))
    variance = np.log1p((found["rate_se"] / found["rate"]).to_numpy() ** 2)
    nodes, weights = roots_hermitenorm(60)
    means = 3 * held["pop"].to_numpy(float) * found["rate"].to_numpy()
    expected = means * np.exp(np.outer(nodes, np.sqrt(variance)) - variance / 2)
    masses = poisson.logpmf(held["held"].to_numpy(float), expected)
    return logsumexp(masses, axis=0, b=weights[:, None] / weights.sum())


def fit_ours(folder: Path, store: Path) -> float:
    regions = gpd.read_parquet(folder / "regions.parquet")
    sda.fit(**sda.simulate(30).arguments)  # Loads the libraries, as R has before its call.
    return timed(sda.fit, england.FORMULA, regions, id="LSOA11CD", store=store)[0]


def fit_bam(folder: Path) -> pd.DataFrame:
    script = Path(__file__).with_suffix(".R")
    command = ["Rscript", script, folder / "centroids.csv", str(KNOTS), folder / "bam.csv"]
    # It has two threads of its own, and BLAS threads beside them slow it by a third.
    subprocess.run(command, check=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    return pd.read_csv(folder / "bam.csv")


def compare(folder: Path, rounds: int = ROUNDS) -> None:
    if shutil.which("Rscript") is None:
        report("England against `bam`", "skipped: there is no Rscript on the PATH. Install R with mgcv.")
        return
    held = hold_out(folder)
    ours = []
    theirs = []
    for turn in range(rounds):
        ours.append(measure(fit_ours, folder, folder / f"{turn}.zarr").result)
        bam = fit_bam(folder)
        theirs.append(bam["seconds"][0])
    report(f"England, by `bam` with {KNOTS} knots", f"{spread(theirs, 1)} s; log score {bam['score'].mean():.4f}")
    report("Ours", f"{spread(ours, 1)} s: {spread(np.divide(ours, theirs))} of that", "0.8")
    scores = log_scores(sda.open_fit(folder / "0.zarr"), held)
    gain = scores - bam["score"]
    text = f"{scores.mean():.4f}, which is {gain.mean():+.4f} (SE {gain.sem():.4f}) from that of `bam`"
    report(f"Its mean log score on {len(held):,} held-out counts", text)
