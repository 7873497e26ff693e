"""A workflow file: its keys checked, and its paths made relative to the file."""

import inspect
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from sdalgcp_dask.api.fitting import fit
from sdalgcp_dask.api.point_pattern import fit_points, read_pattern_request
from sdalgcp_dask.cli.output_table import read_outputs
from sdalgcp_dask.cli.outputs import Member, Outputs
from sdalgcp_dask.cli.workflow_values import ValueReader, load
from sdalgcp_dask.control import Control
from sdalgcp_dask.errors import InputError, suggestion
from sdalgcp_dask.execution.cluster_settings import ClusterSettings, Tls
from sdalgcp_dask.inputs.request import Request, read_request
from sdalgcp_dask.inputs.tables import existing_path
from sdalgcp_dask.model.fit_job import check_naming
from sdalgcp_dask.store.addresses import check_options, files_at
from sdalgcp_dask.store.store import Store

_LARGEST_SETTING = 10**7  # workers, threads or seconds
_RUN_KEYS = ("store", "storage_options", "name", "overwrite", "control", "each")
_TOP_KEYS = (*_RUN_KEYS, "model", "models", "output", "cluster")
_LAYERS = ("regions", "table", "population", "points", "window")
_NAMED_LAYERS = ("rasters", "covariates")
_CLUSTER_KEYS = {
    "threads": (),
    "local": ("workers", "threads_per_worker", "memory", "dashboard", "timeout"),
    "address": ("address", "scheduler_file", "timeout", "tls"),
    "slurm": tuple(field.name for field in fields(ClusterSettings) if field.name not in ("address", "scheduler_file")),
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

    @property
    def is_pattern(self) -> bool:
        return "points" in self.arguments

    def read(self) -> Request:
        return (read_pattern_request if self.is_pattern else read_request)(**self.arguments)


@dataclass(frozen=True)
class Workflow:
    models: list[Model]
    outputs: Outputs
    cluster: ClusterSettings


def _is_size(text: str) -> bool:
    from dask.utils import parse_bytes

    try:
        return text == "auto" or 0 <= parse_bytes(text) < 2**63
    except (ValueError, OverflowError):
        return False


def _ends_in_port(address: str) -> bool:
    port = address.rpartition(":")[2]
    return port.isdecimal() and len(port) <= 5 and int(port) < 2**16


def read_workflow(source: str | os.PathLike[str]) -> Workflow:
    path = existing_path(source, "the workflow")
    given = load(path)
    reader = _Reader(path)
    reader.table(given, "the top level", _TOP_KEYS)
    shared = {key: given[key] for key in _RUN_KEYS if key in given}
    common = reader.table(given.get("model", {}), "[model]")
    for key in shared.keys() & common.keys():
        raise InputError(f"{path.name} gives {key!r} both at the top and in [model].")
    models = [reader.model(shared | common, "[model]")] if "models" not in given else []
    for name, own in reader.table(given.get("models", {}), "[models]").items():
        where = f"[models.{name}]"
        if "name" in (settings := shared | common | reader.table(own, where)):
            raise InputError(f"{path.name}: each of [models] is named by its heading, so leave 'name' out.")
        models.append(reader.model(settings | {"name": name}, where))
    if not models:
        raise InputError(f"{path.name}: [models] holds no model.")
    outputs = read_outputs(reader, given.get("output", {}))
    # The values of each = are not known yet, so the paths are checked again once they are.
    outputs.check_paths([Member(model.name, model.name, model.each and "value", model.each) for model in models])
    return Workflow(models, outputs, reader.cluster(given.get("cluster", {})))


class _Reader(ValueReader):
    def model(self, given: Mapping[str, Any], where: str) -> Model:
        is_pattern = "points" in given or "window" in given
        parameters = inspect.signature(fit_points if is_pattern else fit).parameters
        arguments = self.table(dict(given), where, ["each", *(name for name in parameters if name != "client")])
        if (each := arguments.pop("each", None)) is not None and is_pattern:
            raise InputError(
                f"{self.file}: each is for counts in regions. Give each point pattern its own [models.NAME]."
            )
        if each is not None and not (isinstance(each, str) and each):
            raise InputError(f"{self.file}: each must be the name of a column, not {each!r}.")
        for name, parameter in parameters.items():
            if parameter.default is parameter.empty and name not in arguments:
                raise InputError(f"{self.file}: {where} needs {name!r}.")
        for key in arguments.keys() & _LAYERS:
            arguments[key] = self.layer(arguments[key], key)
        for key in arguments.keys() & _NAMED_LAYERS:
            arguments[key] = self.layers(arguments[key], key)
        settings = self.table(arguments.pop("control", {}), "[control]", [field.name for field in fields(Control)])
        store = self.store(arguments.pop("store", None), arguments.pop("storage_options", None))
        name = arguments.pop("name", "default")
        overwrite = arguments.pop("overwrite", False)
        check_naming(name, overwrite)
        return Model(name, arguments, Control(**{"progress": True, **settings}), overwrite, store, each)

    def store(self, location: Any, options: Any) -> Store | None:
        if location is None:
            check_options(options, None)
            return None
        self.inputs.append(path := self.path(location, "store"))
        return Store(files_at(path, self.from_environment(options)))

    def cluster(self, value: Any) -> ClusterSettings:
        given = dict(self.table(value, "[cluster]", [field.name for field in fields(ClusterSettings)]))
        implied = "address" if given.keys() & {"address", "scheduler_file"} else "local" if given else "threads"
        if not isinstance(kind := given.pop("kind", implied), str) or kind not in _CLUSTER_KEYS:
            raise InputError(f"{self.file}: {kind!r} is no kind of cluster.{suggestion(kind, _CLUSTER_KEYS)}")
        for key, setting in given.items():
            if key not in _CLUSTER_KEYS[kind]:
                raise InputError(f"{self.file}: {key!r} has no meaning for a cluster of kind {kind!r}.")
            given[key] = self._cluster_setting(key, setting)
        if kind == "address" and ("address" in given) == ("scheduler_file" in given):
            raise InputError(f"{self.file}: [cluster] needs either address or scheduler_file.")
        return ClusterSettings(**{"kind": kind, "log_directory": str(self.folder / "slurm-logs"), **given})

    def _cluster_setting(self, key: str, value: Any) -> Any:
        if key in ("scheduler_file", "log_directory"):
            return self.path(value, key)
        if key == "tls" and value is not False:
            if not {"ca_file", "cert"} <= self.table(value, "[cluster.tls]", ("ca_file", "cert", "key")).keys():
                raise InputError(f"{self.file}: [cluster.tls] needs ca_file and cert.")
            return Tls(**{name: str(existing_path(self.path(path, name), name)) for name, path in value.items()})
        if (
            key in ("prologue", "directives")
            and isinstance(value, list)
            and all(isinstance(each, str) for each in value)
        ):
            return tuple(value)
        is_number = key in ("workers", "threads_per_worker", "workers_per_job", "timeout")
        is_text = not is_number and key not in ("prologue", "directives", "tls")
        if key == "tls" or (is_number and type(value) is int and 0 < value <= _LARGEST_SETTING):
            return value
        is_valid = {"memory": _is_size, "dashboard": _ends_in_port}.get(key, lambda text: True)
        if is_text and isinstance(value, str) and (not value or is_valid(value)):
            return value
        raise InputError(f"{self.file}: {key} in [cluster] cannot be {value!r}.")
