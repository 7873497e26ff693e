"""The table of estimates: each parameter's name, estimate, se, lower and upper bound, and their covariance."""

import numpy as np
from scipy.special import ndtr

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.families.observations import INTERVAL
from sdalgcp_dask.inference.exploration import ParameterPosterior
from sdalgcp_dask.inference.uncertainty import Z95
from sdalgcp_dask.posterior.mixing import Mixture
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.spec.components import variances_among

Table = dict[str, np.ndarray]
_QUANTILES = {"estimate": 0.5, "lower": INTERVAL[0], "upper": INTERVAL[1]}
_WIDEST_CURVE = 7.0  # on each side, in the logarithm
_REACH = np.linspace(-3.2, 3.2, 61)  # normal scores


def reported_powers(study: Study) -> Floats:
    return np.array([shown.power for shown in study.parameters.values()])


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
    return table | {"parameter": np.array([*study.design.names, *map(study.label_of, names)], dtype=object)}


def table_of_mixture(study: Study, mixture: Mixture) -> Table:
    """With each coefficient's median and equal-tailed interval."""
    coefficients, covariance = mixture.coefficients()
    size = len(coefficients)
    table = table_at_maximum(study, np.zeros(size), mixture.logs.mean, covariance, np.zeros(len(mixture.free), bool))
    for column, level in _QUANTILES.items():
        table[column][:size] = [each.quantile(level) for each in coefficients]
    return table


def with_posterior(study: Study, table: Table, posterior: ParameterPosterior) -> Table:
    """With the free positive parameters' medians, SDs and intervals. Their correlations stay those of their logs."""
    free = posterior.box.low < posterior.box.high
    powers = reported_powers(study)
    median, *ends = np.exp(powers * posterior.quantiles(np.array(list(_QUANTILES.values()))))
    lower, upper = np.sort(ends, axis=0)
    # A range, like theta, has so long a tail that its SD would tell only of its bound.
    values = np.exp(powers * posterior.quantiles(ndtr(_REACH)))
    values = np.where(powers * posterior.prior.power < 0, np.minimum(values, upper), values)
    weights = np.exp(-(_REACH**2) / 2)
    errors = np.sqrt(np.average((values - np.average(values, 0, weights)) ** 2, 0, weights))
    own = {"estimate": median, "lower": lower, "upper": upper, "se": errors}
    size = len(study.design.names)
    found = {
        name: np.append(table[name][:size], np.where(free | (name == "estimate"), column, np.nan))
        for name, column in own.items()
    }
    scale = found["se"] / np.maximum(table["se"], 1e-300)
    return table | found | {"covariance": table["covariance"] * scale * scale[:, None]}


def posterior_curves(posterior: ParameterPosterior) -> dict[str, dict[str, list[float]]]:
    """The density of each free parameter's logarithm, by its name in the engines."""
    box = posterior.box
    low, median, high = posterior.quantiles(ndtr(np.array([_REACH[0], 0, _REACH[-1]])))
    logs = np.linspace(np.maximum(low, median - _WIDEST_CURVE), np.minimum(high, median + _WIDEST_CURVE), len(_REACH))
    densities = posterior.densities(logs)
    return {
        box.names[index]: {"logs": logs[:, index].tolist(), "density": densities[:, index].tolist()}
        for index in np.flatnonzero(box.low < box.high)
    }
