"""Small studies with a known truth, made without the package."""

import geopandas as gpd
import numpy as np
import pandas as pd
import rioxarray  # noqa: F401
import shapely
import xarray as xr

import sdalgcp_dask as sda
from sdalgcp_dask.store.addresses import files_at
from sdalgcp_dask.store.store import Store

FORMULA = "cases ~ x + offset(log(pop))"
WITH_Z = "cases ~ z + offset(log(pop))"
CRS = "EPSG:32631"
ORIGIN = np.array([500_000.0, 5_000_000.0])
SIDE = 1000.0
# The model of the paper, by maximum likelihood. Independent answers are known for it, and it is the quickest.
PUBLISHED = {"nugget": False, "persistent": False, "priors": False, "tilt_spatial": False}
QUICK = sda.Control(points_per_region=16)


def squares(side):
    col, row = np.divmod(np.arange(side * side), side)
    x = ORIGIN[0] + SIDE * col
    y = ORIGIN[1] + SIDE * row
    return shapely.box(x, y, x + SIDE, y + SIDE)


def smooth_noise(places, phi, rng, columns=1):
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    return np.linalg.cholesky(np.exp(-distance / phi) + 1e-9 * np.eye(len(places))) @ rng.normal(
        size=(len(places), columns)
    )


def lattice(side=7, seed=0, cases=25, sd=0.6):
    rng = np.random.default_rng(seed)
    geometry = squares(side)
    x = rng.normal(size=side * side)
    pop = rng.integers(800, 1500, side * side).astype(float)
    field = sd * smooth_noise(shapely.get_coordinates(shapely.centroid(geometry)), 2.5 * SIDE, rng)[:, 0]
    counts = rng.poisson(pop * cases / 1150 * np.exp(0.4 * x + field))
    columns = {"id": [f"{k:04d}" for k in range(len(x))], "cases": counts, "pop": pop, "x": x}
    return gpd.GeoDataFrame(columns, geometry=geometry, crs=CRS)


def panel(regions, times=(2001, 2002, 2004, 2005), seed=0):
    """A long table whose field is correlated in space and time."""
    rng = np.random.default_rng(seed)
    times = np.array(times)
    field = smooth_noise(shapely.get_coordinates(regions.centroid), 2.5 * SIDE, rng, len(times))
    field = 0.6 * field @ np.linalg.cholesky(np.exp(-np.abs(times[:, None] - times) / 4)).T
    counts = rng.poisson((regions["pop"] * 0.02 * np.exp(0.4 * regions["x"])).to_numpy()[:, None] * np.exp(field))
    return pd.DataFrame(
        {
            "id": np.repeat(regions["id"].to_numpy(), len(times)),
            "year": np.tile(times, len(regions)),
            "cases": counts.ravel(),
        }
    )


def raster(values, cell, west=ORIGIN[0], south=ORIGIN[1], crs=CRS):
    """Row 0 of ``values`` is in the north."""
    rows, cols = np.shape(values)
    coords = {"y": south + cell * (np.arange(rows)[::-1] + 0.5), "x": west + cell * (np.arange(cols) + 0.5)}
    array = xr.DataArray(values, coords, ("y", "x"))
    return array if crs is None else array.rio.write_crs(crs)


def blocks(values, side):
    """A raster's cells by square of ``squares(side)``: (regions, cells)."""
    each = len(values) // side
    return np.asarray(values)[::-1].reshape(side, each, side, each).transpose(2, 0, 1, 3).reshape(side * side, -1)


def raster_study(side=7, seed=0, each=5, effect=0.7):
    """Regions whose counts follow a raster ``z`` on the intensity scale, with a mild field."""
    rng = np.random.default_rng([seed, 1])
    regions = lattice(side, seed)
    z = rng.normal(size=(side * each,) * 2) * 0.7 + np.kron(rng.normal(size=(side, side)), np.ones((each, each)))
    field = 0.4 * smooth_noise(shapely.get_coordinates(regions.centroid), 2.5 * SIDE, rng)[:, 0]
    regions["cases"] = rng.poisson(
        regions["pop"] * 0.02 * np.exp(field) * np.exp(effect * blocks(z, side)).mean(axis=1)
    )
    return regions, raster(z, SIDE / each)


def monitors(side=7, count=45, seed=0):
    rng = np.random.default_rng([seed, 2])
    places = ORIGIN + rng.uniform(0, side * SIDE, (count, 2))
    values = 3 + smooth_noise(places, 3 * SIDE, rng)[:, 0] + 0.3 * rng.normal(size=count)
    return gpd.GeoDataFrame({"z": values}, geometry=shapely.points(places), crs=CRS)


def quick_fit(regions, formula=FORMULA, **options):
    """The published model on few points, with any options added to it."""
    return sda.fit(formula, regions, **{"control": QUICK, **PUBLISHED, **options})


def always_saving(path):
    """A store that takes a checkpoint after every evaluation."""
    return Store(files_at(path), checkpoint_gap=0)


def assert_same(fit, other, within=1e-6, scale=1.0):
    """Estimates agree to so many standard errors, once ``other``'s are multiplied by ``scale``."""
    assert fit.converged
    assert other.converged
    gap = (fit.params["estimate"].to_numpy() - other.params["estimate"].to_numpy() * scale) / fit.params["se"]
    assert np.abs(gap.to_numpy()).max() < within, gap
    np.testing.assert_allclose(fit.params["se"], other.params["se"] * scale, rtol=max(within, 1e-4))
