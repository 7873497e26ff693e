"""An answer as a map beside its intervals. A map alone would hide how little of the order of its areas is known."""

import textwrap
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.outputs.periods import periods_of
from sdalgcp_dask.outputs.plots import maps
from sdalgcp_dask.outputs.plots.curves import BLUE, ORANGE, NewFigure
from sdalgcp_dask.outputs.plots.excess import plot_excess

# The first of these that a result has is drawn.
_SHOWN = ("slope", "life_expectancy", "rank", "difference", "standardised_rate", "relative_risk")
_NEUTRAL = {"difference": 0.0, "relative_risk": 1.0}
_MOST_NAMED = 30
_MOST_INTERVALS = 400
_NUMBERED_CLUSTERS = 9
_MOST_ROWS = 6


class _Row(NamedTuple):
    title: str
    result: xr.Dataset  # over region alone


def plot_answer(fit: FitData, result: xr.Dataset, ax: Axes | None, new_figure: NewFigure) -> Any:
    """At the result's last time, with a row for each level of a column such as sex. An ``ax`` takes one panel."""
    if "excess" in result:
        return plot_excess(result, ax, new_figure, lambda areas, own: plot_answer(fit, areas, own, new_figure))
    name = next((name for name in _SHOWN if f"{name}_lower" in result), None)
    if name is None or "region" not in result[name].dims or "threshold" in result[name].dims:
        raise InputError(
            "Of results, plot draws those of hotspots, ranks, trends, slopes, excess, life_expectancy and aggregate."
        )
    rows = _rows(fit, result.isel(time=-1, missing_dims="ignore"), name)
    if len(rows) > (_MOST_ROWS if ax is None else 1):
        raise InputError(f"There is no room for {len(rows)} levels. Select one, as with .sel(sex='f').")
    is_own = "geometry" in result.coords and "covered" not in result
    has_map = is_own and np.array_equal(result["region"], fit.labels_at(-1)["region"])
    if ax is None:
        width, height = maps.panel_size(fit.frame, 5) if has_map else (0, min(0.2 * result.sizes["region"], 5))
        widths = [max(width, 4), 5] if has_map else [6]
        figure = new_figure(figsize=(sum(widths), len(rows) * (max(height, 2) + 2)), layout="constrained", dpi=130)
        axes = figure.subplots(len(rows), len(widths), squeeze=False, width_ratios=widths)
    else:
        axes = np.array([[ax]])
    for row, own in zip(rows, axes, strict=True):
        if has_map:
            _draw_map(fit, row, name, own[0])
        if len(own) > has_map:
            _draw_intervals(row.result, name, own[-1])
            own[-1].set_title("" if has_map else row.title, fontsize="medium", loc="left", parse_math=False)
    return axes.ravel() if axes.size > 1 else axes[0, 0]


def _rows(fit: FitData, result: xr.Dataset, name: str) -> list[_Row]:
    when = [periods_of(fit, result["time"].to_numpy()[None])[0].name] if "time" in result.coords else []
    when += [str(fit.study.outcome)] * (fit.whole is not fit)
    dims = [dim for dim in result[name].dims if dim != "region"]
    chosen = [dict(zip(dims, levels, strict=True)) for levels in product(*(result[dim].to_numpy() for dim in dims))]
    return [
        _Row(", ".join([*when, *(f"{dim}: {level}" for dim, level in own.items())]), result.sel(own)) for own in chosen
    ]


def _label(values: xr.DataArray) -> str:
    units = {"year": " (years)", "percent": " (percentage points)"}.get(values.attrs.get("units", ""), "")
    return textwrap.fill(values.attrs.get("long_name", str(values.name)) + units, 44)


def _scale(name: str, values: Floats, errors: Floats) -> maps.Scale:
    if name == "difference":
        reach = max(np.nanquantile(np.abs(values), 0.99), 0.01)
        return maps.Scale(colormaps["RdBu_r"], colors.Normalize(-reach, reach), "both")
    if name == "slope":
        # Differences that are small beside their intervals stay pale.
        middle = float(np.nanmean(values))
        reach = float(np.max([np.nanquantile(np.abs(values - middle), 0.99), np.nanmedian(errors), 1e-12]))
        return maps.Scale(colormaps["RdBu_r"], colors.Normalize(middle - reach, middle + reach), "both")
    if name == "rank":
        return maps.Scale(colormaps["viridis_r"], colors.Normalize(1, float(np.nanmax(values))))
    return maps.colour_scale(name, values)


def _draw_map(fit: FitData, row: _Row, name: str, ax: Axes) -> None:
    """Where there is a list, only the areas on it have a colour."""
    result = row.result
    # What has no time of the fit's is on the last boundaries.
    times = np.flatnonzero(fit.times == result["time"].to_numpy()) if "time" in result.coords else np.zeros(0, int)
    regions = fit.regions_at(next(iter(times), -1))
    drawn = (regions >= 0) & np.asarray(result.coords.get("in_force", True))
    values = result[name].to_numpy()
    scale = _scale(name, values[drawn], values - result[f"{name}_lower"].to_numpy())
    title = row.title
    label = _label(result[name]) + "\nred is above the mean of all areas" * (name == "slope")
    if "flagged" in result:
        values = np.where(result["flagged"] | np.isnan(values), values, _NEUTRAL[name])
        listed = f"{result['flagged'].sum().item():,} flagged, {result['expected_false'].item():,.1f} expected false"
        label += "\nonly flagged areas have a colour"
        title = ": ".join(filter(None, [title, listed]))
    paths = maps.region_paths(fit.study.polygons)
    maps.draw_regions(ax, [paths[region] for region in regions[drawn]], values[drawn], scale)
    maps.finish_map(ax, fit.frame, title)
    maps.add_colour_bar(ax, scale, label)
    clusters = np.asarray(result.get("cluster", 0))
    for cluster in range(1, min(clusters.max(), _NUMBERED_CLUSTERS) + 1):
        middles = fit.study.polygons.bounds()[regions[clusters == cluster]].reshape(-1, 2, 2).mean(axis=1)
        centre = middles[np.linalg.norm(middles - middles.mean(axis=0), axis=1).argmin()]
        halo = [withStroke(linewidth=2.5, foreground="white")]
        ax.annotate(str(cluster), centre, (3, 3), textcoords="offset points", weight="bold", path_effects=halo)


def _draw_intervals(result: xr.Dataset, name: str, ax: Axes) -> None:
    """Many areas are put in order, and thinned evenly. A few groups keep their own order."""
    result = result.isel(region=result[name].notnull().to_numpy())
    count = result.sizes["region"]
    is_named = count <= _MOST_NAMED
    order = np.argsort(result[name].to_numpy() * (1 if name == "rank" else -1))
    places = np.unique(np.linspace(0, count - 1, _MOST_INTERVALS).round().astype(int)) if count else order
    result = result.isel(region=places if is_named and "geometry" not in result.coords else order[places])
    flagged = np.broadcast_to(result.get("flagged", False), len(places))
    for chosen, colour, label in ((~flagged, BLUE, "estimate and 95% interval"), (flagged, ORANGE, "flagged")):
        own, at = result.isel(region=chosen), places[chosen] + 1
        if chosen.any():
            ax.hlines(at, own[f"{name}_lower"], own[f"{name}_upper"], colour, alpha=0.9 if is_named else 0.35, lw=1)
            ax.plot(own[name], at, "o", color=colour, markersize=4 if is_named else 1.5, label=label)
    if "direct" in result:
        ax.plot(result["direct"], places + 1, "x", color="0.2", markersize=5 if is_named else 2, label="direct")
    if name == "slope":
        ax.axvline(result[name].mean().item(), color="0.4", linestyle=":")
    if name in _NEUTRAL:
        ax.axvline(result.attrs.get("threshold", _NEUTRAL[name]), color="0.4", linestyle=":")
    if is_named:
        ax.set_yticks(places + 1, map(str, result.coords.get("name", result["region"]).to_numpy()), parse_math=False)
    else:
        ax.set_ylabel("areas, in order" if count == len(places) else f"{len(places)} of the areas, in order")
        ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
    ax.invert_yaxis()
    ax.xaxis.set_major_locator(ticker.MaxNLocator(5))
    ax.set_xlabel(_label(result[name]), parse_math=False)
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    ax.spines[["top", "right"]].set_visible(False)
