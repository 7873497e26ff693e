"""The methods of a fit that answer an agency's questions."""

from collections.abc import Sequence

import xarray as xr

from sdalgcp_dask.analysis.answers.groups import GroupChoice, base_group
from sdalgcp_dask.analysis.answers.hotspots import hotspots
from sdalgcp_dask.analysis.answers.life_expectancy import life_expectancy
from sdalgcp_dask.analysis.answers.ranks import ranks
from sdalgcp_dask.analysis.answers.trends import trends
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.joint import by_level
from sdalgcp_dask.analysis.maps.aggregation import aggregate, aggregate_groups
from sdalgcp_dask.analysis.references import ReferenceChoice
from sdalgcp_dask.analysis.variables import check_thresholds
from sdalgcp_dask.core.sources import VectorSource
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inputs.strata.values import Standard


class Answering:
    _data: FitData

    def aggregate(
        self,
        polygons: VectorSource | None = None,
        thresholds: Sequence[float] = (),
        *,
        id: str | None = None,
        groups: GroupChoice | None = None,
        against: object = None,
        reference: ReferenceChoice = "overall",
        standard: Standard | None = None,
        by: str | None = None,
    ) -> xr.Dataset:
        """Predict for other polygons, which may cut across the regions, or for groups of whole regions.

        Parameters
        ----------
        polygons : path, mapping or GeoDataFrame, optional
            The polygons to report on.
        thresholds : sequence of float
            Relative risks whose probability of being exceeded is wanted, over ``threshold``.
        id : str, optional
            The column that labels them. By default, their index does.
        groups : str, Series or mapping, optional
            In place of ``polygons``: a column of the regions, or each region's group by its id.
        against : label, optional
            One of the groups. Adds each group's ``ratio`` to it and ``gap`` from it: of the standardised rates if there
            is a ``standard``, and else of the crude ones.
        reference : {"overall", "time", "expected"} or float
            The rate that ``relative_risk`` is compared with, as in ``predict``.
        standard : {"esp2013", "who2000", "us2000"} or mapping, optional
            Adds ``standardised_rate``, from each polygon's fitted cases and people in each stratum.
        by : str, optional
            One of the strata. The results are then for each of its levels, against that level's own overall rate.

        Returns
        -------
        xarray.Dataset
            The variables of ``predict`` over ``region``, which holds the labels of the polygons or groups. Polygons
            also have the share of each that the regions have ``covered``.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> study = sda.simulate(30)
        >>> fit = sda.fit(**study.arguments)
        >>> country = fit.aggregate(study.regions.dissolve())
        >>> abs(country["fitted"].item() / study.regions["cases"].sum().item() - 1) < 0.005
        True
        """
        checked = check_thresholds(thresholds)
        if (polygons is None) == (groups is None):
            raise InputError("Give either the polygons to report on, or groups: a column of the regions.")
        if groups is None:
            base_group(None, against)
            return by_level(self._data, by, lambda fit: aggregate(fit, polygons, checked, id, reference, standard))
        if id is not None:
            raise InputError("id labels polygons, and groups have their own labels. Leave it out.")
        return by_level(
            self._data, by, lambda fit: aggregate_groups(fit, groups, checked, reference, standard, against)
        )

    def hotspots(
        self,
        threshold: float = 1,
        fdr: float = 0.05,
        joint: bool = False,
        reference: ReferenceChoice = "overall",
        *,
        by: str | None = None,
    ) -> xr.Dataset:
        """List the areas whose relative risk is high, with a stated share of errors.

        Parameters
        ----------
        threshold : float
            The relative risk above which an area is high.
        fdr : float
            The false discovery rate: the share of each time's list that may be expected to be wrong.
        joint : bool
            Whether all the flagged areas, at all times, must be high together with a probability of ``1 - fdr``.
        reference : {"overall", "time", "expected"} or float
            The rate that ``relative_risk`` is compared with, as in ``predict``.
        by : str, optional
            One of the strata, for a result for each of its levels.

        Returns
        -------
        xarray.Dataset
            Over ``region`` (and ``time``): the ``probability`` of being high, whether it is ``flagged``, its
            ``cluster`` and its ``relative_risk``. Flagged areas that touch share a cluster. These are numbered from 1
            for the one with most excess cases, and other areas have 0. The list goes by ``local_fdr``, which is
            ``1 - probability``, or more if the map seems flat but for some areas. Its sum there is ``expected_false``.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> found = sda.fit(**sda.simulate(30).arguments).hotspots(fdr=0.1)
        >>> bool(found["expected_false"] <= 0.1 * found["flagged"].sum())
        True
        """
        return by_level(self._data, by, lambda own: hotspots(own, threshold, fdr, joint, reference))

    def ranks(self, *, by: str | None = None) -> xr.Dataset:
        """Rank the areas by relative risk, in each joint draw.

        Parameters
        ----------
        by : str, optional
            One of the strata, for a result for each of its levels.

        Returns
        -------
        xarray.Dataset
            The mean ``rank`` over ``region`` (and ``time``), where 1 is the highest risk, with its SD and interval.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> round(sda.fit(**sda.simulate(30).arguments).ranks()["rank"].mean().item(), 1)
        15.5
        """
        return by_level(self._data, by, ranks)

    def trends(self, fdr: float = 0.05, *, by: str | None = None) -> xr.Dataset:
        """Find each area's change a year, and list those that differ from the whole map.

        Parameters
        ----------
        fdr : float
            The share of the list that may be expected not to differ, or to differ in the other direction.
        by : str, optional
            One of the strata, for a result for each of its levels.

        Returns
        -------
        xarray.Dataset
            Over ``region``: the ``change`` in percent a year, its ``difference`` from the whole map's, the
            ``probability`` that this is positive, and whether it is ``flagged``. The scalars are the map's
            ``overall_change``, and the list's ``expected_false``. Times that are plain numbers are taken for years.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> sda.fit(**sda.simulate(30, times=4).arguments).trends()["change"].shape
        (30,)
        """
        return by_level(self._data, by, lambda own: trends(own, fdr))

    def life_expectancy(
        self, age: float = 0, by: str | None = None, groups: GroupChoice | None = None, *, against: object = None
    ) -> xr.Dataset:
        """Find the life expectancy in each area, from a fit of deaths and person-years with strata of age.

        Parameters
        ----------
        age : float
            The age from which the remaining years are counted.
        by : str, optional
            Another column of the strata, such as sex, which becomes a dimension. By default they are pooled.
        groups : str, Series or mapping, optional
            Report on groups of regions, as in ``aggregate``.
        against : label, optional
            One of the groups. Adds each group's ``gap`` from it, in years.

        Returns
        -------
        xarray.Dataset
            Over ``region`` (and ``time``): the smoothed ``life_expectancy``, and the ``direct`` one of the raw counts.

        Examples
        --------
        >>> import sdalgcp_dask as sda
        >>> rates = {"0-39": 1, "40-64": 6, "65-84": 40, "85+": 200}
        >>> fit = sda.fit(**sda.simulate(30, beta=[-3.5], sigma2=0.02, mean_cases=200, strata=rates).arguments)
        >>> fit.life_expectancy(age=65)["life_expectancy"].shape
        (30,)
        """
        return life_expectancy(self._data, age, by, groups, against)
