"""The methods of a fit that score it on counts that it has not seen."""

from collections.abc import Hashable, Iterable

import xarray as xr

from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.results.folds import Groups
from sdalgcp_dask.results.validations import backtest, cross_validate


class Validating:
    _data: FitData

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

    def backtest(
        self, origins: Hashable | Iterable[Hashable], horizon: int = 1, window: int | None = None, refit: bool = True
    ) -> xr.Dataset:
        """Forecast from earlier times, and score the forecasts against what happened.

        A forecast sees no count after its origin, and takes no knot or scale from there. It does see the later
        covariates and exposures. Origins run side by side and stay in the store, as folds do.

        Parameters
        ----------
        origins : time or sequence of times
            Times of the fit, each the last that one forecast sees.
        horizon : int
            How many of the following times to forecast.
        window : int, optional
            The most times to fit, ending at the origin. By default, all of them.
        refit : bool
            With False, the covariance parameters and the knots are those of the first origin. Only the coefficients
            and the field follow the new counts, which is much quicker.

        Returns
        -------
        xarray.Dataset
            The predictions and scores of ``cross_validate``, over ``origin``, ``step`` and ``region``. The coordinate
            ``time`` is the one forecast. A step beyond the fit's last time is NaN.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(20, times=[2020, 2021, 2022, 2023]).arguments)
        >>> fit.backtest([2021, 2022], refit=False)["rps"].shape
        (2, 1, 20)
        """
        return backtest(self._data, origins, horizon, window, refit)
