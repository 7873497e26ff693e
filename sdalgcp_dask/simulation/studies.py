"""Regions, covariates and counts drawn from the model, with the truth beside them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import special

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariance.parameters import NU, PHI, SIGMA2, TAU2
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.geometry.coverage import Coverage, cover
from sdalgcp_dask.geometry.rings import Rings, box_around
from sdalgcp_dask.limits import positive_number, whole_number
from sdalgcp_dask.machine import require_memory
from sdalgcp_dask.simulation.country import invent_regions
from sdalgcp_dask.simulation.matern_field import matern_field, matern_strips

_CRS = "EPSG:3035"
_CENTRE = (4_321_000.0, 3_210_000.0)
_MEAN_SIDE = 2000.0  # metres; the country grows with its regions
_CELLS_ACROSS_SMALL_REGION = 5
_MOST_CELLS_KEPT = 2**24
_MOST_CELLS = 5e9
_MOST_REGIONS = 5_000_000
_BYTES_A_REGION = 2400


@dataclass(frozen=True, repr=False)
class Truth:
    """What the counts were drawn from.

    Attributes
    ----------
    params : the parameters, labelled as the rows of ``fit.params``.
    log_rate : each region's log cases per person, over ``region`` (and ``time``).
    region_field : the field's mean over each region, without the nugget.
    field : the field at the centres of a fine grid, or None if it is absent or too large to keep.
    """

    params: pd.Series
    log_rate: xr.DataArray
    region_field: xr.DataArray
    field: xr.DataArray | None

    def __repr__(self) -> str:
        return f"Truth({', '.join(f'{name}={value:g}' for name, value in self.params.items())})"


@dataclass(frozen=True, repr=False)
class Simulation:
    """A simulated study. ``sda.fit(**simulation.arguments)`` fits the model that made it."""

    formula: str
    regions: gpd.GeoDataFrame  # id, cases, pop and x1, x2, ...; with times, the cases are in `table`
    table: pd.DataFrame | None  # id, time, cases
    rasters: dict[str, xr.DataArray] | None
    population: xr.DataArray | None
    truth: Truth
    options: dict[str, Any]  # the other arguments of `fit` that the model needs

    @property
    def arguments(self) -> dict[str, Any]:
        names = ("formula", "regions", "table", "rasters", "population")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None} | self.options

    def __repr__(self) -> str:
        return f"Simulation({len(self.regions):,} regions, {self.formula!r}, {self.truth})"


@dataclass(frozen=True)
class _Grid:
    """Square cells, with row 0 in the north."""

    west: float
    north: float
    cell: float
    shape: tuple[int, int]

    def coarsened(self, factor: int) -> "_Grid":
        rows, cols = self.shape
        return replace(self, cell=self.cell * factor, shape=(-(-rows // factor), -(-cols // factor)))

    def locate(self, rings: Rings) -> Rings:
        return rings.with_coordinates((rings.x - self.west) / self.cell, (self.north - rings.y) / self.cell)

    def raster(self, values: Floats, name: str, **leading: pd.Index) -> xr.DataArray:
        import rioxarray  # noqa: F401

        y, x = (self.cell * (np.arange(side) + 0.5) for side in self.shape)
        coords = {**leading, "y": self.north - y, "x": self.west + x}
        return xr.DataArray(values, coords, list(coords), name).rio.write_crs(_CRS)


def simulate(
    n_regions: int = 5000,
    *,
    beta: Sequence[float] = (-6.0, 0.3),
    sigma2: float = 0.3,
    phi: float | None = None,
    kappa: float = 0.5,
    tau2: float = 0.0,
    mean_cases: float = 20.0,
    raster_beta: float | None = None,
    population: bool = False,
    times: int | Sequence[float] | None = None,
    nu: float | None = None,
    kappa_t: float = 0.5,
    seed: int = 0,
) -> Simulation:
    """Invent a country, and draw its counts from the model.

    Parameters
    ----------
    n_regions : their mean area is 4 km2, in metres of an equal-area projection.
    beta : the intercept, then a slope for each standard normal column ``x1``, ``x2``, ...
    sigma2, phi, kappa : the field. ``phi`` is in metres: by default 10 km, or less in a small country.
    tau2 : the nugget's variance.
    mean_cases : the expected count in a region at one time. It sets the populations.
    raster_beta : the slope of a raster ``z``, which acts on the intensity inside the regions.
    population : also make a raster of people, which then weights the means over each region.
    times, nu, kappa_t : a number of times, or the times, and the field's range (3 by default) and
        smoothness over them.
    seed : the same seed and ``n_regions`` give the same regions, whatever the other arguments.
    """
    whole_number("n_regions", n_regions, 1, _MOST_REGIONS)
    whole_number("seed", seed, 0, 2**63 - 1)
    _check_positive(phi=phi, kappa=kappa, mean_cases=mean_cases, nu=nu, kappa_t=kappa_t)
    _check_positive(allow_zero=True, sigma2=sigma2, tau2=tau2)
    coefficients = _finite_numbers("beta", beta)
    slopes = {f"x{k}": slope for k, slope in enumerate(coefficients[1:], start=1)}
    if raster_beta is not None:
        slopes["z"] = _finite_numbers("raster_beta", [raster_beta])[0]
    labels = _time_labels(times, nu)
    size = n_regions * (_BYTES_A_REGION + 120 * len(labels) + 16 * len(slopes) + 6000 * (population or "z" in slopes))
    require_memory(size, f"Simulating {n_regions:,} regions", "Use fewer regions or times.")
    phi = phi or min(10_000.0, _MEAN_SIDE * np.sqrt(n_regions) / 8)
    nu = nu or 3.0
    map_rng, column_rng, raster_rng, people_rng, field_rng, count_rng = np.random.default_rng(seed).spawn(6)

    geometry = shapely.transform(invent_regions(n_regions, map_rng), lambda xy: xy * _MEAN_SIDE + _CENTRE)
    rings = Rings.from_shapely(geometry)
    grid = _fine_grid(rings, phi if sigma2 else np.inf, len(labels))
    side = np.sqrt(np.median(rings.signed_areas))
    factor = max(1, round(side / 4 / grid.cell))
    coarse = grid.coarsened(factor)

    variance = sigma2 + tau2 + sum(slope**2 for slope in slopes.values())
    typical = mean_cases * np.exp(-coefficients[0] - variance / 2)
    pop = typical * column_rng.gamma(16, 1 / 16, n_regions)
    pop = pop.round() if typical >= 100 else pop
    columns = {name: column_rng.standard_normal(n_regions) for name in slopes if name != "z"}
    log_mean = sum((slopes[name] * columns[name] for name in columns), np.full(n_regions, coefficients[0]))

    people = z = None
    if population or "z" in slopes:
        cells = cover(coarse.locate(rings), coarse.shape)
        weight = cells.fraction
        if population:
            people = _people(cells, pop, matern_field(coarse.shape, side / coarse.cell, 1.5, people_rng))
            weight = weight * people[cells.row, cells.col]
            pop = np.bincount(cells.polygon, weight)
        if "z" in slopes:
            z = matern_field(coarse.shape, side / coarse.cell, 1.5, raster_rng)
            tilted = weight * np.exp(slopes["z"] * z[cells.row, cells.col].astype(float))
            log_mean += np.log(np.bincount(cells.polygon, tilted) / np.bincount(cells.polygon, weight))

    region_field = np.zeros((n_regions, len(labels)))
    field = None
    if sigma2:
        mixing = np.sqrt(sigma2) * _time_factor(labels.to_numpy(float), nu, kappa_t)
        strips = [matern_strips(grid.shape, phi / grid.cell, kappa, rng) for rng in field_rng.spawn(len(labels))]
        means, field = _region_means(grid.locate(rings), grid.shape, strips, people, factor)
        region_field = means @ mixing.T
        field = None if field is None else np.tensordot(mixing.astype(np.float32), field, 1)
    log_rate = log_mean[:, None] + region_field + np.sqrt(tau2) * count_rng.standard_normal(region_field.shape)
    cases = _draw_counts(pop[:, None] * np.exp(log_rate), count_rng)

    ids = pd.Index([f"R{k:0{len(str(n_regions))}d}" for k in range(1, n_regions + 1)])
    regions = gpd.GeoDataFrame({"id": ids, "pop": pop, **columns}, geometry=geometry, crs=_CRS)
    params = {"Intercept": coefficients[0], **slopes}
    options: dict[str, Any] = {"id": "id"} | ({"kappa": kappa} if sigma2 else {"spatial": False})
    if sigma2:
        params |= {SIGMA2: sigma2, PHI: phi}
    if tau2:
        params[TAU2] = tau2
        options["nugget"] = True
    if sigma2 and len(labels) > 1:
        params[NU] = nu
        options["kappa_t"] = kappa_t
    table = None
    if times is None:
        regions.insert(1, "cases", cases[:, 0])
    else:
        options["time"] = "time"
        index = pd.MultiIndex.from_product([ids, labels], names=["id", "time"])
        table = pd.DataFrame({"cases": cases.ravel()}, index).reset_index()

    def labelled(array: xr.DataArray) -> xr.DataArray:
        return array.isel(time=0, drop=True) if times is None else array

    axes = [("region", ids.to_numpy(object)), ("time", labels)]
    truth = Truth(
        pd.Series(params, name="truth", dtype=float),
        labelled(xr.DataArray(log_rate, axes, name="log_rate")),
        labelled(xr.DataArray(region_field, axes, name="region_field")),
        None if field is None else labelled(grid.raster(field, "field", time=labels)),
    )
    return Simulation(
        f"cases ~ {' + '.join([*slopes, 'offset(log(pop))'])}",
        regions,
        table,
        None if z is None else {"z": coarse.raster(z, "z")},
        None if people is None else coarse.raster(people, "population"),
        truth,
        options,
    )


def _fine_grid(rings: Rings, phi: float, n_times: int) -> _Grid:
    """A grid whose cells are well below both the small regions' size and the field's range."""
    west, south, east, north = box_around(rings.bounds)
    small_side = np.sqrt(np.quantile(rings.signed_areas, 0.1))
    cell = min(small_side / _CELLS_ACROSS_SMALL_REGION, phi / 6, (east - west) / 256)
    shape = int((north - south) / cell) + 1, int((east - west) / cell) + 1
    if shape[0] * shape[1] * n_times > _MOST_CELLS:
        raise InputError(
            f"The field would need {shape[0]:,} x {shape[1]:,} cells at each of {n_times} time(s), and the limit "
            f"is {_MOST_CELLS:.0e} in all. Use fewer regions or times, or a larger phi: it is in metres."
        )
    return _Grid(west, north, cell, shape)


def _people(cells: Coverage, pop: Floats, clustering: Floats) -> Floats:
    """People in each cell: each region's population, spread unevenly over it."""
    share = cells.fraction * np.exp(clustering[cells.row, cells.col])
    counts = share * (pop / np.bincount(cells.polygon, share))[cells.polygon]
    cell = np.ravel_multi_index((cells.row, cells.col), clustering.shape)
    return np.bincount(cell, counts, clustering.size).astype(float).reshape(clustering.shape)


def _region_means(
    rings: Rings, shape: tuple[int, int], fields: list[Iterator[Floats]], people: Floats | None, factor: int
) -> tuple[Floats, Floats | None]:
    """Each field's mean over each region, (regions, fields), and the fields themselves if they are small."""
    sums = np.zeros((len(rings), len(fields)))
    totals = np.zeros(len(rings))
    small = len(fields) * shape[0] * shape[1] <= _MOST_CELLS_KEPT
    kept = np.empty((len(fields), *shape), np.float32) if small else None
    top = 0
    for first in fields[0]:
        here = np.flatnonzero((rings.bounds[:, 3] > top) & (rings.bounds[:, 1] < top + len(first)))
        touching = rings.take(here)
        cells = cover(touching.with_coordinates(touching.x, touching.y - top), (len(first), shape[1]))
        weight = cells.fraction
        if people is not None:
            weight = weight * people[(cells.row + top) // factor, cells.col // factor]
        totals[here] += np.bincount(cells.polygon, weight, len(here))
        for k, field in enumerate(fields):
            strip = next(field) if k else first
            sums[here, k] += np.bincount(cells.polygon, weight * strip[cells.row, cells.col], len(here))
            if kept is not None:
                kept[k, top : top + len(strip)] = strip
        top += len(first)
    return sums / totals[:, None], kept


def _time_factor(times: Floats, nu: float, kappa: float) -> Floats:
    """A square root of the Matern correlation between the times."""
    u = np.sqrt(2 * kappa) * np.abs(np.subtract.outer(times, times)) / nu
    correlation = np.ones_like(u)
    apart = u[u > 0]
    correlation[u > 0] = 2 ** (1 - kappa) / special.gamma(kappa) * apart**kappa * special.kv(kappa, apart)
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _draw_counts(means: Floats, rng: np.random.Generator) -> np.ndarray:
    if not (means < 1e15).all():
        raise InputError("The expected counts overflow. Lower mean_cases, beta, sigma2 or tau2.")
    return rng.poisson(means)


def _time_labels(times: int | Sequence[float] | None, nu: float | None) -> pd.Index:
    if times is None:
        if nu is not None:
            raise InputError("nu is the field's range in time, so it needs times.")
        return pd.Index([1])
    if isinstance(times, Integral):
        whole_number("times", times, 1, 1000)
        return pd.Index(np.arange(1, int(times) + 1))
    if len(np.unique(_finite_numbers("times", times))) < np.size(times):
        raise InputError("times must not repeat.")
    return pd.Index(np.sort(times))


def _finite_numbers(name: str, values: Any) -> Floats:
    numbers = np.asarray(values)
    if numbers.dtype.kind not in "iuf" or numbers.ndim != 1 or not len(numbers) or not np.isfinite(numbers).all():
        raise InputError(f"{name} must be a sequence of finite numbers, not {values!r}.")
    return numbers.astype(float)


def _check_positive(allow_zero: bool = False, **values: Any) -> None:
    for name, value in values.items():
        if value is not None and not (allow_zero and value == 0):
            positive_number(value, name)
