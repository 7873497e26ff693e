"""What a joint model's search reports: a table and a posterior for each outcome, and the table of them all.

With so many parameters, their posterior is the Gaussian at its mode.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import ndtri

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import Notes
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.fitting.reporting import (
    Rows,
    Table,
    column_spans,
    diagnose,
    diagnose_maximum,
    posterior_curves,
    table_at_maximum,
    with_posterior,
)
from sdalgcp_dask.inference.estimation import usual_accuracy
from sdalgcp_dask.inference.exploration import ParameterPosterior
from sdalgcp_dask.inference.likelihood import Likelihood
from sdalgcp_dask.inference.search import Optimum
from sdalgcp_dask.inference.uncertainty import Z95, joint_covariance
from sdalgcp_dask.posterior.flattening import Flattening
from sdalgcp_dask.posterior.joint import JointModel
from sdalgcp_dask.posterior.joint_recording import joint_posteriors, own_coefficients
from sdalgcp_dask.posterior.recording import CHECK_SEED, Coefficients, reported_coefficients
from sdalgcp_dask.posterior.schema import Posterior
from sdalgcp_dask.solvers.joint.engine import JointCovariance
from sdalgcp_dask.spec.components import TAU2
from sdalgcp_dask.store.records import Record

_STEP = 1e-5
_SCORES = ndtri((np.arange(200) + 0.5) / 200)
_MOST_DIFFERENCED = 1e5  # counts times parameters, beyond which the average information stands for the observed
KINDS = ("field", "nugget", "total")  # of correlation


def joint_reports(
    runner: Runner, model: JointModel, likelihood: Likelihood, mode: Optimum, notes: Notes
) -> tuple[Record, list[tuple[Posterior, Table, Flattening, dict[str, Any]]]]:
    """What the outcomes share, and then each one's own."""
    problem = likelihood.problem
    theta = mode.at.theta
    solution = likelihood.solve(theta, mode.linearisation, usual_accuracy(problem) / 3, in_full=True)
    sweep = solution.sweep
    coefficients = own_coefficients(runner, model, sweep, mode.linearisation.anchor)
    posteriors = joint_posteriors(model, coefficients, solution, CHECK_SEED)
    flattenings = [Flattening.of(study, solution) for study in model.studies]
    own_share = float(np.mean(cast(JointCovariance, sweep.model.prior).space.of_regions[0]))
    # Only a full sweep has the baselines' covariance.
    mode = replace(mode, at=replace(mode.at, beta_root=sweep.model.basis @ sweep.beta_root))
    about = {"parameters": dict(sweep.model.parameters), "of": [study.stage.key for study in model.studies]}
    shared = {"precision": sweep.precision}
    del sweep, solution

    averages = bool(mode.at.loglik_se) or problem.size * len(theta) > _MOST_DIFFERENCED
    uncertainty = joint_covariance(likelihood, mode, False, averages)
    size = len(mode.at.beta)
    correlations = correlation_table(model, theta, uncertainty.covariance[size:, size:], own_share)
    logs, covariance = _as_reported(model, coefficients, theta, uncertainty.covariance)
    terms = [name + model.suffix(k) for k, study in enumerate(model.studies) for name in study.design.names]
    rows = Rows(terms, model.parameters)
    beta = np.concatenate([posterior.beta for posterior in posteriors])
    whole = table_at_maximum(rows, beta, logs, covariance, theta <= mode.box.low)
    curves = None
    if problem.hyperprior is None:
        for message in diagnose_maximum(rows, mode, replace(uncertainty, covariance=covariance)):
            notes.add(message)
    else:
        parameters = ParameterPosterior.at_mode(problem.hyperprior, mode.box, logs, np.diag(covariance)[len(beta) :])
        whole = with_posterior(rows, whole, parameters)
        curves = posterior_curves(parameters)

    reports: list[tuple[Posterior, Table, Flattening, dict[str, Any]]] = []
    for k, (study, own, flattening) in enumerate(zip(model.studies, coefficients, flattenings, strict=True)):
        labels = [name + model.suffix(k) for name in study.design.names]
        labels += [model.parameters[name].label for name in model.names[k].values()]
        places = pd.Index(whole["parameter"]).get_indexer(labels)
        table = {name: each[np.ix_(*[places] * each.ndim)] for name, each in whole.items()}
        table["parameter"] = np.array(
            [*study.design.names, *(each.label for each in study.parameters.values())], object
        )
        plain = places[: len(study.design.names)]
        spans = column_spans(own.predictor, own.strata, own.beta, study.data.seen)[: len(plain)]
        for message in diagnose(study, mode, table, covariance[np.ix_(plain, plain)], spans):
            notes.add(study.about(message))
        facts: dict[str, Any] = {"intercept_excess": 0.0, "probe_errors": None, "rows": places.tolist()}
        if curves is not None:
            own_curves = {name: curves[joint] for name, joint in model.names[k].items() if joint in curves}
            facts["posteriors"] = flattening.curves_at_place(own_curves)
        reports.append((posteriors[k], flattening.table_at_place(study, table), flattening, facts))
    return Record(shared | whole | {"correlations": correlations}, about), reports


def _as_reported(
    model: JointModel, own: list[Coefficients], theta: Floats, covariance: Floats
) -> tuple[Floats, Floats]:
    """The parameters' logs as they are reported, and the covariance of the designs' coefficients and those."""
    size = len(covariance) - len(theta)
    derivative = np.vstack(
        [
            reported_coefficients(study, each.strata, each.beta)[1] @ np.eye(size)[each.places]
            for study, each in zip(model.studies, own, strict=True)
        ]
    )
    carry = block_diag(derivative, _derivatives(model.as_reported, theta))
    reported = carry @ np.nan_to_num(covariance) @ carry.T
    is_unknown = np.append(np.zeros(len(derivative), bool), np.isnan(np.diag(covariance)[size:]))
    return model.as_reported(theta), np.where(is_unknown | is_unknown[:, None], np.nan, reported)


def _derivatives(function: Callable[[Floats], Floats], theta: Floats) -> Floats:
    """The derivatives along a last axis."""
    moves = [function(theta + step) - function(theta - step) for step in _STEP * np.eye(len(theta))]
    return np.stack(moves, axis=-1) / (2 * _STEP)


def correlation_table(model: JointModel, theta: Floats, covariance: Floats, own_share: float) -> Floats:
    """(kinds, 4, k, k): the estimate, SD and interval of each correlation between the outcomes, or else the levels.

    ``own_share`` is the part of a field's variance that a typical region's mean keeps. Those of a kind that the model
    lacks are NaN.
    """
    outcomes, levels, _ = model.shape
    pooling = np.kron(np.eye(outcomes), np.ones(levels)) if outcomes > 1 else np.eye(levels)

    def fishers_z(logs: Floats) -> Floats:
        parameters = dict(zip(model.parameters, np.exp(logs), strict=True))
        parts = {
            "field": np.zeros((outcomes * levels,) * 2),
            "own": parameters.get(TAU2, 0) * np.eye(outcomes * levels),
        }
        for block, each in model.cell_covariances(parameters):
            parts[block.space] = parts[block.space] + each
        matrices = pooling @ np.array([*parts.values(), own_share * parts["field"] + parts["own"]]) @ pooling.T
        scales = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
        with np.errstate(invalid="ignore"):
            return np.arctanh(np.clip(matrices / scales[:, None] / scales[..., None], 1e-12 - 1, 1 - 1e-12))

    z = fishers_z(theta)
    slopes = _derivatives(fishers_z, theta)
    errors = np.sqrt(np.maximum((slopes @ np.nan_to_num(covariance) * slopes).sum(axis=-1), 0))
    spread = np.tanh(z[..., None] + errors[..., None] * _SCORES).std(axis=-1)
    table = np.stack([np.tanh(z), spread, np.tanh(z - Z95 * errors), np.tanh(z + Z95 * errors)], axis=1)
    return np.where(np.eye(z.shape[1], dtype=bool), np.array([1, 0, 1, 1])[:, None, None] + 0 * table, table)
