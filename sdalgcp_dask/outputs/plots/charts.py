"""A fit's maps, its series, its profile and its coefficients."""

import textwrap
from collections.abc import Callable, Iterable
from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdalgcp_dask.analysis.answers.hotspots import hotspots
from sdalgcp_dask.analysis.answers.life_expectancy import life_expectancy
from sdalgcp_dask.analysis.answers.ranks import ranks
from sdalgcp_dask.analysis.answers.trends import trends
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.joint import by_level, correlations_of, side_by_side, slopes_of
from sdalgcp_dask.analysis.maps.surfaces import predict_surface
from sdalgcp_dask.analysis.references import ReferenceChoice
from sdalgcp_dask.analysis.regional import predict_regions
from sdalgcp_dask.analysis.summary import parameter_table, ratio_name
from sdalgcp_dask.analysis.variables import check_thresholds
from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import InputError, first_few, suggestion
from sdalgcp_dask.inference.uncertainty import Z95
from sdalgcp_dask.inputs.strata.values import Standard
from sdalgcp_dask.outputs.forecasts import check_forecast, shown_forecast
from sdalgcp_dask.outputs.periods import marked_names
from sdalgcp_dask.outputs.plots import maps
from sdalgcp_dask.outputs.plots.answers import plot_answer
from sdalgcp_dask.outputs.plots.correlations import plot_correlations
from sdalgcp_dask.outputs.plots.curves import BLUE, ORANGE, NewFigure, chosen_times, mark_times, plot_series, plot_total
from sdalgcp_dask.outputs.plots.panels import plot_effects, plot_priors
from sdalgcp_dask.outputs.words import is_named, names_of, risk_word
from sdalgcp_dask.spec.components import PHI

CHOSEN_PANELS = 6
_MOST_PANELS = 30
_CURVE_HEIGHT = 2.0
_LEGEND_HEIGHT = 1.6
_EXCEEDED = {"exceedance": "adjusted relative risk", "exceedance_relative_risk": "relative risk"}
_ANSWERS: dict[str, Callable[[FitData], xr.Dataset]] = {
    each.__name__: each for each in (hotspots, ranks, trends, life_expectancy)
} | {"slopes": lambda fit: slopes_of(fit, None)}


class MapOptions(NamedTuple):
    threshold: float | None
    time: Any
    resolution: float | None
    nugget: bool
    reference: ReferenceChoice
    standard: Standard | None
    forecast: xr.Dataset | None = None
    by: str | None = None


def pyplot_figure(**options: Any) -> Figure:
    import matplotlib.pyplot as plt

    return plt.figure(**options)


def plot_fit(
    fit: FitData, profile: Callable[[], xr.Dataset], what: str | xr.Dataset, options: MapOptions, ax: Axes | None
) -> Any:
    if fit.outcomes and (options.forecast is not None or _is_of_one_outcome(what)):
        raise InputError(f"Draw that for one outcome, as in fit.outcomes[{next(iter(fit.outcomes))!r}].plot(...).")
    if isinstance(what, xr.Dataset) and "count_median" in what:
        return _plot_forecast(fit, "series", options._replace(forecast=what), ax)
    if options.forecast is not None:
        return _plot_forecast(fit, what if isinstance(what, str) else "another result", options, ax)
    if isinstance(what, xr.Dataset) or what in _ANSWERS:
        return plot_answer(fit, _answer(fit, what, options), ax, pyplot_figure)
    # All that is not a map. Each draws on the axes that it is given, or on a figure of its own.
    charts: dict[str, Callable[[], Any]] = {
        "profile": lambda: plot_profile(fit, profile(), ax or _new_axes()),
        "coefficients": lambda: plot_coefficients(fit, ax or _new_axes()),
        "effects": lambda: plot_effects(fit, ax, pyplot_figure),
        "priors": lambda: plot_priors(fit, ax, pyplot_figure),
        "series": lambda: _plot_cases(fit, ax),
        "correlations": lambda: plot_correlations(correlations_of(fit), ax, pyplot_figure),
    }
    if what not in charts:
        return plot_map(fit, _maps_of(fit, what, options, [*charts, *_ANSWERS]), ax, pyplot_figure)
    if options.time is not None or _has_map_options(options):
        raise InputError(
            f"threshold, time and resolution, like nugget, reference, standard and by, belong to maps, not to {what!r}."
        )
    return charts[what]()


def _is_of_one_outcome(what: str | xr.Dataset) -> bool:
    """Whether its panels leave no room for several."""
    if isinstance(what, str):
        return what in ("effects", "priors", "series")
    return "count_median" in what or "excess" in what


def _of_each(fit: FitData, result: Callable[[FitData], xr.Dataset]) -> xr.Dataset:
    if not fit.outcomes:
        return result(fit)
    return side_by_side({label: result(part) for label, part in fit.outcomes.items()}, "outcome")


def _answer(fit: FitData, what: str | xr.Dataset, options: MapOptions) -> xr.Dataset:
    """A result, or the default one of its name, at the chosen time."""
    time = options.time
    if np.ndim(time) or _has_map_options(options):
        raise InputError("An answer is drawn at one time. Give it its other options, as in plot(fit.hotspots(1.5)).")
    result = _of_each(fit, _ANSWERS[what]) if isinstance(what, str) else what
    if time is None:
        return result
    times = result["time"] if "time" in result.dims else xr.DataArray(name="This result")
    return result.sel(time=_at_time(fit, times, time).to_numpy())


def _has_map_options(options: MapOptions) -> bool:
    """Besides the time."""
    is_usual = options.nugget and is_named(options.reference, "overall")
    given = options.threshold, options.resolution, options.standard, options.by
    return not is_usual or any(each is not None for each in given)


def _plot_forecast(fit: FitData, what: str, options: MapOptions, ax: Axes | None) -> Any:
    assert options.forecast is not None
    check_forecast(options.forecast, fit)
    forecast = shown_forecast(fit, options.forecast)
    if _has_map_options(options):
        raise InputError("A forecast is drawn as it was made, so give thresholds and a reference to fit.forecast().")
    if what == "series":
        if ax is not None or options.time is not None:
            raise InputError("'series' draws a forecast in several panels and at all times. Leave ax and time out.")
        return plot_series(fit, pyplot_figure, forecast)
    known = [str(name) for name, values in forecast.items() if values.dims == ("region", "time")]
    if what not in known:
        advice = " Choose one of its thresholds or quantiles first." if what in forecast else suggestion(what, known)
        raise InputError(f"This forecast has no single map of {what!r}.{advice}")
    values = forecast[what] if options.time is None else _at_time(fit, forecast[what], options.time)
    return plot_map(fit, values.isel(time=slice(_MOST_PANELS)), ax, pyplot_figure)


def _new_axes() -> Axes:
    return pyplot_figure(figsize=(6, 4), layout="constrained").subplots()


def _plot_cases(fit: FitData, ax: Axes | None) -> Axes | np.ndarray:
    if fit.times is None:
        raise InputError("'series' draws the cases over time, and this fit has no times.")
    return plot_total(fit, ax) if ax else plot_series(fit, pyplot_figure)


def _maps_of(fit: FitData, what: str, options: MapOptions, other_names: Iterable[str]) -> xr.DataArray:
    """Outcomes or levels take the panels that times would, so they show the last time unless another is chosen."""
    if not fit.outcomes and options.by is None:
        return _map_values(fit, what, options, other_names)
    if options.by is not None and fit.outcomes:
        raise InputError(f"by draws one outcome, as in fit.outcomes[{next(iter(fit.outcomes))!r}].plot(by=...).")
    if options.by is not None and options.resolution:
        raise InputError("by draws the regions, so leave resolution out.")
    if np.ndim(options.time):
        raise InputError("There is a panel for each outcome or level, so choose one time.")

    def latest(own: FitData) -> xr.Dataset:
        return _map_values(own, what, options, other_names).isel(time=-1, missing_dims="ignore").to_dataset()

    return _of_each(fit, lambda part: by_level(part, options.by, latest))[what]


def _map_values(fit: FitData, what: str, options: MapOptions, other_names: Iterable[str]) -> xr.DataArray:
    threshold, time, resolution, nugget, reference, standard, *_ = options
    if not nugget and resolution is None:
        raise InputError("nugget=False belongs to a surface, so give resolution. A map of the regions includes it.")
    if str(what).startswith("standardised_rate") != (standard is not None) or (standard is not None and resolution):
        raise InputError("standard and 'standardised_rate' go together, in a map of the regions.")
    is_probability = str(what).startswith("exceedance")
    if threshold is not None and (not is_probability or np.ndim(threshold)):
        raise InputError("threshold is one number, for the maps of exceedance, such as 'exceedance_relative_risk'.")
    thresholds = check_thresholds([1.0 if threshold is None else threshold] if is_probability else ())
    found = (
        predict_regions(fit, thresholds, reference, standard=standard)
        if resolution is None
        else predict_surface(fit, resolution, None, thresholds, None, nugget, reference)
    )
    if what not in found.data_vars:
        known = [*found.data_vars, *(name for name in _EXCEEDED if name != what), *other_names]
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
        known = first_few(values["time"].to_numpy().astype(fit.times.dtype), 12)
        raise InputError(f"The fit has no time {time!r}. Its times are {known}.") from None
    if not 0 < len(labels) <= _MOST_PANELS:
        raise InputError(f"time takes from 1 to {_MOST_PANELS} times, not {len(labels):,}.")
    return values


def plot_map(fit: FitData, values: xr.DataArray, ax: Axes | None, new_figure: NewFigure) -> Any:
    """One map, or a panel for each time, outcome or level, on one colour scale.

    A long series has a few, below the curve of its cases.
    """
    values = _without_repeats(fit, values)
    if is_long := values.sizes.get("time", 1) > _MOST_PANELS:
        values = values.isel(time=chosen_times(fit, CHOSEN_PANELS))
    dim = next((dim for dim in values.dims if dim not in ("region", "x", "y")), None)
    count = values.sizes.get(dim, 1)
    if ax is not None and count > 1:
        raise InputError(f"One ax holds one map: choose a {dim}, or leave ax out to get a panel of all.")
    require_memory(40 * values.size, "Drawing this map", "Use a coarser resolution.")
    values = values.compute()
    slices = [values] if dim is None else list(values.transpose(dim, ...))
    study = fit.study
    paths = maps.region_paths(study.polygons) if "region" in values.dims else []
    layers = [_regions_in_force(fit, shown) for shown in slices] if paths else []
    all_values = np.concatenate([drawn for _, drawn in layers]) if paths else values.to_numpy()
    scale = maps.colour_scale(str(values.name), all_values)
    has_room = len(layers) == 1 and ax is None
    insets = maps.inset_frames(fit.frame, study.polygons.bounds()[layers[0][0]]) if has_room else []
    panels = np.array([ax]) if ax is not None else _panels(fit, slices, is_long, len(insets), new_figure)
    axes = panels[:count]
    titles = marked_names(fit, np.atleast_1d(values["time"])) if "time" in values.coords else [""]
    if fit.whole is not fit:
        titles = [", ".join(filter(None, [str(fit.study.outcome), title])) for title in titles]
    if dim not in (None, "time"):
        titles = [", ".join(filter(None, [str(label), titles[0]])) for label in values[dim].to_numpy()]
    for place, (own, shown) in enumerate(zip(axes, slices, strict=True)):
        if paths:
            regions, drawn = layers[place]
            maps.draw_regions(own, [paths[region] for region in regions], drawn, scale)
        else:
            maps.draw_surface(own, shown, scale)
        if study.events is not None:
            maps.draw_events(own, study.events.shared()["x"], study.events.shared()["y"])
        maps.finish_map(own, fit.frame, titles[place], with_scale_bar=place == count - 1)
    for letter, own, frame in zip(ascii_uppercase, panels[count:], insets, strict=False):
        regions, drawn = layers[0]
        boxes = study.polygons.bounds()[regions]
        inside = ((boxes[:, :2] <= frame.bounds[2:]) & (boxes[:, 2:] >= frame.bounds[:2])).all(axis=1)
        maps.draw_regions(own, [paths[region] for region in regions[inside]], drawn[inside], scale)
        name = maps.place_name(names_of(fit, regions[inside]), boxes[inside], frame)
        maps.finish_inset(own, frame, letter, name, axes[0])
    maps.add_colour_bar(panels, scale, _label_of(values, risk_word([fit])))
    return axes if len(axes) > 1 else axes[0]


def _without_repeats(fit: FitData, values: xr.DataArray) -> xr.DataArray:
    """The persistent field has a time only for the sake of the boundaries, so each set of them is drawn once."""
    if not str(values.name).startswith("persistent") or values.sizes.get("time") != fit.versions.shape[1]:
        return values
    first: Ints = np.sort(np.unique(fit.versions, axis=1, return_index=True)[1])
    spread = np.linspace(0, len(first) - 1, CHOSEN_PANELS).round().astype(int)
    return values.isel(time=first[np.unique(spread)])


def _regions_in_force(fit: FitData, shown: xr.DataArray) -> tuple[Ints, Floats]:
    """The polygons and the values of one map. What has no time, or is a forecast, is drawn on the last boundaries."""
    time = -1
    if fit.times is not None and "time" in shown.coords:
        time = next(iter(np.flatnonzero(fit.times == shown["time"].to_numpy()).tolist()), -1)
    regions = fit.regions_at(time)
    drawn = regions >= 0
    if fit.in_force is not None:
        drawn &= fit.in_force[regions, time]
    return regions[drawn], shown.to_numpy()[drawn]


def _label_of(values: xr.DataArray, risk: str) -> str:
    label = str(values.attrs.get("long_name", values.name))
    if "threshold" in values.coords:
        label = f"P({_EXCEEDED[str(values.name)]} > {values['threshold'].item():g})"
    label = textwrap.fill(label.replace("risk", risk), 50)
    if "reference" in values.attrs:
        label += "\n" + textwrap.fill(f"against {values.attrs['reference']}", 50)
    return label


def _panels(
    fit: FitData, slices: list[xr.DataArray], with_curve: bool, insets: int, new_figure: NewFigure
) -> np.ndarray:
    """The axes of each map, and then those of the insets."""
    count = len(slices)
    cols = count if count <= 3 else int(np.ceil(np.sqrt(count)))
    rows = -(-count // cols)
    width, height = maps.panel_size(fit.frame, (7 if insets else 6) if count == 1 else max(10 / cols, 1.5))
    inset_width = min(3.2, height / insets) if insets else 0
    size = max(cols * width + inset_width + 0.3, 5), rows * (height + 0.3) + _CURVE_HEIGHT * with_curve + _LEGEND_HEIGHT
    figure = new_figure(figsize=size, layout="constrained", dpi=130)
    if insets:
        grid = figure.add_gridspec(insets, 2, width_ratios=[width, inset_width])
        return np.array([figure.add_subplot(grid[:, 0]), *(figure.add_subplot(grid[row, 1]) for row in range(insets))])
    if not with_curve:
        return np.array([figure.add_subplot(rows, cols, place + 1) for place in range(count)])
    grid = figure.add_gridspec(1 + rows, cols, height_ratios=[_CURVE_HEIGHT - 0.6, *[height] * rows])
    times = np.array([each["time"].to_numpy() for each in slices])
    mark_times(plot_total(fit, figure.add_subplot(grid[0, :]), with_interval=False), times)
    return np.array([figure.add_subplot(grid[cols + place]) for place in range(count)])


def plot_profile(fit: FitData, profile: xr.Dataset, ax: Axes) -> Axes:
    own = parameter_table(fit).loc[PHI]
    ax.plot(profile["phi"], profile["deviance"], "o-", color=BLUE, markersize=4, label="profile")
    ax.axhline(Z95**2, color="0.4", linestyle=":", label="95% cut-off")
    ax.axvline(own["estimate"], color=ORANGE, label="estimate")
    ax.set(xscale="log", xlabel=f"range in space, phi ({fit.space.unit})", ylabel="deviance")
    ax.set_xlim(limits := ax.get_xlim())
    if not np.isnan(own["lower"]):
        band = np.clip([own["lower"], own["upper"]], *limits)
        ax.axvspan(band[0], band[1], color=ORANGE, alpha=0.15, linewidth=0, label="95% interval")
    ticks = [float(f"{tick:.2g}") for tick in np.geomspace(*limits, 7)[1:-1]]
    ax.set_xticks(ticks, [f"{tick:,.10g}" for tick in ticks])
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.legend(frameon=False)
    return ax


def plotted_coefficients(fit: FitData) -> pd.DataFrame:
    """The levels of groups and the parts of smooths are left out. So is the intercept, unless it is alone."""
    if fit.outcomes:
        own = [plotted_coefficients(part).add_suffix(f"[{label}]", axis=0) for label, part in fit.outcomes.items()]
        return pd.concat(own).sort_index(key=lambda names: names.str.rpartition("[").get_level_values(0), kind="stable")
    design = fit.study.design
    table = parameter_table(fit).iloc[np.delete(np.arange(len(design.names)), design.penalised)]
    table = table[~table.index.str.startswith("smooth(")]
    return table.drop("Intercept", errors="ignore") if len(table) > 1 else table


def plot_coefficients(fit: FitData, ax: Axes) -> Axes:
    table = plotted_coefficients(fit)
    places = np.arange(len(table))
    reaches = [table["estimate"] - table["lower"], table["upper"] - table["estimate"]]
    ax.errorbar(table["estimate"], places, xerr=reaches, fmt="o", color=BLUE, capsize=3)
    ax.axvline(0, color="0.4", linestyle=":")
    ax.set_yticks(places, table.index, parse_math=False)
    ax.set(ylim=(len(table) - 0.5, -0.5), xlabel=f"log {ratio_name(fit)}, with its 95% interval")
    return ax
