"""A fit's maps, its profile and its coefficients."""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdalgcp_dask.covariance.parameters import PHI
from sdalgcp_dask.errors import InputError, first_few, suggestion
from sdalgcp_dask.figures import maps
from sdalgcp_dask.geometry.rings import Rings
from sdalgcp_dask.inference.uncertainty import Z95
from sdalgcp_dask.inputs.times import time_label
from sdalgcp_dask.machine import require_memory
from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.results.references import ReferenceChoice
from sdalgcp_dask.results.regional import predict_regions
from sdalgcp_dask.results.summary import parameter_table
from sdalgcp_dask.results.surfaces import predict_surface
from sdalgcp_dask.results.variables import check_thresholds

BLUE = "#0072B2"
ORANGE = "#D55E00"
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
    if what not in ("profile", "coefficients"):
        return plot_map(fit, map_values(fit, what, threshold, time, resolution, nugget, reference), ax, pyplot_figure)
    if any(option is not None for option in (threshold, time, resolution)) or nugget or reference != "overall":
        raise InputError(f"threshold, time and resolution, like nugget and reference, belong to maps, not to {what!r}.")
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
        known = [*found.data_vars, *(name for name in _EXCEEDED if name != what), "profile", "coefficients"]
        raise InputError(
            f"There is no {'map' if resolution is None else 'surface'} of {what!r}.{suggestion(what, known)}"
        )
    values = found[what].isel(threshold=0) if is_probability else found[what]
    if time is not None:
        if fit.times is None:
            raise InputError("time chooses a time of a space-time fit, and this fit has none.")
        try:
            values = values.sel(time=pd.Timestamp(str(time)) if fit.times.dtype.kind == "M" else time)
        except (KeyError, ValueError, TypeError):
            raise InputError(f"The fit has no time {time!r}. Its times are {first_few(fit.times, 12)}.") from None
    require_memory(40 * values.size, "Drawing this map", "Use a coarser resolution.")
    return values.compute()


def plot_map(fit: FitData, values: xr.DataArray, ax: Axes | None, new_figure: NewFigure) -> Any:
    """One map, or a panel for each time on one colour scale."""
    slices = list(values.transpose("time", ...)) if "time" in values.dims else [values]
    if ax is not None and len(slices) > 1:
        raise InputError("One ax holds one map: choose a time, or leave ax out to get a panel of all.")
    axes = np.array([ax]) if ax is not None else _panels(fit, len(slices), new_figure)
    what = str(values.name)
    study = fit.study
    scale = maps.colour_scale(what, values.to_numpy())
    label = values.attrs.get("long_name", what)
    if "threshold" in values.coords:
        label = f"P({_EXCEEDED[what]} > {values['threshold'].item():g})"
    if "reference" in values.attrs:
        label += "\n" + textwrap.fill(f"against {values.attrs['reference']}", 40)
    paths = []
    if "region" in values.dims:
        rings = Rings.concatenate([study.polygons.rings(tile) for tile in range(study.polygons.stage.n_tiles)])
        paths = maps.paths_of(rings.take(fit.places))
    for own, shown in zip(axes, slices, strict=True):
        if paths:
            maps.draw_regions(own, paths, shown.to_numpy(), scale)
        else:
            maps.draw_surface(own, shown, scale)
        if study.events is not None:
            maps.draw_events(own, study.events.shared()["x"], study.events.shared()["y"])
        maps.finish_map(own, fit.frame, time_label(shown["time"].to_numpy()) if "time" in shown.coords else "")
    maps.add_colour_bar(axes, scale, label)
    return axes if len(axes) > 1 else axes[0]


def _panels(fit: FitData, count: int, new_figure: NewFigure) -> np.ndarray:
    cols = count if count <= 3 else int(np.ceil(np.sqrt(count)))
    rows = -(-count // cols)
    width, height = maps.panel_size(fit.frame, 7 if count == 1 else max(11 / cols, 1.5))
    figure = new_figure(figsize=(cols * width + 1.2, rows * (height + 0.3)), layout="constrained", dpi=130)
    return np.array([figure.add_subplot(rows, cols, place + 1) for place in range(count)])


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
