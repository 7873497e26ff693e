"""The methods of a fit that check it, and score it on counts that it has not seen."""

from collections.abc import Sequence
from functools import cached_property

import xarray as xr

from sdalgcp_dask.analysis.checking.checks import check_fit
from sdalgcp_dask.analysis.checking.residuals import residuals
from sdalgcp_dask.analysis.checking.validations import Groups, cross_validate
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.profile import profile_phi
from sdalgcp_dask.core.sources import VectorSource


class Checking:
    _data: FitData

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
            The scores are NaN if past counts are terms, since each count is then seen through its lag.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.check()["coverage_95"].item() > 0.8
        True
        """
        return check_fit(self._data)

    def cross_validate(self, folds: int = 10, by: Groups | None = None) -> xr.Dataset:
        """Hold out each part of the data in turn, fit the rest, and score the predictions.

        The folds run side by side. They stay in the store, so a second call reuses them, and ``compare`` and
        ``report`` show their scores.

        Parameters
        ----------
        folds : int
            The number of compact blocks of regions. A region is held out at all its times.
        by : str, Series, DataArray or mapping, optional
            A column of the table or the polygons, or groups labelled by id. Each value is a fold, in place of blocks.

        Returns
        -------
        xarray.Dataset
            Over ``region`` (and ``time``): ``log_score``, for which higher is better; ``rps``, ``interval_score`` and
            ``absolute_error``, for which lower is; whether the 95% interval ``covered`` the count; and its ``fold``.
            The prediction is ``fitted``, with ``count_lower``, ``count_median`` and ``count_upper``. A suppressed
            count has only a log score. With strata, that is of all their counts, and the others are of the total.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.cross_validate(folds=3)["log_score"].shape
        (30,)
        """
        return cross_validate(self._data, folds, by)
