"""The error of each approximation, against a finer or exact computation. The real data need SDALGCP_DATA."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from fine_field import PUBLISHED, print_table
from scipy.spatial.distance import cdist

import sdalgcp_dask as sda
from sdalgcp_dask.core.tuning import tuned


def published_fit(**arguments: Any) -> sda.Fit:
    """Maximum likelihood is found to many digits, so only the approximation is left in a difference."""
    return sda.fit(**PUBLISHED | arguments)


def difference(fit: sda.Fit, finer: sda.Fit) -> str:
    estimates = ((fit.params["estimate"] - finer.params["estimate"]) / finer.params["se"]).abs().max()
    near = fit.predict()
    exact = finer.predict()
    means = abs(near["rate"] - exact["rate"]) / exact["rate_se"]
    sds = abs(near["rate_se"] / exact["rate_se"] - 1)
    loglik = abs(fit.loglik - finer.loglik)
    rates = f"rates {float(means.max()):.2g} SD, their SDs {float(sds.max()):.1%}"
    return f"estimates {estimates:.2g} SE, log-likelihood {loglik:.2g}, {rates}"


def engines(**arguments: Any) -> str:
    return difference(
        *(published_fit(**arguments, control=sda.Control(engine=engine)) for engine in ("sparse", "dense"))
    )


def far_points(**arguments: Any) -> str:
    with tuned(most_with_all_points=np.inf):
        whole = published_fit(**arguments)
    return difference(published_fit(**arguments), whole)


def point_weights(regions: gpd.GeoDataFrame, control: sda.Control) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    points = sda.candidate_points(regions, control=control)
    starts = np.flatnonzero(np.diff(points["region"], prepend=-1))
    return np.column_stack([points["x"], points["y"]]), points["weight"].to_numpy(), starts


def distance_grid() -> str:
    regions = sda.simulate(100).regions
    control = sda.Control(points_per_region=25)
    places, weight, starts = point_weights(regions, control)
    errors = []
    for phi in (300, 3000, 30_000):
        terms = np.exp(-cdist(places, places) / phi) * weight * weight[:, None]
        exact = np.add.reduceat(np.add.reduceat(terms, starts), starts, axis=1)
        errors.append(float(abs(sda.correlation(regions, phi, control=control) - exact).max()))
    return f"{max(errors):.0e} in `R`"


def surface(cases: float) -> str:
    study = sda.simulate(2000, mean_cases=cases, seed=4)
    control = sda.Control(points_per_region=36)
    fit = published_fit(**study.arguments, control=control)
    wanted = shapely.get_coordinates(study.regions.sample_points(2, rng=0))
    sigma2, phi = fit.params["estimate"][["sigma2", "phi"]]
    places, weight, starts = point_weights(study.regions, control)
    cross = sigma2 * np.vstack(
        [np.add.reduceat(np.exp(-cdist([each], places) / phi) * weight, starts, axis=1) for each in wanted]
    )
    posterior = fit._data.estimate.stage.read(0)
    precision, field, alpha = (posterior[name][fit._data.places, 0] for name in ("precision", "field", "alpha"))
    weights = np.linalg.solve(
        sigma2 * sda.correlation(study.regions, phi, control=control).to_numpy() + np.diag(1 / precision), cross.T
    ).T
    mean = weights @ (field + alpha / precision)
    sd = np.sqrt(sigma2 - (weights * cross).sum(axis=1))
    low, high = np.log(fit.predict_at(wanted)[["adjusted_rr_lower", "adjusted_rr_upper"]].to_dataarray().to_numpy())
    # Each region's level is its own value's, so the kriging gives only the contrasts inside it.
    gap = ((low + high) / 2 - mean).reshape(-1, 2)
    means = (gap - gap.mean(axis=1, keepdims=True)).ravel() / sd
    sds = (high - low) / 3.919928 / sd - 1
    return f"means {np.abs(means).max():.2g} SD, SDs {np.abs(sds).max():.1%}"


def rows() -> Iterator[tuple[str, str, str]]:
    yield "the distance grid", "a direct sum over all points", distance_grid()
    for kappa in (0.5, 2.5):
        study = sda.simulate(1500, kappa=kappa, mean_cases=2, seed=1)
        yield f"the sparse engine, kappa {kappa}", "dense, 1,500 regions of 2 cases", engines(**study.arguments)
    for cases in (20, 0.5):
        yield "the surface", f"dense kriging, 2,000 regions of {cases} cases", surface(cases)
    study = sda.simulate(10_000, seed=2)
    fit, finer = (
        published_fit(**study.arguments, control=sda.Control(points_per_region=count)) for count in (None, 144)
    )
    ratio = fit.params.loc["phi", "estimate"] / finer.params.loc["phi", "estimate"]
    yield "the default points", "144 a region, 10,000 regions", f"{difference(fit, finer)}, `phi` {ratio - 1:+.1%}"
    if "SDALGCP_DATA" not in os.environ:
        return
    data = Path(os.environ["SDALGCP_DATA"])
    liver = {"formula": "cases ~ IMD + offset(log(pop))", "regions": data / "liver/regions.gpkg"}
    yield (
        "the default points",
        "400 a region, on the liver data",
        difference(published_fit(**liver), published_fit(**liver, control=sda.Control(points_per_region=400))),
    )
    counties = gpd.read_parquet(data / "us_counties/regions.parquet").assign(
        cases=lambda frame: (3 * frame["HC90"]).round()
    )
    homicides = {"formula": "cases ~ RD90 + PS90 + offset(log(3 * PO90))", "regions": counties, "nugget": True}
    yield "the sparse engine", "dense, 3,085 US counties", engines(**homicides)
    for kappa in (0.5, 2.5):
        yield (
            f"16 points for far regions, kappa {kappa}",
            "all points, US counties",
            far_points(**homicides, kappa=kappa),
        )
    ohio = {"regions": data / "ohio/regions.gpkg", "table": data / "ohio/lung_cancer.csv", "id": "NAME", "time": "year"}
    yield (
        "the sparse engine over time",
        "dense, Ohio",
        engines(formula="y ~ I((year - 1978) / 10) + offset(log(n))", **ohio),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sda.FitWarning)
    print_table(pd.DataFrame(rows(), columns=["approximation", "against", "largest error"]))
