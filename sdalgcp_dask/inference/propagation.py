"""Expectation propagation at fixed covariance parameters, with beta estimated inside the sweeps.

Each site is a Gaussian observation of ``eta``. Folding the nugget into it gives a precision ``W`` for the field, and
``P = (K + W^-1)^-1``. At the fixed point the likelihood's gradient is that of this Gaussian model.

Penalised coefficients are integrated out, which adds their columns to ``K``. They come first among beta's directions,
so the leading block of each triangular root is theirs given the others.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import solve_triangular

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.threads import cached_property
from sdalgcp_dask.families.observations import Moments, Observations, Sites
from sdalgcp_dask.families.strata import Split, Stratified
from sdalgcp_dask.inference.penalties import Penalties
from sdalgcp_dask.inference.predictor import Predictor
from sdalgcp_dask.solvers.engine import (
    SITE_AXES,
    Breakdown,
    Conditioned,
    Corrections,
    Covariance,
    Regression,
    through_nugget,
    without_own_site,
)
from sdalgcp_dask.spec.components import (
    FAMILY_PARAMETERS,
    TAU2,
    Parameters,
)

_Part = TypeVar("_Part", Corrections, Split)

_MOST_SWEEPS = 200
_QUICK_SWEEPS = 10  # after which the baselines' columns are smoothed too
_LONGEST_SPLIT = 3.0  # of one step, in the log ratio of two strata


@dataclass(frozen=True)
class State:
    """Where the sweeps start."""

    sites: Sites
    beta: Floats
    smoothed: Floats | None = None  # (n, T, 1 + free): the last solves, as a guess at the next
    corrections: Corrections | None = None
    split: Split | None = None  # with strata

    def arrays(self) -> dict[str, Floats]:
        """All that a checkpoint needs."""
        arrays = {**vars(self.sites), "beta": self.beta}
        arrays |= {} if self.smoothed is None else {"smoothed": self.smoothed}
        for part in filter(None, (self.corrections, self.split)):
            arrays |= vars(part)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Floats]) -> "State":
        def part(kind: type[_Part]) -> _Part | None:
            own = {entry.name: arrays[entry.name] for entry in fields(kind) if entry.name in arrays}
            return kind(**own) if own else None

        sites = Sites(arrays["precision"], arrays["location"])
        return cls(sites, arrays["beta"], arrays.get("smoothed"), part(Corrections), part(Split))


@dataclass(frozen=True)
class Model:
    observations: Observations
    predictor: Predictor
    basis: Floats  # (p, free): the directions in which beta moves
    prior: Covariance
    parameters: Parameters
    lifting: float | Floats = 0.0  # the share of the variance inside a region that its eta gains
    penalties: Penalties = field(default_factory=Penalties)
    integrated: int = 0  # leading directions, each of which is one penalised coefficient
    strata: Stratified | None = None
    slope_precision: Floats | None = None  # (p, p): of a prior on the other coefficients, which are not integrated
    # The cells that each of the family's parameters acts on, if there are several.
    dispersed: Mapping[str, Floats] | None = None

    @cached_property
    def beta_precision(self) -> Floats:
        return self.shrinkage + (0.0 if self.slope_precision is None else self.slope_precision)

    @cached_property
    def dispersions(self) -> Mapping[str, Floats | float]:
        """Each of the family's parameters, with 1 in the cells that it acts on."""
        return self.dispersed or dict.fromkeys(self.parameters.keys() & FAMILY_PARAMETERS, 1.0)

    @cached_property
    def dispersion(self) -> Any:
        return sum(self.parameters[name] * cells for name, cells in self.dispersions.items()) + 0.0

    def observed(self, beta: Floats) -> Observations:
        return self.observations.given(self.dispersion, None if self.strata is None else self.strata.offsets(beta))

    @cached_property
    def penalised_covariance(self) -> Floats:
        """Of the prior, (p, p)."""
        return self.among_all(self.penalties.covariance(self.parameters))

    @cached_property
    def shrinkage(self) -> Floats:
        """Its precision."""
        return self.among_all(np.linalg.inv(self.penalties.covariance(self.parameters)))

    def among_all(self, penalised: Floats) -> Floats:
        matrix = np.zeros((len(self.basis),) * 2)
        matrix[np.ix_(self.penalties.places, self.penalties.places)] = penalised
        return matrix

    @cached_property
    def integrated_places(self) -> Ints:
        """The coefficient of each leading direction."""
        return np.nonzero(self.basis[:, : self.integrated].T)[1]

    @property
    def tau2(self) -> float:
        return self.parameters.get(TAU2, 0.0)

    @cached_property
    def lift(self) -> Floats:
        return self.lifting * self.prior.variance_inside

    @cached_property
    def lift_slopes(self) -> dict[str, Floats]:
        """Its derivatives (n, 1) in the log of each parameter that moves it."""
        slopes = self.prior.inside_slopes if np.any(self.lifting) else {}
        return {name: self.lifting * slope for name, slope in slopes.items()}


@dataclass(frozen=True)
class Sweep:
    """The Gaussian model of one set of sites. Arrays are (n, T), or (n, T, free) in the basis's directions."""

    model: Model
    sites: Sites
    precision: Floats  # W
    conditioned: Conditioned
    beta: Floats
    trend: Floats  # b, and the lift
    field: Floats  # the posterior mean of S
    alpha: Floats  # P (location - trend)
    jacobian: Floats  # D
    loadings: Floats  # K P D
    weighted_jacobian: Floats  # P D
    beta_root: Floats  # (free, free): times its transpose, the inverse of beta's information
    beta_move: float  # the length of this sweep's Newton step, in standard errors
    solved: int  # the leading directions whose P D is exact

    @cached_property
    def field_cavity_variance(self) -> Floats:
        variance = self.conditioned.variance
        ceiling = self.model.prior.variance
        return np.minimum(without_own_site(variance, self.precision), 2 * ceiling)

    @cached_property
    def cavity_given_beta(self) -> tuple[Floats, Floats]:
        """The mean and variance of each ``eta`` without its own site."""
        variance = self.field_cavity_variance
        return self.trend + self.field - variance * self.alpha, variance + self.model.tau2

    @cached_property
    def cavity(self) -> tuple[Floats, Floats]:
        """The same with the penalised coefficients integrated out. It is the one that the sites are matched in."""
        model = self.model
        if not (count := model.integrated):
            return self.cavity_given_beta
        spread, leverage = self._spread_over(count)
        # Where one count fixes a coefficient, the leverage is 1 but for rounding, and the prior is all that is left.
        variances = model.penalised_covariance.diagonal()[model.integrated_places]
        ceiling = (
            self.jacobian[..., :count] ** 2 @ variances * (1 + len(model.penalties.correlations)) + model.prior.variance
        )
        return self._widened(np.minimum(spread / np.maximum(1 - leverage, 1e-14), ceiling))

    def cavity_over_beta(self) -> tuple[Floats, Floats]:
        """The same with all of beta integrated out, under a flat prior where it has none."""
        spread, leverage = self._spread_over(len(self.beta_root))
        least = self.cavity[1] - self.cavity_given_beta[1]
        return self._widened(np.maximum(spread / np.maximum(1 - leverage, 1e-4), least))

    def _spread_over(self, count: int) -> tuple[Floats, Floats]:
        """The variance that beta's leading directions give each cavity's mean, and the site's own part in that."""
        own = self.field_cavity_variance
        slope = own[..., None] * self.weighted_jacobian[..., :count]
        slope += self.jacobian[..., :count]
        slope -= self.loadings[..., :count]
        scaled = slope.reshape(own.size, count) @ self.beta_root[:count, :count]
        spread = np.einsum("kq,kq->k", scaled, scaled).reshape(own.shape)
        return spread, spread * self.precision / (1 + self.precision * own)

    def _widened(self, extra: Floats) -> tuple[Floats, Floats]:
        mean, variance = self.cavity_given_beta
        return mean - self.alpha * extra, variance + extra

    @property
    def integrated_variance(self) -> Floats:
        """What the penalised coefficients add to each cavity's variance."""
        return self.cavity[1] - self.cavity_given_beta[1]

    def log_likelihood(self, log_mass: Floats, logdet: float) -> float:
        model = self.model
        variance = self.field_cavity_variance + self.integrated_variance
        own = np.log1p(self.precision * variance) - self.alpha * (self.cavity[0] - self.trend)
        events = model.predictor.event_term(self.beta)[0]
        count = model.integrated
        # The log of the volume of the coefficients' posterior over their prior's.
        narrowing = 2 * np.log(np.diag(self.beta_root)[:count]).sum()
        narrowing += np.linalg.slogdet(model.shrinkage[np.ix_(model.integrated_places, model.integrated_places)])[1]
        penalty = self.beta @ model.beta_precision @ self.beta - narrowing
        return float((log_mass + own / 2).sum() - (logdet + penalty) / 2 + events)


@dataclass(frozen=True)
class Solution:
    sweep: Sweep
    moments: Moments  # each count under its cavity
    error: float  # how far the sites still move, in standard errors
    sweeps: int
    state: State

    @property
    def loglik(self) -> float:
        return self.sweep.log_likelihood(self.moments.log_mass, self.sweep.conditioned.logdet)


def propagate(model: Model, state: State, tolerance: float, in_full: bool = False) -> Solution:
    """Sweep until the sites and beta move by less than ``tolerance`` standard errors.

    The baselines of strata settle without a solve for each. Their covariance needs one, which ``in_full`` makes.
    """
    damping = 1.0
    errors = [np.inf, np.inf]
    strata = model.strata
    if strata is not None and state.split is None:
        sites = state.sites
        first = model.observed(state.beta).moments(sites.location, np.zeros(sites.location.shape))
        state = replace(state, split=strata.split(first))
    count = 0
    while True:
        count += 1
        is_quick = strata is not None and not in_full and count <= _QUICK_SWEEPS
        solved = model.basis.shape[1] - (strata.quick if strata is not None and is_quick else 0)
        sweep = _sweep(model, state, tolerance, solved)
        moments = model.observed(sweep.beta).moments(*sweep.cavity)
        error = _distance_from_fixed_point(sweep, moments.slope, moments.sites)
        if not np.isfinite(error):
            raise Breakdown("the likelihood overflows")
        damping = max(damping / 2, 0.1) if error > errors[-1] else min(damping * 1.3, 1.0)
        smoothed = np.concatenate([sweep.field[..., None], sweep.loadings[..., :solved]], axis=2)
        split = None if strata is None else strata.split(moments)
        state = State(sweep.sites.towards(moments.sites, damping), sweep.beta, smoothed, state.corrections, split)
        # Rounding sets a floor under the error, which huge counts can lift above the tolerance.
        stalled = error < 1e-3 and error > 0.9 * max(errors[-2:]) and not is_quick
        if error < tolerance or stalled or count == _MOST_SWEEPS:
            return Solution(sweep, moments, error, count, state)
        errors.append(error)
        del sweep, moments  # or two factors would be held at once


def _sweep(model: Model, state: State, tolerance: float, solved: int) -> Sweep:
    """Smooth the sites and the first ``solved`` directions of beta, and take one Newton step in beta."""
    predictor = model.predictor
    basis = model.basis
    sites = state.sites
    precision = through_nugget(sites.precision, model.tau2)
    posterior = model.prior.condition(precision)
    trend, jacobian = predictor.at(state.beta)
    trend = trend + model.lift
    jacobian = _times(jacobian, basis)
    if model.strata is not None and state.split is not None:
        jacobian += _times(state.split.split_columns, basis[model.strata.own])
    residual = np.where(precision > 0, sites.location - trend, 0)
    regression = _regress(posterior, residual, jacobian, state.smoothed, tolerance, solved)
    smoothed = regression.mean
    weighted = regression.weighted
    products = regression.products

    own_score, own_information = _beside_the_sites(model, state)
    score = products[:, 0] + own_score @ basis
    expected = (products[:, 1:] + products[:, 1:].T) / 2 + basis.T @ own_information @ basis
    root = _inverse_root(expected - basis.T @ predictor.curvature(weighted[..., 0]) @ basis, expected)
    step = root @ (root.T @ score)
    move = float(np.sqrt(abs(step @ score)))
    # The expansion of b holds for about one standard deviation of the covariates inside a region.
    step /= max(1.0, abs(float((basis @ step) @ predictor.within @ (basis @ step))) ** 0.5)
    if model.strata is not None and state.split is not None:
        step /= max(1.0, model.strata.reach(basis @ step) / _LONGEST_SPLIT)
        # The strata's coefficients are in the likelihood, so it is the sites that they move, and not the trend.
        moved = state.split.split_columns @ (basis @ step)[model.strata.own]
        sites = replace(sites, location=sites.location - moved)
        trend = trend - moved
    return Sweep(
        model=model,
        sites=sites,
        precision=precision,
        conditioned=posterior,
        beta=state.beta + basis @ step,
        trend=trend + jacobian @ step,
        field=smoothed[..., 0] - smoothed[..., 1:] @ step,
        # The field must stay K alpha, or the likelihood has an error of the first order.
        alpha=weighted[..., 0] - weighted[..., 1 : 1 + solved] @ step[:solved],
        jacobian=jacobian,
        loadings=smoothed[..., 1:],
        weighted_jacobian=weighted[..., 1:],
        beta_root=root,
        beta_move=move,
        solved=solved,
    )


def _times(columns: Floats, matrix: Floats) -> Floats:
    """``columns @ matrix`` as one product, where NumPy would make one for each region."""
    return np.tensordot(columns, matrix, 1)


def _regress(
    posterior: Conditioned, residual: Floats, jacobian: Floats, last: Floats | None, tolerance: float, solved: int
) -> Regression:
    """Directions after the first ``solved`` are taken as if the field absorbed none of them.

    That overstates their information, so their steps fall short, and the fixed point is the same.
    """
    data = np.concatenate([residual[..., None], jacobian[..., :solved]], axis=2)
    guess = None
    if last is not None and last.shape[:2] == data.shape[:2]:
        guess = np.zeros(data.shape)
        guess[..., : last.shape[2]] = last[..., : data.shape[2]]
    found = posterior.regress(data, guess, tolerance)
    if solved == jacobian.shape[2]:
        return found
    rest = np.ascontiguousarray(jacobian[..., solved:])
    weighted = np.concatenate([found.weighted, posterior.precision[..., None] * rest], axis=2)
    lower = np.tensordot(rest, weighted, SITE_AXES)
    products = np.block([[found.products, lower[:, 1 : 1 + solved].T], [lower]])
    return Regression(np.concatenate([found.mean, np.zeros(rest.shape)], axis=2), weighted, products)


def _beside_the_sites(model: Model, state: State) -> tuple[Floats, Floats]:
    """Beta's score and information from a point pattern's events, its priors, and the split among strata."""
    _, score, information = model.predictor.event_term(state.beta)
    score = score - model.beta_precision @ state.beta
    information = information + model.beta_precision
    if model.strata is not None and state.split is not None:
        own = model.strata.own
        score[own] += state.split.split_score
        information[np.ix_(own, own)] += state.split.split_information
    return score, information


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
    precision = through_nugget(sites.precision, sweep.model.tau2)
    larger = np.maximum(np.maximum(precision, sweep.precision), 1e-300)
    pull = (slope - sweep.alpha) ** 2 / larger
    variance = sweep.conditioned.variance + sweep.integrated_variance + sweep.model.tau2
    spread = np.minimum(variance + 1 / larger.sum(), 1 / larger)
    weight = ((precision - sweep.precision) * spread) ** 2 / 2
    # With a linear b the step in beta is exact for these sites, and so is no error.
    is_linear = sweep.model.predictor.expansion is None and sweep.model.strata is None
    move = 0.0 if is_linear else sweep.beta_move
    return float(np.sqrt(pull.sum() + weight.sum() + move**2))
