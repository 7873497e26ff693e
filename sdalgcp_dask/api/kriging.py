"""A covariate's own model."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.control import Control
from sdalgcp_dask.errors import Notes
from sdalgcp_dask.execution.blas import one_blas_thread
from sdalgcp_dask.execution.preflight import check_workers
from sdalgcp_dask.inference.uncertainty import Z95
from sdalgcp_dask.inputs.monitors import Monitors, read_monitors
from sdalgcp_dask.inputs.vectors import Frame
from sdalgcp_dask.model.fit_job import open_runner
from sdalgcp_dask.results.grids import choose_pixels
from sdalgcp_dask.results.locations import read_places
from sdalgcp_dask.results.summary import Summary, kriging_line
from sdalgcp_dask.stages.monitor_models import KRIGING_PARAMETERS, Kriged, fit_kriging

_VARIABLES = ("mean", "variance", "sd")


class Kriging:
    """A Gaussian process with a constant mean, exponential covariance and a nugget. ``krige`` returns one."""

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
        estimate = self._record["estimate"]
        se = self._record["se"]
        ends = [np.r_[estimate[0] + z * se[0], estimate[1:] * np.exp(z * se[1:] / estimate[1:])] for z in (-Z95, Z95)]
        return pd.DataFrame(
            {"estimate": estimate, "se": se, "lower": ends[0], "upper": ends[1]}, list(KRIGING_PARAMETERS)
        )

    def summary(self) -> Summary:
        head = f"{self._monitors.name} is {kriging_line(self._kriged, self._frame.space.unit)}"
        notes = [f"Warning: {message}" for message in self.warnings]
        return Summary("\n".join([head, f"Log-likelihood {self.loglik:,.2f}", "", self.params.to_string(), *notes]))

    def __repr__(self) -> str:
        return str(self.summary())

    def predict(self, points: Any) -> xr.Dataset:
        """The ``mean``, noise-free ``variance`` and ``sd`` at a layer of points, or at an array of x and y."""
        places, coords = read_places(points, self._frame, Notes())
        with one_blas_thread():
            values = _predict(self._kriged, places[:, 0], places[:, 1])
        return xr.Dataset({name: ("point", row) for name, row in zip(_VARIABLES, values, strict=True)}, coords)

    def predict_surface(self, resolution: float | None = None, like: Any = None) -> xr.Dataset:
        """The same as a lazy map, over the observations' extent or on the grid of the raster ``like``."""
        pixels = choose_pixels(self._frame, resolution, like)
        stage = self._kriged.stage
        pixels.require_room(len(_VARIABLES), stage.store)
        layers = pixels.lazily(
            partial(_predict, self._kriged), (len(_VARIABLES),), 512, (stage.store.location, stage.key)
        )
        return pixels.locate(xr.Dataset({name: (("y", "x"), layers[index]) for index, name in enumerate(_VARIABLES)}))

    def plot(self, resolution: float | None = None) -> Any:
        """Maps of the mean and the SD side by side, with the monitors on top. Returns the two axes."""
        import matplotlib.pyplot as plt

        from sdalgcp_dask.figures.maps import colour_scale, draw_events, draw_surface, finish_map

        surface = self.predict_surface(resolution).compute()
        axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")[1]
        for ax, name, label in zip(axes, ("mean", "sd"), ("kriged mean", "standard deviation"), strict=True):
            image = draw_surface(ax, surface[name], colour_scale(name, surface[name].to_numpy()))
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
    observations: Any, column: str, *, control: Control | None = None, store: Any = None, client: Any = None
) -> Kriging:
    """Fit a covariate's Gaussian process by maximum likelihood, to points or to means over polygons."""
    runner = open_runner(store, control, client)
    notes = Notes()
    monitors = read_monitors(observations, column, None, notes)
    check_workers(runner)
    with one_blas_thread():
        return Kriging(monitors, fit_kriging(runner, monitors, notes), notes.messages)
