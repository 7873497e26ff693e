"""A workflow file: its keys checked, and its paths made relative to the file."""

import inspect
import os
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from sdalgcp_dask.api.fitting import fit
from sdalgcp_dask.api.point_pattern import fit_points, read_pattern_request
from sdalgcp_dask.cli.outputs import Member, Outputs, read_outputs
from sdalgcp_dask.cli.workflow_values import Column, Layer, Layers, Location, Table, ValueReader, load, read_by
from sdalgcp_dask.core.settings import checked, checked_value, keys_of
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.execution.cluster_settings import ClusterSettings, Tls
from sdalgcp_dask.fitting.job import check_naming
from sdalgcp_dask.inputs.each_value import read_model
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.inputs.tables.reading import existing_path
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.store.addresses import check_options, files_at
from sdalgcp_dask.store.store import Store

_RUN_KEYS = ("store", "storage_options", "name", "overwrite", "control", "each")
_TOP_KEYS = dict.fromkeys(_RUN_KEYS, Any) | dict.fromkeys(("model", "models", "output", "cluster"), Table)
# A model's keys are the arguments of its function, which checks them. These are written differently in a file.
_ARGUMENTS = {
    **dict.fromkeys(("regions", "table", "population", "points", "window"), Layer),
    **dict.fromkeys(("rasters", "covariates"), Layers),
    "store": Location,
}
_CLUSTER_KEYS: dict[str, Collection[str]] = {
    "threads": (),
    "local": ("workers", "threads_per_worker", "memory", "dashboard", "timeout"),
    "address": ("address", "scheduler_file", "timeout", "tls"),
    "slurm": keys_of(ClusterSettings).keys() - {"address", "scheduler_file"},
    "slurm-allocation": ("interface", "host", "tls", "dashboard", "timeout", "log_directory"),
}


@dataclass(frozen=True)
class Model:
    name: str
    arguments: dict[str, Any]
    control: Control
    overwrite: bool
    store: Store | None  # not yet looked at
    each: str | None = None  # a column, for one fit of each of its values

    def read(self) -> Request:
        return (read_pattern_request if "points" in self.arguments else read_model)(**self.arguments)


@dataclass(frozen=True)
class Workflow:
    models: list[Model]
    outputs: Outputs
    cluster: ClusterSettings


def read_workflow(source: str | os.PathLike[str]) -> Workflow:
    path = existing_path(source, "the workflow")
    given = load(path)
    reader = ValueReader(path)
    try:
        checked(given, _TOP_KEYS, "the top level")
        models = _models(reader, given)
        outputs = read_outputs(reader, given.get("output", {}))
        cluster = _cluster(reader, given.get("cluster", {}))
    except InputError as error:
        raise type(error)(f"{path.name}: {error}") from None
    # The values of each = are not known yet, so the paths are checked again once they are.
    outputs.check_paths([Member(model.name, model.name, model.each and "value", model.each) for model in models])
    return Workflow(models, outputs, cluster)


def _models(reader: ValueReader, given: dict[str, Any]) -> list[Model]:
    shared = {key: given[key] for key in _RUN_KEYS if key in given}
    common = given.get("model", {})
    for key in shared.keys() & common.keys():
        raise InputError(f"{key!r} is given both at the top and in [model].")
    models = [] if "models" in given else [_model(reader, shared | common, "[model]")]
    for name, own in given.get("models", {}).items():
        where = f"[models.{name}]"
        if "name" in (settings := shared | common | checked_value(where, own, Table)):
            raise InputError("each of [models] is named by its heading, so leave 'name' out.")
        models.append(_model(reader, settings | {"name": name}, where))
    if not models:
        raise InputError("[models] holds no model.")
    return models


def _model(reader: ValueReader, given: dict[str, Any], where: str) -> Model:
    is_pattern = "points" in given or "window" in given
    if is_pattern and "each" in given:
        raise InputError("each is for counts in regions. Give each point pattern its own [models.NAME].")
    parameters = inspect.signature(fit_points if is_pattern else fit).parameters
    keys = {name: _ARGUMENTS.get(name, Any) for name in parameters if name != "client"}
    needs = [name for name, parameter in parameters.items() if parameter.default is parameter.empty]
    arguments = checked(given, {"each": Column, **keys}, where, needs, reader)
    control = checked(arguments.pop("control", {}), keys_of(Control), "[control]")
    control.setdefault("progress", True)
    store = _store(reader, arguments.pop("store", None), arguments.pop("storage_options", None))
    name, overwrite = arguments.pop("name", "default"), arguments.pop("overwrite", False)
    check_naming(name, overwrite)
    each = arguments.pop("each", None)
    return Model(name, arguments, Control(**control), overwrite, store, each)


def _store(reader: ValueReader, location: str | None, options: Any) -> Store | None:
    if location is None:
        check_options(options, None)
        return None
    reader.inputs.append(location)
    return Store(files_at(location, reader.from_environment(options)))


def _cluster(reader: ValueReader, given: dict[str, Any]) -> ClusterSettings:
    keys = keys_of(ClusterSettings) | {"scheduler_file": Location, "log_directory": Location, "tls": read_by(_tls)}
    settings = checked({"log_directory": "slurm-logs"} | given, keys, "[cluster]", context=reader)
    addresses = given.keys() & {"address", "scheduler_file"}
    kind = settings.setdefault("kind", "address" if addresses else "local" if given else "threads")
    for key in sorted(given.keys() - {"kind", *_CLUSTER_KEYS[kind]}):
        raise InputError(f"{key!r} has no meaning for a cluster of kind {kind!r}.")
    if kind == "address" and len(addresses) != 1:
        raise InputError("[cluster] needs either address or scheduler_file.")
    return ClusterSettings(**settings)


def _tls(reader: ValueReader, value: Any, key: str) -> Tls | bool:
    if value is False:
        return False
    paths = checked(value, dict.fromkeys(keys_of(Tls), Location), "[cluster.tls]", ("ca_file", "cert"), reader)
    return Tls(**{name: str(existing_path(path, name)) for name, path in paths.items()})
