"""The likelihood's gradient and average information at a fixed point of the sweeps.

They are in the log of each parameter, with the unpenalised coefficients profiled out. A parameter belongs to the
covariance, to the family, or to a penalty.
"""

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.families.observations import Moments
from sdalgcp_dask.inference.propagation import Model, Solution, Sweep
from sdalgcp_dask.solvers.engine import SITE_AXES
from sdalgcp_dask.spec.components import DISPERSION, TAU2

_RELATIVE_STEP = 1e-3
_LEAST_STEP = 1e-9


def of_covariance(model: Model) -> tuple[str, ...]:
    """The parameters that the engine and the nugget answer for."""
    return tuple(name for name in model.parameters if name not in (*model.dispersions, *model.penalties))


def gradient_and_information(solution: Solution) -> tuple[Floats, Floats]:
    """In the order of the model's parameters."""
    sweep = solution.sweep
    model = sweep.model
    if not model.parameters:
        return np.zeros(0), np.zeros((0, 0))
    products = derivative_products(sweep)
    slopes = _covariance_slopes(sweep, products) | _penalty_slopes(sweep)
    within = dict.fromkeys(model.parameters, 0.0)
    each = _dispersion_slopes(sweep) if model.dispersions else np.zeros(1)
    for name, cells in model.dispersions.items():
        slopes[name] = float((each * cells).sum())
        if name.startswith(DISPERSION):
            products[name], within[name] = _as_noise(solution.moments, model.parameters[name] * cells)
        else:
            products[name], within[name] = np.zeros(sweep.alpha.shape), float((each**2 * cells).sum())
    order = [[*products, *model.penalties].index(name) for name in model.parameters]
    information = average_information(sweep, products)[np.ix_(order, order)]
    information += np.diag(list(within.values()))
    return np.array([slopes[name] for name in model.parameters]), information


def derivative_products(sweep: Sweep) -> dict[str, Floats]:
    """``dK alpha`` for each parameter of the covariance, the nugget included."""
    products = sweep.model.prior.derivative_products(sweep.alpha) | {TAU2: sweep.model.tau2 * sweep.alpha}
    return {name: products[name] for name in of_covariance(sweep.model)}


def _covariance_slopes(sweep: Sweep, products: dict[str, Floats]) -> dict[str, float]:
    model = sweep.model
    alpha = sweep.alpha
    traces = sweep.conditioned.logdet_gradient() | {TAU2: model.tau2 * sweep.conditioned.noise_trace()}
    if (count := model.integrated) and products:
        # The penalised coefficients take the outer product of these columns from P.
        taken = np.tensordot(sweep.weighted_jacobian[..., :count], sweep.beta_root[:count, :count], 1)
        lost = model.prior.derivative_traces(taken) | {TAU2: model.tau2 * float(np.vdot(taken, taken))}
        traces = {name: traces[name] - lost[name] for name in products}
    slopes = {name: float(np.vdot(alpha, products[name]) - traces[name]) / 2 for name in products}
    return slopes | {name: slopes[name] + (alpha * change).sum() for name, change in model.lift_slopes.items()}


def _penalty_slopes(sweep: Sweep) -> dict[str, float]:
    """Half of each term's expected sum of squares over its variance, less half its size."""
    model = sweep.model
    count = model.integrated
    pull = model.shrinkage @ sweep.beta
    spread = model.shrinkage @ model.basis[:, :count] @ sweep.beta_root[:count, :count]
    excess = np.outer(pull, pull) + spread @ spread.T - model.shrinkage * model.basis[:, :count].any(axis=1)
    own = excess[np.ix_(model.penalties.places, model.penalties.places)]
    return {name: float(np.vdot(own, model.penalties.slope(model.parameters, name))) / 2 for name in model.penalties}


def _dispersion_slopes(sweep: Sweep) -> Floats:
    """Of each site. At the fixed point, the cavities may be held still."""
    dispersion = sweep.model.dispersion
    step = np.maximum(_RELATIVE_STEP * dispersion, _LEAST_STEP)
    observed = sweep.model.observed(sweep.beta)
    up, down = (observed.given(dispersion + move, None).moments(*sweep.cavity).log_mass for move in (step, -step))
    return (up - down) * dispersion / (2 * step)


def _as_noise(moments: Moments, dispersion: float | Floats) -> tuple[Floats, float]:
    """The dispersion acts like a nugget on each stratum. Returns its ``dK alpha``, and its information inside sites."""
    assert moments.scores is not None and moments.weights is not None
    noise = np.expand_dims(dispersion, -1) * moments.scores
    mean = (moments.weights * noise).sum(axis=2) / np.maximum(moments.weights.sum(axis=2), 1e-300)
    return mean, float((moments.weights * (noise - mean[..., None]) ** 2).sum()) / 2


def average_information(sweep: Sweep, products: dict[str, Floats]) -> Floats:
    """Of the parameters in ``products``, and then of the penalties."""
    model = sweep.model
    count = len(products)
    size = count + len(list(model.penalties))
    information = np.zeros((size, size))
    shared = np.zeros((size, len(sweep.beta_root)))
    if products:
        # A move of the mean tells twice as much as the same product of the covariance.
        moves = [product + np.sqrt(2) * model.lift_slopes.get(name, 0.0) for name, product in products.items()]
        columns = np.stack(moves, axis=2)
        information[:count, :count] = sweep.conditioned.weighted_products(columns)
        shared[:count] = np.tensordot(columns, sweep.weighted_jacobian, SITE_AXES)
    # A penalty's product is its own fitted term. Written through the prior, its information does not cancel.
    if size > count:
        places = model.penalties.places
        pull = (model.shrinkage @ sweep.beta)[places]
        terms = np.array([model.penalties.slope(model.parameters, name) @ pull for name in model.penalties])
        pulls = terms @ model.shrinkage[places]
        information[count:, count:] = terms @ pulls[:, places].T
        shared[count:] = -pulls @ model.basis
    # Profiling over a direction that was not smoothed could take more information than there is.
    solved = sweep.solved
    shared = shared[:, :solved] @ sweep.beta_root[:solved, :solved]
    information -= shared @ shared.T
    return (information + information.T) / 4
