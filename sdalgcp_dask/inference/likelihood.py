"""The likelihood as the optimiser sees it: a function of the covariance parameters, with a journal.

The search is deterministic, and reads nothing but small evaluations. So a run resumes by replaying the journal's
answers and then carrying on from the last state of the sweeps, and it ends on the same digits.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.families.observations import Observations
from sdalgcp_dask.families.strata import Stratified
from sdalgcp_dask.inference.derivatives import average_information, derivative_products, gradient_and_information
from sdalgcp_dask.inference.penalties import Penalties
from sdalgcp_dask.inference.predictor import Events, Expansion, Predictor
from sdalgcp_dask.inference.priors import Hyperprior
from sdalgcp_dask.inference.propagation import Model, Solution, State, propagate
from sdalgcp_dask.solvers.engine import Breakdown, Engine, Refiner
from sdalgcp_dask.spec.components import Shown

Anchor = tuple[float, ...]  # coefficients of the varying columns


class Effort(Enum):
    """What an evaluation asks of a solver that is not exact."""

    USUAL = auto()
    ROUGH_CORRECTIONS = auto()
    CORRECTIONS = auto()
    LIKELIHOOD = auto()


class Tilting(Enum):
    """When the covariates' intensity weights the correlation."""

    NEVER = auto()
    WHERE_SHARP = auto()
    ALWAYS = auto()


@dataclass(frozen=True)
class Problem:
    """``engine`` takes the coefficients that tilt the correlation, or None. ``expand`` makes a pass over the cells."""

    observations: Observations
    columns: Floats  # (n, T, p), with zeros in the varying columns
    bounds: Mapping[str, tuple[float, float]]  # of each covariance parameter in the model
    engine: Callable[[Anchor | None], Engine]
    varying: Ints = field(default_factory=lambda: np.zeros(0, dtype=int))
    expand: Callable[[Anchor], Expansion] | None = None
    events: Events | None = None
    lifting: float | Floats = 0.0
    tilting: Tilting = Tilting.NEVER
    refiner: Refiner | None = None  # if the engine is not exact
    penalties: Penalties = field(default_factory=Penalties)
    strata: Stratified | None = None  # whose free baselines have columns of zeros, after the design's
    # With these two, the search is for the posterior mode.
    hyperprior: Hyperprior | None = None
    slope_precision: Floats | None = None
    guesses: Mapping[str, Sequence[float]] = field(default_factory=dict)  # starting values for each range
    shown: Mapping[str, Shown] = field(default_factory=dict)  # the parameters that the log reports
    dispersed: Mapping[str, Floats] | None = None  # as ``Model`` takes it

    @property
    def is_exact(self) -> bool:
        return self.refiner is None

    @property
    def size(self) -> int:
        return int(self.observations.seen.sum())

    @property
    def rough_accuracy(self) -> float:
        """In standard errors, which will do far from the maximum."""
        return 0.01 * self.size**0.5 + 0.05

    def start(self, beta: Floats | None = None) -> State:
        """From the counts alone, and perhaps the design's coefficients."""
        padded = np.zeros(self.columns.shape[2])
        if beta is not None:
            padded[: len(beta)] = beta
        return State(self.observations.first_sites(), padded)

    def directions(self, predictor: Predictor, linearisation: "Linearisation") -> tuple[Floats, int]:
        """Those in which beta moves (p, free), and how many are penalised. These come first, and baselines last."""
        beta = np.zeros(self.columns.shape[2])
        beta[self.varying] = linearisation.anchor
        held = self.varying if linearisation.held else np.zeros(0, int)
        penalised = np.setdiff1d(self.penalties.places, held)
        units = np.eye(len(beta))
        by_stratum = np.zeros(0, dtype=int)
        if self.strata is not None:
            units[self.strata.own, self.strata.own] = self.strata.scales
            by_stratum = np.setdiff1d(self.strata.own, penalised)
        plain = np.setdiff1d(np.arange(len(beta)), np.concatenate([held, penalised, by_stratum]))
        orthonormal = predictor.basis(beta, self.observations.seen, plain)
        return np.hstack([units[:, penalised], orthonormal, units[:, by_stratum]]), len(penalised)

    def predictor(self, anchor: Anchor) -> Predictor:
        expansion = self.expand(anchor) if self.expand is not None and len(self.varying) else None
        return Predictor(self.columns, self.varying, expansion, self.events)


@dataclass(frozen=True)
class Linearisation:
    """Where the log-sum-exp is expanded, whether its coefficients stay there, and where the correlation is tilted."""

    anchor: Anchor = ()
    held: bool = False
    tilt: Anchor | None = None

    @classmethod
    def from_facts(cls, facts: Mapping[str, Any]) -> "Linearisation":
        """From a record's attributes, where tuples have become lists."""
        return cls(tuple(facts["anchor"]), tilt=facts["tilt"] and tuple(facts["tilt"]))


@dataclass(frozen=True)
class Evaluation:
    """Derivatives are in the log of each parameter of ``Problem.bounds``. A breakdown has loglik minus infinity."""

    theta: Floats  # the logs of the parameters
    tolerance: float
    loglik: float
    error: float
    sweeps: int
    gradient: Floats
    information: Floats
    beta: Floats
    beta_root: Floats  # (p, free): of beta's covariance given the other parameters
    within: Floats  # (p, p): the columns' mean covariance inside a region
    loglik_se: float = 0.0

    def with_prior(self, prior: Hyperprior | None, sign: int = 1) -> "Evaluation":
        """A ``sign`` of -1 takes the prior out again."""
        if prior is None:
            return self
        value, gradient, information = prior.penalty(self.theta)
        return replace(
            self,
            loglik=self.loglik + sign * value,
            gradient=self.gradient + sign * gradient,
            information=self.information + sign * information,
        )

    def to_json(self) -> dict[str, Any]:
        return {entry.name: np.asarray(getattr(self, entry.name)).tolist() for entry in fields(self)}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Evaluation":
        values: dict[str, Any] = {k: np.array(v, dtype=float) if isinstance(v, list) else v for k, v in saved.items()}
        return cls(**values)


class Likelihood:
    """``record`` is called after each new evaluation of the search, with the journal and the state to resume from."""

    def __init__(
        self,
        problem: Problem,
        state: State | None = None,
        journal: list[Evaluation] | None = None,
        record: Callable[[list[Evaluation], State], None] = lambda journal, state: None,
    ) -> None:
        self.problem = problem
        self.names = tuple(problem.bounds)
        self._record = record
        self.state = state or problem.start()
        self.journal: list[Evaluation] = []
        self._replay = list(journal or [])
        self._prepared: tuple[Linearisation, Predictor, Floats, int] | None = None

    def __call__(
        self, theta: Floats, linearisation: Linearisation, tolerance: float, effort: Effort = Effort.USUAL
    ) -> Evaluation:
        if self._replay and np.array_equal(self._replay[0].theta, theta) and self._replay[0].tolerance == tolerance:
            self.journal.append(self._replay.pop(0))
        else:
            self._replay.clear()
            self.journal.append(self._evaluate(theta, linearisation, tolerance, effort))
            self._record(self.journal, self.state)
        return self.journal[-1]

    def end_search(self) -> None:
        """Record no more. What follows starts from the state at the maximum, which a later checkpoint would lose."""
        self._record = lambda journal, state: None
        self._replay.clear()

    def solve(self, theta: Floats, linearisation: Linearisation, tolerance: float, in_full: bool = False) -> Solution:
        problem = self.problem
        start = self.state
        predictor, basis, integrated = self._prepare(linearisation)
        if linearisation.held:
            beta = start.beta.copy()
            beta[problem.varying] = linearisation.anchor
            start = replace(start, beta=beta)
        parameters = dict(zip(self.names, map(float, np.exp(theta)), strict=True))
        prior = problem.engine(linearisation.tilt).prior(parameters)
        model = Model(
            problem.observations,
            predictor,
            basis,
            prior,
            parameters,
            problem.lifting,
            problem.penalties,
            integrated,
            problem.strata,
            problem.slope_precision,
            problem.dispersed,
        )
        if problem.refiner is not None and start.corrections is not None:
            problem.refiner.apply(prior, start.corrections, model.tau2)
        return propagate(model, start, tolerance, in_full)

    def _derivatives(self, solution: Solution) -> tuple[Floats, Floats]:
        """The gradient and the information, with the solver's corrections."""
        gradient, information = gradient_and_information(solution)
        if (corrections := solution.state.corrections) is not None:
            gradient += corrections.offset * np.sqrt(np.abs(np.diag(information)))
        return gradient, information

    def _prepare(self, linearisation: Linearisation) -> tuple[Predictor, Floats, int]:
        if self._prepared is None or self._prepared[0] != linearisation:
            predictor = self.problem.predictor(linearisation.anchor)
            self._prepared = linearisation, predictor, *self.problem.directions(predictor, linearisation)
        return self._prepared[1:]

    def _evaluate(self, theta: Floats, linearisation: Linearisation, tolerance: float, effort: Effort) -> Evaluation:
        refiner = self.problem.refiner
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                if refiner is not None and effort in (Effort.ROUGH_CORRECTIONS, Effort.CORRECTIONS):
                    self.state = self._corrected(
                        refiner, theta, linearisation, tolerance, effort is Effort.ROUGH_CORRECTIONS
                    )
                solution = self.solve(theta, linearisation, tolerance)
                sweep = solution.sweep
                gradient, information = self._derivatives(solution)
                if refiner is not None and effort is Effort.LIKELIHOOD:
                    logdet, logdet_se = refiner.logdet(sweep.conditioned)
                else:
                    logdet, logdet_se = sweep.conditioned.logdet, sweep.conditioned.logdet_se
                loglik = sweep.log_likelihood(solution.moments.log_mass, logdet)
            if not all(np.isfinite(part).all() for part in (loglik, gradient, information)):
                raise Breakdown("the likelihood or its gradient overflows")
        except (Breakdown, np.linalg.LinAlgError):
            nothing = np.zeros(0)
            return Evaluation(theta, tolerance, -np.inf, np.inf, 0, nothing, nothing, nothing, nothing, nothing)
        self.state = solution.state
        at = Evaluation(
            theta=theta,
            tolerance=tolerance,
            loglik=loglik,
            error=solution.error,
            sweeps=solution.sweeps,
            gradient=gradient,
            information=information,
            beta=sweep.beta,
            beta_root=sweep.model.basis @ sweep.beta_root,
            within=sweep.model.predictor.within,
            loglik_se=logdet_se / 2,
        )
        return at.with_prior(self.problem.hyperprior)

    def _corrected(
        self, refiner: Refiner, theta: Floats, linearisation: Linearisation, tolerance: float, rough: bool
    ) -> State:
        # The corrections serve all sites near these, and the sweeps go on after them.
        solution = self.solve(theta, linearisation, max(tolerance, self.problem.rough_accuracy / 10))
        model = solution.sweep.model
        state = solution.state
        products = derivative_products(solution.sweep)
        names = tuple(products)
        information = average_information(solution.sweep, products)[: len(names), : len(names)]
        del solution, products
        found = refiner.measure(model.prior, state.sites.precision, names, model.tau2, information, rough)
        # The other parameters do not depend on the solver.
        places = np.array([self.names.index(name) for name in names])
        offset = np.zeros(len(self.names))
        offset[places] = found.offset
        errors = np.zeros(1 + len(self.names))
        errors[np.append(0, 1 + places)] = found.errors
        return replace(state, corrections=replace(found, offset=offset, errors=errors))
