"""A workflow file: its keys checked, and its paths made relative to the file."""

import inspect
import math
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from sdalgcp_dask.api.fitting import fit
from sdalgcp_dask.api.point_pattern import fit_points, read_pattern_request
from sdalgcp_dask.cli.outputs import Outputs
from sdalgcp_dask.control import Control
from sdalgcp_dask.errors import InputError, suggestion
from sdalgcp_dask.execution.cluster_settings import ClusterSettings, Tls
from sdalgcp_dask.inputs.request import Request, read_request
from sdalgcp_dask.inputs.sheets import decode_text
from sdalgcp_dask.inputs.tables import existing_path
from sdalgcp_dask.store.addresses import check_options, files_at
from sdalgcp_dask.store.storage import is_url
from sdalgcp_dask.store.store import Store, check_name

_VARIABLE = re.compile(r"\$\{(\w+)\}")
_LONGEST_NAME = 255  # characters in one part of a path
_LARGEST_SETTING = 10**7  # workers, threads or seconds
_RUN_KEYS = ("store", "storage_options", "name", "overwrite", "control")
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


def _load(path: Path) -> dict[str, Any]:
    try:
        text = decode_text(path)
    except OSError as error:
        raise InputError(f"{path.name} cannot be read: {error.strerror}.") from None
    try:
        given = tomllib.loads(re.sub(r"\r+\n?", "\n", text), parse_float=_finite)
        _check_values(given, "")
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path.name} is not valid TOML: {error}. Put Windows paths in 'single quotes'.") from None
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    except ValueError:
        raise InputError(f"{path.name} holds a number that is too large.") from None
    return given


def _finite(text: str) -> float:
    if math.isinf(value := float(text)) and "inf" not in text:
        raise InputError(f"the number {text[:20]} is too large.")
    return value


def _check_values(value: Any, key: str) -> None:
    """Refuse what Python's parser takes, though no setting can."""
    if isinstance(value, dict):
        for name, item in value.items():
            _check_values(item, name)
    elif isinstance(value, list):
        for item in value:
            _check_values(item, key)
    elif isinstance(value, int) and not -(2**63) <= value < 2**63:
        raise InputError(f"the number given for {key} is too large.")
    elif isinstance(value, str) and "\0" in value:
        raise InputError(f"{key} holds a NUL character.")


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
    given = _load(path)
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
    outputs = reader.outputs(given.get("output", {}))
    outputs.check([model.name for model in models], reader.inputs)
    return Workflow(models, outputs, reader.cluster(given.get("cluster", {})))


class _Reader:
    def __init__(self, path: Path) -> None:
        self.file = path.name
        self.folder = path.absolute().parent
        self.inputs = [str(path)]

    def table(self, value: Any, where: str, known: Collection[str] | None = None) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise InputError(f"{self.file}: {where} must be a table of keys, not {value!r}.")
        for key in value:
            if known is not None and key not in known:
                raise InputError(f"{self.file}: unknown key {key!r} in {where}.{suggestion(key, known)}")
        return value

    def path(self, value: Any, key: str) -> str:
        if not isinstance(value, str) or not value.strip():
            raise InputError(f"{self.file}: {key} must be a path, not {value!r}.")
        for name in _VARIABLE.findall(value):
            text = self._variable(name, key)
            value = value.replace(f"${{{name}}}", os.path.abspath(text) if os.path.exists(text) else text)
        if is_url(value) or value.startswith("/vsi"):
            return value
        try:
            path = Path(value.replace("\\", "/")).expanduser()
        except RuntimeError:
            raise InputError(f"{self.file}: {key} is {value!r}, but that home folder is not known here.") from None
        if any(len(part) > _LONGEST_NAME for part in path.parts):
            raise InputError(f"{self.file}: {key} holds a name that is too long for a file.")
        return str(self.folder / path)

    def layer(self, value: Any, key: str) -> Any:
        self.inputs.append(path := self.path(value.get("path") if isinstance(value, dict) else value, key))
        return value | {"path": path} if isinstance(value, dict) else path

    def model(self, given: Mapping[str, Any], where: str) -> Model:
        parameters = inspect.signature(fit_points if "points" in given or "window" in given else fit).parameters
        arguments = self.table(dict(given), where, [name for name in parameters if name != "client"])
        for name, parameter in parameters.items():
            if parameter.default is parameter.empty and name not in arguments:
                raise InputError(f"{self.file}: {where} needs {name!r}.")
        for key in arguments.keys() & _LAYERS:
            arguments[key] = self.layer(arguments[key], key)
        for key in arguments.keys() & _NAMED_LAYERS:
            arguments[key] = {name: self.layer(each, name) for name, each in self.table(arguments[key], key).items()}
        settings = self.table(arguments.pop("control", {}), "[control]", [field.name for field in fields(Control)])
        store = self.store(arguments.pop("store", None), arguments.pop("storage_options", None))
        name = check_name(arguments.pop("name", "default"))
        overwrite = arguments.pop("overwrite", False)
        return Model(name, arguments, Control(**{"progress": True, **settings}), overwrite, store)

    def store(self, location: Any, options: Any) -> Store | None:
        if location is None:
            check_options(options, None)
            return None
        self.inputs.append(path := self.path(location, "store"))
        return Store(files_at(path, self._from_environment(options)))

    def _from_environment(self, value: Any) -> Any:
        """Options with each ``${NAME}`` filled in, so that the file itself need hold no secret."""
        if isinstance(value, dict):
            return {key: self._from_environment(item) for key, item in value.items()}
        if not isinstance(value, str):
            return value
        return _VARIABLE.sub(lambda match: self._variable(match[1], "storage_options"), value)

    def _variable(self, name: str, key: str) -> str:
        if name not in os.environ:
            raise InputError(f"{self.file}: {key} uses ${{{name}}}, which is not set in the environment.")
        return os.environ[name]

    def outputs(self, value: Any) -> Outputs:
        given = dict(self.table(value, "[output]", [field.name for field in fields(Outputs)]))
        for key in given.keys() & Outputs.FILES:
            given[key] = self.path(given[key], key)
        for key in given.keys() & Outputs.LAYERS:
            given[key] = self.layer(given[key], key)
        if "partition" in given and not isinstance(given["partition"], str):
            self.table(given["partition"], "partition", ("nrows", "ncols", "resolution"))
        elif "partition" in given:
            given["partition"] = self.layer(given["partition"], "partition")
        return Outputs(**given)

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
        return ClusterSettings(kind=kind, **{"log_directory": str(self.folder / "slurm-logs"), **given})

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
