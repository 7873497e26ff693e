"""The outputs that say what an exposure or an event did."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from sdalgcp_dask.analysis.effects.changes import is_file
from sdalgcp_dask.analysis.effects.scenarios import require_no_feedback
from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.cli.kinds.answers import ANSWERS, GROUPS, check_groups, write_answer
from sdalgcp_dask.cli.kinds.kind import CSV, RESULTS, Options, output, times_for, write_frame, write_result
from sdalgcp_dask.cli.workflow_values import Rasters, Rows, Table, ValueReader, read_by
from sdalgcp_dask.core.settings import checked_value
from sdalgcp_dask.errors import InputError, number, suggestion
from sdalgcp_dask.formula.language import parse_expression
from sdalgcp_dask.inputs.request import Request


def _check_effects(options: Options, request: Request, arguments: Options) -> None:
    if not options:
        return
    if "variable" not in options:
        raise InputError("Name the 'variable' whose effect is wanted.")
    for name in (options["variable"], *options.get("where", ())):
        _require_variable(name, request)


def _require_variable(name: Any, request: Request) -> None:
    variables = request.data.formula.variables
    if name not in variables:
        raise InputError(f"No term of the formula uses {name!r}.{suggestion(name, variables)}")


@output(
    "effects",
    CSV,
    own={"variable": Any, "at": Any, "reference": Any, "where": Table},
    check=_check_effects,
    is_for_one=True,
)
def effects(fit: Fit, path: Path, **options: Any) -> None:
    if not options:
        write_frame(fit.effects(), path)
    else:
        effect = fit.effect(**options)
        write_frame(effect.to_dataframe().reset_index().assign(reference=effect.attrs["reference"]), path)


def _changes(reader: ValueReader, value: Any, key: str) -> dict[str, Any]:
    """A raster's path is relative to the workflow, like any other."""
    changes = checked_value(key, value, Table)
    if not changes:
        raise InputError('changes is empty. Give new values, as in { pm10 = "minimum(pm10, 10)" }.')
    rasters = {name: new if isinstance(new, dict) else {"path": new} for name, new in changes.items() if is_file(new)}
    return changes | reader.rasters(rasters, key)


def _check_scenario(options: Options, request: Request, arguments: Options) -> None:
    require_no_feedback(request.data.formula)
    for name, change in options["changes"].items():
        _require_variable(name, request)
        is_number = name not in request.data.columns or request.data.columns[name].dtype.kind == "f"
        if isinstance(change, str) and is_number and not request.data.formula.is_categorical(name):
            parse_expression(change)


@output(
    "scenario", RESULTS, own={"changes": read_by(_changes)}, needs=("changes",), check=_check_scenario, is_for_one=True
)
def scenario(fit: Fit, path: Path, changes: Mapping[str, Any]) -> None:
    """The totals are printed too, since a table of regions has no place for them."""
    result = fit.scenario(changes)
    write_result(result, path)
    totals = [_with_interval(result, name) for name in ("total_attributable", "attributable_fraction")]
    print(f"{path.name}: {totals[0]} cases are attributable, a fraction of {totals[1]}", flush=True)


def _check_excess(options: Options, request: Request, arguments: Options) -> None:
    times_for(request)
    check_groups(options, request, arguments)


@output(
    "excess",
    ANSWERS,
    GROUPS | {"excess_table": Rows, "excess_rasters": Rasters},
    needs=("excess_table",),
    check=_check_excess,
    is_for_one=True,
)
def excess(fit: Fit, path: Path, excess_table: Any, excess_rasters: Any = None, groups: str | None = None) -> None:
    result = fit.excess(excess_table, groups, rasters=excess_rasters)
    write_answer(fit, result, path, groups)
    print(f"{path.name}: {_with_interval(result, 'total_excess')} more cases than expected", flush=True)


def _with_interval(result: xr.Dataset, name: str) -> str:
    estimate, lower, upper = (number(result[name + part].item()) for part in ("", "_lower", "_upper"))
    return f"{estimate} (95% interval {lower} to {upper})"
