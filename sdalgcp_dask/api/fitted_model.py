"""The fitted model."""

import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.results.aggregation import aggregate
from sdalgcp_dask.results.checks import check_fit
from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.results.profile import profile_phi
from sdalgcp_dask.results.provenance import provenance
from sdalgcp_dask.results.regional import predict_regions
from sdalgcp_dask.results.residuals import residuals
from sdalgcp_dask.results.samples import sample
from sdalgcp_dask.results.summary import Summary, parameter_table, summarise
from sdalgcp_dask.results.surfaces import predict_at, predict_surface
from sdalgcp_dask.results.variables import check_thresholds
from sdalgcp_dask.store.records import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit:
    """What ``fit``, ``fit_points`` and ``open_fit`` return. It reads what it needs from its store."""

    def __init__(self, runner: Runner, name: str, record: Record) -> None:
        self._data = FitData(runner, name, record)

    @property
    def params(self) -> pd.DataFrame:
        """Each parameter's ``estimate``, ``se`` and 95% ``lower`` and ``upper`` bounds, on its own scale."""
        return parameter_table(self._data)

    @property
    def cov(self) -> pd.DataFrame:
        """The joint covariance, labelled and scaled as ``params``. NaN where there is no standard error."""
        names = list(self._data.record["parameter"])
        return pd.DataFrame(self._data.record["covariance"].copy(), names, names)

    @property
    def loglik(self) -> float:
        """The log-likelihood, with all its constants."""
        return float(self._data.facts["loglik"])

    @property
    def aic(self) -> float:
        return self._data.aic

    @property
    def converged(self) -> bool:
        return bool(self._data.facts["converged"])

    @property
    def warnings(self) -> list[str]:
        """What was repaired or filled, and what needs care."""
        return list(self._data.facts["warnings"])

    @property
    def provenance(self) -> dict[str, Any]:
        """The fingerprint of the inputs, the settings, the versions, and each stage's seconds and tasks."""
        return provenance(self._data)

    def summary(self) -> Summary:
        """The model, the estimates and any warnings, as text."""
        return summarise(self._data)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def profile(self, phi: Sequence[float] | None = None) -> xr.Dataset:
        """``loglik`` and ``deviance`` over ``phi``, with the ``estimate`` and the 95% ``lower`` and ``upper`` bounds.

        A bound of 0 or infinity means that the interval does not close within the grid.
        """
        return self._profile.copy(deep=True) if phi is None else profile_phi(self._data, phi)

    @cached_property
    def _profile(self) -> xr.Dataset:
        return profile_phi(self._data, None)

    def predict(self, thresholds: Sequence[float] = ()) -> xr.Dataset:
        """Rates, relative risks and fitted counts over ``region`` (and ``time``), in the order of the input."""
        return predict_regions(self._data, check_thresholds(thresholds))

    def predict_surface(
        self,
        resolution: float | None = None,
        like: Any = None,
        thresholds: Sequence[float] = (),
        *,
        chunks: int | None = None,
    ) -> xr.Dataset:
        """A lazy map over ``y`` and ``x`` (and ``time``), NaN outside the regions.

        ``resolution`` is in the CRS's units, and ``like`` takes a raster's grid instead. ``chunks`` is the side of a
        task, in pixels.
        """
        return predict_surface(self._data, resolution, like, check_thresholds(thresholds), chunks)

    def predict_at(self, points: Any, thresholds: Sequence[float] = ()) -> xr.Dataset:
        """The surface's variables over ``point``, for a layer of points or an array of x and y in the regions' CRS."""
        return predict_at(self._data, points, check_thresholds(thresholds))

    def sample(self, draws: int | None = None) -> xr.Dataset:
        """Joint posterior draws over ``draw`` and ``region`` (and ``time``), and of ``beta`` over ``term``."""
        return sample(self._data, draws)

    def aggregate(self, polygons: Any, thresholds: Sequence[float] = (), *, id: str | None = None) -> xr.Dataset:
        """``predict`` for other polygons, labelled by their column ``id`` or their index."""
        return aggregate(self._data, polygons, check_thresholds(thresholds), id)

    def residuals(self, partition: Any = None, *, id: str | None = None) -> xr.Dataset:
        """Raw, inverse and Pearson residuals over ``kind`` and ``cell``: any polygons, or else the whole window."""
        return residuals(self._data, partition, id)

    def check(self) -> xr.Dataset:
        """Leave-one-out scores and PIT values, Pearson residuals, and a test for spatial correlation that is left."""
        return check_fit(self._data)

    def plot(
        self,
        what: str = "relative_risk",
        threshold: float | None = None,
        time: Any = None,
        resolution: float | None = None,
        ax: "Axes | None" = None,
    ) -> Any:
        """Draw a predicted variable, ``"profile"`` or ``"coefficients"``, and return the axes.

        With ``resolution`` it draws the surface. A space-time fit gives one ``time``, or an array of panels.
        """
        from sdalgcp_dask.figures.plots import plot_fit

        return plot_fit(self._data, lambda: self._profile, what, threshold, time, resolution, ax)

    def report(self, path: str | os.PathLike[str], thresholds: Sequence[float] = ()) -> Path:
        """Write one self-contained HTML file."""
        from sdalgcp_dask.figures.report import write_report

        return write_report(self._data, path, check_thresholds(thresholds))
