"""Grids of panels: the effects of a fit's variables, and each covariance parameter's prior beside its posterior."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import xarray as xr
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from sdalgcp_dask.analysis.effects.ratios import central_values, effect_at, readable_variables, settings_of
from sdalgcp_dask.analysis.effects.variables import Variable
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.errors import InputError, Notes, first_few, number
from sdalgcp_dask.fitting.problem import hyperprior_of
from sdalgcp_dask.outputs.parameters import plain_name
from sdalgcp_dask.outputs.plots.curves import BLUE, ORANGE, NewFigure
from sdalgcp_dask.spec.components import PHI

_PANEL = (4.2, 3.2)
_MOST_PANELS = 24
_MOST_LABELS = 30
_LONGEST_LABEL = 24
_SHOWN_BY_LAG = {0.05: BLUE, 0.95: ORANGE}  # quantiles of the variable
Panel = Callable[[Axes], None]
_MARGIN = 1.5  # of the axis beyond the posterior, on the log scale
_MOST_COLUMNS = 3
_MOST_TICKS = 4
_FEW_DECADES = 2 * np.log(10)


def _grid(count: int, cols: int, panel: tuple[float, float], new_figure: NewFigure) -> np.ndarray:
    rows = -(-count // cols)
    figure = new_figure(figsize=(cols * panel[0], rows * panel[1]), layout="constrained")
    return np.array([figure.add_subplot(rows, cols, place + 1) for place in range(count)])


def plot_effects(fit: FitData, ax: Axes | None, new_figure: NewFigure) -> Axes | np.ndarray:
    """A panel for each variable, and another for its lags. One ``ax`` takes the only variable's main panel."""
    variables = readable_variables(fit)
    if not variables:
        raise InputError("This fit has no variable whose effect can be drawn.")
    if ax is not None:
        if len(variables) > 1:
            raise InputError(f"One ax holds one effect, and this fit has {len(variables)}. Leave ax out.")
        _panels_of(variables[0], {})[0](ax)
        return ax
    if left := [variable.name for variable in variables[_MOST_PANELS:]]:
        Notes().add(f"The plot has no room for {first_few(left)}. fit.effect gives their rate ratios.")
    shown = [(variable, where) for variable in variables[:_MOST_PANELS] for where in settings_of(variable)]
    if len(shown) > _MOST_PANELS:
        shown = [(variable, {}) for variable in variables[:_MOST_PANELS]]
    panels = [panel for variable, where in shown for panel in _panels_of(variable, where)]
    cols = 2 if len(panels) == 4 else min(len(panels), _MOST_COLUMNS)
    axes = _grid(len(panels), cols, _PANEL, partial(new_figure, dpi=130))
    for panel, own in zip(panels, axes, strict=True):
        panel(own)
    return axes


def _panels_of(variable: Variable, where: Mapping[str, object]) -> list[Panel]:
    base = None if variable.is_group else variable.usual
    against = "the average" if base is None else variable.text(base)
    if variable.levels is not None:
        return [partial(_draw_levels, variable, effect_at(variable, variable.levels, base, where), against)]
    panels: list[Panel] = [partial(_draw_curve, effect_at(variable, central_values(variable), base, where), against)]
    if len(variable.keys) > 1:
        values = np.quantile(variable.sample, list(_SHOWN_BY_LAG), method="nearest")
        by_lag = effect_at(variable, values, base, where)
        panels.append(partial(_draw_lags, list(map(variable.text, values)), by_lag, against))
    return panels


def _draw_curve(effect: xr.Dataset, against: str, ax: Axes) -> None:
    values = effect["value"].to_numpy()
    ax.plot(values, effect["rate_ratio"], color=BLUE)
    ax.fill_between(values, effect["rate_ratio_lower"], effect["rate_ratio_upper"], color=BLUE, alpha=0.25, linewidth=0)
    if values.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=6)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10], integer=bool((values % 1 == 0).all())))
    _finish(ax, effect, against, effect.attrs["variable"], ", all lags" if effect.sizes.get("lag", 1) > 1 else "")


def _draw_levels(variable: Variable, effect: xr.Dataset, against: str, ax: Axes) -> None:
    assert variable.levels is not None
    count = len(variable.levels)
    is_ranked = variable.is_group and count > _MOST_LABELS
    order = np.argsort(effect["rate_ratio"].to_numpy()) if is_ranked else np.arange(count)
    shown = effect.isel(value=order)
    places = np.arange(count)
    ax.vlines(places, shown["rate_ratio_lower"], shown["rate_ratio_upper"], color=BLUE, alpha=0.5)
    ax.plot(places, shown["rate_ratio"], "o", color=BLUE, markersize=float(np.clip(120 / count, 1.5, 5)))
    if not is_ranked:
        ticks = places[:: -(-count // _MOST_LABELS)]
        labels = [variable.text(level)[:_LONGEST_LABEL] for level in variable.levels[ticks]]
        is_crowded = len(labels) * max(map(len, labels)) > 36
        ax.set_xticks(ticks, labels, parse_math=False, rotation=90 * is_crowded, fontsize="small")
    ax.set_xlim(-0.6, count - 0.4)
    _finish(ax, effect, against, f"{variable.name}, by rank" if is_ranked else variable.name, "")


def _draw_lags(labels: list[str], effect: xr.Dataset, against: str, ax: Axes) -> None:
    for index, (label, colour) in enumerate(zip(labels, _SHOWN_BY_LAG.values(), strict=True)):
        own = effect.isel(value=index)
        ax.plot(own["lag"], own["rate_ratio_by_lag"], "o-", color=colour, markersize=3, label=f"at {label}")
        bounds = own["rate_ratio_by_lag_lower"], own["rate_ratio_by_lag_upper"]
        ax.fill_between(own["lag"], *bounds, color=colour, alpha=0.2, linewidth=0)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.legend(frameon=False, fontsize="small")
    _finish(ax, effect, against, "lag, in steps", ", by lag")


def _finish(ax: Axes, effect: xr.Dataset, against: str, label: str, lags: str) -> None:
    where = f"\nwhere {effect.attrs['where']}" if effect.attrs["where"] else ""
    ax.set_title(f"{effect.attrs['variable']}{lags}{where}", fontsize="medium", loc="left", parse_math=False)
    ax.set_xlabel(label, parse_math=False)
    ax.set_ylabel(f"{effect.attrs['measure']} against {against}", parse_math=False)
    ax.axhline(1, color="0.4", linestyle=":", linewidth=1)
    low, high = np.clip(ax.dataLim.intervaly, 1e-3, 1e3)
    margin = max(high / low, 1.001) ** 0.05
    ax.set(yscale="log", ylim=(low / margin, high * margin))
    is_wide = high / low > 6
    subs = (1,) if high / low > 300 else (1, 2, 5)
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=subs) if is_wide else ticker.MaxNLocator(8, steps=[1, 2, 5, 10]))
    ax.yaxis.set(major_formatter=ticker.StrMethodFormatter("{x:g}"), minor_locator=ticker.NullLocator())
    ax.spines[["top", "right"]].set_visible(False)


def plot_priors(fit: FitData, ax: Axes | None, new_figure: NewFigure) -> Axes | np.ndarray:
    study = fit.study
    if study.spec.priors is None:
        raise InputError('plot("priors") needs a fit with priors, and this one is by maximum likelihood.')
    curves = {name: curve for name, curve in fit.facts["posteriors"].items() if not study.parameters[name].correlated}
    if not curves:
        raise InputError("This model has no covariance parameter, so there is no prior to draw.")
    if ax is not None and len(curves) > 1:
        raise InputError(f"The priors take {len(curves)} panels, so they cannot be drawn on one ax.")
    axes = _grid(len(curves), min(len(curves), _MOST_COLUMNS), (3.6, 2.8), new_figure) if ax is None else np.array([ax])
    prior = hyperprior_of(study, study.spec.priors)
    for panel, (name, curve) in zip(axes, curves.items(), strict=True):
        index = study.parameter_names.index(name)
        shown = study.parameters[name]
        logs = np.linspace(curve["logs"][0] - _MARGIN, curve["logs"][-1] + _MARGIN, 200)
        density = np.exp(prior.log_densities(logs[:, None])[:, index])
        panel.plot(shown.at(logs), density, "--", color="0.35", label="prior")
        values = shown.at(np.array(curve["logs"]))
        panel.fill_between(values, curve["density"], color=BLUE, alpha=0.6, linewidth=0, label="posterior")
        panel.set(xscale="log", yticks=[], ylim=(0, None))
        label = study.label_of(name)
        panel.set_xlabel(f"{plain_name(label)}\n{label}" + f" ({fit.space.unit})" * (name == PHI), parse_math=False)
        ticks = ticker.LogLocator(subs=(1, 3) if np.ptp(logs) < _FEW_DECADES else (1,), numticks=_MOST_TICKS)
        panel.xaxis.set(major_locator=ticks, major_formatter=lambda value, _: number(value))
        panel.xaxis.set_minor_formatter(ticker.NullFormatter())
        panel.spines[["top", "right", "left"]].set_visible(False)
    axes[0].legend(frameon=False)
    return axes if len(axes) > 1 else axes[0]
