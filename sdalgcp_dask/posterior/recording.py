"""The last sweep of a fit, as the record of its posterior."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.families.strata import StratumEffects
from sdalgcp_dask.inference.field_parts import split_field
from sdalgcp_dask.inference.predictor import Predictor
from sdalgcp_dask.inference.propagation import Sweep
from sdalgcp_dask.inference.restricted import Restriction
from sdalgcp_dask.posterior.data import SITE
from sdalgcp_dask.posterior.estimate import CHECK_STREAM
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.spec.components import PERSISTENT, REGIONAL
from sdalgcp_dask.store.records import Record

CHECK_SEED = 0  # the control's seed is in no key, so nothing that is stored may depend on it
_ON_ETA = ("trend", "explained", "one_draw", "cavity_mean", "cavity_over_beta_mean", "cavity_given_beta_mean")


def restriction_of(study: Study, sweep: Sweep) -> Restriction | None:
    return Restriction.of(sweep) if study.spec.confounding == "restricted" else None


@dataclass(frozen=True)
class Coefficients:
    """One study's own, with any free baselines."""

    predictor: Predictor
    strata: Any  # its StratumEffects, if it has any
    beta: Floats
    root: Floats  # (p, D): of their covariance
    places: Ints | None = None  # among those of all outcomes


def posterior_record(study: Study, sweep: Sweep, restricted: Restriction | None, seed: int | None = None) -> Record:
    """With a ``seed``, it holds one draw for the checks."""
    shift = np.zeros(len(sweep.beta)) if restricted is None else restricted.shift
    model = sweep.model
    arrays = site_arrays(sweep, shift, study.data.known, seed)
    arrays |= {"lift": model.lift, "site_precision": sweep.sites.precision}
    coefficients = Coefficients(model.predictor, model.strata, sweep.beta, model.basis @ sweep.beta_root)
    return with_coefficients(study, arrays, coefficients, shift, model.tau2)


def with_coefficients(study: Study, sites: dict[str, Floats], own: Coefficients, shift: Floats, tau2: float) -> Record:
    """``sites`` holds the ``site_arrays``, the ``lift`` and the ``site_precision``."""
    arrays = {name: each for name, each in sites.items() if name != "site_precision"}
    dims = {name: (*SITE, "direction")[: each.ndim] for name, each in arrays.items() if name != "lift"}
    beta, derivative = reported_coefficients(study, own.strata, own.beta)
    arrays |= {"beta": beta, "beta_root": derivative @ own.root, "shift": shift[: len(beta)]}
    if (expansion := own.predictor.expansion) is not None:
        value, gradient = expansion.at(own.beta[own.predictor.varying])
        arrays |= {"inner_value": value, "inner_gradient": gradient, "inner_hessian": expansion.hessian}
    if own.strata is not None:
        arrays |= _over_strata(sites, own, tau2)
        dims |= {"stratum_offsets": (*SITE, "stratum"), "cavity_over_beta_stretch": SITE}
    return Record(arrays, {}, dims)


def with_field_parts(record: Record, sweep: Sweep) -> Record:
    """Add the persistent field and the region effects, if the model has them."""
    if not {PERSISTENT, REGIONAL} & sweep.model.parameters.keys():
        return record
    parts = split_field(replace(sweep, field=record["field"]), record["loadings"])
    dims = dict.fromkeys(parts, SITE[:1]) | {"changing_variance": SITE, "effect_loadings": (SITE[0], "direction")}
    return Record(record.arrays | parts, record.attrs, record.dims | {name: dims[name] for name in parts})


def site_arrays(sweep: Sweep, shift: Floats, known: Bools, seed: int | None) -> dict[str, Floats]:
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
        "jacobian": np.tensordot(sweep.jacobian, root, 1),
        "loadings": np.tensordot(sweep.loadings, root, 1),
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
        arrays["cavity_given_beta_stretch"] = _stretch(sweep.sites.precision, sweep.cavity_given_beta[1], extra)
    return arrays


def _stretch(precision: Floats, cavity_variance: Floats, extra: Floats) -> Floats:
    """The factor on each posterior SD that adds ``extra`` to its variance."""
    variance = cavity_variance / (1 + cavity_variance * precision)
    return np.sqrt(np.maximum(1 + extra / np.maximum(variance, 1e-300), 1e-6))


def _baseline_level(strata: StratumEffects, beta: Floats) -> tuple[float, Floats]:
    """The log of the baselines' mean over all exposure, and its derivatives in the free baselines."""
    exposure = strata.counts.exposure[strata.counts.seen.any(axis=2)]
    weights = np.nansum(exposure, axis=0) / np.nansum(exposure) * np.exp(strata.baselines(beta))
    return float(np.log(weights.sum())), weights / weights.sum() @ strata.contrasts


def reported_coefficients(study: Study, strata: Any, beta: Floats) -> tuple[Floats, Floats]:
    """The design's coefficients, and their derivatives in all. The intercept is that of all strata together."""
    width = len(study.design.names)
    reported = beta[:width].copy()
    derivative = np.eye(width, len(beta))
    if strata is not None:
        intercept = study.design.names.index("Intercept")
        level, derivative[intercept, width:] = _baseline_level(strata, beta)
        reported[intercept] += level
    return reported, derivative


def _over_strata(arrays: dict[str, Floats], own: Coefficients, tau2: float) -> dict[str, Floats]:
    """Add the baselines, and move ``eta`` to the log of the crude rate."""
    strata, beta, root = own.strata, own.beta, own.root
    level, slopes = _baseline_level(strata, beta)
    shift, columns = strata.crude_shift(beta, arrays["trend"] + arrays["field"] + tau2 * arrays["alpha"])
    found: dict[str, Floats] = {name: arrays[name] + shift for name in _ON_ETA if name in arrays}
    found["stratum_offsets"] = strata.offsets(beta) - shift[..., None]
    found["baselines"] = strata.baselines(beta) - level
    found["baseline_root"] = (strata.contrasts - slopes) * (strata.cases > 0)[:, None] @ root[strata.width :]
    # A site weighs its strata by their information, and the crude rate by their means.
    found["jacobian"] = np.tensordot(own.predictor.at(beta)[1], root, 1) + np.tensordot(columns, root[strata.own], 1)
    gap = found["jacobian"] - arrays["jacobian"]
    seen = (1 - tau2 * arrays["precision"])[..., None] * (arrays["jacobian"] - arrays["loadings"])
    extra = np.einsum("ntd,ntd->nt", gap, gap + 2 * seen)
    stretch = _stretch(arrays["site_precision"], arrays["cavity_over_beta_variance"], extra)
    return found | {"cavity_over_beta_stretch": stretch}
