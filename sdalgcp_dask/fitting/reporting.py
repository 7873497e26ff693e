"""What a finished search reports: the table of estimates, and warnings that say what to try."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.errors import first_few, number
from sdalgcp_dask.families.observations import INTERVAL
from sdalgcp_dask.inference.exploration import ParameterPosterior
from sdalgcp_dask.inference.predictor import Predictor
from sdalgcp_dask.inference.search import Optimum
from sdalgcp_dask.inference.uncertainty import Z95, Uncertainty
from sdalgcp_dask.posterior.mixing import Mixture
from sdalgcp_dask.posterior.schema import Posterior
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.posterior.vagueness import restrain_inner_effects, terms_of_empty_levels
from sdalgcp_dask.spec.components import DISPERSION, NU, PHI, TAU2, Shown, field_variance, variances_among

Table = dict[str, np.ndarray]  # each parameter's name, estimate, se, lower and upper bound, and their covariance
_QUANTILES = {"estimate": 0.5, "lower": INTERVAL[0], "upper": INTERVAL[1]}
_WIDEST_CURVE = 7.0  # on each side, in the logarithm
_REACH = np.linspace(-3.2, 3.2, 61)  # normal scores
_VAGUE_LOG = 2.0  # a standard error on the log scale: the interval then spans a factor of 2,500
_VAGUE_EFFECT = 200.0  # a standard error of the log rate, across a column's range
_FEWEST_CASES = 10  # below this, the mean of a lognormal rate is more than 5% above its estimate
_LEAST_PRIOR_RANGE = 0.01  # of a small region's side


@dataclass(frozen=True)
class Rows:
    """Those of a table: the coefficients' names, and how each parameter is shown."""

    terms: Sequence[str]
    parameters: Mapping[str, Shown]

    @classmethod
    def of(cls, study: Study) -> "Rows":
        return cls(study.design.names, study.parameters)

    @property
    def powers(self) -> Floats:
        return np.array([shown.power for shown in self.parameters.values()])

    def values(self, logs: Floats) -> Floats:
        """From the parameters' logs, along the last axis."""
        found = [shown.at(logs[..., k]) for k, shown in enumerate(self.parameters.values())]
        return np.stack(found, axis=-1) if found else logs


def table_at_maximum(rows: Rows, beta: Floats, theta: Floats, covariance: Floats, at_floor: Bools) -> Table:
    """Intervals of the other parameters are formed on the log scale, or that of Fisher's z."""
    names = list(rows.parameters)
    logs = np.where(at_floor & np.isin(names, variances_among(names)) & (rows.powers > 0), -np.inf, theta)
    errors = np.sqrt(np.diag(covariance))
    steps = np.append(np.ones(len(beta)), np.sign(rows.powers)) * errors
    centre = np.append(beta, logs)
    table = {"estimate": centre, "lower": centre - Z95 * steps, "upper": centre + Z95 * steps}
    for column in table.values():
        column[len(beta) :] = rows.values(column[len(beta) :])
    slopes = [shown.slope(log) for shown, log in zip(rows.parameters.values(), theta, strict=True)]
    scale = np.append(np.ones(len(beta)), slopes)
    table |= {"se": errors * np.abs(scale), "covariance": covariance * scale * scale[:, None]}
    labels = [*rows.terms, *(shown.label for shown in rows.parameters.values())]
    return table | {"parameter": np.array(labels, dtype=object)}


def table_of_mixture(study: Study, mixture: Mixture) -> Table:
    """With each coefficient's median and equal-tailed interval."""
    coefficients, covariance = mixture.coefficients()
    size = len(coefficients)
    table = table_at_maximum(
        Rows.of(study), np.zeros(size), mixture.logs.mean, covariance, np.zeros(len(mixture.free), bool)
    )
    for column, level in _QUANTILES.items():
        table[column][:size] = [each.quantile(level) for each in coefficients]
    return table


def with_posterior(rows: Rows, table: Table, posterior: ParameterPosterior) -> Table:
    """With the free positive parameters' medians, SDs and intervals. Their correlations stay those of their logs."""
    free = posterior.box.low < posterior.box.high
    median, *ends = rows.values(posterior.quantiles(np.array(list(_QUANTILES.values()))))
    lower, upper = np.sort(ends, axis=0)
    # A range, like theta, has so long a tail that its SD would tell only of its bound.
    values = rows.values(posterior.quantiles(ndtr(_REACH)))
    values = np.where(rows.powers * posterior.prior.power < 0, np.minimum(values, upper), values)
    weights = np.exp(-(_REACH**2) / 2)
    errors = np.sqrt(np.average((values - np.average(values, 0, weights)) ** 2, 0, weights))
    own = {"estimate": median, "lower": lower, "upper": upper, "se": errors}
    size = len(rows.terms)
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


def diagnose(study: Study, optimum: Optimum, table: Table, covariance: Floats, spans: Floats) -> Iterator[str]:
    """Of any fit. ``covariance`` is that of the coefficients, and ``spans`` holds the range of each design column."""
    if not optimum.converged:
        yield (
            "The fit did not converge, so do not rely on it. Try a higher max_iterations or a fixed phi, and look for "
            "extreme counts or covariates."
        )
    estimates = dict(zip(study.parameter_names, table["estimate"][len(spans) :], strict=True))
    if field_variance(estimates) > 0:
        yield from _range_warnings(study, estimates[PHI])
    if (wild := np.sqrt(np.diag(covariance)) * spans > _VAGUE_EFFECT).any():
        yield (
            f"The data barely identify {first_few(np.array(study.design.names)[wild])}. A level with no cases, or "
            "nearly collinear terms, can cause this: try merging levels or removing a term."
        )
    yield from _level_warnings(study, covariance)


def diagnose_maximum(rows: Rows, optimum: Optimum, uncertainty: Uncertainty) -> Iterator[str]:
    """Of a fit without priors, whose parameters can run to their bounds. A variance at zero is no fault."""
    theta = optimum.at.theta
    box = optimum.box
    free = box.identified(theta)
    lowest, highest = (
        {name for name, at in zip(box.names, free & end, strict=True) if at}
        for end in (theta <= box.low, theta >= box.high)
    )
    if PHI in highest:
        yield "phi is at its upper bound, beyond the map, and has no standard error. Try a trend term or a fixed phi."
    if NU in lowest | highest:
        meaning = "is independent from one time to the next" if NU in lowest else "does not change over time"
        yield f"nu is at its bound, and has no standard error: the field {meaning}."
    for name in sorted(variances_among(highest)):
        end = "lower" if rows.parameters[name].power < 0 else "upper"
        yield f"{rows.parameters[name].label} is at its {end} bound. Check the offset, and look for extreme counts."
    labels = np.array([shown.label for shown in rows.parameters.values()])
    is_correlation = np.array([shown.correlated for shown in rows.parameters.values()], bool)
    if (whole := is_correlation & np.isin(box.names, [*lowest, *highest])).any():
        yield f"{first_few(labels[whole])} is at its bound, and has no standard error. Priors keep it inside."
    errors = np.sqrt(np.diag(uncertainty.covariance))[len(rows.terms) :]
    vague = (uncertainty.flat | (errors > _VAGUE_LOG)) & ~np.isin(box.names, variances_among(box.names))
    if vague.any():
        advice = "Look at fit.profile(), or try" if PHI in labels[vague] else "Try"
        advice += " no grid of phi, and" * (optimum.profile is not None)
        yield (
            f"The data barely identify {first_few(labels[vague])}: the likelihood is nearly flat there. "
            f"{advice} priors=True, which allows for that."
        )


def diagnose_posterior(study: Study, posterior: Posterior) -> Iterator[str]:
    yield from restrain_inner_effects(study, posterior).warnings
    if study.spec.priors is not None and (terms := terms_of_empty_levels(study, posterior)):
        yield (
            f"The data barely identify {first_few(terms)}. Where a level has no cases, its estimate and interval tell "
            "only of the prior: try merging levels or removing a term."
        )


def _level_warnings(study: Study, covariance: Floats) -> Iterator[str]:
    """About the level of the whole map. ``covariance`` is that of the coefficients."""
    variances = [study.label_of(name) for name in variances_among(study.parameter_names)]
    if variances and _level_error(list(study.design.names), covariance) > _VAGUE_LOG:
        yield (
            f"The data barely identify Intercept apart from {first_few(variances)}, as when a few regions hold nearly "
            "all the cases or the range is very long. The regions' rates depend on neither."
        )
    counts = study.totals()
    if (cases := counts.high[counts.seen].sum()) < _FEWEST_CASES:
        yield (
            f"The cases come to at most {cases:.0f} in all, so every rate is very uncertain. Its mean lies well above "
            "its estimate, and the fitted counts add up to more than the cases."
        )


def _level_error(names: list[str], covariance: Floats) -> float:
    """The intercept's standard error given the other coefficients, which does not depend on how terms are centred."""
    errors = np.sqrt(np.diag(covariance))
    if "Intercept" not in names or not (np.isfinite(covariance).all() and errors.all()):
        return 0.0
    place = names.index("Intercept")
    precision = np.linalg.pinv(covariance / np.outer(errors, errors), rcond=0, hermitian=True)
    return float(errors[place] / np.sqrt(abs(precision[place, place])))


def _range_warnings(study: Study, phi: float) -> Iterator[str]:
    side = study.scales.side
    unit = study.polygons.space.unit
    given = None if study.spec.priors is None else study.spec.priors.phi
    if given is not None and given < _LEAST_PRIOR_RANGE * study.scales.small_side:
        yield (
            f"The priors' phi is {number(given)} {unit}, far below the size of the median region "
            f"({number(side)} {unit}), which draws the range towards zero. Check its unit."
        )
    # With a nugget of its own, a model that finds a short range has found one, or has no need of the field.
    if phi < side and not {TAU2, DISPERSION} & set(study.parameter_names):
        spacing = side / np.sqrt(study.points_per_region)
        coarse = f" It is also below the spacing of the points ({spacing:.3g}): raise points_per_region."
        yield (
            f"The range phi ({number(phi)} {unit}) is below the size of the median region ({number(side)} {unit}), "
            f"so the field acts much like independent noise. Try nugget=True.{coarse if phi < spacing else ''}"
        )


def carried(covariance: Floats, derivative: Floats) -> Floats:
    """From all coefficients and the other parameters, to the reported coefficients and the same others."""
    size = derivative.shape[1]
    if len(derivative) == size:
        return covariance
    across = derivative @ covariance[:size, size:]
    own = derivative @ covariance[:size, :size] @ derivative.T
    return np.block([[own, across], [across.T, covariance[size:, size:]]])


def column_spans(predictor: Predictor, strata: Any, beta: Floats, seen: Bools) -> Floats:
    spans = np.ptp(predictor.at(beta)[1][seen], axis=0)
    if strata is not None:
        spans[strata.terms] = np.ptp(strata.columns[strata.counts.seen], axis=0)
    return spans + np.sqrt(np.abs(np.diag(predictor.within)))
