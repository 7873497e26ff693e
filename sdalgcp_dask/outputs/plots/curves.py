"""Cases over time, for the whole map and for a few regions."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.regional import fitted_interval, predict_regions, time_totals
from sdalgcp_dask.core.arrays import Floats, Ints

BLUE = "#0072B2"
ORANGE = "#D55E00"
_GAP = 3.5  # times the usual step, so that a weekend is none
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


def plot_series(fit: FitData, new_figure: NewFigure) -> np.ndarray:
    """The whole map, above regions that run from many cases to few."""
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
        _plot_region(predicted.isel(region=row), axes[-1], rank)
    return np.array(axes)


def plot_total(fit: FitData, ax: Axes, with_interval: bool = True) -> Axes:
    assert fit.times is not None
    observed, fitted = time_totals(fit)
    _draw(ax, fit.times, observed, fitted, fitted_interval(fit, fitted) if with_interval else None)
    ax.set_title("All regions that have a count", fontsize="medium", loc="left")
    ax.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0, borderaxespad=0.3)
    return ax


def mark_times(ax: Axes, times: np.ndarray) -> None:
    for place, time in enumerate(times):
        ax.axvline(time, color=ORANGE, linewidth=0.8, zorder=0, label=None if place else "mapped")
    ax.legend(frameon=False, ncols=4, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0, borderaxespad=0.3)


def _plot_region(own: xr.Dataset, ax: Axes, rank: str) -> None:
    values = own[["observed", "fitted", "fitted_lower", "fitted_upper"]].compute()
    if "in_force" in own.coords:
        values = values.where(own["in_force"])
    observed, fitted, lower, upper = (array.to_numpy() for array in values.data_vars.values())
    _draw(ax, own["time"].to_numpy(), observed, fitted, (lower, upper))
    label = (own["name"].item() if "name" in own.coords else "") or own["region"].item()
    ax.set_title(f"{label} ({rank})", fontsize="medium", loc="left", parse_math=False)


def _draw(ax: Axes, times: np.ndarray, observed: Floats, fitted: Floats, band: tuple[Floats, Floats] | None) -> None:
    size = float(np.clip(400 / len(times), 2, 6))
    # A line through a gap in the times would look like a stretch that is well known.
    steps = np.diff(times).astype(float)
    gaps = 1 + np.flatnonzero(steps > _GAP * np.median(steps)) if len(steps) else np.zeros(0, int)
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
        ax.ticklabel_format(axis="x", style="plain", useOffset=False)
