"""The covariate term ``b(beta)``, as the driver sees it."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import solve_triangular

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.core.threads import cached_property


@dataclass(frozen=True)
class Expansion:
    """The log-sum-exp of the q columns that vary inside regions, to second order about ``beta``.

    The time axis has length U: 1 if the columns are the same at all times, else T.
    """

    beta: Floats  # (q,)
    value: Floats  # (n, U)
    gradient: Floats  # (n, U, q)
    hessian: Floats  # (n, U, q, q)

    def at(self, beta: Floats) -> tuple[Floats, Floats]:
        shift = beta - self.beta
        change = self.hessian @ shift
        return self.value + (self.gradient + change / 2) @ shift, self.gradient + change

    def curvature(self, weights: Floats) -> Floats:
        """The sum of the Hessians with weights (n, T)."""
        pooled = weights if self.value.shape == weights.shape else weights.sum(axis=1, keepdims=True)
        return np.tensordot(pooled, self.hessian, 2)


@dataclass(frozen=True)
class Events:
    """A point pattern's own term: ``constant + total' beta + beta' spread beta / 2 - sum(counts b)``."""

    counts: Floats  # (n, 1): events with known covariates
    total: Floats  # (q,): the sum of their design rows
    spread: Floats  # (q, q): the sum of their Berkson covariances
    constant: float


@dataclass(frozen=True)
class Predictor:
    columns: Floats  # (n, T, p), with zeros in the varying columns and in unknown rows
    varying: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))
    expansion: Expansion | None = None
    events: Events | None = None

    def at(self, beta: Floats) -> tuple[Floats, Floats]:
        """``b`` (n, T) and its Jacobian (n, T, p)."""
        value = self.columns @ beta
        if self.expansion is None:
            return value, self.columns
        inner, gradient = self.expansion.at(beta[self.varying])
        jacobian = self.columns.copy()
        jacobian[..., self.varying] = gradient
        return value + inner, jacobian

    def curvature(self, weights: Floats) -> Floats:
        """``sum(weights * Hessian of b)``, (p, p)."""
        total = np.zeros(2 * self.columns.shape[2:])
        if self.expansion is not None:
            total[np.ix_(self.varying, self.varying)] = self.expansion.curvature(weights)
        return total

    def event_term(self, beta: Floats) -> tuple[float, Floats, Floats]:
        """Its value, score and information."""
        score = np.zeros(len(beta))
        if self.events is None or self.expansion is None:
            return 0.0 if self.events is None else self.events.constant, score, np.outer(score, score)
        counts = self.events.counts
        own = beta[self.varying]
        value, gradient = self.expansion.at(own)
        errors = self.events.spread @ own
        information = self.curvature(counts)
        score[self.varying] = self.events.total + errors - np.tensordot(counts, gradient, 2)
        information[np.ix_(self.varying, self.varying)] -= self.events.spread
        total = self.events.constant + (self.events.total + errors / 2) @ own - np.vdot(counts, value)
        return float(total), score, information

    @cached_property
    def within(self) -> Floats:
        """The mean covariance of the columns inside a region, (p, p)."""
        return self.curvature(np.full(self.columns.shape[:2], 1 / np.prod(self.columns.shape[:2])))

    def triangle(self, beta: Floats, seen: Bools, free: Ints) -> Floats:
        """``R`` of the QR factors of all that the data can tell apart in the ``free`` columns."""
        rows = self.at(beta)[1][seen][:, free] / np.sqrt(seen.sum())
        if self.events is not None:
            within = self.within[np.ix_(free, free)]
            scale = np.sqrt(np.diag(within)) + 1e-150
            values, vectors = np.linalg.eigh(within / scale / scale[:, None])
            rows = np.vstack([rows, (vectors * np.sqrt(np.where(values > 1e-12, values, 0))).T * scale])
        return np.asarray(np.linalg.qr(np.vstack([rows, np.zeros((len(free), len(free)))]), mode="r"))

    def basis(self, beta: Floats, seen: Bools, free: Ints) -> Floats:
        """Directions (p, free) in which the Jacobian is orthonormal, whatever the covariates' units."""
        basis = np.zeros((len(beta), len(free)))
        if len(free):
            triangle = self.triangle(beta, seen, free)
            basis[free] = solve_triangular(triangle * np.sign(np.diag(triangle))[:, None], np.eye(len(free)))
        return basis
