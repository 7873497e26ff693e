"""Reading the ``[output]`` table of a workflow."""

from typing import Any

from sdalgcp_dask.cli.output_checks import SETTINGS
from sdalgcp_dask.cli.output_kinds import KINDS
from sdalgcp_dask.cli.outputs import Output, Outputs
from sdalgcp_dask.cli.workflow_values import ValueReader
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.results.scenario_inputs import is_file

KEYS = (*KINDS, *SETTINGS)
_LAYERS = ("like", "aggregate_to", "points_at", "forecast_table")
# Settings that ask for nothing, so that no output need follow them.
_IDLE = {"reference": "overall", "nugget": False, "counts": False}


def read_outputs(reader: ValueReader, value: Any) -> Outputs:
    """An output is a path, a table with a ``path`` and keys of its own, or a list of these."""
    given = reader.table(value, "[output]", KEYS)
    settings = {key: _setting(reader, key, given[key]) for key in SETTINGS if key in given}
    wanted = []
    for key in filter(given.__contains__, KINDS):
        entries = given[key] if isinstance(given[key], list) and given[key] else [given[key]]
        wanted += [_output(reader, key, entry, settings) for entry in entries]
    for key, setting in settings.items():
        followers = [name for name, kind in KINDS.items() if key in kind.settings]
        if key not in ("thresholds", "hide_below") and setting != _IDLE.get(key) and given.keys().isdisjoint(followers):
            raise InputError(f"{key} in [output] needs {' or '.join(followers)} beside it.")
    return Outputs(wanted, reader.inputs)


def _output(reader: ValueReader, key: str, entry: Any, settings: dict[str, Any]) -> Output:
    kind = KINDS[key]
    followed = (*kind.settings, "hide_below")
    own = entry if isinstance(entry, dict) else {"path": entry}
    reader.table(own, f"the output {key}", ("path", *followed, *kind.own))
    if "path" not in own:
        raise InputError(f"{reader.file}: the output {key} needs 'path'.")
    options = {name: settings[name] for name in followed if name in settings}
    options |= {name: _setting(reader, name, own[name]) for name in followed if name in own}
    options |= {name: _own(reader, name, own[name]) for name in kind.own if name in own}
    for name in kind.needs:
        if name not in options:
            raise InputError(f"{key} in [output] needs {name} beside it.")
    hide_below = options.pop("hide_below", None)
    return Output(key, reader.path(own["path"], key), options, hide_below)


def _setting(reader: ValueReader, key: str, value: Any) -> Any:
    if key in _LAYERS or (key == "partition" and isinstance(value, str)):
        value = reader.layer(value, key)
    elif key == "partition":
        reader.table(value, key, ("nrows", "ncols", "resolution"))
    elif key == "forecast_rasters":
        value = reader.layers(value, key)
    SETTINGS[key](value, key)
    return value


def _own(reader: ValueReader, key: str, value: Any) -> Any:
    if key != "changes":
        return value
    changes = reader.table(value, key)
    return {name: _change(reader, name, change) for name, change in changes.items()}


def _change(reader: ValueReader, name: str, change: Any) -> Any:
    """A raster's path is relative to the workflow, like any other."""
    if not is_file(change):
        return change
    return reader.layer(change if isinstance(change, dict) else {"path": change}, name)
