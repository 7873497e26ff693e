"""Leave-one-out log scores of the default call, beside those of BYM2 on the same terms. It needs SDALGCP_DATA.

BYM2 is fitted here densely, by expectation propagation and maximum likelihood, with none of the package. Its parameters
have seen every count, which favours it. Over time it also has random walks, for the map and for each region, and noise.
"""

import argparse
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from fine_field import print_table
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.sparse.csgraph import connected_components
from scipy.special import gammaln, logsumexp, softmax

import sdalgcp_dask as sda

SCORES = np.linspace(-8, 8, 81)


@dataclass(frozen=True)
class Data:
    """The table is sorted as the regions are, and then by ``year``. It has ``id``, ``y``, ``exposure`` and ``x``."""

    regions: gpd.GeoDataFrame
    table: pd.DataFrame

    @classmethod
    def of(cls, regions: gpd.GeoDataFrame, table: pd.DataFrame | None = None, **columns: str) -> "Data":
        table = pd.DataFrame(regions if table is None else table).assign(year=lambda each: each.get("year", 0))
        table = table[["year"]].assign(**{new: table[old] for new, old in columns.items()})
        regions = regions[[columns["id"], "geometry"]].set_axis(["id", "geometry"], axis=1).sort_values("id")
        return cls(regions, table.sort_values(["id", "year"]).astype({"y": float}))


def path(name: str) -> Path:
    return Path(os.environ["SDALGCP_DATA"], name)


def liver() -> Data:
    return Data.of(gpd.read_file(path("liver/regions.gpkg")), id="lsoa", y="cases", exposure="pop", x="IMD")


def glasgow(years: range = range(2007, 2012)) -> Data:
    table = pd.read_csv(path("glasgow/admissions.csv"))
    regions = gpd.read_parquet(path("glasgow/regions.parquet"))
    return Data.of(regions, table[table["year"].isin(years)], id="id", y="observed", exposure="expected", x="jsa")


def dengue() -> Data:
    months = pd.read_parquet(path("dengue/cases.parquet")).query("year == 2012")
    table = months.groupby("id", as_index=False).agg({"cases": "sum", "pop": "mean", "tmin": "mean"})
    regions = gpd.read_parquet(path("dengue/regions.parquet"))
    return Data.of(regions, table, id="id", y="cases", exposure="pop", x="tmin")


def homicides() -> Data:
    counties = gpd.read_parquet(path("us_counties/regions.parquet")).assign(y=lambda each: (3 * each["HC90"]).round())
    west = counties.iloc[np.argsort(counties.bounds["minx"].to_numpy(), kind="stable")[:565]]
    return Data.of(west, id="FIPS", y="y", exposure="PO90", x="RD90")


def stroke() -> Data:
    areas = gpd.read_parquet(path("england_stroke/regions.parquet"))
    north = areas.iloc[np.argsort(-areas.bounds["maxy"].to_numpy(), kind="stable")[:472]]
    return Data.of(north, id="LSOA11CD", y="cases", exposure="pop", x="IMD_decile")


def ohio() -> Data:
    table = pd.read_csv(path("ohio/lung_cancer.csv")).assign(decades=lambda each: (each["year"] - 1978) / 10)
    return Data.of(gpd.read_file(path("ohio/regions.gpkg")), table, id="NAME", y="y", exposure="n", x="decades")


MAPS: dict[str, Callable[[], Data]] = {
    "liver": liver,
    "Glasgow, 2011": lambda: glasgow(range(2011, 2012)),
    "dengue, 2012": dengue,
    "homicides, western United States": homicides,
    "stroke, northern England": stroke,
    "Glasgow over time": glasgow,
    "Ohio over time": ohio,
}


def scaled_intrinsic(touching: np.ndarray) -> np.ndarray:
    """The covariance of an intrinsic field, with a typical variance of 1 in each part. An island is independent."""
    covariance = np.eye(len(touching))
    parts = connected_components(touching)[1]
    for part in np.flatnonzero(np.bincount(parts) > 1):
        block = np.ix_(parts == part, parts == part)
        own = np.linalg.pinv(np.diag(touching[block].sum(axis=1)) - touching[block], hermitian=True)
        covariance[block] = own / np.exp(np.log(np.diag(own)).mean())
    return covariance


def kernels(data: Data) -> list[np.ndarray]:
    count = len(data.regions)
    times = len(data.table) // count
    shapes = data.regions.geometry.make_valid()
    touching = np.zeros((count, count))
    touching[*shapes.sindex.query(shapes, "intersects")] = 1
    found = [np.kron(each, np.ones((times, times))) for each in (scaled_intrinsic(touching), np.eye(count))]
    if times == 1:
        return found
    walk = scaled_intrinsic(np.eye(times, k=1) + np.eye(times, k=-1))
    return [*found, np.kron(np.ones((count, count)), walk), np.kron(np.eye(count), walk), np.eye(count * times)]


def tilted(counts: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, ...]:
    """The log probability of Poisson counts under Gaussian log means, and those means' posterior moments."""
    mode = np.maximum(np.log(counts + 0.5), mean)
    for _ in range(40):
        curvature = np.exp(mode) + 1 / variance
        mode += (counts - np.exp(mode) - (mode - mean) / variance) / curvature
    nodes = mode + SCORES[:, None] / np.sqrt(curvature)
    logs = counts * nodes - np.exp(nodes) - (nodes - mean) ** 2 / (2 * variance)
    constant = np.log(np.diff(SCORES)[0] / np.sqrt(2 * np.pi * variance * curvature)) - gammaln(counts + 1)
    centre = (softmax(logs, axis=0) * nodes).sum(axis=0)
    return logsumexp(logs, axis=0) + constant, centre, (softmax(logs, axis=0) * (nodes - centre) ** 2).sum(axis=0)


def bym2_scores(data: Data) -> np.ndarray:
    counts = data.table["y"].to_numpy()
    offset = np.log(data.table["exposure"].to_numpy(float))
    design = np.column_stack([np.ones(len(counts)), data.table["x"]])
    parts = kernels(data)
    noise, target = 1 / (counts + 0.5), np.log(counts + 0.5)
    scores = np.zeros(len(counts))

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        covariance = sum(np.exp(value) * part for value, part in zip(logs, parts, strict=True))
        for _ in range(50):
            factor = cho_factor(covariance + np.diag(noise))
            inverse = cho_solve(factor, np.eye(len(counts)))
            beta = np.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ (target - offset))
            residual = target - offset - design @ beta
            alpha = inverse @ residual
            spread = 1 / np.diag(inverse)
            mean, variance = target - alpha * spread, spread - noise
            scores[:], centre, narrowed = tilted(counts, mean, variance)
            move = np.abs(centre - (target - noise * alpha)) / np.sqrt(narrowed)
            if move.max() < 3e-3:
                break
            noise[:] = 1 / np.maximum(1 / narrowed - 1 / variance, 1e-6)
            target[:] = centre + (centre - mean) * noise / variance
        own = (scores + (np.log(spread) + alpha**2 * spread) / 2).sum()
        slopes = [(alpha @ part @ alpha - np.vdot(inverse, part)) / 2 for part in parts]
        return np.log(np.diag(factor[0])).sum() + alpha @ residual / 2 - own, -np.exp(logs) * slopes

    start = np.full(len(parts), np.log(np.var(target - offset) / 4 / len(parts)))
    loss(minimize(loss, start, jac=True, bounds=[(-12, 4)] * len(parts), options={"gtol": 0.05}).x)
    return scores


def compare(name: str) -> dict[str, object]:
    data = MAPS[name]()
    time = "year" if data.table["year"].nunique() > 1 else None
    fit = sda.fit("y ~ x + offset(log(exposure))", data.regions, data.table, "id", time)
    gains = fit.check()["loo_log_score"].to_numpy().ravel() - bym2_scores(data)
    return {"map": name, "counts": len(gains), "gain": gains.sum(), "its SE": np.sqrt(len(gains)) * gains.std()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MAPS), help=f"any of: {'; '.join(MAPS)}")
    warnings.simplefilter("ignore", sda.FitWarning)
    print_table(pd.DataFrame(map(compare, parser.parse_args().names)).round(1))
