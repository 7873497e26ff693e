"""The last sweep of a fit, as the record of its posterior."""

from dataclasses import replace

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats
from sdalgcp_dask.families.strata import StratumEffects
from sdalgcp_dask.inference.field_parts import split_field
from sdalgcp_dask.inference.propagation import Sweep
from sdalgcp_dask.inference.restricted import Restriction
from sdalgcp_dask.posterior.data import SITE
from sdalgcp_dask.posterior.estimate import CHECK_STREAM
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.spec.components import PERSISTENT, REGIONAL
from sdalgcp_dask.store.records import Record

_ON_ETA = ("trend", "explained", "one_draw", "cavity_mean", "cavity_over_beta_mean", "cavity_given_beta_mean")


def restriction_of(study: Study, sweep: Sweep) -> Restriction | None:
    return Restriction.of(sweep) if study.spec.confounding == "restricted" else None


def posterior_record(study: Study, sweep: Sweep, restricted: Restriction | None, seed: int | None = None) -> Record:
    """With a ``seed``, it holds one draw for the checks."""
    shift = np.zeros(len(sweep.beta)) if restricted is None else restricted.shift
    model = sweep.model
    root = sweep.beta_root
    arrays = _site_arrays(sweep, shift, study.data.known, seed)
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(arrays, SITE)
    arrays |= {"jacobian": np.tensordot(sweep.jacobian, root, 1), "loadings": np.tensordot(sweep.loadings, root, 1)}
    dims |= dict.fromkeys(("jacobian", "loadings"), (*SITE, "direction"))
    beta, derivative = reported_coefficients(study, model.strata, sweep.beta)
    arrays |= {"beta": beta, "beta_root": derivative @ model.basis @ root, "shift": shift[: len(beta)]}
    arrays["lift"] = model.lift
    if (expansion := model.predictor.expansion) is not None:
        value, gradient = expansion.at(sweep.beta[model.predictor.varying])
        arrays |= {"inner_value": value, "inner_gradient": gradient, "inner_hessian": expansion.hessian}
    if model.strata is not None:
        arrays |= _over_strata(sweep, model.strata, arrays)
        dims |= {"stratum_offsets": (*SITE, "stratum"), "cavity_over_beta_stretch": SITE}
    return Record(arrays, {}, dims)


def with_field_parts(record: Record, sweep: Sweep) -> Record:
    """Add the persistent field and the region effects, if the model has them."""
    if not {PERSISTENT, REGIONAL} & sweep.model.parameters.keys():
        return record
    parts = split_field(replace(sweep, field=record["field"]), record["loadings"])
    dims = dict.fromkeys(parts, SITE[:1]) | {"changing_variance": SITE, "effect_loadings": (SITE[0], "direction")}
    return Record(record.arrays | parts, record.attrs, record.dims | {name: dims[name] for name in parts})


def _site_arrays(sweep: Sweep, shift: Floats, known: Bools, seed: int | None) -> dict[str, Floats]:
    model = sweep.model
    root = sweep.beta_root
    explained = sweep.trend - model.lift
    if shift.any():
        explained = np.where(known, explained + model.predictor.at(sweep.beta)[1] @ shift, np.nan)
    arrays = {
        "trend": sweep.trend,
        "explained": explained,
        "field": sweep.field,
        "field_variance": sweep.conditioned.variance,
        "precision": sweep.precision,
        "alpha": sweep.alpha,
    }
    if seed is not None:
        rng = np.random.default_rng([seed, CHECK_STREAM])
        deviation = sweep.conditioned.draw(rng, 1)[..., 0]
        move = root @ rng.standard_normal(len(root))
        arrays["one_draw"] = sweep.trend + sweep.field + deviation + (sweep.jacobian - sweep.loadings) @ move
    arrays["cavity_mean"], arrays["cavity_variance"] = sweep.cavity
    arrays["cavity_over_beta_mean"], arrays["cavity_over_beta_variance"] = sweep.cavity_over_beta()
    if count := model.integrated:
        # The adjusted risk is less certain for every penalised term that could stand in for it.
        arrays["cavity_given_beta_mean"], arrays["cavity_given_beta_variance"] = sweep.cavity_given_beta
        slopes = sweep.loadings[..., :count] + model.tau2 * sweep.weighted_jacobian[..., :count]
        extra = (np.tensordot(slopes, root[:count, :count], 1) ** 2).sum(axis=2)
        arrays["cavity_given_beta_stretch"] = _stretch(sweep, sweep.cavity_given_beta[1], extra)
    return arrays


def _stretch(sweep: Sweep, cavity_variance: Floats, extra: Floats) -> Floats:
    """The factor on each posterior SD that adds ``extra`` to its variance."""
    variance = cavity_variance / (1 + cavity_variance * sweep.sites.precision)
    return np.sqrt(np.maximum(1 + extra / np.maximum(variance, 1e-300), 1e-6))


def _baseline_level(strata: StratumEffects, beta: Floats) -> tuple[float, Floats]:
    """The log of the baselines' mean over all exposure, and its derivatives in the free baselines."""
    exposure = strata.counts.exposure[strata.counts.seen.any(axis=2)]
    weights = np.nansum(exposure, axis=0) / np.nansum(exposure) * np.exp(strata.baselines(beta))
    return float(np.log(weights.sum())), weights / weights.sum() @ strata.contrasts


def reported_coefficients(study: Study, strata: StratumEffects | None, beta: Floats) -> tuple[Floats, Floats]:
    """The design's coefficients, and their derivatives in all. The intercept is that of all strata together."""
    width = len(study.design.names)
    reported = beta[:width].copy()
    derivative = np.eye(width, len(beta))
    if strata is not None:
        intercept = study.design.names.index("Intercept")
        level, derivative[intercept, width:] = _baseline_level(strata, beta)
        reported[intercept] += level
    return reported, derivative


def _over_strata(sweep: Sweep, strata: StratumEffects, arrays: dict[str, Floats]) -> dict[str, Floats]:
    """Add the baselines, and move ``eta`` to the log of the crude rate."""
    model = sweep.model
    root = model.basis @ sweep.beta_root
    level, slopes = _baseline_level(strata, sweep.beta)
    shift, columns = strata.crude_shift(sweep.beta, sweep.trend + sweep.field + model.tau2 * sweep.alpha)
    found: dict[str, Floats] = {name: arrays[name] + shift for name in _ON_ETA if name in arrays}
    found["stratum_offsets"] = strata.offsets(sweep.beta) - shift[..., None]
    found["baselines"] = strata.baselines(sweep.beta) - level
    found["baseline_root"] = (strata.contrasts - slopes) * (strata.cases > 0)[:, None] @ root[strata.width :]
    # A site weighs its strata by their information, and the crude rate by their means.
    found["jacobian"] = np.tensordot(model.predictor.at(sweep.beta)[1], root, 1)
    found["jacobian"] += np.tensordot(columns, root[strata.own], 1)
    gap = found["jacobian"] - arrays["jacobian"]
    seen = (1 - model.tau2 * sweep.precision)[..., None] * (arrays["jacobian"] - arrays["loadings"])
    extra = np.einsum("ntd,ntd->nt", gap, gap + 2 * seen)
    return found | {"cavity_over_beta_stretch": _stretch(sweep, arrays["cavity_over_beta_variance"], extra)}
