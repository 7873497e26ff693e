"""What a finished search has to say about itself, and what to try."""

from collections.abc import Iterator, Mapping

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariance.parameters import NU, PHI, SIGMA2, TAU2, VARIANCES
from sdalgcp_dask.errors import first_few, number
from sdalgcp_dask.inference.newton import Box
from sdalgcp_dask.inference.search import Optimum
from sdalgcp_dask.inference.uncertainty import Uncertainty
from sdalgcp_dask.model.study import Study

_VAGUE_LOG = 2.0  # a standard error on the log scale: the interval then spans a factor of 2,500
_VAGUE_EFFECT = 200.0  # a standard error of the log rate, across a column's range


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
        yield (
            "The fit did not converge, so do not rely on it. Try a higher max_iterations, nugget=True or a fixed phi, "
            "and look for extreme counts or covariates."
        )
    if SIGMA2 in lowest:
        yield (
            "sigma2 is at zero: the data show no spatial variation beyond the rest of the model, so the field's range "
            "is not identified and has no standard error. Try spatial=False, which gives the same fit."
        )
    if TAU2 in lowest:
        yield "tau2 is at zero: the data show no need for a nugget. Try nugget=False, which gives the same fit."
    if PHI in values and SIGMA2 not in lowest:
        yield from _range_warnings(study, values[PHI], PHI in highest, unit)
    if NU in lowest | highest:
        meaning = "is independent from one time to the next" if NU in lowest else "does not change over time"
        yield f"nu is at its bound, and has no standard error: the field {meaning}."
    for name in sorted(highest & set(VARIANCES)):
        yield f"{name} is at its upper bound. Check the offset, and look for extreme counts."
    vague = uncertainty.flat | (errors[size:] > _VAGUE_LOG)
    if vague.any():
        yield (
            f"The data barely identify {first_few(np.array(box.names)[vague])}: the likelihood is nearly flat there. "
            "Look at fit.profile(), or try a simpler model."
        )
    if (wild := errors[:size] * spans > _VAGUE_EFFECT).any():
        yield (
            f"The data barely identify {first_few(np.array(study.design.names)[wild])}. A level with no cases, or "
            "nearly collinear terms, can cause this: try merging levels or removing a term."
        )


def stands_in_for_noise(study: Study, parameters: Mapping[str, float]) -> bool:
    """Whether the field's variation inside regions is only an artefact of fitting independent noise with it.

    The region means of a field of short range are nearly independent, whatever that range is. Its variance inside a
    region then follows from the Matern form alone, and grows without limit as the range shrinks.
    """
    if PHI not in parameters:
        return False
    reach = parameters[PHI] / np.sqrt(study.polygons.median_area)
    return bool(reach < 0.5 or (reach < 1 and parameters[SIGMA2] > 1))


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
