"""Expectation propagation at fixed covariance parameters, with beta estimated inside the sweeps.

Each site is a Gaussian observation of ``eta``. Folding the nugget into it gives a precision ``W`` for the field, and
``P = (K + W^-1)^-1``. At the fixed point the likelihood's gradient is that of this Gaussian model.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariance.engine import SITE_AXES, Breakdown, Parameters, Posterior, Prior, without_own_site
from sdalgcp_dask.covariance.parameters import FIELD_VARIANCES, PHI, TAU2, field_variance
from sdalgcp_dask.inference.calibration import Calibration
from sdalgcp_dask.inference.observations import Observations, Sites
from sdalgcp_dask.inference.predictor import Predictor

_MOST_SWEEPS = 200


@dataclass(frozen=True)
class State:
    """Where the sweeps start."""

    sites: Sites
    beta: Floats
    smoothed: Floats | None = None  # (n, T, 1 + free): the last solves, as a guess at the next
    calibration: Calibration | None = None  # of a long series

    def arrays(self) -> dict[str, Floats]:
        """All that a checkpoint needs."""
        arrays = {**vars(self.sites), "beta": self.beta}
        arrays |= {} if self.smoothed is None else {"smoothed": self.smoothed}
        return arrays | ({} if self.calibration is None else vars(self.calibration))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Floats]) -> "State":
        own = {field.name: arrays[field.name] for field in fields(Calibration) if field.name in arrays}
        sites = Sites(arrays["precision"], arrays["location"])
        return cls(sites, arrays["beta"], arrays.get("smoothed"), Calibration(**own) if own else None)


@dataclass(frozen=True)
class Model:
    observations: Observations
    predictor: Predictor
    basis: Floats  # (p, free): the directions in which beta moves
    prior: Prior
    parameters: Parameters
    tilted: bool = False

    @property
    def tau2(self) -> float:
        return self.parameters.get(TAU2, 0.0)

    @cached_property
    def lift(self) -> Floats:
        """The fully tilted model's ``sigma2 (1 - R_ii) / 2``, (n, 1)."""
        variance = self.prior.variance
        return (field_variance(self.parameters) - variance) / 2 if self.tilted else np.zeros_like(variance)


@dataclass(frozen=True)
class Sweep:
    """The Gaussian model of one set of sites. Arrays are (n, T), or (n, T, free) in the basis's directions."""

    model: Model
    sites: Sites
    precision: Floats  # W
    posterior: Posterior
    beta: Floats
    trend: Floats  # b, and the lift
    field: Floats  # the posterior mean of S
    alpha: Floats  # P (location - trend)
    jacobian: Floats  # D
    loadings: Floats  # K P D
    weighted_jacobian: Floats  # P D
    beta_root: Floats  # (free, free): times its transpose, the inverse of beta's information
    beta_move: float  # the length of this sweep's Newton step, in standard errors

    @cached_property
    def field_cavity_variance(self) -> Floats:
        variance = self.posterior.variance
        ceiling = self.model.prior.variance
        return np.minimum(without_own_site(variance, self.precision), 2 * ceiling)

    @cached_property
    def cavity(self) -> tuple[Floats, Floats]:
        """The mean and variance of each ``eta`` without its own site, given beta."""
        variance = self.field_cavity_variance
        return self.trend + self.field - variance * self.alpha, variance + self.model.tau2

    def cavity_over_beta(self) -> tuple[Floats, Floats]:
        """The same with beta integrated out, under a flat prior."""
        mean, variance = self.cavity
        own = self.field_cavity_variance
        slope = self.jacobian - self.loadings + own[..., None] * self.weighted_jacobian
        spread = ((slope @ self.beta_root) ** 2).sum(axis=2)
        leverage = spread * self.precision / (1 + self.precision * own)
        extra = spread / np.maximum(1 - leverage, 1e-4)
        return mean - self.alpha * extra, variance + extra

    def log_likelihood(self, log_mass: Floats, logdet: float) -> float:
        own = np.log1p(self.precision * self.field_cavity_variance) - self.alpha * (self.cavity[0] - self.trend)
        events = self.model.predictor.event_term(self.beta)[0]
        return float((log_mass + own / 2).sum() - logdet / 2 + events)


@dataclass(frozen=True)
class Solution:
    sweep: Sweep
    log_mass: Floats  # of each count under its cavity
    error: float  # how far the sites still move, in standard errors
    sweeps: int
    state: State

    @property
    def loglik(self) -> float:
        return self.sweep.log_likelihood(self.log_mass, self.sweep.posterior.logdet)


def propagate(model: Model, state: State, tolerance: float) -> Solution:
    """Sweep until the sites and beta move by less than ``tolerance`` standard errors."""
    damping = 1.0
    errors = [np.inf, np.inf]
    for count in range(1, _MOST_SWEEPS + 1):
        sweep = _sweep(model, state, tolerance)
        tilted = model.observations.tilt(*sweep.cavity)
        error = _distance_from_fixed_point(sweep, tilted.slope, tilted.sites)
        if not np.isfinite(error):
            raise Breakdown("the likelihood overflows")
        damping = max(damping / 2, 0.1) if error > errors[-1] else min(damping * 1.3, 1.0)
        smoothed = np.concatenate([sweep.field[..., None], sweep.loadings], axis=2)
        state = State(state.sites.towards(tilted.sites, damping), sweep.beta, smoothed, state.calibration)
        # Rounding sets a floor under the error, which huge counts can lift above the tolerance.
        stalled = error < 1e-3 and error > 0.9 * max(errors[-2:])
        if error < tolerance or stalled or count == _MOST_SWEEPS:
            break
        errors.append(error)
    return Solution(sweep, tilted.log_mass, error, count, state)


def _sweep(model: Model, state: State, tolerance: float) -> Sweep:
    """Smooth the sites, and take one Newton step in beta."""
    predictor = model.predictor
    basis = model.basis
    precision = state.sites.through_nugget(model.tau2)
    posterior = model.prior.condition(precision)
    trend, jacobian = predictor.at(state.beta)
    trend = trend + model.lift
    jacobian = jacobian @ basis
    residual = np.where(precision > 0, state.sites.location - trend, 0)
    data = np.concatenate([residual[..., None], jacobian], axis=2)
    guess = state.smoothed if state.smoothed is not None and state.smoothed.shape == data.shape else None
    regression = posterior.regress(data, guess, tolerance)
    smoothed = regression.mean
    weighted = regression.weighted
    products = regression.products

    _, event_score, event_information = predictor.event_term(state.beta)
    score = products[:, 0] + event_score @ basis
    expected = (products[:, 1:] + products[:, 1:].T) / 2 + basis.T @ event_information @ basis
    root = _inverse_root(expected - basis.T @ predictor.curvature(weighted[..., 0]) @ basis, expected)
    step = root @ (root.T @ score)
    move = float(np.sqrt(abs(step @ score)))
    # The expansion of b holds for about one standard deviation of the covariates inside a region.
    step /= max(1.0, abs(float((basis @ step) @ predictor.within @ (basis @ step))) ** 0.5)
    return Sweep(
        model=model,
        sites=state.sites,
        precision=precision,
        posterior=posterior,
        beta=state.beta + basis @ step,
        trend=trend + jacobian @ step,
        field=smoothed[..., 0] - smoothed[..., 1:] @ step,
        alpha=weighted[..., 0] - weighted[..., 1:] @ step,
        jacobian=jacobian,
        loadings=smoothed[..., 1:],
        weighted_jacobian=weighted[..., 1:],
        beta_root=root,
        beta_move=move,
    )


def _inverse_root(observed: Floats, expected: Floats) -> Floats:
    """A root of the inverse of the observed information or, where that is not positive, of the expected."""
    identity = np.eye(len(observed))
    if not len(observed):
        return identity
    for information in (observed, expected, expected + 1e-10 * np.abs(expected).max() * identity):
        try:
            return solve_triangular(np.linalg.cholesky(information), identity, lower=True).T
        except (np.linalg.LinAlgError, ValueError):
            continue
    raise Breakdown("the coefficients have no information")


def _distance_from_fixed_point(sweep: Sweep, slope: Floats, sites: Sites) -> float:
    precision = sites.through_nugget(sweep.model.tau2)
    larger = np.maximum(np.maximum(precision, sweep.precision), 1e-300)
    pull = (slope - sweep.alpha) ** 2 / larger
    spread = np.minimum(sweep.posterior.variance + sweep.model.tau2 + 1 / larger.sum(), 1 / larger)
    weight = ((precision - sweep.precision) * spread) ** 2 / 2
    # With a linear b the step in beta is exact for these sites, and so is no error.
    move = 0.0 if sweep.model.predictor.expansion is None else sweep.beta_move
    return float(np.sqrt(pull.sum() + weight.sum() + move**2))


def gradient_and_information(sweep: Sweep, names: tuple[str, ...]) -> tuple[Floats, Floats]:
    """In the log of each named parameter, with beta profiled out. The information is the average information."""
    if not names:
        return np.zeros(0), np.zeros((0, 0))
    model = sweep.model
    alpha = sweep.alpha
    products = derivative_products(sweep, names)
    traces = sweep.posterior.logdet_gradient() | {TAU2: model.tau2 * sweep.posterior.noise_trace()}
    slopes = {name: (np.vdot(alpha, products[name]) - traces[name]) / 2 for name in names}
    if model.tilted:
        variance = field_variance(model.parameters)
        lifts = {name: model.lift * (model.parameters.get(name, 0.0) / variance) for name in FIELD_VARIANCES}
        for name, change in (lifts | {PHI: -model.prior.variance_slope / 2}).items():
            if name in slopes:
                slopes[name] += (alpha * change).sum()
    return np.array([slopes[name] for name in names]), average_information(sweep, products)


def derivative_products(sweep: Sweep, names: tuple[str, ...]) -> dict[str, Floats]:
    """``dK alpha`` for each named parameter, the nugget included."""
    products = sweep.model.prior.derivative_products(sweep.alpha) | {TAU2: sweep.model.tau2 * sweep.alpha}
    return {name: products[name] for name in names}


def average_information(sweep: Sweep, products: dict[str, Floats]) -> Floats:
    columns = np.stack(list(products.values()), axis=2)
    shared = np.tensordot(columns, sweep.weighted_jacobian, SITE_AXES) @ sweep.beta_root
    information = sweep.posterior.weighted_products(columns) - shared @ shared.T
    return (information + information.T) / 4
