"""Residual maps of several models side by side."""

from collections.abc import Hashable, Mapping
from typing import TypeVar

import numpy as np
import pyproj
import shapely
import xarray as xr
from matplotlib.figure import Figure

from sdalgcp_dask.analysis.frames import shapes_of
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.inputs.vectors.crs import space_of
from sdalgcp_dask.inputs.vectors.reading import Frame
from sdalgcp_dask.outputs.plots import maps
from sdalgcp_dask.outputs.plots.charts import pyplot_figure
from sdalgcp_dask.outputs.plots.curves import NewFigure

Label = TypeVar("Label", bound=Hashable)


def plot_residuals(residuals: Mapping[Label, xr.Dataset]) -> Figure:
    """Map the residuals of several models side by side.

    Red is where there are more cases than a model predicts, and blue fewer. Residuals over time are summed: select one
    to see it.

    Parameters
    ----------
    residuals : mapping
        Results of ``fit.residuals``, each under the label of its row.

    Returns
    -------
    matplotlib.figure.Figure
        A row for each result and a column for each kind, on one scale for each kind.

    Examples
    --------
    >>> import sdalgcp_dask as sda
    >>> study = sda.simulate(30)
    >>> fit = sda.fit(**study.arguments)
    >>> sda.plot_residuals({"spatial": fit.residuals(study.regions)}).savefig("residuals.png")
    """
    return draw_residuals(residuals, pyplot_figure)


def draw_residuals(residuals: Mapping[Label, xr.Dataset], new_figure: NewFigure) -> Figure:
    if not isinstance(residuals, Mapping) or not residuals or not all(map(_is_residuals, residuals.values())):
        raise InputError("plot_residuals takes a dict of results of fit.residuals(), as in {'model': residuals}.")
    values = {label: each["residual"] for label, each in residuals.items()}
    kinds = list(dict.fromkeys(kind for each in values.values() for kind in each["kind"].to_numpy()))
    shapes = {label: shapes_of(each["geometry"]) for label, each in values.items()}
    frames = {}
    for label, each in values.items():
        wkt = each["geometry"].attrs.get("crs_wkt")
        space = space_of(pyproj.CRS(wkt) if wkt else None, shapes[label])
        frames[label] = Frame(space, shapely.total_bounds(shapes[label]))
    width, height = maps.panel_size(next(iter(frames.values())), 3.2)
    size = len(kinds) * (width + 0.2) + 0.4, len(values) * (height + 0.1) + 1.1
    figure = new_figure(figsize=size, layout="constrained", dpi=130)
    axes = figure.subplots(len(values), len(kinds), squeeze=False)
    paths = {label: maps.paths_of(Rings.from_shapely(each)) for label, each in shapes.items()}
    for column, kind in zip(axes.T, kinds, strict=True):
        shown = {label: each.reindex(kind=[kind]).isel(kind=0) for label, each in values.items()}
        totals = {label: each.sum(set(each.dims) - {"cell"}, skipna=False).to_numpy() for label, each in shown.items()}
        scale = maps.colour_scale("residual", np.concatenate(list(totals.values())))
        for ax, label in zip(column, values, strict=True):
            drawn = maps.draw_regions(ax, paths[label], totals[label], scale)
            maps.finish_map(ax, frames[label], kind if ax is column[0] else "", with_scale_bar=column[0] is axes[0, 0])
        figure.colorbar(drawn, ax=list(column), location="bottom", shrink=0.85, pad=0.02)
    for ax, label in zip(axes[:, 0], values, strict=True):
        ax.set_ylabel(str(label), parse_math=False)
    return figure


def _is_residuals(dataset: object) -> bool:
    return isinstance(dataset, xr.Dataset) and "residual" in dataset and {"kind", "cell"} <= set(dataset.dims)
