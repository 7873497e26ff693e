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
from sdalgcp_dask.fitting.joint import joint_reports
from sdalgcp_dask.fitting.patches import head_start
from sdalgcp_dask.fitting.problem import driver_problem
from sdalgcp_dask.fitting.reporting import (
    Rows,
    Table,
    carried,
    column_spans,
    diagnose,
    diagnose_maximum,
    diagnose_posterior,
    posterior_curves,
    table_at_maximum,
    table_of_mixture,
    with_posterior,
)
from sdalgcp_dask.fitting.stored.updates import Start
from sdalgcp_dask.inference.estimation import FEW_COUNTS, estimate, greatest_loglik, over_grid, usual_accuracy
from sdalgcp_dask.inference.exploration import ParameterPosterior
from sdalgcp_dask.inference.likelihood import Likelihood
from sdalgcp_dask.inference.propagation import Sweep
from sdalgcp_dask.inference.search import Optimum
from sdalgcp_dask.inference.uncertainty import joint_covariance, profile_interval
from sdalgcp_dask.posterior.estimate import Estimate
from sdalgcp_dask.posterior.flattening import Flattening
from sdalgcp_dask.posterior.joint import JointModel
from sdalgcp_dask.posterior.mixing import Mixture
from sdalgcp_dask.posterior.recording import (
    CHECK_SEED,
    posterior_record,
    reported_coefficients,
    restriction_of,
    with_field_parts,
)
from sdalgcp_dask.posterior.schema import Posterior
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.spec.components import PHI
from sdalgcp_dask.store.checkpoints import resumable_likelihood
from sdalgcp_dask.store.stage import Stage


@dataclass(frozen=True)
class Outcome:
    estimate: Estimate
    table: Table
    facts: dict[str, Any]


def maximum_of(
    runner: Runner, study: Study, likelihood: Likelihood, accuracy: float | None = None, start: Start | None = None
) -> Optimum:
    phi = study.spec.phi
    maximum = partial(estimate, likelihood, runner.control.max_iterations, accuracy=accuracy, log=runner.log)
    if not isinstance(phi, tuple):
        # The patches also give the curvature, which saves more than an earlier fit does.
        near = head_start(runner, study, likelihood.problem, phi)
        return maximum(phi=phi, start=start.optimum(likelihood) if near is None and start else near)
    nodes = over_grid(maximum, phi)
    best = int(np.argmax([node.at.loglik for node in nodes]))
    if not likelihood.problem.is_exact:
        # The solver was last corrected at an end of the grid.
        nodes[best] = maximum(phi=phi[best], start=nodes[best])
    converged = all(node.converged for node in nodes)
    return replace(nodes[best], converged=converged, profile=[node.at.loglik for node in nodes])


def estimate_study(
    runner: Runner, study: Study, outlines: Stage, key: str, notes: Notes, start: Start | None = None
) -> list[Outcome]:
    """One for the study and for each of its partners, in their order."""
    started = time.perf_counter()
    in_stages = sum(runner.timings.values())
    phi = study.spec.phi
    studies = study.together
    for each in studies:
        require_supported(each)
    # The plan could only guess how many columns the categories and splines would make.
    replace(study.engine_size, threads=runner.threads).require_room_for(study.width)
    likelihood = resumable_likelihood(runner.store, driver_problem(runner, study), key, runner.log)
    optimum = maximum_of(runner, study, likelihood, start=start)
    likelihood.end_search()
    loglik = greatest_loglik(likelihood, optimum, runner.control.max_iterations, phi)
    joint = None
    if study.is_joint:
        record, found = joint_reports(runner, JointModel(studies), likelihood, optimum, notes)
        joint = runner.keep("joint", record)
    else:
        mixture = integrate(runner, study, likelihood, optimum)
        theta = optimum.at.theta if mixture is None else mixture.typical()
        found = [_posterior_at(study, likelihood, optimum, theta, mixture, notes)]
    runner.timings["optimiser"] += time.perf_counter() - started - (sum(runner.timings.values()) - in_stages)
    shared = {
        "loglik": loglik,
        "loglik_se": optimum.at.loglik_se,
        "converged": bool(optimum.converged),
        "n_parameters": sum(map(_count_coefficients, studies)) + len(likelihood.names) - isinstance(phi, float),
        "evaluations": len(likelihood.journal),
        "sweeps": sum(each.sweeps for each in likelihood.journal),
        "profile": optimum.profile,
        "anchor": optimum.linearisation.anchor,
        "tilt": optimum.linearisation.tilt,
    }
    pairs = study.pairs_at(runner, optimum.linearisation.tilt)
    outcomes = []
    for each, (posterior, table, flattening, facts) in zip(studies, found, strict=True):
        for message in diagnose_posterior(each, posterior):
            notes.add(each.about(message))
        if phi is not None:
            _state_fixed_phi(table, np.atleast_1d(phi), optimum, notes)
        stage = runner.keep("posterior", posterior.record)
        own = dict(posterior.parameters), each.overall_rate(posterior), runner.control.seed, flattening, joint
        outcomes.append(Outcome(Estimate(each, pairs, stage, outlines, *own), table, facts | shared))
    return outcomes


def _posterior_at(
    study: Study, likelihood: Likelihood, mode: Optimum, theta: Floats, mixture: Mixture | None, notes: Notes
) -> tuple[Posterior, Table, Flattening, dict[str, Any]]:
    """With the correlations that ``theta`` gives. With priors and no mixture, it is Gaussian about the mode."""
    problem = likelihood.problem
    solution = likelihood.solve(theta, mode.linearisation, usual_accuracy(problem) / 3, in_full=True)
    sweep = solution.sweep
    restricted = restriction_of(study, sweep)
    record = posterior_record(study, sweep, restricted, CHECK_SEED)
    record = with_field_parts(record, sweep) if mixture is None else mixture.record(study, record, sweep)
    posterior = Posterior(record, sweep.model.parameters)
    flattening = Flattening.of(study, solution)
    derivative = reported_coefficients(study, sweep.model.strata, sweep.beta)[1]
    size = len(derivative)
    spans = column_spans(sweep.model.predictor, sweep.model.strata, sweep.beta, sweep.precision > 0)[:size]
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
        reported = covariance = carried(uncertainty.covariance, derivative)
        facts["probe_errors"] = _solver_errors(study, likelihood, covariance, notes)
        if restricted is not None:
            reported = carried(restricted.covariance(uncertainty.covariance), derivative)
        table = table_at_maximum(
            Rows.of(study), posterior.beta + posterior.shift, theta, reported, theta <= mode.box.low
        )
        if prior is None:
            for message in diagnose_maximum(Rows.of(study), mode, replace(uncertainty, covariance=covariance)):
                notes.add(message)
        else:
            parameters = ParameterPosterior.at_mode(prior, mode.box, theta, np.diag(reported)[size:])
    if parameters is not None:
        table = with_posterior(Rows.of(study), table, parameters)
        facts["posteriors"] = flattening.curves_at_place(posterior_curves(parameters))
    for message in diagnose(study, mode, table, covariance[:size, :size], spans):
        notes.add(message)
    return posterior, flattening.table_at_place(study, table), flattening, facts


def _intercept_excess(sweep: Sweep) -> float:
    """How far the intercept lies above the point-level one, because the field is averaged before the exponential."""
    model = sweep.model
    return 0.0 if model.lifting else float(model.prior.variance_inside[(sweep.precision > 0).any(axis=1)].mean() / 2)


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


def _count_coefficients(study: Study) -> int:
    """Penalised ones are integrated out, so only their variances count."""
    return len(study.design.names) - len(study.penalties.places) + len(study.data.strata) - 1


def require_supported(study: Study) -> None:
    """Refuse terms that the options cannot honour, or that the data cannot tell from them."""
    design = study.design
    if (label := study.family.dispersion_label) in design.names:
        raise InputError(f"The term {label} has the name of the family's parameter. Rename it, or write I({label}).")
    if study.spec.nugget and design.region_effect is not None and len(study.time.positions) == 1:
        raise InputError("With one count for each region, (1 | id) and nugget=True are the same term. Remove one.")
    if design.slopes and not study.spec.spatial:
        raise InputError(
            "varying() shrinks each region's slope towards its neighbours', which spatial=False leaves out. For slopes "
            "that are independent, write (x | id)."
        )
    if len(study.time.positions) == 1 and any(group.coding is None for group in design.large_groups):
        raise InputError(
            "One count cannot show a region's own slope. Write varying(x), which borrows from its neighbours."
        )
    labels = [shown.label for shown in study.parameters.values()]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"Two parameters would both be named {repeated[0]}. Rename the variable or the level.")
    if study.spec.confounding == "restricted" and study.is_joint:
        raise InputError(
            "confounding='restricted' shares one field among plain terms. It cannot be used with outcomes, vary_by, "
            "varying slopes or large groups."
        )
    varies_by_stratum = len(study.data.strata.terms)
    if study.spec.confounding == "restricted" and (design.penalties or design.region_effect or varies_by_stratum):
        raise InputError(
            "confounding='restricted' shares the field among plain terms of the regions. It cannot be used with "
            "groups, smooth terms, or terms that vary by stratum."
        )
