"""The outputs that describe a fit: its estimates, maps and checks."""

from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any, cast

import geopandas as gpd
import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.checking.validations import DEFAULT_FOLDS, MOST_FOLDS, require_no_past_counts
from sdalgcp_dask.api.comparison import compare
from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.api.point_pattern import check_grid
from sdalgcp_dask.api.point_pattern import partition as make_partition
from sdalgcp_dask.cli.kinds.kind import (
    BY,
    CSV,
    IMAGES,
    KINDS,
    REFERENCE,
    RESULTS,
    RISKS,
    STANDARD,
    Options,
    check_by,
    output,
    require_column,
    strata_for,
    write_figure,
    write_frame,
    write_result,
)
from sdalgcp_dask.cli.workflow_values import Column, File, Switch, ValueReader, read_by
from sdalgcp_dask.core.limits import whole_number
from sdalgcp_dask.core.settings import Positive, checked
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.outputs.files import tables as files
from sdalgcp_dask.outputs.files.tables import SURFACE_SUFFIXES, TABLE_SUFFIXES


@output("params", CSV)
def params(fit: Fit, path: Path) -> None:
    write_frame(fit.params.rename_axis("name").reset_index(), path)


@output("regions", TABLE_SUFFIXES, RISKS | STANDARD | {"counts": Switch}, own=BY, check=check_by)
def regions(fit: Fit, path: Path, **options: Any) -> None:
    files.write_table(fit.predict(**options).compute(), path)


@output("baselines", CSV, check=lambda options, request, arguments: strata_for(request, "It"))
def baselines(fit: Fit, path: Path) -> None:
    write_frame(fit.baselines.reset_index(), path)


def _check_correlations(options: Options, request: Request, arguments: Options) -> None:
    if not (request.spec.outcomes or request.spec.vary_by):
        raise InputError("It needs a model with outcomes or vary_by.")


@output("correlations", (*CSV, *IMAGES), check=_check_correlations)
def correlations(fit: Fit, path: Path) -> None:
    if path.suffix.lower() in CSV:
        write_frame(fit.correlations.to_dataframe().reset_index(), path)
    else:
        from matplotlib.figure import Figure

        from sdalgcp_dask.outputs.plots.correlations import plot_correlations

        write_figure(cast(Figure, plot_correlations(fit.correlations, None, Figure).figure), path)


def _check_folds(options: Options, request: Request, arguments: Options) -> None:
    if request.pattern is not None:
        raise InputError("Held-out scores are of counts in regions, which a point pattern does not have.")
    require_no_past_counts(request.data.formula)
    if "by" not in options:
        whole_number("folds", options.get("folds", DEFAULT_FOLDS), 2, min(len(request.data.regions), MOST_FOLDS))
    elif "folds" in options:
        raise InputError("by makes a fold of each of its values, so leave folds out.")
    else:
        require_column(options["by"], "by", arguments)


@output("cross_validation", RESULTS, own={"folds": Any, "by": Column}, check=_check_folds)
def cross_validation(fit: Fit, path: Path, **options: Any) -> None:
    write_result(fit.cross_validate(**options), path)


@output("map", IMAGES, REFERENCE)
def risk_map(fit: Fit, path: Path, **options: Any) -> None:
    from matplotlib.figure import Figure

    from sdalgcp_dask.outputs.plots.charts import plot_map

    axes = plot_map(fit._data, fit.predict(**options)["relative_risk"], None, Figure)
    write_figure(np.ravel(axes)[0].figure, path)


def _check_surface(options: Options, request: Request, arguments: Options) -> None:
    if options.keys() >= {"resolution", "like"}:
        raise InputError("Give resolution or like in [output], not both.")


@output(
    "surface",
    SURFACE_SUFFIXES,
    RISKS | {"resolution": Positive, "like": File, "nugget": Switch},
    check=_check_surface,
    is_for_one=True,
)
def surface(fit: Fit, path: Path, **options: Any) -> None:
    files.write_surface(fit.predict_surface(**options), path)


@output("points", TABLE_SUFFIXES, RISKS | {"points_at": File, "nugget": Switch}, needs=("points_at",))
def points(fit: Fit, path: Path, points_at: Any, **options: Any) -> None:
    files.write_table(fit.predict_at(points_at, **options), path)


@output("samples", (".nc",), REFERENCE, own=BY | STANDARD | {"counts": Switch}, check=check_by)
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


@output("comparison", CSV, gathers=True, compares=True)
def comparison(fits: Mapping[Hashable, Fit], path: Path) -> None:
    write_frame(compare(fits).rename_axis("name").reset_index(), path)


@output("residual_map", IMAGES, KINDS["residuals"].settings, gathers=True, compares=True)
def residual_map(fits: Mapping[Hashable, Fit], path: Path, partition: Any = None) -> None:
    from matplotlib.figure import Figure

    from sdalgcp_dask.outputs.plots.residuals import draw_residuals

    found = {str(label): _residuals_of(fit, partition) for label, fit in fits.items()}
    write_figure(draw_residuals(found, Figure), path)
