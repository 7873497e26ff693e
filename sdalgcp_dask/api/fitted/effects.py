"""The methods of a fit that say what its terms do."""

from __future__ import annotations  # so that help() shows the types by their short names

from collections.abc import Mapping, Sequence
from datetime import date
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from sdalgcp_dask.analysis.effects.ratios import effect_of, main_effects
from sdalgcp_dask.analysis.effects.scenarios import scenario_of
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.summary import Summary, summarise
from sdalgcp_dask.core.sources import RasterSource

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

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
