"""Lists of the areas whose risk is high, with a stated share of errors."""

import numpy as np
import shapely
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from sdalgcp_dask.analysis.answers.summaries import ErrorRate, chances_of_being_alike, within_error_rate
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.references import ReferenceChoice, choose_reference, on_the_map, with_reference
from sdalgcp_dask.analysis.variables import Meaning
from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.core.settings import Flag, Positive, checked_value
from sdalgcp_dask.posterior.draws import Draws, make_draws
from sdalgcp_dask.posterior.estimate import Estimate
from sdalgcp_dask.posterior.quantities import named

_SITES_IN_TASK = 8192
_BYTES_A_SITE = 200
_ROUNDING = 1e-3  # of a log risk
_MEANINGS = {
    "probability": Meaning("probability that the relative risk exceeds the threshold"),
    "local_fdr": Meaning("probability that the area is not high, allowing for a map that is flat but for some areas"),
    "flagged": Meaning("whether the area is on the list of high areas"),
    "cluster": Meaning("cluster of flagged areas that touch, from 1 for the most excess cases; 0 if not flagged"),
    "expected_false": Meaning("number of the flagged areas that are expected not to be high", "count"),
}


def hotspots(
    fit: FitData, threshold: float = 1.0, fdr: float = 0.05, joint: bool = False, reference: ReferenceChoice = "overall"
) -> xr.Dataset:
    threshold = checked_value("threshold", threshold, Positive)
    fdr = checked_value("fdr", fdr, ErrorRate)
    joint = checked_value("joint", joint, Flag)
    against = choose_reference(fit, reference)
    exposure = fit.exposure
    require_memory(_BYTES_A_SITE * exposure.size, "Finding hotspots", "Fit fewer times.")
    fit.warn_of_extrapolation()
    cuts = np.broadcast_to(threshold / against.reciprocal, exposure.shape)
    probability = np.where(on_the_map(fit) & ~np.isnan(cuts), _chances_above(fit, cuts), np.nan)
    is_used = ~np.isnan(probability) & ~fit.estimate.restrained(adjusted=False)
    errors = 1 - probability * (1 - _chances_of_noise(fit, is_used, cuts))
    if joint:
        flagged = _all_high(fit, 1 - errors, cuts, fdr)
    else:
        # Many certain areas would otherwise make room on the list for some that are probably low.
        flagged = np.column_stack([within_error_rate(own, fdr) for own in errors.T]) & (errors < 0.5)

    rates = fit.summaries(adjusted=False)
    cluster = _clusters(fit, flagged, np.nan_to_num(exposure * (rates[0] - against.rates)))
    arrays = {"probability": probability, "local_fdr": errors, "flagged": flagged, "cluster": cluster}
    arrays |= named("relative_risk", (each * against.reciprocal for each in rates))
    by_id = {name: fit.by_id(values) for name, values in arrays.items()}
    by_id |= {name: np.nan_to_num(by_id[name]).astype(arrays[name].dtype) for name in ("flagged", "cluster")}
    variables = {name: (("region", "time"), values) for name, values in by_id.items()}
    false = {"expected_false": ("time", errors.sum(axis=0, where=flagged))}
    dataset = with_reference(fit.dataset(variables | false, fit.region_coordinates, _MEANINGS), against)
    return dataset.assign_attrs(threshold=threshold, fdr=fdr, joint=int(joint))


def _chances_above(fit: FitData, cuts: Floats) -> Floats:
    step = max(_SITES_IN_TASK // fit.n_times, 1)
    runs = [(slice(start, start + step), cuts[start : start + step]) for start in range(0, len(cuts), step)]
    return np.concatenate(fit.runner.map("hotspots", _tails, runs, fit.estimate))


def _tails(run: tuple[slice, Floats], estimate: Estimate) -> Floats:
    rows, cuts = run
    return estimate.marginals(rows, False, np.zeros(0), cuts[..., None]).tails[..., 0]


def _chances_of_noise(fit: FitData, is_used: Bools, cuts: Floats) -> Floats:
    """Each site's chance (n, T) of having just the rate that the covariates predict, if that is not high.

    It is zero unless the map at that time is probably flat but for some areas.
    """
    risk, sd = fit.summaries(adjusted=True)[:2]
    variance = np.log1p((sd / risk) ** 2) + _ROUNDING**2
    logs = np.log(risk) - variance / 2
    chances, centres = np.zeros(cuts.shape), np.zeros(fit.n_times)
    for time in np.flatnonzero(is_used.any(axis=0)):
        own = is_used[:, time], time
        centres[time] = logs[own].mean()
        alike, of_any = chances_of_being_alike(logs[own] - centres[time], variance[own])
        chances[own] = alike * (of_any > 0.5)
    counts = fit.estimate.new_counts()
    usual = counts.mean(fit.estimate.posterior.explained + centres)
    return chances * (usual <= cuts * np.exp(counts.log_exposure).sum(axis=2))


def _all_high(fit: FitData, probability: Floats, cuts: Floats, fdr: float) -> Bools:
    """The likeliest sites, for as long as all of them are high in a share ``1 - fdr`` of the draws."""
    draws = make_draws(fit.runner, fit.estimate, fit.runner.control.draws)
    chances = np.where(probability >= 1 - fdr, probability, 0)
    blocks = [(block, chances[draws.span(block)], cuts[draws.span(block)]) for block in draws.blocks]
    worst = np.zeros(draws.count)
    for own in fit.runner.imap("hotspots", _likeliest_low, [each for each in blocks if each[1].any()], draws):
        worst = np.maximum(worst, own)
    return np.asarray(chances > np.quantile(worst, 1 - fdr, method="higher"))


def _likeliest_low(task: tuple[int, Floats, Floats], draws: Draws) -> Floats:
    """In each draw, the highest of the ``chances`` among a block's sites that are not high in it."""
    block, chances, cuts = task
    is_low = draws.log_risk(block, adjusted=False) <= np.log(cuts)[..., None]
    return (is_low * chances[..., None]).max(axis=(0, 1))


def _clusters(fit: FitData, flagged: Bools, excess: Floats) -> Ints:
    """(n, T), numbered at each time in the order of their ``excess`` cases."""
    cluster = np.zeros(flagged.shape, int)
    if not len(regions := np.flatnonzero(flagged.any(axis=1))):
        return cluster
    shapes = fit.study.polygons.select(regions).to_shapely()
    left, right = shapely.STRtree(shapes).query(shapes, "intersects")
    touch = coo_array((np.ones(len(left), bool), (left, right)), (len(regions),) * 2).tocsr()
    for time, own in enumerate(flagged[regions].T):
        label = connected_components(touch[own][:, own], directed=False)[1]
        order = np.argsort(-np.bincount(label, excess[regions[own], time]), kind="stable")
        cluster[regions[own], time] = 1 + np.argsort(order)[label]
    return cluster
