"""The values in a workflow file: their types, and paths that are relative to the file."""

import glob
import os
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, PlainValidator

from sdalgcp_dask.core.settings import checked_value, takes
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inputs.layers.features import DISTANCE_TO, is_distance
from sdalgcp_dask.inputs.layers.series import paths_in
from sdalgcp_dask.inputs.tables.reading import existing_path
from sdalgcp_dask.inputs.tables.sheets import decode_text
from sdalgcp_dask.inputs.tables.table import listed_keys
from sdalgcp_dask.store.storage import is_url

_VARIABLE = re.compile(r"\$\{(\w+)\}")
_LONGEST_NAME = 255  # characters in one part of a path


def load(path: Path) -> dict[str, Any]:
    try:
        text = decode_text(path)
    except OSError as error:
        raise InputError(f"{path.name} cannot be read: {error.strerror}.") from None
    try:
        given = tomllib.loads(re.sub(r"\r+\n?", "\n", text))
        _check_values(given, "")
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path.name} is not valid TOML: {error}. Put Windows paths in 'single quotes'.") from None
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    except ValueError:
        raise InputError(f"{path.name} holds a number that is too large.") from None
    return given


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


class ValueReader:
    """``inputs`` gathers the paths that are read, which no output may replace."""

    def __init__(self, path: Path) -> None:
        self.folder = path.absolute().parent
        self.inputs = [str(path)]

    def path(self, value: Any, key: str) -> str:
        if not isinstance(value, str) or not value.strip():
            raise InputError(f"{key} must be a path, not {value!r}.")
        for name in _VARIABLE.findall(value):
            text = self._variable(name, key)
            value = value.replace(f"${{{name}}}", os.path.abspath(text) if os.path.exists(text) else text)
        if is_url(value) or value.startswith("/vsi"):
            return value
        try:
            path = Path(value.replace("\\", "/")).expanduser()
        except RuntimeError:
            raise InputError(f"{key} is {value!r}, but that home folder is not known here.") from None
        if any(len(part) > _LONGEST_NAME for part in path.parts):
            raise InputError(f"{key} holds a name that is too long for a file.")
        return str(self.folder / path)

    def layer(self, value: Any, key: str) -> Any:
        """A file, a pattern of files or a list of them, alone or as the ``path`` of a table."""
        if is_distance(value):
            return value | {DISTANCE_TO: self.file(value[DISTANCE_TO], key)}
        given = _path_of(value)
        if isinstance(given, list) and given:
            path: Any = [self.layer(each, key) for each in given]
        else:
            self.inputs.append(path := self.path(given, key))
            if glob.has_magic(given) and not is_url(path) and not os.path.exists(path):
                path = path.replace(str(self.folder), glob.escape(str(self.folder)), 1)
                self.inputs += glob.glob(path, recursive=True)
        return value | {"path": path} if isinstance(value, dict) else path

    def layers(self, value: Any, key: str) -> dict[str, Any]:
        return {name: self.layer(each, name) for name, each in checked_value(key, value, Table).items()}

    def file(self, value: Any, key: str) -> Any:
        existing_path(_path_of(layer := self.layer(value, key)), key)
        return layer

    def rows(self, value: Any, key: str) -> Any:
        listed_keys(table := self.file(value, key), key)
        return table

    def rasters(self, value: Any, key: str) -> dict[str, Any]:
        """Like the model's own, they may be remote."""
        for name, layer in (layers := self.layers(value, key)).items():
            if not is_distance(layer):
                paths_in(_path_of(layer), name)
        return layers

    def from_environment(self, value: Any) -> Any:
        """Options with each ``${NAME}`` filled in, so that the file itself need hold no secret."""
        if isinstance(value, dict):
            return {key: self.from_environment(item) for key, item in value.items()}
        if not isinstance(value, str):
            return value
        return _VARIABLE.sub(lambda match: self._variable(match[1], "storage_options"), value)

    def _variable(self, name: str, key: str) -> str:
        if name not in os.environ:
            raise InputError(f"{key} uses ${{{name}}}, which is not set in the environment.")
        return os.environ[name]


def _path_of(layer: Any) -> Any:
    return layer.get("path") if isinstance(layer, dict) else layer


def read_by(read: Callable[[ValueReader, Any, str], Any]) -> Any:
    """The type of a key whose value is ``read(reader, value, key)``."""
    return Annotated[Any, PlainValidator(lambda value, at: read(at.context, value, at.field_name))]


Switch = Annotated[bool, takes("true or false")]
Column = Annotated[str, Field(min_length=1), takes("the name of a column")]
Table = Annotated[dict, takes("a table of keys")]
Location = read_by(ValueReader.path)
Layer = read_by(ValueReader.layer)
Layers = read_by(ValueReader.layers)
# An output's inputs are not opened until after the fit, so these also see that they are there.
File = read_by(ValueReader.file)
Rows = read_by(ValueReader.rows)
Rasters = read_by(ValueReader.rasters)
