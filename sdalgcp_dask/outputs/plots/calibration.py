"""Whether a backtest's forecasts came true as often as they said."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from sdalgcp_dask.errors import InputError
from sdalgcp_dask.outputs.plots.charts import pyplot_figure
from sdalgcp_dask.outputs.plots.curves import NewFigure

_MOST_LINES = 4
_FEWEST_IN_BIN = 10


def plot_calibration(scores: xr.Dataset) -> Figure:
    """Plot how often a backtest's forecasts came true, against how often they said they would.

    Parameters
    ----------
    scores : xarray.Dataset
        A result of ``fit.backtest``, or a selection from it.

    Returns
    -------
    matplotlib.figure.Figure
        The share of counts below each quantile and, for each of any ``count_thresholds``, the share of outbreaks in
        each tenth of probability, pooled up to ten forecasts. Each run of steps has a line. The diagonal is right.

    Examples
    --------
    >>> import sdalgcp_dask as sda
    >>> fit = sda.fit(**sda.simulate(20, times=range(6)).arguments, spatial=False)
    >>> sda.plot_calibration(fit.backtest([3, 4], count_thresholds=10)).savefig("calibration.png")
    """
    return draw_calibration(scores, pyplot_figure)


def draw_calibration(scores: xr.Dataset, new_figure: NewFigure) -> Figure:
    if not isinstance(scores, xr.Dataset) or not {"pit", "step"} <= set(scores.variables):
        raise InputError("plot_calibration takes a result of fit.backtest().")
    scores = scores if "step" in scores.dims else scores.expand_dims("step")
    labels = list(scores["count_threshold"].to_numpy()) if "count_threshold" in scores.dims else [None]
    labels = labels if "brier" in scores else []
    figure = new_figure(figsize=(4.2 * (1 + len(labels)), 4.2), layout="constrained", dpi=110)
    axes = figure.subplots(1, 1 + len(labels), squeeze=False)[0]
    levels = np.linspace(0, 1, 41)
    for steps in np.array_split(scores["step"].to_numpy(), min(scores.sizes["step"], _MOST_LINES)):
        part = scores.sel(step=steps)
        pit = part["pit"].to_numpy().ravel()
        if not len(pit := pit[~np.isnan(pit)]):
            continue
        name = f"step {steps[0]}" if len(steps) == 1 else f"steps {steps[0]} to {steps[-1]}"
        axes[0].plot(levels, (pit[:, None] <= levels).mean(axis=0), label=name)
        for ax, label in zip(axes[1:], labels, strict=True):
            ax.plot(*_reliability(part if label is None else part.sel(count_threshold=label)).T, "o-", markersize=4)
    axes[0].set(title="Counts", xlabel="probability of the quantile", ylabel="share of counts below it")
    axes[0].legend(frameon=False)
    for ax, label in zip(axes[1:], labels, strict=True):
        ax.set(xlabel="forecast probability", ylabel="share that were outbreaks")
        ax.set_title("Outbreaks" if label is None else f"Outbreaks: above {label}", parse_math=False)
    for ax in axes:
        ax.plot([0, 1], [0, 1], color="0.6", linestyle="--", linewidth=1, zorder=0)
    return figure


def _reliability(scores: xr.Dataset) -> np.ndarray:
    """The mean probability and the share of outbreaks, (bins, 2)."""
    table = pd.DataFrame({name: scores[name].to_numpy().ravel() for name in ("outbreak_probability", "outbreak")})
    table = table.dropna().sort_values("outbreak_probability", ascending=False)
    # Alerts are few, so a sparse tenth is pooled with those below it.
    tenths = np.minimum(table["outbreak_probability"].to_numpy() // 0.1, 9)
    starts = [0]
    for start in np.flatnonzero(np.diff(tenths)) + 1:
        if min(start - starts[-1], len(table) - start) >= _FEWEST_IN_BIN:
            starts.append(int(start))
    return table.groupby(np.searchsorted(starts, np.arange(len(table)), "right")).mean().to_numpy()
