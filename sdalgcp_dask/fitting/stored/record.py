"""A fit as the store holds it: its inputs, where they came from and how they were read, and then what was found."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.errors import Notes, first_few, without_credentials
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.families.observations import INTERVAL
from sdalgcp_dask.fitting.estimation import Outcome
from sdalgcp_dask.fitting.stored.descriptions import describe, restore, stages_in
from sdalgcp_dask.fitting.stored.identity import METHOD, FitIdentity
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.inputs.layers.features import DISTANCE_TO, is_distance
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.request import POPULATION, Request
from sdalgcp_dask.inputs.tables.table import listed_keys
from sdalgcp_dask.posterior.data import SITE
from sdalgcp_dask.posterior.estimate import Densities, Estimate, SiteDensities
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.stages.design.rows import CELL, encode_columns, steady_values
from sdalgcp_dask.store.cache import size_of
from sdalgcp_dask.store.keys import fingerprint, library_versions
from sdalgcp_dask.store.records import Record, storable
from sdalgcp_dask.store.stage import Stage
from sdalgcp_dask.store.storage import is_url
from sdalgcp_dask.store.store import Store
from sdalgcp_dask.store.zarr_groups import FORMAT

_BYTES_IN_TASK = 4_000_000  # Dask warns of a graph of 10 MB
_SAMPLED_SITES = 1000
_OF_OUTCOME = "outcome_{}_"
ANY_TABLE_KEYS = ("id", "time_format", "unmatched", "as_is")
FILE_KEYS = ("encoding", "separator", "decimal")  # which hold for a file of the same kind


def input_record(identity: FitIdentity, request: Request, study: Study) -> Record:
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


def describe_inputs(
    request: Request, parts: Mapping[str, Mapping[str, str]], arguments: Mapping[str, Any]
) -> list[dict[str, Any]]:
    """``parts`` holds the hashes of each input's parts, and ``arguments`` the sources as the user gave them."""
    data = request.data
    rasters = {raster.name: raster for raster in request.layers.all_rasters}
    described = []
    for name, own in parts.items():
        argument, _, layer = name.partition(".")
        source = arguments.get(argument)
        source = source[layer] if layer and isinstance(source, Mapping) else source
        if argument in ("rasters", POPULATION):
            shape = list(rasters[layer or POPULATION].shape)
        elif argument == "covariates":
            shape = [len(request.layers.monitors[layer].values)]
        elif argument == "points" and request.pattern is not None:
            shape = [len(request.pattern.places)]
        else:
            shape = [int(data.has_row.sum()) if argument == "table" else len(data.regions)]
        described.append({"name": name, **_origin(source), "shape": shape, "hash": fingerprint(own), "parts": own})
    return described


def _origin(source: Any) -> dict[str, Any]:
    """The path, URL or type, and the bytes on disk or in memory. A size that would take a read is None."""
    source = source[DISTANCE_TO] if is_distance(source) else source
    if isinstance(source, Mapping) and "path" in source and not isinstance(source, xr.Dataset):
        source = source["path"]
    if isinstance(source, list | tuple) and all(not isinstance(each, list | tuple | float | int) for each in source):
        return {"source": first_few((_origin(each)["source"] for each in source), 3), "size": None}
    if isinstance(source, str | os.PathLike):
        text = os.fspath(source)
        if is_url(text) or text.startswith("/vsi"):
            return {"source": without_credentials(text), "size": None}
        path = os.path.abspath(os.path.expanduser(text))
        return {"source": path, "size": os.path.getsize(path) if os.path.isfile(path) else None}
    kind = type(source).__name__
    if isinstance(source, xr.Dataset | xr.DataArray):
        opened_from = source.encoding.get("source")
        kind += f" from {without_credentials(opened_from)}" if isinstance(opened_from, str) else ""
        return {"source": kind, "size": int(source.nbytes)}
    if hasattr(source, "memory_usage") and not hasattr(source, "dask"):
        return {"source": kind, "size": int(np.sum(source.memory_usage()))}
    return {"source": kind, "size": None}


def with_reading(record: Record, data: ModelData, design: Design, arguments: Mapping[str, Any]) -> Record:
    """A fit gains the fact ``reading`` and, over time, ``steady``: the variables that never change in a region.

    ``arguments`` holds ``table``, ``id`` and ``time`` as they were given.
    """
    record = _with_variables(record, data, design)
    keys = listed_keys(arguments.get("table"), "the table")[data.main_position]
    columns = encode_columns(design, data, () if data.times is None else data.columns)
    steady = {name: usual for name, values in columns.items() if (usual := steady_values(values)) is not None}
    reading = {
        "id": arguments.get("id"),
        "time": np.atleast_1d(arguments.get("time") or []).tolist(),
        "keys": {name: getattr(keys, name) for name in (*ANY_TABLE_KEYS, *FILE_KEYS)},
        "suffix": suffix_of(keys.path),
        "lists_cases": keys.count is not None,
        "dated": data.dated,
        "time_names": [] if data.time_names is None else data.time_names.tolist(),
        "totals": [list(label) for label in data.totals],
        "steady": list(steady),
    }
    arrays = {"steady": np.column_stack(list(steady.values()))} if steady else {}
    dims = dict.fromkeys(arrays, ("region", "variable"))
    return Record({**record.arrays, **arrays}, record.attrs | {"reading": reading}, {**record.dims, **dims})


def suffix_of(source: object) -> str | None:
    return Path(source).suffix.lower() if isinstance(source, str | os.PathLike) else None


def _with_variables(record: Record, data: ModelData, design: Design) -> Record:
    """A fit gains an array for each variable, without the dimensions along which it never changes."""
    names = sorted(design.variables_of() & data.cell_columns.keys())
    arrays = dict(record.arrays)
    dims = dict(record.dims)
    varying = []
    for index, name in enumerate(names):
        values = np.atleast_3d(encode_columns(design, data, [name])[name])
        axes = [axis for axis in range(len(CELL)) if not _is_steady(values, axis)] or [0]
        arrays[f"variable_{index}"] = values[tuple(slice(None) if axis in axes else 0 for axis in range(len(CELL)))]
        dims[f"variable_{index}"] = tuple(CELL[axis] for axis in axes)
        varying.append([name, axes])
    return Record(arrays, record.attrs | {"variables": varying}, dims)


def _is_steady(values: Floats, axis: int) -> bool:
    return np.array_equal(values, np.broadcast_to(values.take([0], axis), values.shape), equal_nan=True)


def kept_variables(record: Record) -> dict[str, Floats]:
    """Each variable as (n, T, S), with a length of 1 where it never changes. Text is held as the design's codes."""
    return {
        name: np.expand_dims(record[f"variable_{index}"], [axis for axis in range(len(CELL)) if axis not in axes])
        for index, (name, axes) in enumerate(record.attrs["variables"])
    }


def gathered(records: Sequence[Record]) -> Record:
    """Those of several outcomes as one, which to a reader who knows nothing of them is the first."""
    first, *others = records
    arrays, dims = dict(first.arrays), dict(first.dims)
    for place, record in enumerate(others, 1):
        prefix = _OF_OUTCOME.format(place)
        arrays |= {prefix + name: each for name, each in record.arrays.items()}
        dims |= {
            prefix + name: tuple(dim if dim in SITE else prefix + dim for dim in own)
            for name, own in record.dims.items()
        }
    return Record(arrays, first.attrs | ({"others": [each.attrs for each in others]} if others else {}), dims)


def each_outcome(record: Record) -> list[Record]:
    """The reverse of ``gathered``. The first's facts that the others lack, or that came later, hold for all."""
    others = record.attrs.get("others", [])
    if not others:
        return [record]
    shared = {name: value for name, value in record.attrs.items() if name != "others"}
    later = {name: shared[name] for name in ("warnings", "control", "reused") if name in shared}
    records = []
    for place, facts in enumerate([shared, *others]):
        prefix = _OF_OUTCOME.format(place) * bool(place)
        names = [
            name for name in record.arrays if name.startswith(prefix) and (place or not name.startswith("outcome_"))
        ]
        dims = {
            name.removeprefix(prefix): tuple(dim.removeprefix(prefix) for dim in record.dims[name])
            for name in names
            if name in record.dims
        }
        records.append(Record({name.removeprefix(prefix): record[name] for name in names}, facts | later, dims))
    return records


def with_outcomes(given: Record, runner: Runner, outcomes: Sequence[Outcome], notes: Notes) -> Record:
    """``given`` holds what is known of each one's input, or nothing."""
    own = each_outcome(given) if given.attrs else [given] * len(outcomes)
    return gathered([_with_outcome(each, runner, found, notes) for each, found in zip(own, outcomes, strict=True)])


def _with_outcome(given: Record, runner: Runner, outcome: Outcome, notes: Notes) -> Record:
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

    def seeded(facts: dict[str, Any]) -> dict[str, Any]:
        own = {"control": facts["control"] | {"draws": control.draws, "seed": control.seed}}
        own |= {"others": list(map(seeded, facts["others"]))} if "others" in facts else {}
        return facts | own | {"estimate": facts["estimate"] | {"seed": control.seed}}

    return Record(record.arrays, seeded(record.attrs), record.dims)


def stages_of(record: Record, store: Store) -> set[Stage]:
    """All that a fit needs."""
    return {stage for each in each_outcome(record) for stage in stages_in(restore(each.attrs["estimate"], store))}


def stored_summaries(runner: Runner, estimate: Estimate) -> dict[str, Floats]:
    """The mean, SD and interval of each, (n, T)."""
    arrays: dict[str, Floats] = {}
    for name, adjusted in (("rate", False), ("adjusted_rr", True)):
        names = name, f"{name}_se", f"{name}_lower", f"{name}_upper"
        arrays |= zip(names, _summaries(runner, estimate, adjusted), strict=True)
    return arrays


def _summaries(runner: Runner, estimate: Estimate, adjusted: bool) -> Floats:
    """Each task carries its own rows, so that a worker's memory does not grow with the number of regions or times."""
    regions, times = estimate.study.data.low.shape
    if regions * times <= TUNING.summarised_sites:
        return _summarise(estimate.site_densities(adjusted, runner.threads).at(slice(None)))
    densities = estimate.site_densities(adjusted)
    step = _regions_in_task(densities, times)
    runs = [slice(start, start + step) for start in range(0, regions, step)]
    found = np.empty((4, regions, times))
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
