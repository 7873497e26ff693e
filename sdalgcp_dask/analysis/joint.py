"""Results of joint models: each outcome's or level's side by side, their correlations, and each region's slope."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.frames import SPLITS
from sdalgcp_dask.analysis.regional import lognormal_summaries, summary_arrays
from sdalgcp_dask.analysis.strata import strata_of
from sdalgcp_dask.analysis.variables import Meaning, describe_variables
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError, Notes, first_few, suggestion
from sdalgcp_dask.fitting.joint import KINDS
from sdalgcp_dask.inference.uncertainty import Z95
from sdalgcp_dask.posterior.draws import Draws, make_draws
from sdalgcp_dask.posterior.quantities import SUFFIXES, named
from sdalgcp_dask.spec.terms import Slope

PARTS = "sdalgcp_parts"  # in a result's encoding, which goes into no file: those that it was made of
_MEANINGS = {
    "field": Meaning("correlation of the fields"),
    "nugget": Meaning("correlation of what is each region's own"),
    "total": Meaning("correlation of the regions' log risks, apart from the covariates"),
    "rate_ratio": Meaning("the region's ratio for one unit of the variable"),
    "probability": Meaning("probability that the slope is above the mean of all regions' slopes"),
    "other": Meaning("second of the pair", None),
}


def side_by_side(parts: Mapping[Any, xr.Dataset], dim: str) -> xr.Dataset:
    """Along a new first dimension. A number among the attributes that differs becomes a coordinate."""
    first, *others = datasets = list(parts.values())
    if dim in first.variables or dim in first.dims:
        raise InputError(f"The result has a {dim!r} already. Rename that column.")
    labels = xr.Variable(dim, np.array(list(parts), object if isinstance(next(iter(parts)), str) else None), SPLITS)
    shared = [name for name in first.coords if name not in first.indexes and name != "in_force"]
    joined = xr.concat(
        [first, *(each.drop_vars(shared, errors="ignore") for each in others)],
        labels,
        data_vars="all",
        coords="minimal",
        compat="override",
        join="outer",
        combine_attrs="drop_conflicts",
    )
    for name, value in {name: value for each in datasets for name, value in each.attrs.items()}.items():
        values = [each.attrs.get(name, np.nan) for each in datasets]
        if isinstance(value, float) and name not in joined.variables and len(set(values)) > 1:
            joined.attrs.pop(name, None)
            joined.coords[name] = dim, values
    for own, whole in [(first, joined), *((first[name], joined[name]) for name in first.data_vars)]:
        if "reference" in own.attrs:
            kind = "overall rate" if "reference_rate" in first.attrs else "reference"
            whole.attrs.setdefault("reference", f"its own {kind}, for each {dim}")
    joined.encoding[PARTS] = dict(parts)
    return describe_variables(joined, own={dim: Meaning(dim, None)})


def by_level(fit: FitData, by: object, result: Callable[[FitData], xr.Dataset]) -> xr.Dataset:
    """The ``result`` of the whole fit or, for each level of one of its strata, of that level alone."""
    if by is None:
        return result(fit)
    names, labels = strata_of(fit, "by=")
    if not isinstance(by, str) or by not in names:
        raise InputError(
            f"by must be one of the strata, {first_few(map(repr, names))}, not {by!r}.{suggestion(str(by), names)}"
        )
    of_strata = [label[names.index(by)] for label in labels]
    chosen: dict[Hashable, Any] = {
        level: np.equal(np.array(of_strata, object), level) for level in dict.fromkeys(of_strata)
    }
    has_cases = np.isfinite(fit.estimate.posterior.baselines)
    if empty := [level for level, own in chosen.items() if not has_cases[own].any()]:
        Notes().add(
            f"{first_few(map(repr, empty))} has no cases anywhere, and is left out. fit.baselines bounds its rate."
        )
    return side_by_side({level: result(fit.among(own)) for level, own in chosen.items() if level not in empty}, by)


def correlations_of(fit: FitData) -> xr.Dataset:
    study = fit.study
    dim, labels = "outcome", [each.outcome for each in study.together]
    if not study.partners:
        if study.spec.vary_by is None:
            raise InputError("Correlations need a fit with outcomes= or vary_by=.")
        column = study.spec.strata.index(dim := study.spec.vary_by)
        labels = list(dict.fromkeys(label[column] for label in study.data.strata.labels))
        labels = list(study.levels.labels) if study.levels.members else labels
    assert fit.estimate.joint is not None
    arrays = {
        kind + suffix: ((dim, "other"), values)
        for kind, table in zip(KINDS, fit.estimate.joint.shared()["correlations"].copy(), strict=True)
        for suffix, values in zip(SUFFIXES, table, strict=True)
    }
    dataset = xr.Dataset(arrays, {dim: labels, "other": labels}, {"formula": fit.facts["formula"]} | fit.stamp)
    return describe_variables(dataset, own=_MEANINGS | {dim: Meaning(dim, None)})


def choose_slope(labels: Sequence[str], variable: object) -> str:
    """Among the terms whose slopes vary. With only one, none need be named."""
    if not labels:
        raise InputError(
            "No slope of this model differs between regions. Write varying(x) or (x | group) in the formula."
        )
    squeezed = {label.replace(" ", ""): label for label in labels}
    if variable is None and len(squeezed) == 1:
        return labels[0]
    if (chosen := squeezed.get(str(variable).replace(" ", ""))) is None:
        raise InputError(f"Name one of the terms whose slope varies: {first_few(map(repr, squeezed.values()), 12)}.")
    return chosen


def _local_slope(fit: FitData, column: str) -> tuple[Floats, Floats, Floats, int | None]:
    """The solver's part of each region's slope: its mean, variance given beta, slopes in u, and entry in the series."""
    design = fit.study.design
    posterior = fit.estimate.posterior
    count = len(posterior.field)
    for place, slope in enumerate(design.local_slopes):
        if slope.column == column:
            entry = fit.n_times + 2 + place
            mean, variance, loadings = (each[:, entry] for each in posterior.series())
            variance = _over_its_variance(fit, slope, mean, variance)
            return mean / slope.scale, variance / slope.scale**2, -loadings / slope.scale, entry
    return np.zeros(count), np.zeros(count), np.zeros((count, posterior.directions)), None


def _over_its_variance(fit: FitData, slope: Slope, mean: Floats, variance: Floats) -> Floats:
    """The mean square error over the posterior of the slopes' prior variance, which few counts leave wide open.

    If that is k times as large, a departure's mean and variance both grow by ``k / (1 + (k - 1) r)``, where the counts
    explain a share r of it.
    """
    names = [name for term in fit.study.random_terms if term.columns == (slope,) for name in term.parameters]
    curves = fit.facts.get("posteriors", {})
    values = {name: fit.estimate.parameters[name] for name in names if name in curves}
    if not values:
        return variance
    largest = max(values, key=values.__getitem__)
    curve = curves[largest]
    ratios = 1 + (np.exp(curve["logs"]) - values[largest]) / sum(values.values())
    explained = np.clip(1 - variance / np.mean(mean**2 + variance), 0, 1)[:, None]
    growth = ratios / (1 + (ratios - 1) * explained)
    return np.average(growth * variance[:, None] + ((growth - 1) * mean[:, None]) ** 2, 1, curve["density"])


def varying_slopes(fit: FitData) -> dict[str, Slope]:
    design = fit.study.design
    in_columns = (slope for group in design.sloped_groups for slope in group.slopes)
    return {slope.column: slope for slope in (*design.local_slopes, *in_columns)}


def slopes_of(fit: FitData, variable: object) -> xr.Dataset:
    design = fit.study.design
    posterior = fit.estimate.posterior
    known = varying_slopes(fit)
    slope = known[choose_slope(list(known), variable)]
    mean, variance, slopes, entry = _local_slope(fit, slope.column)
    weights = np.tile(np.equal(design.names, slope.column) * 1.0, (len(mean), 1))
    for group in (group for group in design.sloped_groups if slope in group.slopes):
        weights[:, fit.study.penalties.columns[group.variance_of(slope)]] += (
            _levels_of(fit, group.variance) / slope.scale
        )
    factor = fit.estimate.flattening.factor
    mean = factor * (mean + weights @ posterior.beta)
    slopes = factor * (slopes + weights @ posterior.beta_root)
    whole = factor**2 * variance + (slopes**2).sum(axis=1)

    spread = ((slopes - slopes.mean(axis=0)) ** 2).sum(axis=1)
    if entry is not None:
        spread += factor**2 * variance * _share_beside_the_mean(fit, entry)
    error = np.sqrt(whole)
    arrays = named("slope", [mean, error, mean - Z95 * error, mean + Z95 * error])
    arrays |= summary_arrays("rate_ratio", lognormal_summaries(mean[:, None], whole[:, None])[:, 0])
    arrays["probability"] = ndtr((mean - mean.mean()) / np.sqrt(spread + 1e-300))
    variables = {name: ("region", fit.by_id(array, -1)) for name, array in arrays.items()}
    dataset = xr.Dataset(
        variables, fit.coordinates_at(-1), fit.attrs | {"variable": slope.column, "mean_slope": float(mean.mean())}
    )
    own = {"slope": Meaning(f"change in the log {fit.study.family.link.measure} for one unit of {slope.column}")}
    return describe_variables(dataset.drop_vars("in_force", errors="ignore"), own=_MEANINGS | own)


def _levels_of(fit: FitData, variance: str) -> Floats:
    """(n, levels): 1 for the level of a group that each region is in."""
    columns = fit.study.penalties.columns[variance]
    chosen = fit.study.data.columns[..., columns].max(axis=1)
    if (chosen.sum(axis=1) > 1).any() or np.isin(columns, fit.study.data.strata.terms).any():
        raise InputError(
            f"A region is in several levels of {variance.removeprefix('sigma2')[1:-1]}, so it has no one slope. "
            "fit.params has each level's."
        )
    return chosen


def _share_beside_the_mean(fit: FitData, entry: int) -> Floats:
    """The variance of each region's slope less the mean of all, over that of the slope itself, given beta."""
    draws = make_draws(fit.runner, fit.estimate, fit.runner.control.draws)
    values = np.concatenate(fit.runner.map("slopes", _of_block, draws.blocks, draws, entry))
    return ((values - values.mean(axis=0)) ** 2).sum(axis=1) / ((values**2).sum(axis=1) + 1e-300)


def _of_block(block: int, draws: Draws, entry: int) -> Floats:
    return draws.series(block)[:, entry]


def own_part(given: Any, outcome: str | int | None) -> Any:
    """One outcome's part of a result of them all. Anything else stays as it is."""
    if not isinstance(given, xr.Dataset) or outcome not in given.indexes.get("outcome", ()):
        return given
    own = given.sel(outcome=outcome, drop=True)
    if (made := given.encoding.get(PARTS, {}).get(outcome)) is not None:
        own.attrs, own.encoding = made.attrs, made.encoding
    return own
