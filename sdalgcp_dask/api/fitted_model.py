"""The fitted model."""

import os
from collections.abc import Sequence
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.results.aggregation import aggregate
from sdalgcp_dask.results.checks import check_fit
from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.results.forecasts import forecast
from sdalgcp_dask.results.profile import profile_phi
from sdalgcp_dask.results.provenance import provenance
from sdalgcp_dask.results.references import ReferenceChoice
from sdalgcp_dask.results.regional import predict_regions
from sdalgcp_dask.results.residuals import residuals
from sdalgcp_dask.results.samples import sample
from sdalgcp_dask.results.summary import Summary, parameter_table, summarise
from sdalgcp_dask.results.surfaces import predict_at, predict_surface
from sdalgcp_dask.results.variables import check_thresholds
from sdalgcp_dask.sources import NamedRasters, PointSource, RasterSource, TableSource, VectorSource
from sdalgcp_dask.store.records import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Time = float | str | date | np.datetime64


class Fit:
    """A fitted model, which reads what it needs from its store.

    It is what ``fit``, ``fit_points`` and ``open_fit`` return, and is not made directly.

    Parameters
    ----------
    runner : Runner
        Holds the store, and runs the tasks of the predictions.
    name : str
        The fit's name in the store.
    record : Record
        The stored estimates.

    Examples
    --------
    >>> import sdalgcp_dask as sda
    >>> fit = sda.fit(**sda.simulate(30).arguments)
    >>> fit.predict()["relative_risk"].shape
    (30,)
    """

    def __init__(self, runner: Runner, name: str, record: Record) -> None:
        self._data = FitData(runner, name, record)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, each on its own scale.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient and covariance parameter, with its ``estimate``, ``se`` and 95% ``lower`` and
            ``upper`` bounds.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> list(fit.params.index)
        ['Intercept', 'x1', 'sigma2', 'phi']
        """
        return parameter_table(self._data)

    @property
    def cov(self) -> pd.DataFrame:
        """The joint covariance of the estimates.

        Returns
        -------
        pandas.DataFrame
            Labelled and scaled as ``params``, with NaN where there is no standard error.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.cov.shape
        (4, 4)
        """
        names = list(self._data.record["parameter"])
        return pd.DataFrame(self._data.record["covariance"].copy(), names, names)

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimates.

        Returns
        -------
        float
            With all its constants, so that fits to the same counts can be compared.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.loglik < 0
        True
        """
        return float(self._data.facts["loglik"])

    @property
    def loglik_se(self) -> float:
        """The standard error of ``loglik``, where a long series has it estimated with random probes.

        Returns
        -------
        float
            0 if no probes were used. The error of ``aic`` is twice this.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> sda.fit(**sda.simulate(30).arguments).loglik_se
        0.0
        """
        return float(self._data.facts.get("loglik_se", 0.0))

    @property
    def aic(self) -> float:
        """Akaike's information criterion.

        Returns
        -------
        float
            Twice the number of estimated parameters, less twice ``loglik``. Lower is better.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> round(fit.aic + 2 * fit.loglik)
        8
        """
        return self._data.aic

    @property
    def converged(self) -> bool:
        """Whether the search reached the maximum.

        Returns
        -------
        bool
            If it is False, do not rely on the fit. A warning says what to try.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> sda.fit(**sda.simulate(30).arguments).converged
        True
        """
        return bool(self._data.facts["converged"])

    @property
    def reused(self) -> bool:
        """Whether the call found this fit in its store, and so computed nothing.

        Returns
        -------
        bool
            False for a fit that was computed, and for one from ``open_fit``.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> arguments = sda.simulate(30).arguments
        >>> sda.fit(**arguments).reused
        False
        """
        return bool(self._data.facts.get("reused"))

    @property
    def warnings(self) -> list[str]:
        """What was repaired or filled, and what needs care.

        Returns
        -------
        list of str
            The messages that were given as warnings when the fit was made.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> any("did not converge" in message for message in fit.warnings)
        False
        """
        return list(self._data.warnings)

    @property
    def provenance(self) -> dict[str, Any]:
        """What the fit was made from.

        Returns
        -------
        dict
            The ``fingerprint``, the ``inputs`` (each one's name, source, size, shape and hash), the settings, the
            ``versions``, and each stage's seconds and tasks.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> "numpy" in fit.provenance["versions"]
        True
        """
        return provenance(self._data)

    def summary(self) -> Summary:
        """Describe the model, the estimates and any warnings.

        Returns
        -------
        str
            Text that shows as it is in a console or a notebook.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.summary().splitlines()[0]
        'Formula: cases ~ x1 + offset(log(pop))'
        """
        return summarise(self._data)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def profile(self, phi: Sequence[float] | None = None) -> xr.Dataset:
        """Profile the likelihood of the field's range.

        Parameters
        ----------
        phi : sequence of float, optional
            The ranges at which to maximise over the other parameters. By default, a grid around the estimate.

        Returns
        -------
        xarray.Dataset
            ``loglik`` and ``deviance`` over ``phi``, with the ``estimate`` and the 95% ``lower`` and ``upper`` bounds.
            A bound of 0 or infinity means that the interval does not close within the grid.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.profile([1000, 2000, 4000])["deviance"].sizes["phi"]
        3
        """
        return self._profile.copy(deep=True) if phi is None else profile_phi(self._data, phi)

    @cached_property
    def _profile(self) -> xr.Dataset:
        return profile_phi(self._data, None)

    def predict(
        self, thresholds: Sequence[float] = (), reference: ReferenceChoice = "overall", *, counts: bool = False
    ) -> xr.Dataset:
        """Predict for the regions themselves.

        Parameters
        ----------
        thresholds : sequence of float
            Relative risks whose probability of being exceeded is wanted, over ``threshold``.
        reference : {"overall", "expected"} or float
            The rate that ``relative_risk``, its exceedance, ``expected`` and ``sir`` are compared with: all cases
            over all exposure; 1, for an offset of expected counts; or the given cases for a unit of exposure.
        counts : bool
            Whether to add ``count_lower`` and ``count_upper``: the 95% interval of a new count, which is Poisson
            around the uncertain ``fitted``, nugget included.

        Returns
        -------
        xarray.Dataset
            Rates, relative risks and fitted counts over ``region`` (and ``time``), in the order of the input.
            ``unexplained_rr`` is what the covariates leave, and averages 1 over the cases that they predict.
            A persistent fit adds its two fields, ``persistent_rr`` and ``changing_rr``. Above a million region-times
            the variables over time are Dask arrays.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.predict([1.0, 1.5])["exceedance_relative_risk"].shape
        (30, 2)
        """
        return predict_regions(self._data, check_thresholds(thresholds), reference, counts)

    def forecast(
        self,
        table: TableSource,
        rasters: NamedRasters | None = None,
        thresholds: Sequence[float] = (),
        *,
        reference: ReferenceChoice = "overall",
        id: str | None = None,
        time: str | Sequence[str] | None = None,
    ) -> xr.Dataset:
        """Predict for times that the fit does not have, with no refit.

        Parameters
        ----------
        table : DataFrame, Dataset, path or mapping
            A row for each region and new time, with the covariates and the exposure. A variable that never changed
            over the fit's times, such as a column of the polygons, carries over unless the table has it. Counts are
            optional: they become ``observed``, and change no forecast.
        rasters : mapping or Dataset, optional
            Refused, since a fit's rasters are the same at all times. The forecast takes them from the store.
        thresholds : sequence of float
            Relative risks whose probability of being exceeded is wanted, over ``threshold``.
        reference : {"overall", "expected"} or float
            The rate that ``relative_risk`` is compared with, as in ``predict``. The overall rate is the fit's.
        id : str, optional
            The table's column of ids. By default, the one that the fit read.
        time : str or sequence of str, optional
            The table's column or columns of times. By default, those that the fit read.

        Returns
        -------
        xarray.Dataset
            The variables of ``predict(counts=True)`` over ``region`` and the new ``time``.

        Raises
        ------
        InputError
            If a covariate or an exposure is missing, a level is new, or a time is one of the fit's own.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> study = sda.simulate(30, times=[2020, 2021, 2022])
        >>> fit = sda.fit(**study.arguments)
        >>> fit.forecast(study.regions[["id"]].assign(time=2023))["count_upper"].shape
        (30, 1)
        """
        return forecast(self._data, table, rasters, check_thresholds(thresholds), reference, id, time)

    def predict_surface(
        self,
        resolution: float | None = None,
        like: RasterSource | None = None,
        thresholds: Sequence[float] = (),
        *,
        chunks: int | None = None,
        nugget: bool = False,
        reference: ReferenceChoice = "overall",
    ) -> xr.Dataset:
        """Predict on a grid of pixels, lazily.

        Parameters
        ----------
        resolution : float, optional
            The side of a pixel, in the CRS's units. By default the map is about 400 pixels across.
        like : path, mapping or xarray object, optional
            A raster whose grid to take, in place of ``resolution``.
        thresholds : sequence of float
            Relative risks whose probability of being exceeded is wanted, over ``threshold``.
        chunks : int, optional
            The side of a task, in pixels.
        nugget : bool
            Whether to include each region's own noise, if the fit has a nugget. Only then does such a fit's
            ``rate`` average to that of ``predict``.
        reference : {"overall", "expected"} or float
            The rate that ``relative_risk`` is compared with, as in ``predict``.

        Returns
        -------
        xarray.Dataset
            Dask arrays over ``y`` and ``x`` (and ``time``), with NaN outside the regions. Over each region,
            ``rate`` and ``relative_risk`` average to its own, by area or by the fit's population.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.predict_surface(500)["relative_risk"].dims
        ('y', 'x')
        """
        return predict_surface(self._data, resolution, like, check_thresholds(thresholds), chunks, nugget, reference)

    def predict_at(
        self,
        points: PointSource,
        thresholds: Sequence[float] = (),
        *,
        nugget: bool = False,
        reference: ReferenceChoice = "overall",
    ) -> xr.Dataset:
        """Predict at points.

        Parameters
        ----------
        points : path, GeoDataFrame or array
            A layer of points, or an array with a row of x and y in the regions' CRS for each point.
        thresholds : sequence of float
            Relative risks whose probability of being exceeded is wanted, over ``threshold``.
        nugget : bool
            Whether to include each region's own noise, if the fit has a nugget. Only then does such a fit's
            ``rate`` average to that of ``predict``.
        reference : {"overall", "expected"} or float
            The rate that ``relative_risk`` is compared with, as in ``predict``.

        Returns
        -------
        xarray.Dataset
            The surface's variables over ``point`` (and ``time``), with NaN outside the regions.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> study = sda.simulate(30)
        >>> fit = sda.fit(**study.arguments)
        >>> fit.predict_at(study.regions.representative_point())["rate"].shape
        (30,)
        """
        return predict_at(self._data, points, check_thresholds(thresholds), nugget, reference)

    def sample(self, draws: int | None = None, *, reference: ReferenceChoice = "overall") -> xr.Dataset:
        """Draw from the joint posterior.

        Parameters
        ----------
        draws : int, optional
            How many. By default, the ``draws`` of the fit's ``Control``. More draws extend the earlier ones.
        reference : {"overall", "expected"} or float
            The rate that ``relative_risk`` is compared with, as in ``predict``.

        Returns
        -------
        xarray.Dataset
            Rates, risks and fitted counts over ``draw`` and ``region`` (and ``time``), and ``beta`` over ``term``.
            Above 20 million values a variable, they are lazy.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.sample(20)["rate"].shape
        (20, 30)
        """
        return sample(self._data, draws, reference)

    def aggregate(
        self,
        polygons: VectorSource,
        thresholds: Sequence[float] = (),
        *,
        id: str | None = None,
        reference: ReferenceChoice = "overall",
    ) -> xr.Dataset:
        """Predict for other polygons, which may cut across the regions.

        Parameters
        ----------
        polygons : path, mapping or GeoDataFrame
            The polygons to report on.
        thresholds : sequence of float
            Relative risks whose probability of being exceeded is wanted, over ``threshold``.
        id : str, optional
            The column that labels them. By default, their index does.
        reference : {"overall", "expected"} or float
            The rate that ``relative_risk`` is compared with, as in ``predict``.

        Returns
        -------
        xarray.Dataset
            The variables of ``predict``, and the share of each polygon that the regions have ``covered``.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> study = sda.simulate(30)
        >>> fit = sda.fit(**study.arguments)
        >>> country = fit.aggregate(study.regions.dissolve())
        >>> round(country["fitted"].item()) == study.regions["cases"].sum().item()
        True
        """
        return aggregate(self._data, polygons, check_thresholds(thresholds), id, reference)

    def residuals(self, partition: VectorSource | None = None, *, id: str | None = None) -> xr.Dataset:
        """Compute point-process residuals on every posterior draw.

        Parameters
        ----------
        partition : path, mapping or GeoDataFrame, optional
            The polygons to sum over. By default, the whole window.
        id : str, optional
            The column that labels them. By default, their index does.

        Returns
        -------
        xarray.Dataset
            The raw, inverse and Pearson ``residual``, with its quantiles, over ``kind`` and ``cell`` (and ``time``).

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.residuals()["kind"].to_numpy().tolist()
        ['raw', 'inverse', 'pearson']
        """
        return residuals(self._data, partition, id)

    def check(self) -> xr.Dataset:
        """Check the model against its own counts.

        Returns
        -------
        xarray.Dataset
            Leave-one-out scores and PIT values, Pearson residuals, and a test for spatial correlation that is left.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.check()["coverage_95"].item() > 0.8
        True
        """
        return check_fit(self._data)

    def plot(
        self,
        what: str = "relative_risk",
        threshold: float | None = None,
        time: _Time | Sequence[_Time] | None = None,
        resolution: float | None = None,
        ax: "Axes | None" = None,
        *,
        nugget: bool = False,
        reference: ReferenceChoice = "overall",
    ) -> Any:
        """Draw a map, curves over time, the profile or the coefficients.

        Parameters
        ----------
        what : str
            A variable of ``predict``, ``"series"``, ``"profile"`` or ``"coefficients"``.
        threshold : float, optional
            For a map of exceedance. The default is 1.
        time : label or sequence of labels, optional
            One time of a space-time fit, or a list of times. By default each time gets a panel, or six chosen times of
            more than thirty.
        resolution : float, optional
            Draw the surface with pixels of this side, in place of the regions.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.
        nugget : bool
            Whether a surface includes each region's own noise, as in ``predict_surface``.
        reference : {"overall", "expected"} or float
            The rate that ``relative_risk`` is compared with, as in ``predict``.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes, or an array of them if there are several panels.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.plot("exceedance_relative_risk", threshold=1.2).figure.savefig("exceedance.png")
        """
        from sdalgcp_dask.figures.plots import plot_fit

        return plot_fit(self._data, lambda: self._profile, what, threshold, time, resolution, ax, nugget, reference)

    def report(
        self, path: str | os.PathLike[str], thresholds: Sequence[float] = (), *, reference: ReferenceChoice = "overall"
    ) -> Path:
        """Write the estimates, maps and checks as one HTML file that works offline.

        Parameters
        ----------
        path : str or path
            The file to write.
        thresholds : sequence of float
            Relative risks whose probability of being exceeded is mapped. The default is 1.
        reference : {"overall", "expected"} or float
            The rate that ``relative_risk`` is compared with, as in ``predict``.

        Returns
        -------
        pathlib.Path
            The file that was written.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.report("report.html").name
        'report.html'
        """
        from sdalgcp_dask.figures.report import write_report

        return write_report(self._data, path, check_thresholds(thresholds), reference)
