"""What a workflow can write. Each output is a writer under ``@output``, which states its keys and its check."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.checking.validations import DEFAULT_FOLDS, MOST_FOLDS, origin_positions
from sdalgcp_dask.analysis.effects.changes import is_file
from sdalgcp_dask.analysis.protection import HIDE_BELOW
from sdalgcp_dask.analysis.references import check_reference
from sdalgcp_dask.analysis.variables import check_thresholds
from sdalgcp_dask.api.comparison import compare
from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.api.point_pattern import check_grid
from sdalgcp_dask.api.point_pattern import partition as make_partition
from sdalgcp_dask.cli.workflow_values import Column, File, Rasters, Rows, Switch, Table, ValueReader, read_by
from sdalgcp_dask.core.limits import TIMES, whole_number
from sdalgcp_dask.core.settings import Keys, Positive, checked, checked_value, keys_of, passes, whole
from sdalgcp_dask.errors import HeldNotes, InputError, number, suggestion
from sdalgcp_dask.formula.language import parse_expression
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.inputs.strata.reading import Strata
from sdalgcp_dask.inputs.strata.values import check_standard, match_strata, read_standard
from sdalgcp_dask.inputs.tables.reading import open_table
from sdalgcp_dask.inputs.tables.table import listed_keys
from sdalgcp_dask.inputs.times.parts import check_time
from sdalgcp_dask.inputs.vectors.reading import read_vector
from sdalgcp_dask.outputs.atlas.options import AtlasOptions, Caption
from sdalgcp_dask.outputs.files import tables as files
from sdalgcp_dask.outputs.files.destinations import failures_named, written_whole
from sdalgcp_dask.outputs.files.tables import SURFACE_SUFFIXES, TABLE_SUFFIXES, write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Options = Mapping[str, Any]
Writer = Callable[..., None]


@dataclass(frozen=True)
class Kind:
    """``write`` takes a fit, a path, and the keys that are given. If it ``gathers``, it takes ``{label: fit}``.

    The fits are protected already, where small counts are to be hidden. ``check`` refuses before the fit what ``write``
    would refuse after it. It takes the keys that are given, the model's input, and the model's arguments.
    """

    write: Writer
    suffixes: tuple[str, ...]
    settings: Keys = field(default_factory=dict)  # the keys of [output] that it follows
    own: Keys = field(default_factory=dict)  # the keys that only its own table can have
    needs: tuple[str, ...] = ()
    check: Callable[[Options, Request, Options], object] = lambda *_: None
    hide_below: int = 0  # unless the workflow says
    gathers: bool = False
    compares: bool = False  # one file holds all the models, whatever its path


# Outputs are written in this order, so that the report and the comparison can show held-out scores.
KINDS: dict[str, Kind] = {}


def output(key: str, *declared: Any, **named: Any) -> Callable[[Writer], Writer]:
    """Declare an output, by the fields of its ``Kind``."""
    return lambda write: KINDS.setdefault(key, Kind(write, *declared, **named)).write


_CSV = (".csv",)
_IMAGES = (".png", ".pdf", ".svg")
_PAGES = (".html", ".htm")
_RESULTS = (*TABLE_SUFFIXES, ".nc")

_REFERENCE: dict[str, Any] = {"reference": Annotated[Any, passes(check_reference)]}
_RISKS = {"thresholds": Annotated[Any, passes(check_thresholds)], **_REFERENCE}
_STANDARD: dict[str, Any] = {"standard": Annotated[Any, passes(check_standard)]}
_NEW_TIMES = {"forecast_table": Rows, "forecast_rasters": Rasters}
ATLAS_KEYS = {key: kind for key, kind in keys_of(AtlasOptions).items() if key not in ("title", "hide_below")}


def check_settings(options: Options, request: Request) -> None:
    """The settings that several outputs follow."""
    if "forecast_table" in options:
        _times(request)
    elif "forecast_rasters" in options:
        raise InputError("forecast_rasters needs forecast_table beside it.")
    for name in options.get("forecast_rasters", ()):
        if name not in (known := [raster.name for raster in request.layers.all_rasters]):
            raise InputError(
                f"forecast_rasters has {name!r}, which is no raster of the model.{suggestion(name, known)}"
            )
    if "standard" in options:
        strata = _strata(request, "standard")
        read_standard(options["standard"], strata.names, strata.labels)
    if isinstance(options.get("reference"), dict):
        strata = _strata(request, "A reference by stratum")
        match_strata(options["reference"], strata.names, strata.labels, "reference")


def _strata(request: Request, what: str) -> Strata:
    if not request.data.strata.names:
        raise InputError(f"{what} needs a model with strata.")
    return request.data.strata


def _times(request: Request) -> np.ndarray:
    if request.data.times is None:
        raise InputError("It needs a model with time, the column of times.")
    return request.data.times


@output("params", _CSV)
def params(fit: Fit, path: Path) -> None:
    _write_frame(fit.params.rename_axis("name").reset_index(), path)


@output("regions", TABLE_SUFFIXES, _RISKS | _STANDARD | {"counts": Switch})
def regions(fit: Fit, path: Path, **options: Any) -> None:
    files.write_table(fit.predict(**options).compute(), path)


@output("baselines", _CSV, check=lambda options, request, arguments: _strata(request, "It"))
def baselines(fit: Fit, path: Path) -> None:
    _write_frame(fit.baselines.reset_index(), path)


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


@output("effects", _CSV, own={"variable": Any, "at": Any, "reference": Any, "where": Table}, check=_check_effects)
def effects(fit: Fit, path: Path, **options: Any) -> None:
    if not options:
        _write_frame(fit.effects(), path)
    else:
        effect = fit.effect(**options)
        _write_frame(effect.to_dataframe().reset_index().assign(reference=effect.attrs["reference"]), path)


def _changes(reader: ValueReader, value: Any, key: str) -> dict[str, Any]:
    """A raster's path is relative to the workflow, like any other."""
    changes = checked_value(key, value, Table)
    if not changes:
        raise InputError('changes is empty. Give new values, as in { pm10 = "minimum(pm10, 10)" }.')
    rasters = {name: new if isinstance(new, dict) else {"path": new} for name, new in changes.items() if is_file(new)}
    return changes | reader.rasters(rasters, key)


def _check_scenario(options: Options, request: Request, arguments: Options) -> None:
    for name, change in options["changes"].items():
        _require_variable(name, request)
        is_number = name not in request.data.columns or request.data.columns[name].dtype.kind == "f"
        if isinstance(change, str) and is_number and not request.data.formula.is_categorical(name):
            parse_expression(change)


@output("scenario", _RESULTS, own={"changes": read_by(_changes)}, needs=("changes",), check=_check_scenario)
def scenario(fit: Fit, path: Path, changes: Mapping[str, Any]) -> None:
    """The totals are printed too, since a table of regions has no place for them."""
    result = fit.scenario(changes)
    _write_result(result, path)
    totals = [_with_interval(result, name) for name in ("total_attributable", "attributable_fraction")]
    print(f"{path.name}: {totals[0]} cases are attributable, a fraction of {totals[1]}", flush=True)


def _with_interval(result: xr.Dataset, name: str) -> str:
    estimate, lower, upper = (number(result[name + part].item()) for part in ("", "_lower", "_upper"))
    return f"{estimate} (95% interval {lower} to {upper})"


@output("forecast", TABLE_SUFFIXES, _RISKS | _NEW_TIMES, needs=("forecast_table",))
def forecast(fit: Fit, path: Path, **options: Any) -> None:
    files.write_table(_forecast_of(fit, **options), path)


def _forecast_of(fit: Fit, forecast_table: Any, forecast_rasters: Any = None, **options: Any) -> xr.Dataset:
    """With ``each``, a table that has that column gives each fit its own rows."""
    if chosen := fit._data.arguments.get("each"):
        tables = []
        for keys in listed_keys(forecast_table, "forecast_table"):
            wanted = {*chosen, *filter(None, [keys.id, fit._data.arguments.get("id")])}
            table = open_table(keys, wanted, "forecast_table", HeldNotes()).recased(chosen)
            own = chosen if all(column in table for column in chosen) else {}
            tables.append(vars(keys.keeping(own)))
        forecast_table = tables
    return fit.forecast(forecast_table, forecast_rasters, **options)


def _check_folds(options: Options, request: Request, arguments: Options) -> None:
    if request.pattern is not None:
        raise InputError("Held-out scores are of counts in regions, which a point pattern does not have.")
    if "by" not in options:
        whole_number("folds", options.get("folds", DEFAULT_FOLDS), 2, min(len(request.data.regions), MOST_FOLDS))
    elif "folds" in options:
        raise InputError("by makes a fold of each of its values, so leave folds out.")
    else:
        _require_column(options["by"], "by", arguments)


def _require_column(name: str, key: str, arguments: Options) -> None:
    """A column of the table or the polygons, which the formula need not use."""
    tables = [read_vector(arguments["regions"], "the regions", {name}).table]
    if name not in tables[0] and arguments.get("table") is not None:
        for keys in listed_keys(arguments["table"], "the table"):
            wanted = {name, *filter(None, [keys.id or arguments.get("id")])}
            tables.append(open_table(keys, wanted, "the table", HeldNotes()).recased(wanted))
    if not any(name in table for table in tables) and name not in check_time(arguments.get("time")):
        known = [column for table in tables for column in table.frame.columns]
        raise InputError(f"{key} is {name!r}, which is no column.{suggestion(name, known)}")


@output("cross_validation", _RESULTS, own={"folds": Any, "by": Column}, check=_check_folds)
def cross_validation(fit: Fit, path: Path, **options: Any) -> None:
    _write_result(fit.cross_validate(**options), path)


def _check_backtest(options: Options, request: Request, arguments: Options) -> None:
    times = _times(request)
    first = origin_positions(times, options["origins"])[0]
    whole_number("horizon", options.get("horizon", 1), 1, len(times) - 1 - first)


@output(
    "backtest",
    (".csv", ".nc"),
    own={"origins": Any, "horizon": Any, "window": Annotated[int, whole(1, TIMES)], "refit": Switch},
    needs=("origins",),
    check=_check_backtest,
)
def backtest(fit: Fit, path: Path, **options: Any) -> None:
    scores = fit.backtest(**options)
    if path.suffix.lower() == ".nc":
        files.write_netcdf(scores, path)
    else:
        _write_frame(scores.to_dataframe(["origin", "step", "region"]).reset_index(), path)


@output("map", _IMAGES, _REFERENCE)
def risk_map(fit: Fit, path: Path, **options: Any) -> None:
    from matplotlib.figure import Figure

    from sdalgcp_dask.outputs.plots.charts import plot_map

    axes = plot_map(fit._data, fit.predict(**options)["relative_risk"], None, Figure)
    _write_figure(np.ravel(axes)[0].figure, path)


def _check_surface(options: Options, request: Request, arguments: Options) -> None:
    if options.keys() >= {"resolution", "like"}:
        raise InputError("Give resolution or like in [output], not both.")


@output(
    "surface", SURFACE_SUFFIXES, _RISKS | {"resolution": Positive, "like": File, "nugget": Switch}, check=_check_surface
)
def surface(fit: Fit, path: Path, **options: Any) -> None:
    files.write_surface(fit.predict_surface(**options), path)


@output(
    "aggregate",
    TABLE_SUFFIXES,
    _RISKS | _STANDARD | {"aggregate_to": File, "aggregate_id": Column},
    needs=("aggregate_to",),
)
def aggregate(fit: Fit, path: Path, aggregate_to: Any, aggregate_id: str | None = None, **options: Any) -> None:
    files.write_table(fit.aggregate(aggregate_to, id=aggregate_id, **options), path)


@output("points", TABLE_SUFFIXES, _RISKS | {"points_at": File, "nugget": Switch}, needs=("points_at",))
def points(fit: Fit, path: Path, points_at: Any, **options: Any) -> None:
    files.write_table(fit.predict_at(points_at, **options), path)


@output("samples", (".nc",), _REFERENCE)
def samples(fit: Fit, path: Path, **options: Any) -> None:
    files.write_netcdf(fit.sample(**options), path)


def _partition(reader: ValueReader, value: Any, key: str) -> Any:
    if isinstance(value, str):
        return reader.file(value, key)
    check_grid(**checked(value, dict.fromkeys(("nrows", "ncols", "resolution"), Any), key))
    return value


@output("residuals", TABLE_SUFFIXES, {"partition": read_by(_partition)})
def residuals(fit: Fit, path: Path, partition: Any = None) -> None:
    files.write_table(_residuals_of(fit, partition), path)


def _residuals_of(fit: Fit, partition: Any) -> xr.Dataset:
    if isinstance(partition, dict):
        window = gpd.GeoSeries(fit._data.study.polygons.geometry(), crs=fit._data.space.crs)
        return fit.residuals(make_partition(window, **partition))
    return fit.residuals(partition)


@output("report", _PAGES, _RISKS | _STANDARD | {"title": Caption}, hide_below=HIDE_BELOW)
def report(fit: Fit, path: Path, **options: Any) -> None:
    fit.report(path, hide_below=0, **options)


@output(
    "atlas",
    _PAGES,
    _REFERENCE | _STANDARD | {"title": Caption} | _NEW_TIMES,
    own=ATLAS_KEYS,
    hide_below=HIDE_BELOW,
    gathers=True,
)
def atlas(
    fits: Mapping[Hashable, Fit], path: Path, forecast_table: Any = None, forecast_rasters: Any = None, **options: Any
) -> None:
    from sdalgcp_dask.api import atlases

    forecasts = {}
    if forecast_table is not None:
        reference = options.get("reference", "overall")
        for label, fit in fits.items():
            forecasts[label] = _forecast_of(fit, forecast_table, forecast_rasters, reference=reference)
    if list(fits) == ["default"]:
        atlases.atlas(fits["default"], path, forecast=forecasts.get("default"), hide_below=0, **options)
    else:
        atlases.atlas(fits, path, forecast=forecasts, hide_below=0, **options)


@output("comparison", _CSV, gathers=True, compares=True)
def comparison(fits: Mapping[Hashable, Fit], path: Path) -> None:
    _write_frame(compare(fits).rename_axis("name").reset_index(), path)


@output("residual_map", _IMAGES, KINDS["residuals"].settings, gathers=True, compares=True)
def residual_map(fits: Mapping[Hashable, Fit], path: Path, partition: Any = None) -> None:
    from matplotlib.figure import Figure

    from sdalgcp_dask.outputs.plots.residuals import draw_residuals

    found = {str(label): _residuals_of(fit, partition) for label, fit in fits.items()}
    _write_figure(draw_residuals(found, Figure), path)


def _write_result(dataset: xr.Dataset, path: Path) -> None:
    """NetCDF holds all of a result, and a table only what belongs to a region."""
    (files.write_netcdf if path.suffix.lower() == ".nc" else files.write_table)(dataset, path)


def _write_frame(frame: pd.DataFrame, path: Path) -> None:
    with written_whole(path) as partial, failures_named(path):
        write_csv(frame, partial)


def _write_figure(figure: "Figure", path: Path) -> None:
    with written_whole(path) as partial, failures_named(path):
        figure.savefig(partial)
