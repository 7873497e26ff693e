"""Observed against expected counts: over time, and by area."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from sdalgcp_dask.errors import InputError
from sdalgcp_dask.outputs.plots.curves import BLUE, ORANGE, NewFigure

_ENDS = ("", "_lower", "_upper")


def plot_excess(
    result: xr.Dataset, ax: Axes | None, new_figure: NewFigure, draw_areas: Callable[[xr.Dataset, Axes], object]
) -> Axes | np.ndarray:
    """One ``ax`` takes the series. Groups have no map."""
    if "outcome" in result.dims:
        raise InputError("An excess is drawn for one outcome. Select it, as with .sel(outcome='lung').")
    if "total_excess" not in result or set(result["excess"].dims) != {"region", "time"}:
        raise InputError("Give plot the whole result of excess, since its sums are over all its regions and times.")
    if ax is not None:
        return _draw_series(result, ax)
    ratios = _ratios(result)
    panels = [ratios, ratios.drop_vars("geometry")] if "geometry" in ratios.coords else [ratios]
    figure = new_figure(figsize=(10, 8), layout="constrained", dpi=130)
    grid = figure.add_gridspec(2, len(panels), height_ratios=[2, 3])
    axes = [_draw_series(result, figure.add_subplot(grid[0, :]))]
    for place, shown in enumerate(panels):
        axes.append(figure.add_subplot(grid[1, place]))
        draw_areas(shown, axes[-1])
    return np.array(axes)


def _ratios(result: xr.Dataset) -> xr.Dataset:
    """Under the name by which an answer's plot knows a ratio."""
    ratios = xr.Dataset({f"relative_risk{end}": result[f"region_excess{end}"] for end in _ENDS})
    ratios = (1 + ratios / result["region_expected"]).clip(min=0)
    ratios["relative_risk"].attrs = {"long_name": "observed over expected, all times"}
    return ratios


def _draw_series(result: xr.Dataset, ax: Axes) -> Axes:
    times = result["time"].to_numpy()
    observed = result["time_observed"].to_numpy()
    expected, lower, upper = (result[f"time_expected{end}"].to_numpy() for end in _ENDS)
    if len(times) > 1:
        ax.fill_between(times, lower, upper, color=BLUE, alpha=0.25, linewidth=0, label="95% interval")
    else:
        ax.vlines(times, lower, upper, color=BLUE, alpha=0.25, linewidth=20, label="95% interval")
    ax.plot(times, expected, "_-", color=BLUE, linewidth=1, markersize=20 * (len(times) == 1), label="expected")
    ax.plot(times, observed, ".-", color=ORANGE, linewidth=1, label="observed")
    total, least, most = (result[f"total_excess{end}"].item() for end in _ENDS)
    ax.set_title(f"Excess: {total:,.0f} ({least:,.0f} to {most:,.0f})", fontsize="medium", loc="left")
    ax.set_ylabel("cases")
    ax.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0, borderaxespad=0.3)
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    ax.spines[["top", "right"]].set_visible(False)
    if times.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=12)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(7, integer=bool((times % 1 == 0).all()), min_n_ticks=1))
        ax.ticklabel_format(axis="x", style="plain", useOffset=False)
    return ax
