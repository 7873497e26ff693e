"""The one path of every fit: reuse it if it is stored, else run the stages and the driver, and publish it whole."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from sdalgcp_dask.control import Control
from sdalgcp_dask.covariance.engine import Breakdown
from sdalgcp_dask.errors import InputError, StoreError, StoreOutageError
from sdalgcp_dask.execution.blas import one_blas_thread
from sdalgcp_dask.execution.preflight import check_workers
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inference.observations import INTERVAL
from sdalgcp_dask.inputs.raster_files import RasterFile
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.model.budget import Plan, plan_fit
from sdalgcp_dask.model.capacity import require_room_to_fit
from sdalgcp_dask.model.changes import name_taken
from sdalgcp_dask.model.descriptions import describe, restore, stages_in
from sdalgcp_dask.model.estimation import Outcome, estimate_study
from sdalgcp_dask.model.identity import FitIdentity
from sdalgcp_dask.model.lineage import describe_inputs
from sdalgcp_dask.model.preparation import check_early, prepare
from sdalgcp_dask.model.reading import with_reading
from sdalgcp_dask.stages.layers import layer_key
from sdalgcp_dask.stages.polygons import store_outlines
from sdalgcp_dask.store.cache import clear_cache
from sdalgcp_dask.store.claims import Claims, held_claims
from sdalgcp_dask.store.keys import fingerprint, library_versions
from sdalgcp_dask.store.labels import storable
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.store import Store, check_name


def open_runner(store: Any, control: Control | None, client: Any, storage_options: Any = None) -> Runner:
    if control is not None and not isinstance(control, Control):
        raise InputError(f"control must be an sda.Control, not a {type(control).__name__}.")
    return Runner(Store.open(store, storage_options=storage_options), control or Control(), client)


def plan_job(runner: Runner, request: Request) -> Plan:
    check_early(request)
    return plan_fit(request, runner.control, runner.threads)


def run_job(
    runner: Runner, request: Request, name: str, overwrite: bool, arguments: Mapping[str, Any] | None = None
) -> Record:
    """``arguments`` holds the inputs as they were given. A fit that is reused has the fact ``reused``."""
    check_name(name)
    if not isinstance(overwrite, bool):
        raise InputError(f"overwrite must be True or False, not {overwrite!r}.")
    # Recognising a stored fit can take tasks, which a read-only store sends to scratch space.
    with held_claims(runner.store, "run-", may_divert=True) as claims:
        runner.claims = claims
        record = _reuse_or_fit(runner, request, name, overwrite, arguments or {})
    runner.claims = Claims.of_fit(runner.store, record.attrs["fingerprint"])
    return record


def _reuse_or_fit(runner: Runner, request: Request, name: str, overwrite: bool, arguments: Mapping[str, Any]) -> Record:
    plan = plan_job(runner, request)
    store = runner.store
    rasters = request.layers.all_rasters
    # A stored fit needs no room, but recognising one takes a pass over the rasters.
    if is_new := name not in store.fit_names():
        require_room_to_fit(runner, plan)
    check_workers(runner, [raster.source.path for raster in rasters if isinstance(raster.source, RasterFile)])
    keys = {raster.name: layer_key(runner, raster, plan.runs[raster.name]) for raster in rasters}
    identity = FitIdentity(request, runner.control, keys, arguments.get("table") is not None)
    stored, replace = _stored_fit(store, name, identity, overwrite)
    if stored is not None:
        runner.log(f"The store already holds the fit {name!r} of these inputs, so it is reused")
        for message in stored.attrs["warnings"]:
            request.notes.add(message)
        stored = with_reading(stored, request.data, restore(stored.attrs["estimate"], store).study.design, arguments)
        return Record(stored.arrays, stored.attrs | {"reused": True}, stored.dims)
    if not is_new:
        require_room_to_fit(runner, plan)
    progress = fingerprint(identity.key, library_versions())
    for path in (f"fits/{name}", f"checkpoints/{progress}"):
        runner.claims.add(path, runner.log)
    if store.scratch is not None:
        raise StoreError(f"The store {store.location} cannot be written, and holds no whole fit {name!r} to reuse.")
    try:
        # The dense engine gains from BLAS threads. Elsewhere they fight the driver's own.
        with one_blas_thread(unless=plan.neighbours is None and request.data.low.size > 1000):
            study = prepare(runner, request, plan, keys)
            outcome = estimate_study(
                runner, study, store_outlines(runner, request.data.regions), progress, request.notes
            )
            record = _fit_record(runner, request, plan, outcome, identity.key)
    except (Breakdown, np.linalg.LinAlgError) as error:
        raise InputError(
            f"The model cannot be fitted to these data: {error}. Check the offset and the scale of the covariates, "
            "or try a simpler model."
        ) from error
    finally:
        clear_cache()
    record = with_reading(record, request.data, study.design, arguments)
    record.attrs["inputs"] = describe_inputs(request, identity.parts, arguments)
    if not identity.made(current := store.publish_fit(name, record, overwrite=replace)):
        raise name_taken(store.location, name, current, identity)
    store.drop_checkpoint(progress)
    return record


def _stored_fit(store: Store, name: str, identity: FitIdentity, overwrite: bool) -> tuple[Record | None, bool]:
    """The fit, if it is there and whole; and whether a new one may take its place."""
    try:
        stored = store.read_fit(name)
    except StoreError as error:
        if overwrite and not isinstance(error, StoreOutageError):
            return None, True
        raise
    if stored is None:
        return None, overwrite
    if not identity.made(stored):
        if not overwrite:
            raise name_taken(store.location, name, stored, identity)
        return None, True
    whole = all(stage.is_intact() for stage in set(stages_in(restore(stored.attrs["estimate"], store))))
    # A run that was killed just after it published may have left the index behind.
    store.refresh_index()
    return stored if whole else None, True


def _fit_record(runner: Runner, request: Request, plan: Plan, outcome: Outcome, key: str) -> Record:
    data = request.data
    estimate = outcome.estimate
    regions = request.data.regions
    ids, id_type = storable(regions.ids)
    counts = estimate.study.counts()
    times, time_type = storable([0] if data.times is None else data.times)
    arrays = {"region": ids, "input_row": regions.order, "time": times}
    arrays |= {} if regions.names is None else {"name": regions.names}
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(arrays, ("region",)) | {"time": ("time",)}
    if data.exists is not None:
        arrays["exists"] = data.exists
        dims["exists"] = ("region", "time")
    if data.lacks_row.any():
        arrays["has_row"] = data.has_row
        dims["has_row"] = ("region", "time")
    arrays["parameter"] = np.array([*estimate.study.design.names, *estimate.parameters], dtype=object)
    arrays |= outcome.table
    dims |= dict.fromkeys(("parameter", *outcome.table), ("parameter",)) | {"covariance": ("parameter", "other")}
    for name, adjusted in (("rate", False), ("adjusted_rr", True)):
        found = estimate.marginals(slice(None), adjusted, INTERVAL, np.zeros(0), runner.threads)
        with np.errstate(over="ignore"):
            lower, upper = np.exp(np.moveaxis(found.log_quantiles, 2, 0))
        summaries = {name: found.mean, f"{name}_se": found.sd, f"{name}_lower": lower, f"{name}_upper": upper}
        arrays |= summaries
        dims |= dict.fromkeys(summaries, ("region", "time"))
    attrs = outcome.facts | {
        "fingerprint": key,
        "counts_fingerprint": fingerprint(
            estimate.study.polygons.key, data.times, counts.low, counts.high, request.pattern
        ),
        "formula": data.formula.text,
        "id_type": id_type,
        "time_type": None if data.times is None else time_type,
        "neighbours": plan.neighbours,
        "warnings": request.notes.messages,
        "control": asdict(runner.control),
        "versions": library_versions(),
        "seconds": dict(runner.timings),
        "tasks_run": dict(runner.computed),
        "estimate": describe(estimate),
    }
    return Record(arrays, attrs, dims)
