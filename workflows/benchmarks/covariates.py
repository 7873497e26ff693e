"""Large rasters, many monitors, many zones and many events."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from measure import measure, published_fit, report

import sdalgcp_dask as sda
from sdalgcp_dask.geometry.coverage import cover
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.simulation.matern_field import matern_field

REGIONS = 30_000
SIDE = 10_000
SLOPES = {"a": 0.5, "b": -0.3}
RASTER_STAGES = ("checksums", "raster", "windows", "cells", "masses", "sums")


def write_rasters(folder: Path) -> None:
    """Three rasters over the regions' box, and counts that follow them."""
    simulation = sda.simulate(REGIONS, beta=[-6])
    rng = np.random.default_rng(0)
    regions = simulation.regions
    rings = Rings.from_shapely(simulation.regions.geometry.array)
    transform = rasterio.transform.from_bounds(*regions.total_bounds, SIDE, SIDE)
    layers = {name: matern_field((SIDE, SIDE), 25, 1.5, rng).astype("float32") for name in (*SLOPES, "people")}
    layers["people"] = 2 * np.exp(layers["people"])
    for name, values in layers.items():
        with rasterio.open(
            folder / f"{name}.tif", "w", "GTiff", SIDE, SIDE, 1, regions.crs, transform, "float32", tiled=True
        ) as file:
            file.write(values, 1)
    intensity = layers["people"] * np.exp(-6 + sum(slope * layers[name] for name, slope in SLOPES.items()))
    rings = rings.with_coordinates(*(~transform * (rings.x, rings.y)))
    means = []
    for batch in np.array_split(np.arange(REGIONS), 30):
        cells = cover(rings.take(batch), (SIDE, SIDE))
        means.append(np.bincount(cells.polygon, cells.fraction * intensity[cells.row, cells.col], len(batch)))
    regions["cases"] = rng.poisson(np.concatenate(means) * np.exp(simulation.truth.region_field))
    regions.to_parquet(folder / "regions.parquet")


def raster_fit(folder: Path, threads: int | None, spatial: bool) -> tuple[dict, int, list[float]]:
    store = folder / f"{spatial}.zarr"
    fit = published_fit(
        "cases ~ a + b + offset(log(population))",
        folder / "regions.parquet",
        rasters={name: folder / f"{name}.tif" for name in SLOPES},
        population=folder / "people.tif",
        spatial=spatial,
        control=sda.Control(threads=threads),
        store=store,
    )
    return (
        fit.provenance["seconds"],
        len(list(store.glob("stages/sums/*/"))),
        fit.params["estimate"][1:3].round(3).tolist(),
    )


def weighted_means(folder: Path) -> None:
    from exactextract import exact_extract

    rasters = [str(folder / f"{name}.tif") for name in SLOPES]
    regions = gpd.read_parquet(folder / "regions.parquet")
    exact_extract(rasters, regions, "weighted_mean", weights=str(folder / "people.tif"), strategy="raster-sequential")


def rasters(folder: Path) -> None:
    measure(write_rasters, folder)
    whole = measure(raster_fit, folder, None, True)
    found = f"{whole}, {whole.result[1]} passes and one for the population; "
    found += f"slopes {whole.result[2]} for {list(SLOPES.values())}"
    report("30,000 regions, three rasters of 100 million cells", found, "4 GB, 8 passes")
    seconds, passes, _ = measure(raster_fit, folder, 1, False).result
    ours = sum(seconds[stage] / (passes if stage == "sums" else 1) for stage in RASTER_STAGES)
    theirs = measure(weighted_means, folder).seconds
    report(
        "Their extraction and one pass on one core, against exactextract",
        f"{ours / theirs:.2f} of its time ({ours:.0f} s against {theirs:.0f} s)",
        "1",
    )


def kriged_fit(folder: Path, source: str | None) -> bool:
    covariates = None if source is None else {"z": folder / f"{source}.parquet"}
    return published_fit(
        f"cases ~ x1 {'+ z' if source else ''} + offset(log(pop))", folder / "counts.parquet", covariates=covariates
    ).converged


def kriging(folder: Path) -> None:
    rng = np.random.default_rng(0)
    regions = sda.simulate(REGIONS).regions
    regions.to_parquet(folder / "counts.parquet")
    other = sda.simulate(REGIONS, sigma2=1, phi=30_000, seed=1)
    zones = other.regions[["geometry"]].assign(z=other.truth.region_field.to_numpy() + 0.2 * rng.normal(size=REGIONS))
    zones.to_parquet(folder / "zones.parquet")
    zones[:10_000].set_geometry(zones[:10_000].representative_point()).to_parquet(folder / "monitors.parquet")
    plain = measure(kriged_fit, folder, None).seconds
    for source, count in (("monitors", 10_000), ("zones", 30_000)):
        seconds = measure(kriged_fit, folder, source).seconds
        report(
            f"A fit of 30,000 regions with {count:,} {source} to krige",
            f"{seconds / plain:.2f} times the plain fit ({plain:.0f} s)",
            "2",
        )


def event_fit(folder: Path) -> list[float]:
    fit = sda.fit_points(
        "~ z",
        folder / "events.parquet",
        shapely.box(0, 0, 1000, 1000),
        {"z": folder / "z.tif"},
        nugget=False,
        priors=False,
        tilt_spatial=False,
    )
    return fit.params["estimate"].round(3).tolist()[1:]


def events(folder: Path) -> None:
    rng = np.random.default_rng(0)
    z = matern_field((1000, 1000), 10, 1.5, rng)
    field = matern_field((1000, 1000), 60, 0.5, rng)
    weights = np.exp(0.5 * z + 0.7 * field).ravel().astype(float)
    row, col = np.divmod(rng.choice(10**6, 10**6, p=weights / weights.sum()), 1000) + rng.random((2, 10**6))
    gpd.GeoDataFrame(geometry=shapely.points(col, 1000 - row)).to_parquet(folder / "events.parquet")
    with rasterio.open(
        folder / "z.tif", "w", "GTiff", 1000, 1000, 1, None, rasterio.Affine(1, 0, 0, 0, -1, 1000), z.dtype
    ) as file:
        file.write(z, 1)
    found = measure(event_fit, folder)
    report(
        "A million events, with a raster and a field",
        f"{found}; slope, sigma2 and phi {found.result} for [0.5, 0.49, 60]",
        "3 GB",
    )
