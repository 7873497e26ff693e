"""The driver's step: from a study to the estimates, their covariance and the stored posterior."""

import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.fitting.integration import integrate
from sdalgcp_dask.fitting.patches import head_start
from sdalgcp_dask.fitting.problem import driver_problem
from sdalgcp_dask.fitting.reporting import (
    Table,
    diagnose,
    diagnose_maximum,
    diagnose_posterior,
    posterior_curves,
    table_at_maximum,
    table_of_mixture,
    with_posterior,
)
from sdalgcp_dask.inference.estimation import FEW_COUNTS, estimate, greatest_loglik, over_grid, usual_accuracy
from sdalgcp_dask.inference.exploration import ParameterPosterior
from sdalgcp_dask.inference.likelihood import Likelihood
from sdalgcp_dask.inference.propagation import Sweep
from sdalgcp_dask.inference.search import Optimum
from sdalgcp_dask.inference.uncertainty import joint_covariance, profile_interval
from sdalgcp_dask.posterior.estimate import Estimate
from sdalgcp_dask.posterior.flattening import Flattening
from sdalgcp_dask.posterior.mixing import Mixture
from sdalgcp_dask.posterior.recording import posterior_record, reported_coefficients, restriction_of, with_field_parts
from sdalgcp_dask.posterior.schema import Posterior
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.spec.components import PHI
from sdalgcp_dask.store.checkpoints import resumable_likelihood
from sdalgcp_dask.store.stage import Stage

_CHECK_SEED = 0  # the control's seed is in no key, so nothing that is stored may depend on it


@dataclass(frozen=True)
class Outcome:
    estimate: Estimate
    table: Table
    facts: dict[str, Any]


def maximum_of(runner: Runner, study: Study, likelihood: Likelihood, accuracy: float | None = None) -> Optimum:
    phi = study.spec.phi
    maximum = partial(estimate, likelihood, runner.control.max_iterations, accuracy=accuracy, log=runner.log)
    if not isinstance(phi, tuple):
        return maximum(phi=phi, start=head_start(runner, study, likelihood.problem, phi))
    nodes = over_grid(maximum, phi)
    best = int(np.argmax([node.at.loglik for node in nodes]))
    if not likelihood.problem.is_exact:
        # The solver was last corrected at an end of the grid.
        nodes[best] = maximum(phi=phi[best], start=nodes[best])
    converged = all(node.converged for node in nodes)
    return replace(nodes[best], converged=converged, profile=[node.at.loglik for node in nodes])


def estimate_study(runner: Runner, study: Study, outlines: Stage, key: str, notes: Notes) -> Outcome:
    started = time.perf_counter()
    in_stages = sum(runner.timings.values())
    phi = study.spec.phi
    require_supported(study)
    # The plan could only guess how many columns the categories and splines would make.
    replace(study.engine_size, threads=runner.threads).require_room_for(len(study.design.names))
    likelihood = resumable_likelihood(runner.store, driver_problem(runner, study), key, runner.log)
    optimum = maximum_of(runner, study, likelihood)
    likelihood.end_search()
    loglik = greatest_loglik(likelihood, optimum, runner.control.max_iterations, phi)
    mixture = integrate(runner, study, likelihood, optimum)
    theta = optimum.at.theta if mixture is None else mixture.typical()
    posterior, table, flattening, facts = _posterior_at(study, likelihood, optimum, theta, mixture, notes)
    for message in diagnose_posterior(study, posterior):
        notes.add(message)
    if phi is not None:
        _state_fixed_phi(table, np.atleast_1d(phi), optimum, notes)
    runner.timings["optimiser"] += time.perf_counter() - started - (sum(runner.timings.values()) - in_stages)

    facts |= {
        "loglik": loglik,
        "loglik_se": optimum.at.loglik_se,
        "converged": bool(optimum.converged),
        "n_parameters": _count_parameters(study) - isinstance(phi, float),
        "evaluations": len(likelihood.journal),
        "sweeps": sum(each.sweeps for each in likelihood.journal),
        "profile": optimum.profile,
        "anchor": optimum.linearisation.anchor,
        "tilt": optimum.linearisation.tilt,
    }
    pairs = study.pairs_at(runner, optimum.linearisation.tilt)
    stage = runner.keep("posterior", posterior.record)
    overall = _overall_rate(study, posterior)
    found = Estimate(
        study, pairs, stage, outlines, dict(posterior.parameters), overall, runner.control.seed, flattening
    )
    return Outcome(found, flattening.table_at_place(study, table), facts)


def _posterior_at(
    study: Study, likelihood: Likelihood, mode: Optimum, theta: Floats, mixture: Mixture | None, notes: Notes
) -> tuple[Posterior, Table, Flattening, dict[str, Any]]:
    """With the correlations that ``theta`` gives. With priors and no mixture, it is Gaussian about the mode."""
    problem = likelihood.problem
    solution = likelihood.solve(theta, mode.linearisation, usual_accuracy(problem) / 3, in_full=True)
    sweep = solution.sweep
    restricted = restriction_of(study, sweep)
    record = posterior_record(study, sweep, restricted, _CHECK_SEED)
    record = with_field_parts(record, sweep) if mixture is None else mixture.record(study, record, sweep)
    posterior = Posterior(record, sweep.model.parameters)
    flattening = Flattening.of(study, solution)
    derivative = reported_coefficients(study, sweep.model.strata, sweep.beta)[1]
    size = len(derivative)
    spans = _spans(sweep)[:size]
    facts: dict[str, Any] = {"intercept_excess": _intercept_excess(sweep), "probe_errors": None}
    if problem.strata is not None:
        # Only a full sweep has the baselines' covariance.
        mode = replace(mode, at=replace(mode.at, beta_root=sweep.model.basis @ sweep.beta_root))
    del sweep, solution

    parameters = None
    if mixture is not None:
        table = table_of_mixture(study, mixture)
        covariance = table["covariance"]
        parameters = mixture.parameters
        facts |= {"points": len(mixture.solved), "effective_points": mixture.logs.effective_size}
    else:
        prior = problem.hyperprior
        uncertainty = joint_covariance(likelihood, mode, central=problem.size <= FEW_COUNTS and prior is None)
        reported = covariance = _carried(uncertainty.covariance, derivative)
        facts["probe_errors"] = _solver_errors(study, likelihood, covariance, notes)
        if restricted is not None:
            reported = _carried(restricted.covariance(uncertainty.covariance), derivative)
        table = table_at_maximum(study, posterior.beta + posterior.shift, theta, reported, theta <= mode.box.low)
        if prior is None:
            for message in diagnose_maximum(study, mode, replace(uncertainty, covariance=covariance)):
                notes.add(message)
        else:
            parameters = ParameterPosterior.at_mode(prior, mode.box, theta, np.diag(reported)[size:])
    if parameters is not None:
        table = with_posterior(study, table, parameters)
        facts["posteriors"] = flattening.curves_at_place(posterior_curves(parameters))
    for message in diagnose(study, mode, table, covariance[:size, :size], spans):
        notes.add(message)
    return posterior, table, flattening, facts


def _intercept_excess(sweep: Sweep) -> float:
    """How far the intercept lies above the point-level one, because the field is averaged before the exponential."""
    model = sweep.model
    return 0.0 if model.lifting else float(model.variance_inside[(sweep.precision > 0).any(axis=1)].mean() / 2)


def _state_fixed_phi(table: Table, grid: Floats, optimum: Optimum, notes: Notes) -> None:
    row = list(table["parameter"]).index(PHI)
    profile = optimum.profile
    best = grid[np.argmin(np.abs(np.log(grid) - optimum.at.theta[optimum.box.names.index(PHI)]))]
    table["estimate"][row] = best
    if profile is not None:
        table["lower"][row], table["upper"][row] = profile_interval(grid, 2 * (max(profile) - np.array(profile)))
        side = {grid[0]: "lower", grid[-1]: "upper"}.get(best)
        if side and not optimum.box.field_is_absent(optimum.at.theta):
            notes.add(f"The best phi, {best:g}, is at the {side} end of the grid. Extend the grid, or try phi=None.")


def _solver_errors(study: Study, likelihood: Likelihood, covariance: Floats, notes: Notes) -> dict[str, float] | None:
    """Relative errors that an inexact solver leaves: in the rates' SDs at the 99th centile, and in parameters."""
    refiner, corrections = likelihood.problem.refiner, likelihood.state.corrections
    if refiner is None or corrections is None:
        return None
    labels = {name: study.label_of(name) for name in likelihood.names}
    for message in refiner.warnings(corrections, labels, np.sqrt(np.diag(covariance))[-len(labels) :]):
        notes.add(message)
    return dict(zip(("rate_se", *labels.values()), corrections.errors.tolist(), strict=True))


def _spans(sweep: Sweep) -> Floats:
    predictor = sweep.model.predictor
    spans = np.ptp(predictor.at(sweep.beta)[1][sweep.precision > 0], axis=0)
    if (strata := sweep.model.strata) is not None:
        spans[strata.terms] = np.ptp(strata.columns[strata.counts.seen], axis=0)
    return spans + np.sqrt(np.abs(np.diag(predictor.within)))


def _carried(covariance: Floats, derivative: Floats) -> Floats:
    """From all coefficients and the other parameters, to the reported coefficients and the same others."""
    size = derivative.shape[1]
    if len(derivative) == size:
        return covariance
    across = derivative @ covariance[:size, size:]
    own = derivative @ covariance[:size, :size] @ derivative.T
    return np.block([[own, across], [across.T, covariance[size:, size:]]])


def _count_parameters(study: Study) -> int:
    """Penalised coefficients are integrated out, so only their variances count."""
    penalised = sum(map(len, study.penalties.values()))
    return len(study.design.names) - penalised + len(study.data.strata) - 1 + len(study.parameter_names)


def _overall_rate(study: Study, posterior: Posterior) -> float:
    """All cases, over the exposure of the counts that are seen."""
    counts = study.counts(posterior)
    cases = np.nansum(counts.imputed(posterior.cavity_mean, posterior.cavity_variance))
    strata = study.data.strata
    return float(cases / np.exp(strata.log_exposure[strata.seen]).sum())


def require_supported(study: Study) -> None:
    """Refuse terms that the options cannot honour, or that the data cannot tell from them."""
    design = study.design
    if (label := study.family.dispersion_label) in design.names:
        raise InputError(f"The term {label} has the name of the family's parameter. Rename it, or write I({label}).")
    if study.spec.nugget and design.region_effect is not None and len(study.time.positions) == 1:
        raise InputError("With one count for each region, (1 | id) and nugget=True are the same term. Remove one.")
    varies_by_stratum = len(study.data.strata.terms)
    if study.spec.confounding == "restricted" and (design.penalties or design.region_effect or varies_by_stratum):
        raise InputError(
            "confounding='restricted' shares the field among plain terms of the regions. It cannot be used with "
            "groups, smooth terms, or terms that vary by stratum."
        )
