"""The table of estimates: each parameter's name, estimate, se, lower and upper bound, and their covariance."""

import numpy as np
from scipy.special import ndtr, ndtri

from sdalgcp_dask.arrays import Bools, Floats
from sdalgcp_dask.covariance.parameters import DISPERSION, variances_among
from sdalgcp_dask.inference.exploration import WeightedPoints
from sdalgcp_dask.inference.observations import INTERVAL
from sdalgcp_dask.inference.uncertainty import Z95
from sdalgcp_dask.model.mixing import Mixture
from sdalgcp_dask.model.study import Study

Table = dict[str, np.ndarray]
_CURVE_REACH = np.array([-3.5, 3.5])  # normal scores
_CURVE_NODES = 60
_LEEWAY = 0.2  # in normal scores, between a reported quantile and that of the points themselves


def _labels(study: Study) -> np.ndarray:
    return np.array([*study.design.names, *map(study.label_of, study.parameter_names)], dtype=object)


def reported_powers(study: Study) -> Floats:
    """Users see each parameter to this power: the dispersion is shown as theta."""
    return np.where(np.isin(study.parameter_names, DISPERSION), -1.0, 1.0)


def table_at_maximum(study: Study, beta: Floats, theta: Floats, covariance: Floats, at_floor: Bools) -> Table:
    """Intervals of the positive parameters are formed on the log scale."""
    names = study.parameter_names
    powers = reported_powers(study)
    at_zero = at_floor & np.isin(names, variances_among(names)) & (powers > 0)
    centre = np.append(beta, np.where(at_zero, -np.inf, powers * theta))
    errors = np.sqrt(np.diag(covariance))
    table = {"estimate": centre, "lower": centre - Z95 * errors, "upper": centre + Z95 * errors}
    for column in table.values():
        column[len(beta) :] = np.exp(column[len(beta) :])
    scale = np.append(np.ones(len(beta)), powers * np.exp(powers * theta))
    table |= {"se": errors * np.abs(scale), "covariance": covariance * scale * scale[:, None]}
    return table | {"parameter": _labels(study)}


def table_of_posterior(study: Study, mixture: Mixture) -> Table:
    """Medians, SDs and equal-tailed intervals. A positive parameter's correlations are those of its logarithm."""
    coefficients, covariance = mixture.coefficients()
    explored = mixture.explored
    levels = (0.5, *INTERVAL)
    errors = np.sqrt(np.diag(covariance))
    rows = [[*map(each.quantile, levels), error] for each, error in zip(coefficients, errors, strict=False)]
    powers = reported_powers(study)
    for index, power in enumerate(powers):
        if not mixture.free[index]:
            rows.append([np.exp(power * mixture.theta[0, index]), np.nan, np.nan, np.nan])
            continue
        place = int(mixture.free[:index].sum())
        median, *bounds = np.exp(power * _supported_quantiles(explored, place, ndtri(levels)))
        values = np.exp(power * explored.points[explored.weights > 0, place])
        variance = np.cov(values, aweights=explored.weights[explored.weights > 0], ddof=0)
        rows.append([median, *sorted(bounds), np.sqrt(variance)])
    table = dict(zip(("estimate", "lower", "upper", "se"), np.transpose(rows), strict=True))
    scale = table["se"] / np.maximum(errors, 1e-300) * np.append(np.ones(len(coefficients)), powers)
    return table | {"covariance": covariance * scale * scale[:, None], "parameter": _labels(study)}


def _supported_quantiles(explored: WeightedPoints, index: int, scores: Floats) -> Floats:
    """A few far points of little weight can bend the smoothed quantiles well beyond what the points themselves show."""
    smoothed = explored.quantiles(index, scores)
    if explored.is_gaussian:
        return smoothed
    order = np.argsort(explored.points[:, index])
    below = np.cumsum(explored.weights[order]) - explored.weights[order] / 2
    least, most = (np.interp(ndtr(scores + side * _LEEWAY), below, explored.points[order, index]) for side in (-1, 1))
    # The points say nothing of a tail that none of them reaches.
    least[ndtr(scores - _LEEWAY) < below[0]] = -np.inf
    most[ndtr(scores + _LEEWAY) > below[-1]] = np.inf
    return np.clip(smoothed, least, most)


def posterior_curves(study: Study, mixture: Mixture) -> dict[str, dict[str, list[float]]]:
    """The density of each free parameter's logarithm, by its name in the engines."""
    curves = {}
    for index, name in enumerate(np.array(study.parameter_names)[mixture.free].tolist()):
        low, high = mixture.explored.quantiles(index, _CURVE_REACH)
        logs = np.linspace(low, high, _CURVE_NODES)
        curves[name] = {"logs": logs.tolist(), "density": mixture.explored.density(index, logs).tolist()}
    return curves
