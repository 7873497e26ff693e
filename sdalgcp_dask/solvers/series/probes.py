"""What the modes' model gets wrong, estimated from probes: traces, cavity variances and the log-determinant.

A probe is an array of signs with a fixed seed. The probes of a batch share their random signs, times the columns of a
Hadamard matrix whose rows colour the sites. So the cross terms of sites of different colours, which include all close
pairs, cancel exactly in a batch's mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import hadamard

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.solvers.series.site_space import SiteSpace
from sdalgcp_dask.solvers.series.site_system import SiteSystem, Solved
from sdalgcp_dask.spec.components import TAU2

BATCH = 16
_HADAMARD = hadamard(BATCH, np.int8)
_FIELD, _NOISE, _DETERMINANT, _EFFECTS = range(4)
_SEED = 20_190_917  # not the user's, since no estimate depends on that
_STRIDE = 5  # in colours, from one region to the next along the Hilbert curve
FOR_TRACES = 5e-4  # a solve's relative error, which biases a trace by a share of it
FOR_VARIANCES = 4e-3


def signs(prior: SiteSpace, stream: int, probe: int) -> Floats:
    batch, column = divmod(probe, BATCH)
    count = len(prior.d)
    times = len(prior.time)
    rng = np.random.default_rng([_SEED, stream, batch])
    # The noise is coloured apart from the field at the same site.
    first_colour = (_STRIDE * prior.sparsity.order.astype(np.int64) + 6 * (stream == _NOISE)) % BATCH
    patterns = _HADAMARD[column][np.add.outer(np.arange(BATCH), np.arange(times)) % BATCH]
    out = np.zeros((count, prior.width))
    out[:, :times] = patterns[first_colour] * (2 * rng.integers(0, 2, (count, times), np.int8) - 1)
    return out


def _spare_signs(prior: SiteSpace, stream: int, probe: int) -> Floats | None:
    """(2, n), for region effects."""
    if not prior.regional:
        return None
    return np.random.default_rng([_SEED, _EFFECTS, stream, probe]).choice([-1.0, 1.0], (2, len(prior.d)))


def logdet_probe(system: SiteSystem, probe: int, error: float) -> float:
    """An unbiased estimate of ``log det(I + K W)``. ``error`` is the solve's, as a share."""
    white = signs(system.prior, _DETERMINANT, probe)
    target = system.target_like(
        system.modes.precision_root_times(white, _spare_signs(system.prior, _DETERMINANT, probe))
    )
    return system.preconditioner_logdet + system.solve(target, error * np.linalg.norm(white)).log_quadrature()


@dataclass(frozen=True)
class Perturbation:
    """One posterior draw, from noise added to the prior and to the sites."""

    pull: Floats  # of the rest of the drawn field on each site: the off-diagonal part of K^-1 x
    alpha: Floats  # has covariance P = (K + W^-1)^-1, and is independent of the draw
    forms: dict[str, float]  # alpha' dK alpha for each parameter of the field, if the solve is fine enough

    @classmethod
    def of(
        cls, system: SiteSystem, from_prior: Floats, white: Floats, solved: Solved, with_forms: bool
    ) -> "Perturbation":
        prior = system.prior
        noise = np.sqrt(system.precision) * white
        by_sites = system.precision * solved.solution - noise
        # Of the two sides of the equation, this one keeps the solve's error small under K.
        forms = prior.derivative_traces(prior.unpadded(by_sites + solved.residual)[..., None]) if with_forms else {}
        pull = from_prior + noise - solved.residual - system.diagonal * solved.solution
        return cls(pull, by_sites + solved.residual * system.precision / system.diagonal, forms)

    def in_single_precision(self) -> "Perturbation":
        """Which will do for the driver's sums, and halves what a worker sends."""
        return Perturbation(self.pull.astype(np.float32), self.alpha.astype(np.float32), {})


@dataclass(frozen=True)
class Twins:
    """The same noise through the true sites and through the modes' model, where every expectation is known."""

    true: Perturbation
    model: Perturbation
    traces: dict[str, tuple[float, float]]  # an estimate of trace(P dK), and its twin less the twin's mean


class Perturber:
    def __init__(self, system: SiteSystem) -> None:
        self.system = system
        self.modes = modes = system.modes
        self._model = SiteSystem(modes, modes.model_prior, modes.precision)
        self.model_alpha_variance: Floats = modes.precision * np.maximum(1 - modes.precision * modes.variance, 1e-14)
        self._alpha_variance = system.precision / (1 + system.precision * modes.cavity_variance)
        self._likeness = self._alpha_variance / np.maximum(self.model_alpha_variance, 1e-300)

    def twins(self, probe: int, share: float = FOR_TRACES) -> Twins:
        prior = self.system.prior
        in_field = signs(prior, _FIELD, probe)
        spare = _spare_signs(prior, _FIELD, probe)
        white = signs(prior, _NOISE, probe)
        error = share * np.linalg.norm(white)
        guess = None
        found = []
        for system in (self._model, self.system):
            if guess is None or prior.regional:
                from_prior = system.prior.precision_root_times(in_field, spare)
            solved = system.solve(from_prior + np.sqrt(system.precision) * white, error, guess)
            found.append(Perturbation.of(system, from_prior, white, solved, with_forms=share <= FOR_TRACES))
            guess = self.system.solution_like(solved.solution)
        model, true = found
        means = self.modes.logdet_gradient
        traces = {name: (true.forms[name], model.forms[name] - means[name]) for name in true.forms}
        twin = np.vdot(self._likeness, model.alpha**2 - self.model_alpha_variance)
        traces[TAU2] = float(np.vdot(true.alpha, true.alpha)), float(twin)
        return Twins(true.in_single_precision(), model.in_single_precision(), traces)


class SecondMoments:
    """Running sums over probes, for the variance of one array whose twin's variance is known."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.sums = np.zeros((3, *shape), np.float32)
        self.count = 0

    def add(self, values: Floats, twin: Floats) -> None:
        for total, product in zip(self.sums, (values**2, twin**2, values * twin), strict=True):
            total += product
        self.count += 1


def controlled_variance(parts: list[SecondMoments], known: Floats) -> Floats:
    """The mean square, corrected by the twin's own error as far as the two are correlated."""
    count = sum(part.count for part in parts)
    own, twin, both = sum((part.sums.astype(float) for part in parts), start=np.zeros(1)) / count
    explained = both**2 / np.maximum(own * twin, 1e-300)
    return own * np.clip(known / np.maximum(twin, 1e-300), 0.1, 10) ** explained


class CavityEstimator:
    """Each site's cavity variance from draws. Even and odd batches are kept apart, to measure the error."""

    def __init__(self, perturber: Perturber) -> None:
        self._perturber = perturber
        shape = perturber.system.precision.shape
        self._pulls = [SecondMoments(shape), SecondMoments(shape)]
        self._alphas = [SecondMoments(shape), SecondMoments(shape)]

    def add(self, probe: int, twins: Twins) -> None:
        half = probe // BATCH % 2
        self._pulls[half].add(twins.true.pull, twins.model.pull)
        self._alphas[half].add(twins.true.alpha, twins.model.alpha)

    def cavity_variance(self, halves: slice = slice(None)) -> Floats:
        """Two independent estimates, weighted by their precision.

        The draw's variance is ``1 / H_ii`` plus that of its conditional mean, which suits weak sites. The variance of
        alpha is ``1 / (cavity + 1 / W)``, which suits strong ones.
        """
        system = self._perturber.system
        modes = system.modes
        precision = system.precision
        diagonal = modes.model_prior.stiffness + modes.precision
        pull = controlled_variance(self._pulls[halves], np.maximum(modes.variance * diagonal - 1, 0) * diagonal)
        alpha = controlled_variance(self._alphas[halves], self._perturber.model_alpha_variance)
        remote = pull / (system.diagonal + pull)  # the share of the variance that the draws had to estimate
        by_draws = modes.bounded(1 / np.maximum(system.prior.stiffness - remote * system.diagonal, 1e-300))
        by_alpha = modes.bounded((precision - alpha) / np.maximum(precision * alpha, 1e-300))
        odds = (remote * precision * by_draws) ** 2
        return (by_draws + odds * by_alpha) / (1 + odds)

    def error(self) -> float:
        """The 99th centile, over the sites, of the relative error in the SD of ``exp`` of the field."""
        system = self._perturber.system
        even, odd = (1 / (1 / self.cavity_variance(slice(half, half + 1)) + system.precision) for half in (0, 1))
        variance = (even + odd) / 2
        error = np.abs(even - odd) / 2 * (0.5 + 0.5 / -np.expm1(-variance))
        return float(np.quantile(error[:, : len(system.prior.time)], 0.99))
