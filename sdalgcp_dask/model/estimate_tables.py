"""The table of estimates: each parameter's name, estimate, se, lower and upper bound, and their covariance."""

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats
from sdalgcp_dask.covariance.parameters import DISPERSION, variances_among
from sdalgcp_dask.inference.observations import INTERVAL
from sdalgcp_dask.inference.uncertainty import Z95
from sdalgcp_dask.model.mixing import Mixture
from sdalgcp_dask.model.study import Study

Table = dict[str, np.ndarray]
_CURVE_REACH = (0.002, 0.998)
_CURVE_NODES = 60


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
    levels = (0.5, *INTERVAL)
    errors = np.sqrt(np.diag(covariance))
    rows = [[*map(each.quantile, levels), error] for each, error in zip(coefficients, errors, strict=False)]
    powers = reported_powers(study)
    for index, power in enumerate(powers):
        if not mixture.free[index]:
            rows.append([np.exp(power * mixture.theta[0, index]), np.nan, np.nan, np.nan])
            continue
        marginal = mixture.explored.marginal(int(mixture.free[:index].sum()))
        median, *bounds = (np.exp(power * marginal.quantile(level)) for level in levels)
        rows.append([median, *sorted(bounds), marginal.sd_of_power(power)])
    table = dict(zip(("estimate", "lower", "upper", "se"), np.transpose(rows), strict=True))
    scale = table["se"] / np.maximum(errors, 1e-300) * np.append(np.ones(len(coefficients)), powers)
    return table | {"covariance": covariance * scale * scale[:, None], "parameter": _labels(study)}


def posterior_curves(study: Study, mixture: Mixture) -> dict[str, dict[str, list[float]]]:
    """The density of each free parameter's logarithm, by its name in the engines."""
    curves = {}
    for index, name in enumerate(np.array(study.parameter_names)[mixture.free].tolist()):
        marginal = mixture.explored.marginal(index)
        logs = np.linspace(marginal.quantile(_CURVE_REACH[0]), marginal.quantile(_CURVE_REACH[1]), _CURVE_NODES)
        curves[name] = {"logs": logs.tolist(), "density": marginal.density(logs).tolist()}
    return curves
