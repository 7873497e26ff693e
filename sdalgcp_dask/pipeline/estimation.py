"""The driver's step: from a study to the estimates, their covariance and the stored posterior."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import Notes
from sdalgcp_dask.inference.profile import Z95, profile_interval
from sdalgcp_dask.inference.propagation import Sweep
from sdalgcp_dask.inference.restricted import Restriction
from sdalgcp_dask.inference.search import Found, Search
from sdalgcp_dask.inference.uncertainty import joint_covariance
from sdalgcp_dask.pipeline.checkpoints import resumable_likelihood
from sdalgcp_dask.pipeline.diagnosis import diagnose
from sdalgcp_dask.pipeline.posterior import Estimate, posterior_record
from sdalgcp_dask.pipeline.runner import Runner
from sdalgcp_dask.pipeline.stage import Stage
from sdalgcp_dask.pipeline.study import Study


@dataclass(frozen=True)
class Outcome:
    estimate: Estimate
    table: dict[str, Floats]  # estimate, se, lower and upper of each parameter, and their covariance
    facts: dict[str, Any]


def estimate_study(runner: Runner, study: Study, outlines: Stage, key: str, notes: Notes) -> Outcome:
    started, in_stages, options = time.perf_counter(), sum(runner.timings.values()), study.options
    likelihood = resumable_likelihood(runner, study.problem(runner), key)
    search = Search(likelihood, study.guesses(), runner.control.max_iterations, runner.log)
    found, profile = _search(search, options.phi, notes)
    theta, names = found.at.theta, likelihood.names
    box = search.box if options.phi is None else search.box.fixing("phi", theta[names.index("phi")])
    sweep = likelihood.solve(theta, found.setting, search.tolerance / 3).sweep
    beta, spans = sweep.beta, _spans(sweep)
    restricted = Restriction.of(sweep) if options.confounding == "restricted" else None
    shift = np.zeros(len(beta)) if restricted is None else restricted.shift
    record = posterior_record(sweep, shift, study.data.shared()["known"], runner.control.seed)
    del sweep
    uncertainty = joint_covariance(likelihood, found, box, central=search.size <= 5000)
    for message in diagnose(study, found, box, uncertainty, spans):
        notes.add(message)
    covariance = uncertainty.covariance if restricted is None else restricted.covariance(uncertainty.covariance)
    parameters = dict(zip(names, map(float, np.exp(theta)), strict=True))
    table = _table(beta + shift, theta, covariance, (theta <= box.low) & np.isin(names, ("sigma2", "tau2")))
    if options.phi is not None:
        grid, row = np.atleast_1d(options.phi), len(beta) + names.index("phi")
        table["estimate"][row] = grid[np.argmin(np.abs(np.log(grid / parameters["phi"])))]
        if profile is not None:
            table["lower"][row], table["upper"][row] = profile_interval(grid, 2 * (max(profile) - np.array(profile)))
    runner.timings["optimiser"] += time.perf_counter() - started - (sum(runner.timings.values()) - in_stages)

    pairs, posterior = study.pairs_at(runner, found.setting.tilt), runner.keep("posterior", record)
    overall = _overall_rate(study, record["cavity_mean"], record["cavity_variance"])
    facts = {
        "loglik": found.at.loglik,
        "converged": bool(found.converged),
        "n_parameters": len(table["estimate"]) - isinstance(options.phi, float),
        "evaluations": len(likelihood.journal),
        "sweeps": sum(each.sweeps for each in likelihood.journal),
        "profile": profile,
        "anchor": found.setting.anchor,
        "tilt": found.setting.tilt,
    }
    return Outcome(Estimate(study, pairs, posterior, outlines, parameters, overall, runner.control.seed), table, facts)


def _search(search: Search, phi: float | tuple[float, ...] | None, notes: Notes) -> tuple[Found, list[float] | None]:
    if phi is None:
        return search.run(search.box), None
    if not isinstance(phi, tuple):
        return search.run(search.box.fixing("phi", np.log(phi))), None
    nodes = search.over_grid(phi)
    best = int(np.argmax([node.at.loglik for node in nodes]))
    if best in (0, len(phi) - 1) and not search.box.field_is_absent(nodes[best].at.theta):
        side = "lower" if best == 0 else "upper"
        notes.add(f"The best phi, {phi[best]:g}, is at the {side} end of the grid. Extend the grid, or try phi=None.")
    found = Found(nodes[best].at, nodes[best].setting, all(node.converged for node in nodes))
    return found, [node.at.loglik for node in nodes]


def _spans(sweep: Sweep) -> Floats:
    predictor = sweep.model.predictor
    return np.ptp(predictor.at(sweep.beta)[1][sweep.precision > 0], axis=0) + np.sqrt(np.abs(np.diag(predictor.within)))


def _table(beta: Floats, theta: Floats, covariance: Floats, at_zero: np.ndarray) -> dict[str, Floats]:
    """Intervals of the positive parameters are formed on the log scale."""
    centre, errors = np.append(beta, np.where(at_zero, -np.inf, theta)), np.sqrt(np.diag(covariance))
    table = {"estimate": centre, "lower": centre - Z95 * errors, "upper": centre + Z95 * errors}
    for column in table.values():
        column[len(beta) :] = np.exp(column[len(beta) :])
    scale = np.append(np.ones(len(beta)), np.exp(theta))
    return table | {"se": errors * scale, "covariance": covariance * scale * scale[:, None]}


def _overall_rate(study: Study, mean: Floats, variance: Floats) -> float:
    counts = study.counts()
    return float(np.nansum(counts.imputed(mean, variance)) / np.exp(counts.log_exposure[counts.seen]).sum())
