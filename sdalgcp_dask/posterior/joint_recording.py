"""The last sweep of a joint model, as a posterior for each outcome."""

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inference.propagation import Solution, Sweep
from sdalgcp_dask.inference.stacking import places_of
from sdalgcp_dask.posterior.data import SITE
from sdalgcp_dask.posterior.joint import JointModel
from sdalgcp_dask.posterior.pooling import pooled
from sdalgcp_dask.posterior.recording import Coefficients, site_arrays, with_coefficients
from sdalgcp_dask.posterior.schema import JointPosterior
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.solvers.joint.engine import JointConditioned
from sdalgcp_dask.solvers.joint.sites import turned
from sdalgcp_dask.spec.components import PERSISTENT, SIGMA2, TAU2, Parameters
from sdalgcp_dask.store.records import Record

_ACCURACY = 1e-7  # of the solves that split the field into its terms


def own_coefficients(runner: Runner, model: JointModel, sweep: Sweep, anchor: tuple[float, ...]) -> list[Coefficients]:
    """Each outcome's. ``anchor`` is where the rasters' terms were expanded."""
    problems = [study.problem(runner) for study in model.studies]
    anchors = np.split(anchor, np.cumsum([len(each.varying) for each in problems])[:-1])
    root = sweep.model.basis @ sweep.beta_root
    return [
        Coefficients(each.predictor(tuple(own.tolist())), each.strata, sweep.beta[places], root[places], places)
        for each, own, places in zip(problems, anchors, places_of(problems), strict=True)
    ]


def joint_posteriors(
    model: JointModel, own: list[Coefficients], solution: Solution, seed: int | None = None
) -> list[JointPosterior]:
    sweep = solution.sweep
    outcomes, levels, times = model.shape
    arrays = site_arrays(sweep, np.zeros(len(sweep.beta)), sweep.precision > 0, seed)
    arrays["lift"] = np.broadcast_to(sweep.model.lift, sweep.precision.shape)
    arrays |= {"log_mass": solution.moments.log_mass, "site_precision": sweep.sites.precision}
    by_outcome = {
        name: each.reshape(len(each), outcomes, levels, times, *each.shape[2:]) for name, each in arrays.items()
    }
    series = _series(model, sweep)
    posteriors = []
    for k, (study, coefficients) in enumerate(zip(model.studies, own, strict=True)):
        cells = {name: each[:, k] for name, each in by_outcome.items()}
        sites = (
            {name: each[:, 0] for name, each in cells.items()} if levels == 1 else _without_field(cells, coefficients)
        )
        del sites["log_mass"]
        sites["lift"] = sites["lift"][:, :1]
        parameters = _as_one_map(model, sweep.model.parameters, k)
        record = with_coefficients(
            study, sites, coefficients, np.zeros(len(coefficients.beta)), parameters.get(TAU2, 0.0)
        )
        kept = {name: each[:, k].astype(np.float32) for name, each in series.items()}
        kept |= {"level_lift": cells["lift"][:, None, :, 0], "level_noise": _noise(model, sweep.model.parameters, k)}
        kept["level_changing"] = _of_outcome(model, sweep.model.parameters, k, "changing") / parameters.get(SIGMA2, 1)
        record = Record(record.arrays | kept, {"integrated": sweep.model.integrated}, record.dims)
        posterior = JointPosterior(record, parameters)
        posteriors.append(posterior if levels == 1 else _of_all_levels(study, posterior, cells, series, k))
    return posteriors


def _series(model: JointModel, sweep: Sweep) -> dict[str, Floats]:
    """The posterior of the whole field at each time and then of the series, (n, outcomes, entries, levels, ...)."""
    conditioned = sweep.conditioned
    assert isinstance(conditioned, JointConditioned)
    outcomes, levels, _ = model.shape
    residual = np.where(sweep.precision > 0, sweep.sites.location - sweep.trend, 0)
    data = np.concatenate([residual[..., None], np.tensordot(sweep.jacobian, sweep.beta_root, 1)], axis=2)
    channels = conditioned.channels(data, _ACCURACY)
    whole = conditioned.prior.whole_loading()
    whole = model.by_time(whole)
    reading = conditioned.prior.reading()
    reading = np.concatenate([whole, np.broadcast_to(reading, (len(whole), *reading.shape))], axis=2)
    shape = len(channels), outcomes, reading.shape[2], levels
    means = (reading.reshape(len(reading), -1, reading.shape[4]) @ channels).reshape(*shape, -1)
    covariance = conditioned.covariances(reading.reshape(len(reading), -1, *reading.shape[3:])).reshape(*shape, levels)
    if levels > 1 and (tau2 := sweep.model.tau2):
        # The levels' own nuggets become part of their fields.
        now = np.s_[:, :, : model.shape[2]]
        precision, alpha = (model.by_time(each) for each in (sweep.precision, sweep.alpha))
        passed = 1 - tau2 * precision
        means[now][..., 0] += tau2 * alpha
        means[now][..., 1:] += tau2 * model.by_time(np.tensordot(sweep.weighted_jacobian, sweep.beta_root, 1))
        covariance[now] *= passed[..., None] * passed[..., None, :]
        covariance[now] += tau2 * passed[..., None] * np.eye(levels)
    return {"level_mean": means[..., 0], "level_covariance": covariance, "level_loadings": means[..., 1:]}


def _of_outcome(model: JointModel, parameters: Parameters, outcome: int, role: str) -> Floats:
    """The covariance between its levels, of the terms with this role."""
    own = slice(outcome * model.shape[1], (outcome + 1) * model.shape[1])
    found = (each[own, own] for block, each in model.cell_covariances(parameters) if block.role == role)
    return sum(found, start=np.zeros((model.shape[1],) * 2))


def _noise(model: JointModel, parameters: Parameters, outcome: int) -> Floats:
    levels = model.shape[1]
    return _of_outcome(model, parameters, outcome, "noise") + parameters.get(TAU2, 0) * (levels > 1) * np.eye(levels)


def _as_one_map(model: JointModel, parameters: Parameters, outcome: int) -> dict[str, float]:
    """One outcome's parameters, with the variances that its fields have over all levels together."""
    study = model.studies[outcome]
    own = model.own_parameters(parameters, outcome)
    cases = np.bincount(study.level_of_strata, np.nansum(study.data.strata.high, axis=(0, 1)), model.shape[1])
    for name, role in ((SIGMA2, "changing"), (PERSISTENT, "persistent")):
        if variance := float(cases @ _of_outcome(model, parameters, outcome, role) @ cases / cases.sum() ** 2):
            own[name] = variance
    return {name: value for name, value in own.items() if name != TAU2 or model.shape[1] == 1}


def _without_field(cells: dict[str, Floats], coefficients: Coefficients) -> dict[str, Floats]:
    """The arrays of a fit with these coefficients and nothing else, to which the levels' fields are then added."""
    trend = coefficients.predictor.at(coefficients.beta)[0]
    return {name: np.zeros(each[:, 0].shape) for name, each in cells.items()} | {"trend": trend, "explained": trend}


def _of_all_levels(
    study: Study, bare: JointPosterior, cells: dict[str, Floats], series: dict[str, Floats], k: int
) -> JointPosterior:
    posterior = pooled(study, bare, np.ones(len(study.data.strata), bool))[1]
    assert isinstance(posterior, JointPosterior)
    by_time = {name: np.swapaxes(each, 1, 2) for name, each in cells.items()}
    times = len(study.time.positions)
    integrated = series["level_loadings"][:, k, :times, :, : bare.integrated]
    slopes = by_time["jacobian"][..., : bare.integrated] - integrated
    covariance = series["level_covariance"][:, k, :times] + slopes @ turned(slopes)
    arrays = {"loo_log_score": _without_all_levels(by_time, covariance)}
    if "one_draw" in cells:
        # The draw has no nugget of single levels, which a site's total hardly shows.
        moved = by_time["one_draw"] - by_time["trend"] - by_time["field"]
        arrays["one_draw"] = posterior.latent() + (posterior.level_weights * moved).sum(axis=2)
    return posterior.with_arrays(arrays, SITE)


def _without_all_levels(cells: dict[str, Floats], covariance: Floats) -> Floats:
    """The log probability of a site's counts given the other sites'. Each level's own has seen the site's other levels.

    The difference between the two is taken from the Gaussian model, whose ``P`` has these blocks.
    """
    precision, alpha = cells["site_precision"], cells["alpha"]
    is_seen = precision > 1e-10
    scale = np.sqrt(precision * is_seen)
    blocks = np.eye(precision.shape[2]) - scale[..., None] * covariance * scale[..., None, :]
    pull = np.divide(alpha, scale, out=np.zeros(alpha.shape), where=is_seen)
    own = np.diagonal(blocks, axis1=2, axis2=3)
    together = np.linalg.slogdet(blocks)[1] - (pull * np.linalg.solve(blocks, pull[..., None])[..., 0]).sum(axis=2)
    return cells["log_mass"].sum(axis=2) + (together - (np.log(own) - pull**2 / own).sum(axis=2)) / 2
