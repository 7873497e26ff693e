"""The driver's step: from a study to the estimates, their covariance and the stored posterior."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariance.parameters import PHI
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inference.exploration import ParameterPosterior
from sdalgcp_dask.inference.likelihood import Likelihood
from sdalgcp_dask.inference.newton import Box
from sdalgcp_dask.inference.propagation import Sweep
from sdalgcp_dask.inference.search import Optimum, Search
from sdalgcp_dask.inference.uncertainty import joint_covariance, profile_interval
from sdalgcp_dask.machine import require_memory
from sdalgcp_dask.model.chosen_priors import with_priors
from sdalgcp_dask.model.diagnosis import diagnose, diagnose_maximum
from sdalgcp_dask.model.driver_problem import driver_problem
from sdalgcp_dask.model.estimate_tables import (
    Table,
    posterior_curves,
    table_at_maximum,
    table_of_mixture,
    with_posterior,
)
from sdalgcp_dask.model.flattening import Flattening
from sdalgcp_dask.model.integration import integrate
from sdalgcp_dask.model.mixing import Mixture
from sdalgcp_dask.model.patch_search import search_from_patches
from sdalgcp_dask.model.posterior import Estimate
from sdalgcp_dask.model.recording import posterior_record, reported_coefficients, restriction_of, with_field_parts
from sdalgcp_dask.model.study import Study
from sdalgcp_dask.model.vagueness import restrain_inner_effects, terms_of_empty_levels
from sdalgcp_dask.store.checkpoints import resumable_likelihood
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_CHECK_SEED = 0  # the control's seed is in no key, so nothing that is stored may depend on it
_ROUGH_SD = 0.1
_ROUGH_ESTIMATE = 0.02


@dataclass(frozen=True)
class Outcome:
    estimate: Estimate
    table: Table
    facts: dict[str, Any]


@dataclass(frozen=True)
class _Posterior:
    record: Record
    theta: Floats  # at which the record's correlations hold
    table: Table
    flattening: Flattening
    facts: dict[str, Any]


def estimate_study(runner: Runner, study: Study, outlines: Stage, key: str, notes: Notes) -> Outcome:
    started = time.perf_counter()
    in_stages = sum(runner.timings.values())
    options = study.options
    require_supported(study)
    if study.engine_size.is_long_series:
        # The plan could only guess how many columns the categories and splines would make.
        width = len(study.design.names)
        needed = replace(study.engine_size, threads=runner.threads).to_optimise(width)
        require_memory(needed, f"A long series with {width} design columns", "Use fewer terms or levels.")
    likelihood = resumable_likelihood(runner.store, with_priors(driver_problem(runner, study), study), key, runner.log)
    search = Search(likelihood, study.guesses(), runner.control.max_iterations, runner.log, study.label_of)
    optimum, box, profile = find_maximum(runner, study, search)
    likelihood.end_search()
    names = likelihood.names
    loglik = search.greatest_loglik(optimum, box)
    if (mixture := integrate(runner, study, likelihood, optimum, box)) is None:
        found = _at_maximum(runner, study, search, optimum, box, notes)
    else:
        found = _of_mixture(runner, study, search, optimum, mixture, notes)
    for message in restrain_inner_effects(study, found.record).warnings:
        notes.add(message)
    if options.priors is not None and (terms := terms_of_empty_levels(study, found.record)):
        notes.add(
            f"The data barely identify {first_few(terms)}. Where a level has no cases, its estimate and interval tell "
            "only of the prior: try merging levels or removing a term."
        )
    parameters = dict(zip(names, map(float, np.exp(found.theta)), strict=True))
    if options.phi is not None:
        _state_fixed_phi(found.table, np.atleast_1d(options.phi), parameters[PHI], profile)
    side = profile and {0: "lower", len(profile) - 1: "upper"}.get(int(np.argmax(profile)))
    if side and not box.field_is_absent(found.theta):
        best = parameters[PHI]
        notes.add(f"The best phi, {best:g}, is at the {side} end of the grid. Extend the grid, or try phi=None.")
    runner.timings["optimiser"] += time.perf_counter() - started - (sum(runner.timings.values()) - in_stages)

    pairs = study.pairs_at(runner, optimum.linearisation.tilt)
    posterior = runner.keep("posterior", found.record)
    overall = _overall_rate(study, found.record)
    facts = {
        "loglik": loglik,
        "loglik_se": optimum.at.loglik_se,
        "converged": bool(optimum.converged),
        "n_parameters": _count_parameters(study) - isinstance(options.phi, float),
        "evaluations": len(likelihood.journal),
        "sweeps": sum(each.sweeps for each in likelihood.journal),
        "profile": profile,
        "anchor": optimum.linearisation.anchor,
        "tilt": optimum.linearisation.tilt,
    }
    estimate = Estimate(study, pairs, posterior, outlines, parameters, overall, runner.control.seed, found.flattening)
    return Outcome(estimate, found.flattening.table_at_place(study, found.table), facts | found.facts)


def find_maximum(runner: Runner, study: Study, search: Search) -> tuple[Optimum, Box, list[float] | None]:
    """The maximum, the bounds with any given phi fixed, and the profile on a grid of phi."""
    phi = study.options.phi
    if not isinstance(phi, tuple):
        box = search.box if phi is None else search.box.fixing(PHI, np.log(phi))
        return search_from_patches(runner, study, search, box), box, None
    nodes = search.over_grid(phi)
    best = int(np.argmax([node.at.loglik for node in nodes]))
    box = search.box.fixing(PHI, np.log(phi[best]))
    if search.problem.probed:
        # The probes were last calibrated at an end of the grid.
        nodes[best] = search.run(box, nodes[best])
    optimum = Optimum(nodes[best].at, nodes[best].linearisation, all(node.converged for node in nodes))
    return optimum, box, [node.at.loglik for node in nodes]


def _at_maximum(runner: Runner, study: Study, search: Search, optimum: Optimum, box: Box, notes: Notes) -> _Posterior:
    """With priors, the posterior is taken as Gaussian about its mode."""
    theta = optimum.at.theta
    prior = search.problem.hyperprior
    solution = search.likelihood.solve(theta, optimum.linearisation, search.tolerance / 3, in_full=True)
    sweep = solution.sweep
    derivative = reported_coefficients(study, sweep.model.strata, sweep.beta)[1]
    if study.has_strata:
        optimum = replace(optimum, at=replace(optimum.at, beta_root=sweep.model.basis @ sweep.beta_root))
    spans = _spans(sweep)[: len(derivative)]
    restricted = restriction_of(study, sweep)
    record = with_field_parts(posterior_record(study, sweep, restricted, _CHECK_SEED), sweep)
    facts: dict[str, Any] = {"intercept_excess": _intercept_excess(sweep)}
    flattening = Flattening.of(study, solution)
    del sweep, solution
    uncertainty = joint_covariance(search.likelihood, optimum, box, central=search.size <= 5000 and prior is None)
    covariance = _carried(uncertainty.covariance, derivative)
    facts["probe_errors"] = _probe_errors(study, search.likelihood, covariance, notes)
    if prior is None:
        for message in diagnose_maximum(study, optimum, box, replace(uncertainty, covariance=covariance)):
            notes.add(message)
    unrestricted = covariance
    if restricted is not None:
        covariance = _carried(restricted.covariance(uncertainty.covariance), derivative)
    table = table_at_maximum(study, record["beta"] + record["shift"], theta, covariance, theta <= box.low)
    if prior is not None:
        parameters = ParameterPosterior.at_mode(prior, box, theta, np.diag(covariance)[len(spans) :])
        table = with_posterior(study, table, parameters)
        facts["posteriors"] = flattening.curves_at_place(posterior_curves(parameters))
    for message in diagnose(study, optimum, table, unrestricted[: len(spans), : len(spans)], spans):
        notes.add(message)
    return _Posterior(record, theta, table, flattening, facts)


def _of_mixture(
    runner: Runner, study: Study, search: Search, mode: Optimum, mixture: Mixture, notes: Notes
) -> _Posterior:
    theta = mixture.typical()
    solution = search.likelihood.solve(theta, mode.linearisation, search.tolerance / 3, in_full=True)
    sweep = solution.sweep
    typical = posterior_record(study, sweep, restriction_of(study, sweep), _CHECK_SEED)
    table = with_posterior(study, table_of_mixture(study, mixture), mixture.parameters)
    flattening = Flattening.of(study, solution)
    facts = {
        "intercept_excess": _intercept_excess(sweep),
        "probe_errors": None,
        "points": len(mixture.components),
        "effective_points": mixture.logs.effective_size,
        "posteriors": flattening.curves_at_place(posterior_curves(mixture.parameters)),
    }
    size = len(study.design.names)
    for message in diagnose(study, mode, table, table["covariance"][:size, :size], _spans(sweep)[:size]):
        notes.add(message)
    record = mixture.record(study, typical, sweep)
    return _Posterior(record, theta, table, flattening, facts)


def _intercept_excess(sweep: Sweep) -> float:
    """How far the intercept lies above the point-level one, because the field is averaged before the exponential."""
    model = sweep.model
    return 0.0 if model.lifting else float(model.variance_inside[(sweep.precision > 0).any(axis=1)].mean() / 2)


def _state_fixed_phi(table: Table, grid: Floats, phi: float, profile: list[float] | None) -> None:
    row = list(table["parameter"]).index(PHI)
    table["estimate"][row] = grid[np.argmin(np.abs(np.log(grid / phi)))]
    if profile is not None:
        table["lower"][row], table["upper"][row] = profile_interval(grid, 2 * (max(profile) - np.array(profile)))


def _probe_errors(study: Study, likelihood: Likelihood, covariance: Floats, notes: Notes) -> dict[str, float] | None:
    """Relative errors that a long series' probes leave: in the rates' SDs at the 99th centile, and in parameters."""
    if (calibration := likelihood.state.calibration) is None:
        return None
    labels = [study.label_of(name) for name in likelihood.names]
    errors = dict(zip(("rate_se", *labels), calibration.errors.tolist(), strict=True))
    if errors["rate_se"] > _ROUGH_SD:
        notes.add(
            f"The posterior SDs of this long series are estimated from probes, and one in a hundred is off by "
            f"{errors['rate_se']:.0%} or more. Those are where the counts say least."
        )
    log_errors = np.sqrt(np.diag(covariance))[-len(labels) :]
    if (rough := calibration.errors[1:] > np.maximum(log_errors / 4, _ROUGH_ESTIMATE)).any():
        notes.add(
            f"The probes of this long series leave an error of more than a quarter of a standard error in "
            f"{first_few(np.array(labels)[rough])}." + " A nugget makes them more precise." * (not study.options.nugget)
        )
    return errors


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
    baselines = study.data.shared()["stratum_low"].shape[2] - 1 if study.has_strata else 0
    return len(study.design.names) - penalised + baselines + len(study.parameter_names)


def _overall_rate(study: Study, posterior: Record) -> float:
    """All cases, over the exposure of the counts that are seen."""
    counts = study.fitted_counts(posterior)
    cases = np.nansum(counts.imputed(posterior["cavity_mean"], posterior["cavity_variance"]))
    data = study.data.shared()
    prefix = "stratum_" if study.has_strata else ""
    return float(cases / np.exp(data[f"{prefix}log_exposure"][~np.isnan(data[f"{prefix}low"])]).sum())


def require_supported(study: Study) -> None:
    """Refuse terms that the options cannot honour, or that the data cannot tell from them."""
    design = study.design
    if study.options.nugget and design.region_effect is not None and len(study.time.positions) == 1:
        raise InputError("With one count for each region, (1 | id) and nugget=True are the same term. Remove one.")
    varies_by_stratum = study.has_strata and len(study.data.shared()["stratum_terms"])
    if study.options.confounding == "restricted" and (design.penalties or design.region_effect or varies_by_stratum):
        raise InputError(
            "confounding='restricted' shares the field among plain terms of the regions. It cannot be used with "
            "groups, smooth terms, or terms that vary by stratum."
        )
