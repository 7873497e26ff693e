"""The methods of a fit that draw it."""

import os
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.answers.groups import GroupChoice
from sdalgcp_dask.analysis.protection import HIDE_BELOW
from sdalgcp_dask.analysis.references import ReferenceChoice
from sdalgcp_dask.analysis.variables import check_thresholds
from sdalgcp_dask.api.fitted.checking import Checking
from sdalgcp_dask.core.sources import OneTable
from sdalgcp_dask.inputs.strata.values import Standard

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Time = float | str | date | np.datetime64


class Publishing(Checking):
    def plot(
        self,
        what: str | xr.Dataset = "relative_risk",
        threshold: float | None = None,
        time: _Time | Sequence[_Time] | None = None,
        resolution: float | None = None,
        ax: "Axes | None" = None,
        *,
        nugget: bool = True,
        reference: ReferenceChoice = "overall",
        standard: Standard | None = None,
        forecast: xr.Dataset | None = None,
        by: str | None = None,
    ) -> Any:
        """Draw a map, curves over time, the variables' effects, the priors, the profile or the coefficients.

        Parameters
        ----------
        what : str or xarray.Dataset
            A variable of ``predict``, ``"series"``, ``"effects"``, ``"priors"``, ``"profile"``, ``"coefficients"`` or
            ``"correlations"``. A result of ``hotspots``, ``ranks``, ``trends``, ``slopes``, ``life_expectancy``,
            ``aggregate`` or ``excess`` is drawn with its intervals, by default at its last time. The names of the
            first five stand for their default results.
            A result of ``forecast`` is drawn after the series.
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
        reference : {"overall", "time", "expected"} or float
            The rate that ``relative_risk`` is compared with, as in ``predict``.
        standard : str or mapping, optional
            The standard population of a map of ``"standardised_rate"``, as in ``predict``.
        forecast : xarray.Dataset, optional
            A result of ``forecast``. ``"series"`` then adds its medians, and a map is of one of its variables, such as
            ``"count_median"`` or ``"outbreak_probability"``. Its risks and rates are drawn by their medians too.
        by : str, optional
            One of the strata, to draw a map for each of its levels. Like a fit's outcomes, they show the last time
            unless ``time`` names another.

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
        from sdalgcp_dask.outputs.plots.charts import MapOptions, plot_fit

        options = MapOptions(threshold, time, resolution, nugget, reference, standard, forecast, by)
        return plot_fit(self._data, lambda: self._profile, what, options, ax)

    def report(
        self,
        path: str | os.PathLike[str],
        thresholds: Sequence[float] = (),
        *,
        reference: ReferenceChoice = "overall",
        title: str | None = None,
        standard: Standard | None = None,
        hide_below: int | None = HIDE_BELOW,
        notes: str | Sequence[str] | None = None,
        labels: dict[str, str] | None = None,
        forecast: xr.Dataset | None = None,
    ) -> Path:
        """Write the findings, method, maps, estimates and checks as one HTML file that works offline.

        Parameters
        ----------
        path : str or path
            The file to write.
        thresholds : sequence of float
            Relative risks whose probability of being exceeded is mapped. The default is 1.
        reference : {"overall", "time", "expected"} or float
            The rate that ``relative_risk`` is compared with, as in ``predict``.
        title : str, optional
            The page's heading.
        standard : str or mapping, optional
            A standard population, as in ``predict``, to add the standardised rates of a fit with strata.
        hide_below : int
            As in ``atlas``. With 0, the report is of this very fit, with its warnings and its held-out scores.
        notes, labels, forecast
            As in ``atlas``.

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
        from sdalgcp_dask.outputs.report.page import write_report

        cuts = check_thresholds(thresholds)
        return write_report(self._data, path, cuts, reference, title, standard, hide_below, notes, labels, forecast)

    def atlas(
        self,
        path: str | os.PathLike[str],
        title: str | None = None,
        *,
        period: str | None = None,
        source: str | None = None,
        outcome: str = "cases",
        unit: str | None = None,
        per: float | None = None,
        hide_below: int | None = HIDE_BELOW,
        reference: ReferenceChoice = "overall",
        standard: Standard | None = None,
        forecast: xr.Dataset | None = None,
        groups: GroupChoice | None = None,
        places: OneTable | Mapping[str, object] | None = None,
        notes: str | Sequence[str] | None = None,
        labels: dict[str, str] | None = None,
        results: Sequence[str] | None = None,
    ) -> Path:
        """Write an interactive map for the public, as one HTML file that works offline.

        Parameters
        ----------
        path : str or path
            The file to write, which ends in ``.html``.
        title : str, optional
            The page's heading.
        period : str, optional
            The time that the counts cover. By default, a series' first and last times.
        source : str, optional
            Where the data come from.
        outcome : str
            What is counted, in the plural, such as ``"deaths"``.
        unit : str, optional
            What the exposure counts, such as ``"person-years"``. With it, the atlas also shows rates.
        per : float, optional
            How many of ``unit`` a rate is for. The default is 100,000, or 100 for a binomial fit.
        hide_below : int
            With the default of 5, the whole page comes from a second fit that sees each count of 1 to 4 only as that
            interval. It is made once, and stored. Zeros stay, and 0 publishes every count.
        reference : {"overall", "time", "expected"} or float
            The rate that ``relative_risk`` is compared with, as in ``predict``.
        standard : str or mapping, optional
            A standard population, as in ``predict``, to show the standardised rates of a fit with strata.
        forecast : xarray.Dataset, optional
            A result of ``forecast`` with the same ``reference``. Its times join the fit's, with their medians and any
            outbreak probabilities.
        groups : str or pandas.Series, optional
            A column of larger areas, such as districts, or their names by id. They are drawn, named and given figures
            of their own, and the whole map opens on them.
        places : table or mapping, optional
            Other names to search by, such as postcodes and towns: a column of the regions' ids, and columns of names.
        notes : str or list of str, optional
            The publisher's own paragraphs, as plain text.
        labels : mapping, optional
            Words for the variables, the strata and the column of groups, such as ``{"imd": "deprivation"}``.
        results : list of {"trends", "life_expectancy"}, optional
            The further maps. By default, trends if they suit the fit. Life expectancy needs deaths of all causes.

        Returns
        -------
        pathlib.Path
            The file that was written.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.atlas("atlas.html", "Stroke admissions", outcome="admissions", unit="people").name
        'atlas.html'
        """
        from sdalgcp_dask.outputs.atlas.options import AtlasOptions
        from sdalgcp_dask.outputs.atlas.page import write_atlas

        options = AtlasOptions(
            title, period, source, outcome, unit, per, hide_below, notes, labels, results, groups, places
        )
        return write_atlas({"": self._data}, path, options, reference, standard, {"": forecast})
