"""The methods of a fit that say what its terms do."""

from __future__ import annotations  # so that help() shows the types by their short names

from collections.abc import Mapping, Sequence
from datetime import date
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from sdalgcp_dask.analysis.answers.groups import GroupChoice
from sdalgcp_dask.analysis.effects.excess import excess_of
from sdalgcp_dask.analysis.effects.ratios import effect_of, main_effects
from sdalgcp_dask.analysis.effects.scenarios import scenario_of
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.summary import Summary, summarise
from sdalgcp_dask.core.sources import Key, NamedRasters, RasterSource, TableSource

Value: TypeAlias = float | str | date | np.datetime64


class Effects:
    _data: FitData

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

    def effect(
        self,
        variable: str,
        at: Value | Sequence[Value] | ArrayLike | None = None,
        reference: Value | None = None,
        *,
        where: Mapping[str, Value] | None = None,
    ) -> xr.Dataset:
        """Compare the rate at values of a variable with the rate at a reference, through all of its terms.

        Parameters
        ----------
        variable : str
            A column, raster or kriged covariate of the formula.
        at : value or list of values, optional
            By default every level of a category, a round increment for a straight line, and the range of the data for
            a curve.
        reference : value, optional
            By default 0 for a straight line, so that ``at`` is an increment; the median for a curve; the reference
            level of a category; and the average level of a group. ``"min"`` is the value of lowest risk between the
            1st and the 99th centile; the intervals take it as known.
        where : mapping, optional
            Values of the variables with which it interacts. By default their medians or reference levels.

        Returns
        -------
        xarray.Dataset
            ``rate_ratio`` over ``value``, summed over any lags, and with lags ``rate_ratio_by_lag`` over ``value`` and
            ``lag``. Each has ``_se``, ``_lower`` and ``_upper``. They are odds ratios in a binomial fit. The attributes
            ``reference`` and ``where`` state what was used.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.effect("x1", at=[1, 2], reference=0)["rate_ratio"].shape
        (2,)
        """
        return effect_of(self._data, variable, at, reference, where)

    def effects(self) -> pd.DataFrame:
        """List the main rate ratios of all variables.

        Returns
        -------
        pandas.DataFrame
            The ``variable``, the ``contrast`` in words, the ``rate_ratio`` and its 95% ``lower`` and ``upper`` bounds.
            A curve has its 10th and 90th centiles against its median, and its peak if those miss it. A distance also
            has its source, and a logarithm has a doubling. Groups, and categories of more than 9 levels, are left to
            ``effect``. A variable that interacts with a category has a row for each level, and a term such as
            ``I(doctors / pop)`` has its own.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> list(fit.effects()["variable"])
        ['x1']
        """
        return main_effects(self._data)

    def scenario(self, changes: Mapping[str, Value | ArrayLike | RasterSource]) -> xr.Dataset:
        """Estimate the cases under other values of some variables, and the cases attributable to the difference.

        Parameters
        ----------
        changes : mapping
            For each variable: a number or a level; an expression such as ``"minimum(pm10, 10)"``; for a column, another
            column by its name or its values; and for a raster, another raster or a ``distance_to``. A change holds at
            every lag.

        Returns
        -------
        xarray.Dataset
            Over ``region`` and any ``time``: ``fitted`` under the change, and ``attributable``, which is the actual
            less the changed. The scalars ``total_attributable`` and ``attributable_fraction``, and with times the sums
            ``region_attributable`` and ``time_attributable``. Each has ``_se``, ``_lower`` and ``_upper``.

        Raises
        ------
        InputError
            If the variable marks an event, such as an epidemic, whose cases the field has taken up. Use ``excess``.
            Also if past counts are terms.

        Warns
        -----
        FitWarning
            If a new value lies outside the range of the data.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> fit = sda.fit(**sda.simulate(30).arguments)
        >>> fit.scenario({"x1": "minimum(x1, 0)"})["attributable"].shape
        (30,)
        """
        return scenario_of(self._data, changes)

    def excess(
        self,
        table: TableSource,
        groups: GroupChoice | None = None,
        *,
        rasters: NamedRasters | None = None,
        suppressed: tuple[int, int] | Mapping[Key, float | str | tuple[int, int]] | None = None,
        absent: str | tuple[int, int] | None = None,
    ) -> xr.Dataset:
        """Compare the counts at times that the fit has not seen with those that it predicts, as for excess deaths.

        Parameters
        ----------
        table : DataFrame, Dataset, path or mapping
            The rows of those times with their counts, laid out like the fit's own table. A missing count is left out
            of the observed and the expected sums alike.
        groups : str, Series or mapping, optional
            A column of the regions, or each id's group. The groups then take the place of the regions.
        rasters : mapping or Dataset, optional
            Any rasters at those times, as in ``forecast``.
        suppressed, absent : optional
            What marks and absent rows stand for, as in ``fit``. The intervals hold wherever in its range a count lies.

        Returns
        -------
        xarray.Dataset
            Over ``region`` and ``time``: ``observed``, ``expected``, ``excess``, and ``p_value``, the chance of at
            least so many cases. ``expected`` and ``excess`` have ``_se``, ``_lower`` and ``_upper``, which include the
            counts' own noise. Each is also summed, from joint draws: over the times as in ``region_excess``, over
            the regions as in ``time_excess``, and over both as in ``total_excess``. ``fit.plot`` draws the result.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> study = sda.simulate(20, times=range(2015, 2021))
        >>> fit = sda.fit(**study.arguments | {"table": study.table.query("time < 2020")}, spatial=False)
        >>> fit.excess(study.table.query("time == 2020"))["excess"].shape
        (20, 1)
        """
        given = self._data.arguments
        suppressed = given.get("suppressed") if suppressed is None else suppressed
        absent = given.get("absent") if absent is None else absent
        return excess_of(self._data, table, groups, rasters, suppressed, absent)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
