"""A covariate's own model."""

from __future__ import annotations  # so that help() shows the types by their short names

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask import __version__
from sdalgcp_dask.analysis.frames import FINGERPRINT, VERSION
from sdalgcp_dask.analysis.maps.surfaces import choose_pixels, read_places
from sdalgcp_dask.analysis.summary import Summary, kriging_line
from sdalgcp_dask.analysis.variables import describe_variables
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.sources import PointSource, RasterSource, StoreSource, VectorSource
from sdalgcp_dask.errors import Notes
from sdalgcp_dask.execution.blas import one_blas_thread
from sdalgcp_dask.execution.preflight import check_workers
from sdalgcp_dask.fitting.job import open_runner
from sdalgcp_dask.inference.uncertainty import Z95
from sdalgcp_dask.inputs.layers.monitors import Monitors, read_monitors
from sdalgcp_dask.inputs.vectors.reading import Frame
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.stages.layers.kriging import KRIGING_PARAMETERS, Kriged, fit_kriging

if TYPE_CHECKING:
    from distributed import Client

_VARIABLES = ("mean", "variance", "sd")
_CHUNK_SIDE = 512  # pixels


class Kriging:
    """A Gaussian process with a constant mean, exponential covariance and a nugget. ``krige`` returns one.

    Attributes
    ----------
    loglik : float
        The log-likelihood, with all its constants.
    converged : bool
        Whether the optimiser reached a maximum.
    warnings : list of str
        What was repaired, and what needs care.

    Examples
    --------
    >>> import sdalgcp_dask as sda
    >>> kriging = sda.krige(sda.simulate(40).regions, "x1")
    >>> list(kriging.params.columns)
    ['estimate', 'se', 'lower', 'upper']
    """

    def __init__(self, monitors: Monitors, kriged: Kriged, warnings: list[str]) -> None:
        self._monitors = monitors
        self._kriged = kriged
        self._record = kriged.stage.shared()
        self._frame = Frame(monitors.space, monitors.bounds)
        self.warnings = warnings
        self.loglik: float = self._record.attrs["loglik"]
        self.converged: bool = self._record.attrs["converged"]

    @property
    def params(self) -> pd.DataFrame:
        """``mean``, ``sigma2``, ``phi`` and ``tau2``, with the columns of a fit's table."""
        estimate, se = self._record["estimate"], self._record["se"]
        table = pd.DataFrame({"estimate": estimate, "se": se}, list(KRIGING_PARAMETERS))
        for column, z in (("lower", -Z95), ("upper", Z95)):
            mean = estimate[0] + z * se[0]
            # The other parameters are positive, so their intervals are symmetric on the log scale.
            others = estimate[1:] * np.exp(z * se[1:] / estimate[1:])
            table[column] = np.r_[mean, others]
        return table

    def summary(self) -> Summary:
        """The model, the estimates and any warnings.

        Returns
        -------
        Summary
            Text that also displays in a notebook.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> regions = sda.simulate(40).regions
        >>> kriging = sda.krige(regions, "x1")
        >>> print(kriging.summary())
        x1 is ...
        Log-likelihood ...
        """
        head = f"{self._monitors.name} is {kriging_line(self._kriged, self._frame.space.unit)}"
        notes = [f"Warning: {message}" for message in self.warnings]
        return Summary("\n".join([head, f"Log-likelihood {self.loglik:,.2f}", "", self.params.to_string(), *notes]))

    def __repr__(self) -> str:
        return str(self.summary())

    def predict(self, points: PointSource) -> xr.Dataset:
        """Predict the covariate at points.

        Parameters
        ----------
        points : GeoDataFrame, path, mapping or array
            A layer of points, or x and y in the observations' CRS, of shape (k, 2).

        Returns
        -------
        xarray.Dataset
            The ``mean``, and the noise-free ``variance`` and ``sd``, over ``point``.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> regions = sda.simulate(40).regions
        >>> kriging = sda.krige(regions, "x1")
        >>> kriging.predict(regions.centroid.head(3))["mean"].shape
        (3,)
        """
        places, coords = read_places(points, self._frame, Notes())
        with one_blas_thread():
            values = _predict(self._kriged, places[:, 0], places[:, 1])
        variables = {name: ("point", row) for name, row in zip(_VARIABLES, values, strict=True)}
        return self._described(xr.Dataset(variables, coords))

    def predict_surface(self, resolution: float | None = None, like: RasterSource | None = None) -> xr.Dataset:
        """Predict the covariate on a grid.

        Parameters
        ----------
        resolution : float, optional
            The side of a pixel, in the CRS's units. The grid covers the observations, by default with about 400
            pixels along its longer side.
        like : DataArray, path or mapping, optional
            A raster whose grid to use instead.

        Returns
        -------
        xarray.Dataset
            The variables of ``predict`` over ``y`` and ``x``. They are lazy.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> regions = sda.simulate(40).regions
        >>> kriging = sda.krige(regions, "x1")
        >>> kriging.predict_surface(1000)["sd"].dims
        ('y', 'x')
        """
        pixels = choose_pixels(self._frame, resolution, like)
        stage = self._kriged.stage
        pixels.require_room(len(_VARIABLES), stage.store)
        key = (stage.store.location, stage.key)
        layers = pixels.lazily(partial(_predict, self._kriged), (len(_VARIABLES),), _CHUNK_SIDE, key)
        variables = {name: (("y", "x"), layers[index]) for index, name in enumerate(_VARIABLES)}
        return self._described(pixels.locate(xr.Dataset(variables)))

    def _described(self, dataset: xr.Dataset) -> xr.Dataset:
        # The observations do not say what their units are, so the results name the column that has them.
        name = self._monitors.name
        units = f"units of {name}"
        dataset["mean"].attrs.update(long_name=f"{name}, kriged mean", units=units)
        dataset["variance"].attrs.update(long_name=f"{name}, noise-free variance", units=f"({units})^2")
        dataset["sd"].attrs.update(long_name=f"{name}, noise-free SD", units=units)
        describe_variables(dataset, self._frame.space)
        return dataset.assign_attrs({FINGERPRINT: self._kriged.stage.key, VERSION: __version__})

    def plot(self, resolution: float | None = None) -> np.ndarray:
        """Draw maps of the mean and the SD side by side, with the monitors on top.

        Parameters
        ----------
        resolution : float, optional
            As in ``predict_surface``.

        Returns
        -------
        numpy.ndarray
            The two Matplotlib axes.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> regions = sda.simulate(40).regions
        >>> kriging = sda.krige(regions, "x1")
        >>> mean_axes, sd_axes = kriging.plot(1000)
        >>> mean_axes.figure.savefig("kriged.png")
        """
        import matplotlib.pyplot as plt

        from sdalgcp_dask.outputs.plots.maps import colour_scale, draw_events, draw_surface, finish_map

        surface = self.predict_surface(resolution).compute()
        axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")[1]
        for ax, name, label in zip(axes, ("mean", "sd"), ("kriged mean", "standard deviation"), strict=True):
            scale = colour_scale(name, surface[name].to_numpy())
            image = draw_surface(ax, surface[name], scale)
            if self._monitors.places is not None:
                draw_events(ax, *self._monitors.places.T)
            finish_map(ax, self._frame, f"{self._monitors.name}: {label}")
            ax.figure.colorbar(image, ax=ax, shrink=0.8)
        return axes


def _predict(kriged: Kriged, x: Floats, y: Floats) -> Floats:
    out = np.full((3, len(x)), np.nan)
    placed = np.isfinite(x)
    out[:2, placed] = kriged.predict(x[placed], y[placed])
    out[2] = np.sqrt(out[1])
    return out


def krige(
    observations: VectorSource,
    column: str,
    *,
    control: Control | None = None,
    store: StoreSource | None = None,
    storage_options: Mapping[str, object] | None = None,
    client: Client | None = None,
) -> Kriging:
    """Fit a covariate's Gaussian process by maximum likelihood.

    Parameters
    ----------
    observations : GeoDataFrame, path or mapping
        Values at points, or means over polygons. For a table, give ``{"path": ..., "x": ..., "y": ..., "crs": ...}``.
    column : str
        The column that holds the values.
    control, store, storage_options, client : optional
        As in ``fit``.

    Returns
    -------
    Kriging
        The estimates, with methods that predict at points and on a grid.

    Examples
    --------
    >>> import sdalgcp_dask as sda
    >>> regions = sda.simulate(40).regions
    >>> monitors = regions.set_geometry(regions.centroid)
    >>> list(sda.krige(monitors, "x1").params.index)
    ['mean', 'sigma2', 'phi', 'tau2']
    """
    runner = open_runner(store, control, client, storage_options)
    notes = Notes()
    monitors = read_monitors(observations, column, None, notes)
    check_workers(runner)
    with one_blas_thread():
        kriged = fit_kriging(runner, monitors, notes)
    return Kriging(monitors, kriged, notes.messages)
