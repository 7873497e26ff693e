"""What each variable and coordinate of a result means, its units, and the thresholds that a result may have."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.frames import as_result
from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.geometry.space import Space

_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)

# Units that depend on the CRS.
_DISTANCE = "distance"
_EASTING = "easting"
_NORTHING = "northing"


class Meaning(NamedTuple):
    long_name: str
    units: str | None = "1"  # as CF writes them. Labels have none, and xarray sets those of dates when it writes


MEANINGS = {
    # Predictions
    "rate": Meaning("cases per unit of exposure"),
    "relative_risk": Meaning("relative risk"),
    "adjusted_rr": Meaning("adjusted relative risk"),
    "persistent_rr": Meaning("relative risk of the field that stays"),
    "changing_rr": Meaning("relative risk of the field that changes"),
    "count": Meaning("new count", "count"),
    "fitted": Meaning("fitted count", "count"),
    "observed": Meaning("observed count", "count"),
    "expected": Meaning("expected count at the reference rate", "count"),
    "sir": Meaning("standardised incidence ratio"),
    "exposure": Meaning("exposure"),
    "exceedance": Meaning("probability that the adjusted relative risk exceeds the threshold"),
    "exceedance_relative_risk": Meaning("probability that the relative risk exceeds the threshold"),
    "covered": Meaning("share of the polygon that lies in the regions"),
    "beta": Meaning("coefficient: log rate ratio for one unit of its term"),
    "standardised_rate": Meaning("cases per unit of exposure in the standard population"),
    # Effects
    "rate_ratio": Meaning("rate ratio against the reference value"),
    "rate_ratio_by_lag": Meaning("rate ratio against the reference value, at one lag"),
    "attributable": Meaning("cases attributable to the exposure: actual less changed", "count"),
    "region_attributable": Meaning("cases attributable to the exposure in the region, over all times", "count"),
    "time_attributable": Meaning("cases attributable to the exposure at the time, over all regions", "count"),
    "total_attributable": Meaning("all cases attributable to the exposure", "count"),
    "attributable_fraction": Meaning("share of all cases that is attributable to the exposure"),
    # Held-out scores
    "log_score": Meaning("log predictive probability of the held-out count"),
    "rps": Meaning("ranked probability score", "count"),
    "interval_score": Meaning("interval score of the 95% interval", "count"),
    "absolute_error": Meaning("absolute error of the predicted count", "count"),
    "fold": Meaning("fold in which the count was held out", None),
    # Checks
    "residual": Meaning("residual"),
    "pearson": Meaning("Pearson residual"),
    "loo_log_score": Meaning("leave-one-out log score"),
    "pit": Meaning("leave-one-out probability integral transform"),
    "loo_total": Meaning("sum of the leave-one-out log scores"),
    "coverage_95": Meaning("share of counts in their 95% leave-one-out interval"),
    "morans_i": Meaning("Moran's I of the residuals"),
    "morans_p": Meaning("permutation p-value of Moran's I"),
    "strata_chi2": Meaning("Pearson's statistic for the split of each region's cases among its strata"),
    "strata_chi2_expected": Meaning("mean of that statistic in counts drawn from the fit"),
    "strata_p": Meaning("p-value of that statistic"),
    "pit_histogram": Meaning("share of counts whose probability integral transform is in the bin"),
    # The profile
    "loglik": Meaning("profile log-likelihood"),
    "deviance": Meaning("twice the fall in log-likelihood from its maximum"),
    "estimate": Meaning("estimate of the range phi", _DISTANCE),
    "lower": Meaning("lower 95% bound of the range phi", _DISTANCE),
    "upper": Meaning("upper 95% bound of the range phi", _DISTANCE),
    # Kriging, integration points and correlations. A kriged value has its monitors' units, which are not known.
    "mean": Meaning("kriged mean, in the units of the observations"),
    "variance": Meaning("kriging variance, in the squared units of the observations"),
    "sd": Meaning("kriging standard deviation, in the units of the observations"),
    "weight": Meaning("the point's share of its region"),
    "correlation": Meaning("correlation of the field, averaged over two regions"),
    # Coordinates
    "x": Meaning("x coordinate", _EASTING),
    "y": Meaning("y coordinate", _NORTHING),
    "phi": Meaning("range of the field", _DISTANCE),
    "threshold": Meaning("threshold of relative risk"),
    "bin": Meaning("middle of the bin of the probability integral transform"),
    "draw": Meaning("number of the posterior draw"),
    "time": Meaning("time", None),
    "region": Meaning("region's identifier", None),
    "other": Meaning("other region's identifier", None),
    "name": Meaning("region's name", None),
    "point": Meaning("point's identifier", None),
    "cell": Meaning("cell's identifier", None),
    "term": Meaning("term of the formula", None),
    "value": Meaning("value of the variable", None),
    "lag": Meaning("steps from the exposure to the count"),
    "origin": Meaning("last time seen", None),
    "step": Meaning("steps ahead of the origin"),
    "kind": Meaning("kind of residual", None),
    "geometry": Meaning("geometry", None),
}
_MEANINGS_OF_ODDS = MEANINGS | {
    "rate": Meaning("probability that a trial is a case"),
    "standardised_rate": Meaning("probability that a trial is a case, in the standard population"),
    "exposure": Meaning("trials", "count"),
    "adjusted_rr": Meaning("adjusted odds ratio"),
    "persistent_rr": Meaning("odds ratio of the field that stays"),
    "changing_rr": Meaning("odds ratio of the field that changes"),
    "exceedance": Meaning("probability that the adjusted odds ratio exceeds the threshold"),
    "beta": Meaning("coefficient: log odds ratio for one unit of its term"),
    "rate_ratio": Meaning("odds ratio against the reference value"),
    "rate_ratio_by_lag": Meaning("odds ratio against the reference value, at one lag"),
}
STATISTICS = {"_se": "posterior SD", "_lower": "2.5% quantile", "_median": "median", "_upper": "97.5% quantile"}


def describe_variables(
    result: _Labelled, space: Space | None = None, measure: str = "rate", own: Mapping[str, Meaning] | None = None
) -> _Labelled:
    """Give each known variable and coordinate the ``long_name`` and ``units`` that it lacks, in place.

    Distances and positions get their units from ``space``. ``own`` describes the variables that only this result has.
    """
    arrays = [*result.coords.values(), *(result.data_vars.values() if isinstance(result, xr.Dataset) else [result])]
    meanings = (_MEANINGS_OF_ODDS if measure == "odds" else MEANINGS) | dict(own or {})
    for array in arrays:
        if (meaning := _meaning_of(str(array.name), meanings)) is None:
            continue
        array.attrs.setdefault("long_name", meaning.long_name)
        if (units := _resolved(meaning.units, space)) is not None:
            array.attrs.setdefault("units", units)
    return as_result(result)


def _meaning_of(name: str, meanings: dict[str, Meaning]) -> Meaning | None:
    for suffix, statistic in STATISTICS.items():
        if name.endswith(suffix) and (meaning := meanings.get(name.removesuffix(suffix))):
            return Meaning(f"{meaning.long_name}, {statistic}", meaning.units)
    return meanings.get(name)


def _resolved(units: str | None, space: Space | None) -> str | None:
    if units not in (_DISTANCE, _EASTING, _NORTHING):
        return units
    if space is None:
        return None
    if units == _DISTANCE or space.crs is None:
        return space.unit
    if space.crs.is_geographic:
        return "degrees_east" if units == _EASTING else "degrees_north"
    return str(space.crs.axis_info[0].unit_name)


def check_thresholds(thresholds: Any) -> Floats:
    values = np.atleast_1d(np.asarray(() if thresholds is None else thresholds))
    if values.dtype.kind not in "iuf" or values.ndim != 1 or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"thresholds must be positive numbers, such as [1.2, 2], not {thresholds!r}.")
    limits.require_at_most(len(values), limits.THRESHOLDS, "thresholds", "Ask for fewer at once.")
    return np.array(list(dict.fromkeys(values.tolist())), dtype=float)
