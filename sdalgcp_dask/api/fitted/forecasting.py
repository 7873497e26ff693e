"""The methods of a fit that forecast, and score forecasts."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from datetime import date
from typing import Literal

import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.forecasts.backtest import backtest
from sdalgcp_dask.analysis.forecasts.forecast import Wanted, check_draws, check_quantiles, forecast
from sdalgcp_dask.analysis.forecasts.outbreaks import CountThresholds, Thresholds
from sdalgcp_dask.analysis.forecasts.scores import USUAL_QUANTILES
from sdalgcp_dask.analysis.references import ReferenceChoice
from sdalgcp_dask.analysis.variables import check_thresholds
from sdalgcp_dask.core.sources import NamedRasters, TableSource
from sdalgcp_dask.outputs.files.hubverse import hub_table


class Forecasting:
    _data: FitData

    def forecast(
        self,
        table: TableSource,
        rasters: NamedRasters | None = None,
        thresholds: Sequence[float] = (),
        *,
        quantiles: Sequence[float] = (),
        count_thresholds: CountThresholds | None = None,
        draws: int | None = None,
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
            optional: they become ``observed``, and change no forecast. With strata it has a row for each. A lagged
            column takes its history from the fit and from these rows.
        rasters : mapping or Dataset, optional
            Later steps of a raster that varies in time, or a new map in place of one that does not. Other steps come
            from the store.
        thresholds : sequence of float
            Relative risks whose probability of being exceeded is wanted, over ``threshold``.
        quantiles : sequence of float
            Probabilities at which the quantiles of each count are wanted, as ``count_quantile`` over ``quantile``.
        count_thresholds : float, str, EndemicThreshold or a list of them, optional
            A count, a column of the table, or a rule. ``outbreak_probability`` is the chance of a count above it, and
            ``outbreak_threshold`` its value. With a list, both are also over ``count_threshold``.
        draws : int, optional
            How many ``count_draws`` to give, over ``draw``. Each is joint over regions and times, so it can be summed.
        reference : {"overall", "time", "expected"} or float
            The rate that ``relative_risk`` is compared with, as in ``predict``. The overall rate is the fit's.
        id : str, optional
            The table's column of ids. By default, the one that the fit read.
        time : str or sequence of str, optional
            The table's column or columns of times. By default, those that the fit read.

        Returns
        -------
        xarray.Dataset
            The variables of ``predict(counts=True)`` over ``region`` and the new ``time``, and ``count_median``.
            That is the count to quote: ``fitted`` is the mean, which rare large outbreaks can put far above it.

        Raises
        ------
        InputError
            If a covariate or an exposure is missing, a category's level is new, or a time is one of the fit's own.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> study = sda.simulate(30, times=[2020, 2021, 2022])
        >>> fit = sda.fit(**study.arguments)
        >>> fit.forecast(study.regions[["id"]].assign(time=2023))["count_upper"].shape
        (30, 1)
        """
        of_counts = check_quantiles(quantiles), Thresholds.of(count_thresholds), check_draws(draws)
        return forecast(
            self._data, table, rasters, Wanted(check_thresholds(thresholds), reference, *of_counts), id, time
        )

    def backtest(
        self,
        origins: Hashable | Iterable[Hashable],
        horizon: int = 1,
        window: int | None = None,
        refit: bool = True,
        *,
        quantiles: Sequence[float] = USUAL_QUANTILES,
        count_thresholds: CountThresholds | None = None,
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
        quantiles : sequence of float
            Those behind ``wis``. By default, the median and the ends of the 50, 80, 90 and 95% intervals.
        count_thresholds : float, str, EndemicThreshold or a list of them, optional
            As in ``forecast``. A column is one of the fit's own table.

        Returns
        -------
        xarray.Dataset
            The predictions and scores of ``cross_validate``, over ``origin``, ``step`` and ``region``. The coordinate
            ``time`` is the one forecast. A step beyond the fit's last time is NaN. Also ``count_quantile``, ``pit``,
            the weighted interval score ``wis``, and ``baseline_wis`` and ``baseline_error`` of the seasonal naive
            forecast. With thresholds, ``outbreak_probability``, ``outbreak_threshold``, ``outbreak`` and ``brier``.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(20, times=[2020, 2021, 2022, 2023]).arguments)
        >>> fit.backtest([2021, 2022], refit=False)["rps"].shape
        (2, 1, 20)
        """
        of_counts = check_quantiles(quantiles), Thresholds.of(count_thresholds)
        return backtest(self._data, origins, horizon, window, refit, *of_counts)

    def to_hubverse(
        self,
        forecast: xr.Dataset,
        target: str,
        reference_date: str | date | None = None,
        *,
        columns: Mapping[str, str] | None = None,
        dated: Literal["start", "end"] | None = None,
    ) -> pd.DataFrame:
        """A forecast's quantiles and draws as a hub of the hubverse takes them, ready for ``to_csv(index=False)``.

        Parameters
        ----------
        forecast : xarray.Dataset
            A result of ``forecast`` with ``quantiles``, ``draws`` or both.
        target : str
            The hub's name for what is forecast.
        reference_date : str or date, optional
            A day of the period whose ``horizon`` is 0. By default, the last day of the fit's last period.
        columns : mapping, optional
            The hub's own names for task columns, as in ``{"reference_date": "origin_date"}``. An empty one drops it.
        dated : {"start", "end"}, optional
            The day of its period that each date names, if the fit's table did not say.

        Returns
        -------
        pandas.DataFrame
            ``reference_date``, ``target``, ``horizon``, ``location``, ``target_end_date``, ``output_type``,
            ``output_type_id`` and ``value``. The rows of one ``sample`` are one joint draw. What is NaN has no row.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> study = sda.simulate(20, times=[2020, 2021, 2022])
        >>> fit = sda.fit(**study.arguments, spatial=False)
        >>> ahead = fit.forecast(study.regions[["id"]].assign(time=2023), quantiles=[0.25, 0.5, 0.75])
        >>> fit.to_hubverse(ahead, "inc case")["target_end_date"][0]
        '2023-12-31'
        """
        return hub_table(self._data, forecast, target, reference_date, columns, dated)
