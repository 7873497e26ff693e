"""Whether the field stands in for an event, such as an epidemic, that a scenario switches off.

A field that remembers its past can follow any gradual rise. So an event's coefficient is only the jump at its first
and last times, while a scenario applies it to all the times between. That is the event's whole effect only if the
field has no step of its own there. An exposure that keeps coming and going, or never changes, is no event.
"""

import numpy as np

from sdalgcp_dask.analysis.effects.cases import Cases
from sdalgcp_dask.analysis.effects.variables import Variable
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import InputError, number

_LEAST_REST = 0.25  # of the times
_MOST_SPELLS = 3
# A shift is too large if it passes both: a share of the way to the total's bound, and a share of the total.
_TOO_LARGE = ((1.0, 0.1), (0.6, 0.5))


def require_own_effect(
    fit: FitData, names: list[str], columns: Ints, is_changed: Bools, cases: Cases, total: list[float]
) -> None:
    """``columns`` are those of the changed ``names``, and ``total`` is the attributable cases and their bounds."""
    if not (fit.study.spec.spatial and is_changed.any()):
        return
    regions = np.asarray(is_changed.any(axis=1))
    if not (events := [name for name in names if _is_event(Variable(fit, name), regions)]):
        return
    own, lower, upper = total
    slopes = cases.direct_slopes.sum(axis=(0, 1)) @ fit.estimate.posterior.beta_root[columns]
    # The actual cases stay as they are, so what the terms gain from the field is missing from the changed ones.
    changed = cases.changed[is_changed].sum()
    whole = own - changed * np.expm1(slopes @ _field_along_terms(fit, cases.actual) / changed)
    room = upper - own if whole > own else own - lower
    if any(abs(whole - own) > max(way * room, share * abs(own)) for way, share in _TOO_LARGE):
        raise InputError(
            f"The field stands in for {events[0]!r}, whose coefficient rests on the few times at which it changes. "
            f"That gives {number(own)} attributable cases, but about {number(float(f'{whole:.2g}'))} if the field's "
            "own change over the same times counts too. Fit the times without the event, and give the others to "
            "fit.excess(table)."
        )


def _is_event(variable: Variable, regions: Bools) -> bool:
    """By its own values or by those of all its terms, in these regions."""
    fit = variable.fit
    varying = list(fit.study.design.varying)
    terms = (
        fit.estimate.posterior.inner_gradient[..., varying.index(j)] if j in varying else fit.study.data.columns[..., j]
        for j in variable.columns
    )
    own = None if variable.is_layer else variable.known_values
    if own is not None and _seldom_stirs(own[..., 0], regions):
        return True
    return all(_seldom_stirs(term, regions) for term in terms)


def _seldom_stirs(values: Floats, regions: Bools) -> bool:
    """Whether the values (n, T) rest at one level, which the usual region leaves for only a few spells."""
    values = np.broadcast_to(values, (len(regions), values.shape[1]))[regions].round(9)
    levels, counts = np.unique(values, return_counts=True)
    is_resting = np.isnan(values) | (values == levels[counts.argmax()])
    switches = np.median(np.diff(is_resting, axis=1).sum(axis=1))
    return bool(is_resting.mean() > _LEAST_REST and 0 < switches <= 2 * _MOST_SPELLS)


def _field_along_terms(fit: FitData, cases: Floats) -> Floats:
    """The regression (D,) of what the terms leave unexplained on their slopes, within regions and weighted by cases."""
    posterior = fit.estimate.posterior
    weights = np.where(fit.study.data.seen, cases, 0)[..., None]
    both = np.where(weights > 0, np.dstack([posterior.latent() - posterior.explained, posterior.jacobian]), 0)
    both -= (weights * both).sum(axis=1, keepdims=True) / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    rows = (np.sqrt(weights) * both).reshape(-1, both.shape[2])
    products = rows.T @ rows
    return np.linalg.lstsq(products[1:, 1:], products[1:, 0], rcond=1e-10)[0]
