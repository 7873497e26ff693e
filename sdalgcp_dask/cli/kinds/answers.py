"""The outputs that answer an agency's questions. Each is a table or, by the ending of its path, a plot."""

from pathlib import Path
from typing import Any

import numpy as np
import shapely
import xarray as xr

from sdalgcp_dask.analysis.answers.groups import read_groups
from sdalgcp_dask.analysis.answers.life_tables import Age, LifeTable
from sdalgcp_dask.analysis.answers.summaries import ErrorRate
from sdalgcp_dask.analysis.frames import geometry_coordinate
from sdalgcp_dask.analysis.joint import choose_slope
from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.cli.kinds.kind import (
    BY,
    IMAGES,
    REFERENCE,
    RESULTS,
    RISKS,
    STANDARD,
    Options,
    check_by,
    output,
    require_column,
    strata_for,
    times_for,
    write_figure,
    write_result,
)
from sdalgcp_dask.cli.workflow_values import Column, File, Switch
from sdalgcp_dask.core.settings import Positive
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.inputs.request import Request

ANSWERS = (*RESULTS, *IMAGES)
_FDR = {"fdr": ErrorRate}
GROUPS = {"groups": Column}


def write_answer(fit: Fit, result: xr.Dataset, path: Path, groups: str | None = None) -> None:
    if path.suffix.lower() in IMAGES:
        from matplotlib.figure import Figure

        from sdalgcp_dask.outputs.plots.answers import plot_answer

        write_figure(np.ravel(plot_answer(fit._data, result, None, Figure))[0].figure, path)
    else:
        write_result(result if groups is None else _with_outlines(fit, result, groups, path), path)


def _with_outlines(fit: Fit, result: xr.Dataset, groups: str, path: Path) -> xr.Dataset:
    """Those of the groups, unless the file has no place for them."""
    data = fit._data
    outlines = np.full(result.sizes["region"], shapely.Polygon())
    if path.suffix.lower() != ".csv":
        shapes, group = data.study.polygons.geometry(), read_groups(data, groups).of_region
        outlines[:] = [shapely.union_all(shapes[group == each]) for each in range(len(outlines))]
    return result.assign_coords(geometry=geometry_coordinate("region", outlines, data.space.wkt))


def check_groups(options: Options, request: Request, arguments: Options) -> None:
    if "groups" in options and request.pattern is not None:
        raise InputError("groups is a column of the regions, which a point pattern does not have.")
    if "groups" in options:
        require_column(options["groups"], "groups", arguments)
    elif "against" in options:
        raise InputError("against names the group that the others are compared with, so it needs groups.")


def _check_aggregate(options: Options, request: Request, arguments: Options) -> None:
    if ("aggregate_to" in options) == ("groups" in options) or options.keys() >= {"groups", "aggregate_id"}:
        raise InputError("It needs either aggregate_to, the polygons to report on, or groups, a column of the regions.")
    check_groups(options, request, arguments)
    check_by(options, request, arguments)


@output(
    "aggregate",
    ANSWERS,
    RISKS | STANDARD | GROUPS | {"aggregate_to": File, "aggregate_id": Column},
    own={"against": Any, **BY},
    check=_check_aggregate,
)
def aggregate(fit: Fit, path: Path, aggregate_to: Any = None, aggregate_id: str | None = None, **options: Any) -> None:
    write_answer(fit, fit.aggregate(aggregate_to, id=aggregate_id, **options), path, options.get("groups"))


@output("hotspots", ANSWERS, REFERENCE | _FDR, own=BY | {"threshold": Positive, "joint": Switch}, check=check_by)
def hotspots(fit: Fit, path: Path, **options: Any) -> None:
    write_answer(fit, fit.hotspots(**options), path)


@output("ranks", ANSWERS, own=BY, check=check_by)
def ranks(fit: Fit, path: Path, **options: Any) -> None:
    write_answer(fit, fit.ranks(**options), path)


def _check_trends(options: Options, request: Request, arguments: Options) -> None:
    times_for(request)
    check_by(options, request, arguments)


@output("trends", ANSWERS, _FDR, own=BY, check=_check_trends)
def trends(fit: Fit, path: Path, **options: Any) -> None:
    write_answer(fit, fit.trends(**options), path)


def _check_slopes(options: Options, request: Request, arguments: Options) -> None:
    formula = request.data.formula
    labels = [factor.label for factor in (*formula.varying, *(slope for slope, _ in formula.group_slopes))]
    choose_slope(labels, options.get("variable"))


@output("slopes", ANSWERS, own={"variable": Column}, check=_check_slopes)
def slopes(fit: Fit, path: Path, **options: Any) -> None:
    write_answer(fit, fit.slopes(**options), path)


def _check_life_table(options: Options, request: Request, arguments: Options) -> None:
    strata = strata_for(request, "It")
    LifeTable.of(strata.names, strata.labels, options.get("age", 0), options.get("by"))
    check_groups(options, request, arguments)


@output("life_expectancy", ANSWERS, GROUPS, own={"age": Age, "by": Column, "against": Any}, check=_check_life_table)
def life_expectancy(fit: Fit, path: Path, **options: Any) -> None:
    write_answer(fit, fit.life_expectancy(**options), path, options.get("groups"))
