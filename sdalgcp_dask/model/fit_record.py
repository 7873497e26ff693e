"""A fit as the store holds it: what is known of the input, and then what the optimiser found."""

from dataclasses import asdict

from sdalgcp_dask.control import Control
from sdalgcp_dask.errors import Notes
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.model.descriptions import describe
from sdalgcp_dask.model.estimation import Outcome
from sdalgcp_dask.model.identity import METHOD, FitIdentity
from sdalgcp_dask.model.stored_summaries import stored_summaries
from sdalgcp_dask.model.study import Study
from sdalgcp_dask.model.study_data import SITE
from sdalgcp_dask.store.keys import fingerprint, library_versions
from sdalgcp_dask.store.records import Record, storable
from sdalgcp_dask.store.zarr_groups import FORMAT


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
    if data.lacks_row.any():
        arrays["has_row"] = data.has_row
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
