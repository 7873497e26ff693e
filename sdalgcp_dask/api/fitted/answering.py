"""The methods of a fit that answer an agency's questions."""

from collections.abc import Sequence

import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.maps.aggregation import aggregate
from sdalgcp_dask.analysis.references import ReferenceChoice
from sdalgcp_dask.analysis.variables import check_thresholds
from sdalgcp_dask.core.sources import VectorSource
from sdalgcp_dask.inputs.strata.values import Standard


class Answering:
    _data: FitData

    def aggregate(
        self,
        polygons: VectorSource,
        thresholds: Sequence[float] = (),
        *,
        id: str | None = None,
        reference: ReferenceChoice = "overall",
        standard: Standard | None = None,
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
        standard : {"esp2013", "who2000", "us2000"} or mapping, optional
            Adds ``standardised_rate``, from each polygon's fitted cases and people in each stratum.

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
        >>> abs(country["fitted"].item() / study.regions["cases"].sum().item() - 1) < 0.005
        True
        """
        return aggregate(self._data, polygons, check_thresholds(thresholds), id, reference, standard)
