"""Each covariance parameter's prior beside its posterior."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.errors import InputError, number
from sdalgcp_dask.fitting.priors import hyperprior_of
from sdalgcp_dask.fitting.tables import reported_powers
from sdalgcp_dask.outputs.plots.curves import BLUE
from sdalgcp_dask.spec.components import PHI

_MARGIN = 1.5  # of the axis beyond the posterior, on the log scale
_MOST_COLUMNS = 3
_MOST_TICKS = 4
_FEW_DECADES = 2 * np.log(10)


def plot_priors(fit: FitData, ax: Axes | None, new_figure: Callable[..., Figure]) -> Any:
    study = fit.study
    if study.spec.priors is None:
        raise InputError('plot("priors") needs a fit with priors, and this one is by maximum likelihood.')
    curves = fit.facts["posteriors"]
    if not curves:
        raise InputError("This model has no covariance parameter, so there is no prior to draw.")
    if ax is not None and len(curves) > 1:
        raise InputError(f"The priors take {len(curves)} panels, so they cannot be drawn on one ax.")
    axes = _panels(len(curves), new_figure) if ax is None else np.array([ax])
    prior = hyperprior_of(study, study.spec.priors)
    for panel, (name, curve) in zip(axes, curves.items(), strict=True):
        index = study.parameter_names.index(name)
        power = reported_powers(study)[index]
        logs = np.linspace(curve["logs"][0] - _MARGIN, curve["logs"][-1] + _MARGIN, 200)
        density = np.exp(prior.log_densities(logs[:, None])[:, index])
        panel.plot(np.exp(power * logs), density, "--", color="0.35", label="prior")
        values = np.exp(power * np.array(curve["logs"]))
        panel.fill_between(values, curve["density"], color=BLUE, alpha=0.6, linewidth=0, label="posterior")
        panel.set(xscale="log", yticks=[], ylim=(0, None))
        panel.set_xlabel(study.label_of(name) + f" ({fit.space.unit})" * (name == PHI), parse_math=False)
        ticks = LogLocator(subs=(1, 3) if np.ptp(logs) < _FEW_DECADES else (1,), numticks=_MOST_TICKS)
        panel.xaxis.set(major_locator=ticks, major_formatter=lambda value, _: number(value))
        panel.xaxis.set_minor_formatter(NullFormatter())
        panel.spines[["top", "right", "left"]].set_visible(False)
    axes[0].legend(frameon=False)
    return axes if len(axes) > 1 else axes[0]


def _panels(count: int, new_figure: Callable[..., Figure]) -> np.ndarray:
    columns = min(count, _MOST_COLUMNS)
    rows = -(-count // columns)
    axes = new_figure(figsize=(3.6 * columns, 2.8 * rows), layout="constrained").subplots(rows, columns, squeeze=False)
    for spare in axes.ravel()[count:]:
        spare.remove()
    return axes.ravel()[:count]
