"""Regions, covariates and counts drawn from the model, with the truth beside them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.limits import positive_number, whole_number
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.simulation.country import CRS, MEAN_SIDE, Country, draw_field, invent_country, spread_people
from sdalgcp_dask.simulation.true_model import STRATUM, Sample, TrueModel, checked_theta, relative_rates

_MOST_REGIONS = 5_000_000
_BYTES_A_REGION = 2400


@dataclass(frozen=True, repr=False)
class Truth:
    """What the counts were drawn from.

    Attributes
    ----------
    params : pandas.Series
        The parameters, labelled as the rows of ``fit.params``.
    log_rate : xarray.DataArray
        Each region's log cases per person, over ``region`` (and ``time``).
    region_field : xarray.DataArray
        The field's mean over each region, without the nugget.
    field : xarray.DataArray or None
        The field at the centres of a fine grid, or None if it is absent or too large to keep.
    baselines : pandas.Series or None
        Each stratum's rate relative to all, as in ``fit.baselines``.

    Examples
    --------
    >>> import sdalgcp_dask as sda
    >>> sda.simulate(40, phi=2000).truth
    Truth(Intercept=-6, x1=0.3, sigma2=0.3, phi=2000)
    """

    params: pd.Series
    log_rate: xr.DataArray
    region_field: xr.DataArray
    field: xr.DataArray | None
    baselines: pd.Series | None = None

    def __repr__(self) -> str:
        return f"Truth({', '.join(f'{name}={value:g}' for name, value in self.params.items())})"


@dataclass(frozen=True, repr=False)
class Simulation:
    """A simulated study. ``sda.fit(**simulation.arguments)`` fits a model that holds the one that made it.

    Attributes
    ----------
    formula : str
        The model's formula.
    regions : geopandas.GeoDataFrame
        The polygons, with ``id``, ``cases``, ``pop`` and ``x1``, ``x2``, ... With times or strata, the cases are in
        ``table``.
    table : pandas.DataFrame or None
        ``id``, ``time`` and ``cases``, if there are times. With strata, it has ``stratum`` and their ``pop`` too.
    rasters : dict or None
        The raster ``z``, if it was asked for.
    population : xarray.DataArray or None
        The raster of people, if it was asked for.
    truth : Truth
        What the counts were drawn from.
    options : dict
        The other arguments of ``fit`` that the model needs.

    Examples
    --------
    >>> import sdalgcp_dask as sda
    >>> sorted(sda.simulate(40, tau2=0.1).arguments)
    ['formula', 'id', 'kappa', 'nugget', 'regions']
    """

    formula: str
    regions: gpd.GeoDataFrame
    table: pd.DataFrame | None
    rasters: dict[str, xr.DataArray] | None
    population: xr.DataArray | None
    truth: Truth
    options: dict[str, Any]

    @property
    def arguments(self) -> dict[str, Any]:
        """The data and the options together, as keyword arguments of ``fit``."""
        names = ("formula", "regions", "table", "rasters", "population")
        data = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        return data | self.options

    def __repr__(self) -> str:
        return f"Simulation({len(self.regions):,} regions, {self.formula!r}, {self.truth})"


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
    sigma2_persistent: float = 0.0,
    family: str = "poisson",
    theta: float | None = None,
    strata: int | Mapping[str, float] | None = None,
    seed: int = 0,
) -> Simulation:
    """Invent a country, and draw its counts from the model.

    Parameters
    ----------
    n_regions : int
        The number of regions. Their mean area is 4 km2, in metres of an equal-area projection.
    beta : sequence of float
        The intercept, then a slope for each standard normal column ``x1``, ``x2``, ...
    sigma2, phi, kappa : float
        The field's variance, range and smoothness. ``phi`` is in metres: by default 10 km, or less in a small country.
    tau2 : float
        The nugget's variance.
    mean_cases : float
        The expected count in a region at one time. It sets the populations.
    raster_beta : float, optional
        The slope of a raster ``z``, which acts on the intensity inside the regions.
    population : bool
        Whether to make a raster of people too, which then weights the means over each region.
    times : int or sequence of float, optional
        A number of times, or the times.
    nu, kappa_t : float
        The field's range (3 by default) and smoothness over time.
    sigma2_persistent : float
        The variance of a second field, which is constant in time and shares ``phi`` and ``kappa``. It needs ``times``.
    family : {"poisson", "negative_binomial", "binomial"}
        The counts' distribution. For a binomial, ``beta`` is on the scale of the log odds, and ``pop`` is the trials.
    theta : float, optional
        The negative binomial's size, 5 by default. The variance is ``mu + mu**2 / theta``.
    strata : int or mapping, optional
        ``{label: relative rate}``, or a number of five-year age bands whose rates rise with age. The mix of strata
        differs from region to region.
    seed : int
        The same seed and ``n_regions`` give the same regions, whatever the other arguments.

    Returns
    -------
    Simulation
        The data, the ``truth``, and the ``arguments`` with which ``fit`` fits the model that made them.

    Examples
    --------
    >>> import sdalgcp_dask as sda
    >>> simulation = sda.simulate(40, times=3)
    >>> simulation.formula
    'cases ~ x1 + offset(log(pop))'
    >>> simulation.table.shape
    (120, 3)
    """
    whole_number("n_regions", n_regions, 1, _MOST_REGIONS)
    whole_number("seed", seed, 0, 2**63 - 1)
    _check_positive(phi=phi, kappa=kappa, mean_cases=mean_cases, nu=nu, kappa_t=kappa_t)
    _check_positive(allow_zero=True, sigma2=sigma2, tau2=tau2, sigma2_persistent=sigma2_persistent)
    coefficients = _finite_numbers("beta", beta)
    slopes = {f"x{k}": slope for k, slope in enumerate(coefficients[1:], start=1)}
    if raster_beta is not None:
        slopes["z"] = _finite_numbers("raster_beta", [raster_beta])[0]
    model = TrueModel(
        intercept=coefficients[0],
        slopes=slopes,
        sigma2=sigma2,
        phi=phi or min(10_000.0, MEAN_SIDE * np.sqrt(n_regions) / 8),
        kappa=kappa,
        tau2=tau2,
        times=_time_labels(times, nu),
        has_time=times is not None,
        nu=nu or 3.0,
        kappa_t=kappa_t,
        sigma2_persistent=sigma2_persistent,
        family_name=family,
        theta=checked_theta(family, theta),
        strata=None if strata is None else relative_rates(strata),
    )
    if model.family.has_trials and (population or raster_beta is not None):
        raise InputError("A binomial has no intensity inside a region, so it takes no raster_beta and no population.")
    if sigma2_persistent and not model.field_moves:
        raise InputError(
            "sigma2_persistent goes beside a field that changes, so it needs several times and sigma2 > 0."
        )
    _require_memory(n_regions, model, population)
    map_rng, column_rng, raster_rng, people_rng, field_rng, count_rng = np.random.default_rng(seed).spawn(6)

    country = invent_country(n_regions, model, map_rng)
    pop = _draw_populations(n_regions, model, mean_cases, column_rng)
    columns = {name: column_rng.standard_normal(n_regions) for name in model.slopes if name != "z"}
    people = None
    if population:
        people = spread_people(country.cells, pop, country.smooth_raster(people_rng))
        pop = np.bincount(country.cells.polygon, country.cell_weights(people)).astype(float)
    z = country.smooth_raster(raster_rng) if "z" in model.slopes else None

    log_mean = _covariate_effects(country, model, columns, z, people)
    region_field, field = draw_field(country, model, people, field_rng)
    noise = np.sqrt(tau2) * count_rng.standard_normal(region_field.shape)
    sample = model.draw(pop, log_mean[:, None] + region_field + noise, count_rng)

    regions, table = _tables(country, model, columns, sample)
    return Simulation(
        formula=model.formula,
        regions=regions,
        table=table,
        rasters=None if z is None else {"z": country.coarse.raster(z, "z")},
        population=None if people is None else country.coarse.raster(people, "population"),
        truth=_truth(country, model, sample, region_field, field),
        options=model.fit_options(),
    )


def _require_memory(n_regions: int, model: TrueModel, population: bool) -> None:
    strata = 1 if model.strata is None else len(model.strata)
    bytes_a_region = _BYTES_A_REGION + 120 * len(model.times) * strata + 16 * len(model.slopes)
    if population or "z" in model.slopes:
        bytes_a_region += 6000
    require_memory(n_regions * bytes_a_region, f"Simulating {n_regions:,} regions", "Use fewer regions or times.")


def _draw_populations(n_regions: int, model: TrueModel, mean_cases: float, rng: np.random.Generator) -> Floats:
    typical = mean_cases / model.family.link.rate(np.array(model.intercept + model.variance / 2))
    pop = typical * rng.gamma(16, 1 / 16, n_regions)
    return pop.round() if typical >= 100 else pop


def _covariate_effects(
    country: Country, model: TrueModel, columns: Mapping[str, Floats], z: Floats | None, people: Floats | None
) -> Floats:
    """Each region's log rate without the field and the nugget. The raster acts on the rate cell by cell."""
    log_mean = np.full(len(country.ids), model.intercept)
    for name, values in columns.items():
        log_mean += model.slopes[name] * values
    if z is not None:
        cells = country.cells
        weight = country.cell_weights(people)
        tilted = weight * np.exp(model.slopes["z"] * z[cells.row, cells.col].astype(float))
        log_mean += np.log(np.bincount(cells.polygon, tilted) / np.bincount(cells.polygon, weight))
    return log_mean


def _tables(
    country: Country, model: TrueModel, columns: Mapping[str, Floats], sample: Sample
) -> tuple[gpd.GeoDataFrame, pd.DataFrame | None]:
    """The regions and, if there are times or strata, the table of cases."""
    regions = gpd.GeoDataFrame({"id": country.ids, **columns}, geometry=country.geometry, crs=CRS)
    axes = {"id": country.ids} | ({"time": model.times} if model.has_time else {})
    counts: dict[str, np.ndarray] = {"cases": sample.cases.ravel()}
    if sample.baselines is None:
        regions.insert(1, "pop", sample.people[:, 0])
    else:
        axes[STRATUM] = sample.baselines.index
        counts["pop"] = np.broadcast_to(sample.people[:, None], sample.cases.shape).ravel()
    if len(axes) == 1:
        regions.insert(1, "cases", counts["cases"])
        return regions, None
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return regions, pd.DataFrame(counts, index).reset_index()


def _truth(country: Country, model: TrueModel, sample: Sample, region_field: Floats, field: Floats | None) -> Truth:
    def as_asked(array: xr.DataArray) -> xr.DataArray:
        return array if model.has_time else array.isel(time=0, drop=True)

    axes = [("region", country.ids.to_numpy(object)), ("time", model.times)]
    return Truth(
        params=model.params(),
        log_rate=as_asked(xr.DataArray(sample.log_rate, axes, name="log_rate")),
        region_field=as_asked(xr.DataArray(region_field, axes, name="region_field")),
        field=None if field is None else as_asked(country.fine.raster(field, "field", time=model.times)),
        baselines=sample.baselines,
    )


def _time_labels(times: int | Sequence[float] | None, nu: float | None) -> pd.Index:
    if times is None:
        if nu is not None:
            raise InputError("nu is the field's range in time, so it needs times.")
        return pd.Index([1])
    if isinstance(times, Integral):
        whole_number("times", times, 1, limits.TIMES)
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
