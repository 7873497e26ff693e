"""Cases over time, for the whole map and for a few regions."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.regional import fitted_interval, predict_regions, time_totals
from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.outputs.periods import follows_gap, periods_of
from sdalgcp_dask.outputs.words import names_of

BLUE = "#0072B2"
ORANGE = "#D55E00"
_NAMED_TICKS = 5
NewFigure = Callable[..., Figure]
_RANKS = {"most cases": 1.0, "90th centile": 0.9, "median": 0.5, "lower quartile": 0.25}


def chosen_times(fit: FitData, count: int) -> Ints:
    """Evenly spread from the first to the last, with the time of most cases in place of the nearest inner one."""
    counts = fit.study.data.low
    chosen = np.linspace(0, counts.shape[1] - 1, count).round().astype(int)
    peak = np.nansum(counts, axis=0).argmax()
    if peak not in chosen:
        chosen[1 + np.abs(chosen[1:-1] - peak).argmin()] = peak
    return np.unique(chosen)


def plot_series(fit: FitData, new_figure: NewFigure, forecast: xr.Dataset | None = None) -> np.ndarray:
    """The whole map, above regions that run from many cases to few, with any forecast of theirs."""
    predicted = predict_regions(fit)
    figure = new_figure(figsize=(10, 7), layout="constrained")
    order = np.argsort(np.nansum(fit.by_id(fit.study.data.low), axis=1), kind="stable")
    shown: dict[int, str] = {}
    for rank, level in _RANKS.items():
        shown.setdefault(int(order[round(level * (len(order) - 1))]), rank)
    grid = figure.add_gridspec(1 + -(-len(shown) // 2), 2)
    axes = [plot_total(fit, figure.add_subplot(grid[0, :]))]
    for place, (row, rank) in enumerate(shown.items()):
        axes.append(figure.add_subplot(grid[1 + place // 2, place % 2], sharex=axes[0]))
        _plot_region(fit, predicted, row, axes[-1], rank)
        if forecast is not None:
            _draw_forecast(forecast.isel(region=row), axes[-1])
    if forecast is not None:
        axes[1].legend(handles=axes[1].containers, frameon=False, fontsize="small", loc="lower left")
        _name_ticks(fit, axes[0], np.union1d(predicted["time"], forecast["time"]))
    return np.array(axes)


def plot_total(fit: FitData, ax: Axes, with_interval: bool = True) -> Axes:
    assert fit.times is not None
    observed, fitted = time_totals(fit)
    _draw(
        ax, fit.times, observed, fitted, fitted_interval(fit, fitted) if with_interval else None, follows_gap(fit.times)
    )
    _name_ticks(fit, ax, fit.times)
    ax.set_title("All regions that have a count", fontsize="medium", loc="left")
    ax.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0, borderaxespad=0.3)
    return ax


def mark_times(ax: Axes, times: np.ndarray) -> None:
    for place, time in enumerate(times):
        ax.axvline(time, color=ORANGE, linewidth=0.8, zorder=0, label=None if place else "mapped")
    ax.legend(frameon=False, ncols=4, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0, borderaxespad=0.3)


def _plot_region(fit: FitData, predicted: xr.Dataset, row: int, ax: Axes, rank: str) -> None:
    """Its line breaks where its boundary changes."""
    own = predicted.isel(region=row)
    values = own[["observed", "fitted", "fitted_lower", "fitted_upper"]].compute()
    if "in_force" in own.coords:
        values = values.where(own["in_force"])
    observed, fitted, lower, upper = (array.to_numpy() for array in values.data_vars.values())
    times, polygons = own["time"].to_numpy(), fit.versions[row]
    breaks = follows_gap(times) | (np.diff(polygons, prepend=polygons[0]) != 0)
    is_counted = fit.by_id(fit.study.data.seen)[row] == 1
    _draw(ax, times, observed, np.where(is_counted, fitted, np.nan), (lower, upper), breaks)
    if not is_counted.all():
        starts = np.flatnonzero(breaks)
        ax.plot(
            np.insert(times, starts, times[starts]), np.insert(fitted, starts, np.nan), ":", color=BLUE, linewidth=1
        )
    _name_ticks(fit, ax, times)
    label = " then ".join(dict.fromkeys(names_of(fit, pd.unique(polygons[polygons >= 0]))))
    ax.set_title(f"{label} ({rank})", fontsize="medium", loc="left", parse_math=False)


def _draw_forecast(own: xr.Dataset, ax: Axes) -> None:
    median, lower, upper = (own[f"count_{name}"].to_numpy() for name in ("median", "lower", "upper"))
    label = "median forecast, with the count's 95% interval"
    ax.errorbar(own["time"], median, [median - lower, upper - median], fmt="o", markersize=4, color=ORANGE, label=label)
    ax.set_ylim(top=np.nanmax([ax.get_ylim()[1], *1.05 * upper]))


def _name_ticks(fit: FitData, ax: Axes, times: np.ndarray) -> None:
    """Where the periods were given names, such as "2006-07", which an axis of dates or years would not show."""
    if any(fit.facts["reading"].get("time_names", ())):
        ticks = times[:: -(-len(times) // _NAMED_TICKS)]
        ax.set_xticks(ticks, [period.name for period in periods_of(fit, ticks)], parse_math=False)


def _draw(
    ax: Axes, times: np.ndarray, observed: Floats, fitted: Floats, band: tuple[Floats, Floats] | None, breaks: Bools
) -> None:
    """A line starts anew at each of the ``breaks``."""
    size = float(np.clip(400 / len(times), 2, 6))
    gaps = np.flatnonzero(breaks)
    times = np.insert(times, gaps, times[gaps])
    observed, fitted = np.insert([observed, fitted], gaps, np.nan, axis=1)
    ax.plot(times, observed, ".", color="black", markersize=size, label="observed", zorder=3)
    ax.plot(times, fitted, color=BLUE, linewidth=1, label="fitted")
    if band is not None:
        lower, upper = (np.insert(bound, gaps, np.nan) for bound in band)
        ax.fill_between(times, lower, upper, color=BLUE, alpha=0.25, linewidth=0, label="95% interval of the fitted")
    ax.set_ylabel("cases")
    ax.set_ylim(bottom=-0.02 * ax.get_ylim()[1])
    ax.spines[["top", "right"]].set_visible(False)
    if times.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(7, integer=bool((times % 1 == 0).all())))
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:.10g}"))
