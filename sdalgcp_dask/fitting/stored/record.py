"""A fit as the store holds it: what is known of the input, and then what the optimiser found."""

from dataclasses import asdict

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.errors import Notes
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.families.observations import INTERVAL
from sdalgcp_dask.fitting.estimation import Outcome
from sdalgcp_dask.fitting.stored.descriptions import describe
from sdalgcp_dask.fitting.stored.identity import METHOD, FitIdentity
from sdalgcp_dask.posterior.data import SITE
from sdalgcp_dask.posterior.estimate import Densities, Estimate, SiteDensities
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.store.cache import size_of
from sdalgcp_dask.store.keys import fingerprint, library_versions
from sdalgcp_dask.store.records import Record, storable
from sdalgcp_dask.store.zarr_groups import FORMAT

_BYTES_IN_TASK = 4_000_000  # Dask warns of a graph of 10 MB
_SAMPLED_SITES = 1000


def input_record(identity: FitIdentity, study: Study) -> Record:
    request = identity.request
    data = request.data
    regions = data.regions
    ids, id_type = storable(regions.ids)
    counts = study.totals()
    times, time_type = storable([0] if data.times is None else data.times)
    arrays = {"region": ids, "input_row": regions.order, "time": times}
    arrays |= {} if regions.names is None else {"name": regions.names}
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(arrays, ("region",)) | {"time": ("time",)}
    if data.exists is not None:
        arrays["exists"] = data.exists
        dims["exists"] = SITE
    if data.lacks_row.all(axis=2).any():
        arrays["has_row"] = np.any(data.has_row, axis=2)
        dims["has_row"] = SITE
    attrs = {
        "format": FORMAT,
        "method": METHOD,
        "fingerprint": identity.key,
        "settings": identity.settings,
        "counts_fingerprint": fingerprint(study.polygons.key, data.times, counts.low, counts.high, request.pattern),
        "formula": data.formula.text,
        "id_type": id_type,
        "time_type": None if data.times is None else time_type,
        "neighbours": identity.plan.neighbours,
    }
    return Record(arrays, attrs, dims)


def with_outcome(given: Record, runner: Runner, outcome: Outcome, notes: Notes) -> Record:
    estimate = outcome.estimate
    arrays = given.arrays | outcome.table
    dims = given.dims | dict.fromkeys(outcome.table, ("parameter",))
    dims["covariance"] = ("parameter", "other")
    summaries = stored_summaries(runner, estimate)
    arrays |= summaries
    dims |= dict.fromkeys(summaries, SITE)
    attrs = {
        "warnings": notes.messages,
        "control": asdict(runner.control),
        "versions": library_versions(),
        "seconds": dict(runner.timings),
        "tasks_run": dict(runner.computed),
        "estimate": describe(estimate),
    }
    return Record(arrays, outcome.facts | given.attrs | attrs, dims)


def with_draws_of(record: Record, control: Control) -> Record:
    """The draws and their seed change no estimate, so they are those of whoever has the fit now."""
    facts = record.attrs
    own = {"control": facts["control"] | {"draws": control.draws, "seed": control.seed}}
    return Record(record.arrays, facts | own | {"estimate": facts["estimate"] | {"seed": control.seed}}, record.dims)


def stored_summaries(runner: Runner, estimate: Estimate) -> dict[str, Floats]:
    """The mean, SD and interval of each, (n, T)."""
    arrays: dict[str, Floats] = {}
    for name, adjusted in (("rate", False), ("adjusted_rr", True)):
        names = name, f"{name}_se", f"{name}_lower", f"{name}_upper"
        arrays |= zip(names, _summaries(runner, estimate, adjusted), strict=True)
    return arrays


def _summaries(runner: Runner, estimate: Estimate, adjusted: bool) -> Floats:
    """Each task carries its own rows, so that a worker's memory does not grow with the number of regions or times."""
    size = estimate.study.engine_size
    if size.regions * size.times <= TUNING.summarised_sites:
        return _summarise(estimate.site_densities(adjusted, runner.threads).at(slice(None)))
    densities = estimate.site_densities(adjusted)
    step = _regions_in_task(densities, size.times)
    runs = [slice(start, start + step) for start in range(0, size.regions, step)]
    found = np.empty((4, size.regions, size.times))
    for first in range(0, len(runs), TUNING.summaries_at_once):
        wave = runs[first : first + TUNING.summaries_at_once]
        for run, part in zip(wave, runner.imap("summaries", _summarise, map(densities.at, wave)), strict=True):
            found[:, run] = part
    return found


def _regions_in_task(densities: SiteDensities, times: int) -> int:
    """Fewer where strata or priors make each region heavier."""
    sampled = max(_SAMPLED_SITES // times, 1)
    region_bytes = size_of(densities.at(slice(sampled))) // sampled
    return max(min(TUNING.summarised_sites // times, _BYTES_IN_TASK // region_bytes), 1)


def _summarise(densities: Densities) -> Floats:
    found = densities.marginals(INTERVAL, np.zeros(0))
    with np.errstate(over="ignore"):
        lower, upper = np.exp(np.moveaxis(found.log_quantiles, 2, 0))
    return np.stack([found.mean, found.sd, lower, upper])
