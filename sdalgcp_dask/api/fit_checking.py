"""The methods of a fit that check it."""

from collections.abc import Sequence
from functools import cached_property

import xarray as xr

from sdalgcp_dask.results.checks import check_fit
from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.results.profile import profile_phi
from sdalgcp_dask.results.residuals import residuals
from sdalgcp_dask.sources import VectorSource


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

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.check()["coverage_95"].item() > 0.8
        True
        """
        return check_fit(self._data)
