"""A fit's maps, its series, its profile and its coefficients."""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.path import Path

from sdalgcp_dask.arrays import Ints
from sdalgcp_dask.covariance.parameters import PHI
from sdalgcp_dask.errors import InputError, first_few, suggestion
from sdalgcp_dask.figures import maps
from sdalgcp_dask.figures.curves import BLUE, ORANGE, SERIES_SIZE, chosen_times, mark_times, plot_series, plot_total
from sdalgcp_dask.inference.uncertainty import Z95
from sdalgcp_dask.inputs.times import time_label
from sdalgcp_dask.machine import require_memory
from sdalgcp_dask.prediction.succession import rings_of
from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.results.references import ReferenceChoice
from sdalgcp_dask.results.regional import predict_regions
from sdalgcp_dask.results.summary import parameter_table
from sdalgcp_dask.results.surfaces import predict_surface
from sdalgcp_dask.results.variables import check_thresholds

CHOSEN_PANELS = 6
_MOST_PANELS = 30
_CURVE_HEIGHT = 2.0
_NOT_MAPS = ("profile", "coefficients", "series")
NewFigure = Callable[..., Figure]
_EXCEEDED = {
    "exceedance": "adjusted relative risk",
    "exceedance_relative_risk": "relative risk",
    "exceedance_unexplained_rr": "unexplained relative risk",
}


def pyplot_figure(**options: Any) -> Figure:
    import matplotlib.pyplot as plt

    return plt.figure(**options)


def plot_fit(
    fit: FitData,
    profile: Callable[[], xr.Dataset],
    what: str,
    threshold: float | None,
    time: Any,
    resolution: float | None,
    ax: Axes | None,
    nugget: bool = False,
    reference: ReferenceChoice = "overall",
) -> Any:
    if what not in _NOT_MAPS:
        return plot_map(fit, map_values(fit, what, threshold, time, resolution, nugget, reference), ax, pyplot_figure)
    if any(option is not None for option in (threshold, time, resolution)) or nugget or reference != "overall":
        raise InputError(f"threshold, time and resolution, like nugget and reference, belong to maps, not to {what!r}.")
    if what == "series":
        if fit.times is None:
            raise InputError("'series' draws the cases over time, and this fit has no times.")
        return plot_total(fit, ax) if ax else plot_series(fit, pyplot_figure(figsize=SERIES_SIZE, layout="constrained"))
    curve = profile() if what == "profile" else None
    ax = ax or pyplot_figure(figsize=(6, 4), layout="constrained").subplots()
    return plot_coefficients(fit, ax) if curve is None else plot_profile(fit, curve, ax)


def map_values(
    fit: FitData,
    what: str,
    threshold: float | None,
    time: Any,
    resolution: float | None,
    nugget: bool,
    reference: ReferenceChoice,
) -> xr.DataArray:
    if nugget and resolution is None:
        raise InputError("nugget belongs to a surface, so give resolution. A map of the regions always includes it.")
    is_probability = str(what).startswith("exceedance")
    if threshold is not None and (not is_probability or np.ndim(threshold)):
        raise InputError("threshold is one number, for the maps of exceedance, such as 'exceedance_relative_risk'.")
    thresholds = check_thresholds([1.0 if threshold is None else threshold] if is_probability else ())
    found = (
        predict_regions(fit, thresholds, reference)
        if resolution is None
        else predict_surface(fit, resolution, None, thresholds, None, nugget, reference)
    )
    if what not in found.data_vars:
        known = [*found.data_vars, *(name for name in _EXCEEDED if name != what), *_NOT_MAPS]
        raise InputError(
            f"There is no {'map' if resolution is None else 'surface'} of {what!r}.{suggestion(what, known)}"
        )
    values = found[what].isel(threshold=0) if is_probability else found[what]
    return values if time is None else _at_time(fit, values, time)


def _at_time(fit: FitData, values: xr.DataArray, time: Any) -> xr.DataArray:
    if fit.times is None:
        raise InputError("time chooses a time of a space-time fit, and this fit has none.")
    if "time" not in values.dims:
        raise InputError(f"{values.name!r} is the same at all times, so leave time out.")
    try:
        labels = [time] if np.ndim(time) == 0 else list(time)
        if fit.times.dtype.kind == "M":
            labels = [pd.Timestamp(str(label)) for label in labels]
        values = values.sel(time=labels)
    except (KeyError, ValueError, TypeError):
        raise InputError(f"The fit has no time {time!r}. Its times are {first_few(fit.times, 12)}.") from None
    if not 0 < len(labels) <= _MOST_PANELS:
        raise InputError(f"time takes from 1 to {_MOST_PANELS} times, not {len(labels):,}.")
    return values


def plot_map(fit: FitData, values: xr.DataArray, ax: Axes | None, new_figure: NewFigure) -> Any:
    """One map, or a panel for each time on one colour scale. A long series has a few, below the curve of its cases."""
    values = _without_repeats(fit, values)
    if is_long := values.sizes.get("time", 1) > _MOST_PANELS:
        values = values.isel(time=chosen_times(fit, CHOSEN_PANELS))
    count = values.sizes.get("time", 1)
    if ax is not None and count > 1:
        raise InputError("One ax holds one map: choose a time, or leave ax out to get a panel of all.")
    require_memory(40 * values.size, "Drawing this map", "Use a coarser resolution.")
    values = values.compute()
    slices = list(values.transpose("time", ...)) if "time" in values.dims else [values]
    axes = np.array([ax]) if ax is not None else _panels(fit, values, is_long, new_figure)
    study = fit.study
    paths = maps.paths_of(rings_of(study.polygons)) if "region" in values.dims else []
    if paths:
        layers = [_regions_in_force(fit, shown, paths) for shown in slices]
        scale = maps.colour_scale(str(values.name), np.concatenate([layer[1] for layer in layers]))
    else:
        scale = maps.colour_scale(str(values.name), values.to_numpy())
    for place, (own, shown) in enumerate(zip(axes, slices, strict=True)):
        if paths:
            maps.draw_regions(own, *layers[place], scale)
        else:
            maps.draw_surface(own, shown, scale)
        if study.events is not None:
            maps.draw_events(own, study.events.shared()["x"], study.events.shared()["y"])
        maps.finish_map(own, fit.frame, time_label(shown["time"].to_numpy()) if "time" in shown.coords else "")
    maps.add_colour_bar(axes, scale, _label_of(values))
    return axes if len(axes) > 1 else axes[0]


def _without_repeats(fit: FitData, values: xr.DataArray) -> xr.DataArray:
    """The persistent field has a time only for the sake of the boundaries, so each set of them is drawn once."""
    if not str(values.name).startswith("persistent") or values.sizes.get("time") != fit.versions.shape[1]:
        return values
    first: Ints = np.sort(np.unique(fit.versions, axis=1, return_index=True)[1])
    spread = np.linspace(0, len(first) - 1, CHOSEN_PANELS).round().astype(int)
    return values.isel(time=first[np.unique(spread)])


def _regions_in_force(fit: FitData, shown: xr.DataArray, paths: list[Path]) -> tuple[list[Path], np.ndarray]:
    """The outlines and the values of one map. What has no time is drawn on the last boundaries."""
    time = -1
    if fit.times is not None and "time" in shown.coords:
        time = int(np.flatnonzero(fit.times == shown["time"].to_numpy())[0])
    regions = fit.places if fit.exists is None else fit.versions[:, time]
    drawn = regions >= 0
    if fit.in_force is not None:
        drawn &= fit.in_force[regions, time]
    return [paths[region] for region in regions[drawn]], shown.to_numpy()[drawn]


def _label_of(values: xr.DataArray) -> str:
    label = str(values.attrs.get("long_name", values.name))
    if "threshold" in values.coords:
        label = f"P({_EXCEEDED[str(values.name)]} > {values['threshold'].item():g})"
    if "reference" in values.attrs:
        label += "\n" + textwrap.fill(f"against {values.attrs['reference']}", 40)
    return label


def _panels(fit: FitData, values: xr.DataArray, with_curve: bool, new_figure: NewFigure) -> np.ndarray:
    count = values.sizes.get("time", 1)
    cols = count if count <= 3 else int(np.ceil(np.sqrt(count)))
    rows = -(-count // cols)
    width, height = maps.panel_size(fit.frame, 7 if count == 1 else max(11 / cols, 1.5))
    size = cols * width + 1.2, rows * (height + 0.3) + _CURVE_HEIGHT * with_curve
    figure = new_figure(figsize=size, layout="constrained", dpi=130)
    if not with_curve:
        return np.array([figure.add_subplot(rows, cols, place + 1) for place in range(count)])
    grid = figure.add_gridspec(1 + rows, cols, height_ratios=[_CURVE_HEIGHT - 0.6, *[height] * rows])
    mark_times(plot_total(fit, figure.add_subplot(grid[0, :]), with_interval=False), values["time"].to_numpy())
    return np.array([figure.add_subplot(grid[cols + place]) for place in range(count)])


def plot_profile(fit: FitData, profile: xr.Dataset, ax: Axes) -> Axes:
    own = parameter_table(fit).loc[PHI]
    ax.plot(profile["phi"], profile["deviance"], "o-", color=BLUE, markersize=4, label="profile")
    ax.axhline(Z95**2, color="0.4", linestyle=":", label="95% cut-off")
    ax.axvline(own["estimate"], color=ORANGE, label="estimate")
    ax.set(xscale="log", xlabel=f"phi ({fit.space.unit})", ylabel="deviance")
    ax.set_xlim(limits := ax.get_xlim())
    if not np.isnan(own["lower"]):
        band = np.clip([own["lower"], own["upper"]], *limits)
        ax.axvspan(band[0], band[1], color=ORANGE, alpha=0.15, linewidth=0, label="95% interval")
    ticks = [float(f"{tick:.2g}") for tick in np.geomspace(*limits, 7)[1:-1]]
    ax.set_xticks(ticks, [f"{tick:,.10g}" for tick in ticks])
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.legend(frameon=False)
    return ax


def plot_coefficients(fit: FitData, ax: Axes) -> Axes:
    """The intercept is on another scale, so it is shown only when it is alone."""
    table = parameter_table(fit).iloc[: len(fit.study.design.names)]
    table = table.drop("Intercept", errors="ignore") if len(table) > 1 else table
    places = np.arange(len(table))
    ax.errorbar(table["estimate"], places, xerr=Z95 * table["se"], fmt="o", color=BLUE, capsize=3)
    ax.axvline(0, color="0.4", linestyle=":")
    ax.set_yticks(places, table.index, parse_math=False)
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel="log rate ratio, with its 95% interval")
    return ax
