"""Fitting counts in regions."""

from collections.abc import Sequence
from typing import Any

from sdalgcp_dask.api.fitted_model import Fit
from sdalgcp_dask.control import Control
from sdalgcp_dask.inputs.request import read_request
from sdalgcp_dask.model.fit_job import open_runner, run_job


def fit(
    formula: str,
    regions: Any,
    table: Any = None,
    id: str | None = None,
    time: str | None = None,
    rasters: Any = None,
    covariates: Any = None,
    population: Any = None,
    *,
    kappa: float = 0.5,
    kappa_t: float = 0.5,
    phi: float | Sequence[float] | None = None,
    nugget: bool = False,
    spatial: bool = True,
    berkson: bool = True,
    tilt_spatial: bool = False,
    confounding: str = "none",
    suppressed: tuple[int, int] | None = None,
    absent: str | tuple[int, int] = "missing",
    control: Control | None = None,
    store: Any = None,
    storage_options: dict[str, Any] | None = None,
    name: str = "default",
    overwrite: bool = False,
    client: Any = None,
) -> Fit:
    """Fit SDA-LGCP to counts in regions, by maximum likelihood.

    Parameters
    ----------
    formula : as ``"cases ~ imd + log(no2) + C(landcover) + offset(log(pop))"``.
    regions : a GeoDataFrame, or the path of a vector or GeoParquet file.
    table, id : counts in a DataFrame, Dataset or file, and the column that joins them to the regions.
    time : the column of times, for the space-time model.
    rasters : ``{name: path or DataArray}``, or a Dataset.
    covariates : ``{name: points or polygons}``, each with a column ``name`` to krige.
    population : a raster of people per cell. It weights each region, and its total is the variable ``population``.
    kappa, kappa_t : the Matern smoothness in space and in time.
    phi : the range. None estimates it, a number fixes it, and a sequence profiles it on that grid.
    nugget, spatial : whether the model has independent noise, and the field.
    berkson : allow for the uncertainty of kriged covariates.
    tilt_spatial : weight the field's mean by the covariates' intensity too, and allow for its variance in a region.
    confounding : ``"restricted"`` gives the coefficients the part of the field that they can explain.
    suppressed : the least and greatest count that a mark such as ``*`` stands for.
    control : numerical settings.
    store, name : a Zarr path or URL, and this fit's name in it. Without a store, a temporary one is used.
    overwrite : replace a stored fit of this name that came from other inputs.
    client : a ``distributed.Client``. By default the active one, else local threads.
    """
    runner = open_runner(store, control, client, storage_options)
    options: dict[str, Any] = {"kappa": kappa, "kappa_t": kappa_t, "phi": phi, "nugget": nugget, "spatial": spatial}
    options |= {"berkson": berkson, "tilt_spatial": tilt_spatial, "confounding": confounding}
    request = read_request(
        formula, regions, table, id, time, rasters, covariates, population, suppressed, absent, **options
    )
    return Fit(runner, name, run_job(runner, request, name, overwrite))
