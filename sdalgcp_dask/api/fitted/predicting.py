"""The methods of a fit that predict."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.joint import by_level, slopes_of
from sdalgcp_dask.analysis.maps.surfaces import predict_at, predict_surface
from sdalgcp_dask.analysis.references import ReferenceChoice
from sdalgcp_dask.analysis.regional import predict_regions
from sdalgcp_dask.analysis.samples import sample
from sdalgcp_dask.analysis.strata import baseline_table
from sdalgcp_dask.analysis.variables import check_thresholds
from sdalgcp_dask.core.sources import PointSource, RasterSource
from sdalgcp_dask.inputs.strata.values import Standard


class Predicting:
    _data: FitData

    @property
    def baselines(self) -> pd.DataFrame:
        """Each stratum's rate relative to all, at the same place and covariates. For a binomial, its odds.

        Returns
        -------
        pandas.DataFrame
            A row for each stratum, with its ``estimate``, ``se``, 95% ``lower`` and ``upper`` bounds, ``cases`` and
            ``exposure``. A stratum with no cases has 0, and the highest baseline that its counts leave plausible.

        Raises
        ------
        InputError
            If the fit has no strata.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30, strata={"0-64": 1, "65+": 5}).arguments)
        >>> list(fit.baselines.index)
        ['0-64', '65+']
        """
        return baseline_table(self._data)

    def predict(
        self,
        thresholds: Sequence[float] = (),
        reference: ReferenceChoice = "overall",
        standard: Standard | None = None,
        *,
        counts: bool = False,
        by: str | None = None,
    ) -> xr.Dataset:
        """Predict for the regions themselves.

        Parameters
        ----------
        thresholds : sequence of float
            Relative risks whose probability of being exceeded is wanted, over ``threshold``.
        reference : {"overall", "time", "expected"}, float or mapping
            The rate that ``relative_risk``, its exceedance, ``expected`` and ``sir`` are compared with: all cases
            over all exposure; the whole map's rate at the same time; 1, for an offset of expected counts; or the given
            cases for a unit of exposure.
            With strata, each has its own overall rate, which a number scales; or a mapping gives rates by stratum.
        standard : {"esp2013", "who2000", "us2000"} or mapping, optional
            Adds ``standardised_rate``: the rate that a standard population would have at the region's fitted rates
            by stratum. A name is matched to the strata's age bands. A mapping or Series gives weights by stratum.
        counts : bool
            Whether to add ``count_lower`` and ``count_upper``: the 95% interval of a new count, drawn from the fit's
            family around the uncertain ``fitted``, nugget included.
        by : str, optional
            One of the strata. The results are then for each of its levels, against that level's own overall rate.

        Returns
        -------
        xarray.Dataset
            Rates, relative risks and fitted counts over ``region`` (and ``time``), in the order of the input.
            ``adjusted_rr`` is what the covariates leave, and averages 1 over the cases that they predict.
            A persistent fit adds its two fields, ``persistent_rr`` and ``changing_rr``. Above a million region-times
            the variables over time are Dask arrays.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.predict([1.0, 1.5])["exceedance_relative_risk"].shape
        (30, 2)
        """
        checked = check_thresholds(thresholds)
        return by_level(self._data, by, lambda fit: predict_regions(fit, checked, reference, counts, standard))

    def predict_surface(
        self,
        resolution: float | None = None,
        like: RasterSource | None = None,
        thresholds: Sequence[float] = (),
        *,
        chunks: int | None = None,
        nugget: bool = True,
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
            False leaves out each region's own noise, if the fit has a nugget. The values then no longer average to
            those of ``predict``.
        reference : {"overall", "time", "expected"} or float
            The rate that ``relative_risk`` is compared with, as in ``predict``.

        Returns
        -------
        xarray.Dataset
            Dask arrays over ``y`` and ``x`` (and ``time``), with NaN outside the regions. Over each region,
            ``rate`` and the ratios average to its own, by area or by the fit's population.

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
        nugget: bool = True,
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
            False leaves out each region's own noise, if the fit has a nugget. The values then no longer average to
            those of ``predict``.
        reference : {"overall", "time", "expected"} or float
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

    def sample(
        self,
        draws: int | None = None,
        *,
        reference: ReferenceChoice = "overall",
        by: str | None = None,
        standard: Standard | None = None,
        counts: bool = False,
    ) -> xr.Dataset:
        """Draw from the joint posterior.

        Parameters
        ----------
        draws : int, optional
            How many. By default, the ``draws`` of the fit's ``Control``. More draws extend the earlier ones.
        reference : {"overall", "time", "expected"} or float
            The rate that ``relative_risk`` is compared with, as in ``predict``.
        by : str, optional
            One of the strata. The results are then for each of its levels, against that level's own overall rate.
        standard : {"esp2013", "who2000", "us2000"} or mapping, optional
            Adds draws of ``standardised_rate``.
        counts : bool
            Whether to add ``count``: a new count from the fit's family, around each draw.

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
        return by_level(self._data, by, lambda fit: sample(fit, draws, reference, standard, counts))

    def slopes(self, variable: str | None = None) -> xr.Dataset:
        """Each region's own slope, from ``varying(x)`` or ``(x | group)``.

        Parameters
        ----------
        variable : str, optional
            The term, as the formula has it. It may be left out if only one slope varies.

        Returns
        -------
        xarray.Dataset
            Over ``region``: the ``slope`` of the log rate, the ``rate_ratio`` for one unit, and the ``probability``
            that the slope is above the mean of all the regions'.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> arguments = sda.simulate(30).arguments | {"formula": "cases ~ varying(x1) + offset(log(pop))"}
        >>> sda.fit(**arguments).slopes("x1")["rate_ratio"].shape
        (30,)
        """
        return slopes_of(self._data, variable)
