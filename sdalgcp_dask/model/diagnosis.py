"""What a finished search has to say about itself, and what to try."""

from collections.abc import Iterator, Mapping

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariance.parameters import (
    DISPERSION,
    FIELD_VARIANCES,
    NU,
    PERSISTENT,
    PHI,
    REGIONAL,
    SIGMA2,
    TAU2,
    field_variance,
    variances_among,
)
from sdalgcp_dask.errors import first_few, number
from sdalgcp_dask.inference.newton import Box
from sdalgcp_dask.inference.search import Optimum
from sdalgcp_dask.inference.uncertainty import Uncertainty
from sdalgcp_dask.model.estimate_tables import Table
from sdalgcp_dask.model.mixing import Mixture
from sdalgcp_dask.model.study import Study

_VAGUE_LOG = 2.0  # a standard error on the log scale: the interval then spans a factor of 2,500
_VAGUE_EFFECT = 200.0  # a standard error of the log rate, across a column's range
_FEWEST_CASES = 10  # below this, the mean of a lognormal rate is more than 5% above its estimate
_FEWEST_POINTS = 4  # effective ones, for each parameter
_LEAST_PRIOR_RANGE = 0.01  # of the median region's side
_NOT_CONVERGED = (
    "The fit did not converge, so do not rely on it. Try a higher max_iterations, nugget=True or a fixed phi, "
    "and look for extreme counts or covariates."
)
_TRY_PRIORS = " For intervals that allow for a small variance, use priors=True."


def diagnose(study: Study, optimum: Optimum, box: Box, uncertainty: Uncertainty, spans: Floats) -> Iterator[str]:
    """``spans`` holds the range of each design column."""
    theta = optimum.at.theta
    size = len(spans)
    unit = study.polygons.space.unit
    values = dict(zip(box.names, np.exp(theta), strict=True))
    errors = np.sqrt(np.diag(uncertainty.covariance))
    free = box.identified(theta)
    lowest, highest = (
        {name for name, at in zip(box.names, free & end, strict=True) if at}
        for end in (theta <= box.low, theta >= box.high)
    )
    if not optimum.converged:
        yield _NOT_CONVERGED
    fields = {name for name in FIELD_VARIANCES if name in values}
    for message in (*_absent_fields(fields & lowest, fields - lowest), *_absent_terms(study, lowest)):
        yield message + _TRY_PRIORS
    if fields - lowest:
        yield from _range_warnings(study, values[PHI], PHI in highest, unit)
    if NU in lowest | highest:
        meaning = "is independent from one time to the next" if NU in lowest else "does not change over time"
        yield f"nu is at its bound, and has no standard error: the field {meaning}."
    for name in sorted(variances_among(highest)):
        end = "lower" if name == DISPERSION else "upper"
        yield f"{study.label_of(name)} is at its {end} bound. Check the offset, and look for extreme counts."
    vague = uncertainty.flat | (errors[size:] > _VAGUE_LOG)
    if vague.any():
        labels = [study.label_of(name) for name in np.array(box.names)[vague].tolist()]
        advice = "Look at fit.profile(), or try" if PHI in labels else "Try"
        yield (
            f"The data barely identify {first_few(labels)}: the likelihood is nearly flat there. "
            f"{advice} priors=True or a simpler model."
        )
    yield from _vague_terms(study, errors[:size] * spans)
    yield from _level_warnings(study, uncertainty.covariance[:size, :size], list(box.names))


def diagnose_posterior(study: Study, mode: Optimum, mixture: Mixture, table: Table, spans: Floats) -> Iterator[str]:
    """For a fit with priors."""
    size = len(study.design.names)
    if not mode.converged:
        yield _NOT_CONVERGED
    if (points := mixture.explored.effective_size) < _FEWEST_POINTS * mixture.free.sum():
        yield (
            f"The posterior of the covariance parameters is hard to cover: its points count as "
            f"only {points:.0f}, so their intervals are rough. Try tighter priors, or a simpler model."
        )
    if study.options.spatial:
        median = table["estimate"][size + study.parameter_names.index(PHI)]
        yield from _unit_warnings(study)
        yield from _range_warnings(study, median, False, study.polygons.space.unit)
    yield from _vague_terms(study, table["se"][:size] * spans[:size])
    yield from _level_warnings(study, table["covariance"][:size, :size], study.parameter_names)


def _unit_warnings(study: Study) -> Iterator[str]:
    given = None if study.options.priors is None else study.options.priors.phi
    if given is not None and given < _LEAST_PRIOR_RANGE * study.scales.side:
        unit = study.polygons.space.unit
        yield (
            f"The priors' phi is {number(given)} {unit}, far below the size of the median region "
            f"({number(study.scales.side)} {unit}), which draws the range towards zero. Check its unit."
        )


def _vague_terms(study: Study, errors_over_range: Floats) -> Iterator[str]:
    if (wild := errors_over_range > _VAGUE_EFFECT).any():
        yield (
            f"The data barely identify {first_few(np.array(study.design.names)[wild])}. A level with no cases, or "
            "nearly collinear terms, can cause this: try merging levels or removing a term."
        )


def _level_warnings(study: Study, covariance: Floats, parameters: list[str]) -> Iterator[str]:
    """About the level of the whole map. ``covariance`` is that of the coefficients."""
    variances = [study.label_of(name) for name in variances_among(parameters)]
    if variances and _level_error(list(study.design.names), covariance) > _VAGUE_LOG:
        yield (
            f"The data barely identify Intercept apart from {first_few(variances)}, as when a few regions hold nearly "
            "all the cases or the range is very long. The level of adjusted_rr then means little, and unexplained_rr "
            "can be far too high. Use relative_risk, which depends on neither."
        )
    counts = study.counts()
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


def _absent_terms(study: Study, at_zero: set[str]) -> Iterator[str]:
    """About the variances other than the fields'."""
    for name in filter(at_zero.__contains__, study.parameter_names):
        label = study.label_of(name)
        if label == TAU2:
            yield "tau2 is at zero: the data show no need for a nugget. Try nugget=False, which gives the same fit."
        elif name == DISPERSION:
            yield (
                "theta is at its upper bound, and has no standard error: the counts vary no more than Poisson ones "
                "would, given the rest of the model. Try family='poisson', which gives the same fit."
            )
        elif name in (TAU2, REGIONAL, *study.penalties):
            yield (
                f"{label} is at zero: the data show no variation of that kind beyond the rest of the model. Groups "
                "then do not differ, and a smooth term is a straight line, or flat if it is cyclic."
            )


def _absent_fields(absent: set[str], left: set[str]) -> Iterator[str]:
    """Both sets hold the names of the fields' variances."""
    if absent and not left:
        subject = f"{SIGMA2} and {PERSISTENT} are" if PERSISTENT in absent else f"{SIGMA2} is"
        simpler = "spatial=False and persistent=False" if PERSISTENT in absent else "spatial=False"
        yield (
            f"{subject} at zero: the data show no spatial variation beyond the rest of the model, so the field's range "
            f"is not identified and has no standard error. Try {simpler}, which gives the same fit."
        )
    elif SIGMA2 in absent:
        yield (
            "sigma2 is at zero: the spatial pattern does not change over time, and the persistent field holds all of "
            "it. So nu is not identified and has no standard error."
        )
    elif PERSISTENT in absent:
        yield (
            f"{PERSISTENT} is at zero: the data show no pattern that stays, beyond the memory of the changing field. "
            "Try persistent=False, which gives the same fit."
        )


def stands_in_for_noise(study: Study, parameters: Mapping[str, float]) -> bool:
    """Whether the field's variation inside regions is only an artefact of fitting independent noise with it.

    The region means of a field of short range are nearly independent, whatever that range is. Its variance inside a
    region then follows from the Matern form alone, and grows without limit as the range shrinks.
    """
    if PHI not in parameters:
        return False
    reach = parameters[PHI] / np.sqrt(study.polygons.median_area)
    return bool(reach < 0.5 or (reach < 1 and field_variance(parameters) > 1))


def _range_warnings(study: Study, phi: float, at_ceiling: bool, unit: str) -> Iterator[str]:
    side = study.scales.side
    if phi < side:
        spacing = side / np.sqrt(study.points_per_region)
        coarse = f" It is also below the spacing of the points ({spacing:.3g}): raise points_per_region."
        advice = "Try a fixed, longer phi" if study.options.nugget else "Try nugget=True"
        yield (
            f"The range phi ({number(phi)} {unit}) is below the size of the median region ({number(side)} {unit}), "
            f"so the field acts much like independent noise. {advice}.{coarse if phi < spacing else ''}"
        )
    if at_ceiling:
        yield "phi is at its upper bound, beyond the map, and has no standard error. Try a trend term or a fixed phi."
