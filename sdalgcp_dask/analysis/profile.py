"""The profile likelihood of phi."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.variables import describe_variables
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.execution.blas import one_blas_thread
from sdalgcp_dask.fitting.problem import with_priors
from sdalgcp_dask.inference.estimation import estimate, known_optimum, over_grid
from sdalgcp_dask.inference.likelihood import Likelihood, Linearisation
from sdalgcp_dask.inference.search import Optimum
from sdalgcp_dask.inference.uncertainty import Z95, profile_interval
from sdalgcp_dask.spec.components import PHI
from sdalgcp_dask.spec.model import check_phi

_NODES_A_SIDE = 5


def profile_phi(fit: FitData, phi: Any) -> xr.Dataset:
    if not fit.study.spec.spatial:
        raise InputError("A fit with spatial=False has no phi to profile.")
    row = list(fit.record["parameter"]).index(PHI)
    best_phi = float(fit.record["estimate"][row])
    top = fit.facts["loglik"]
    if phi is None and fit.facts["profile"] is not None:
        nodes = dict(zip(np.atleast_1d(fit.study.spec.phi or []), fit.facts["profile"], strict=True))
    else:
        with one_blas_thread():
            maximum, start = _maximum(fit)
            if fit.study.spec.priors is not None:
                top = start.at.loglik
                best_phi = float(np.exp(start.at.theta[start.box.names.index(PHI)]))
            error = float(fit.record["se"][row] / fit.record["estimate"][row])
            nodes = _maximise_nodes(maximum, start, top, check_phi(phi), best_phi, error)
    grid, loglik = np.array(sorted(nodes.items())).T
    best = max(top, loglik.max())
    known, values = np.array(sorted((nodes | {best_phi: top}).items())).T
    lower, upper = profile_interval(known, 2 * (best - values)) if len(known) > 1 else (0.0, np.inf)
    variables = {"loglik": ("phi", loglik), "deviance": ("phi", 2 * (best - loglik))}
    ends = {"estimate": best_phi, "lower": lower, "upper": upper}
    return describe_variables(xr.Dataset({**variables, **ends}, {"phi": grid}, ends | fit.stamp), fit.space)


def _maximum(fit: FitData) -> tuple[Callable[..., Optimum], Optimum]:
    """Of the likelihood alone, whether or not the fit has priors."""
    runner = fit.runner
    spec = fit.study.spec
    memory = fit.study.engine_size.to_optimise(fit.study.width)
    require_memory(memory, "The profile", "It needs as much as the fit did.")
    problem = replace(with_priors(runner, fit.study), hyperprior=None, slope_precision=None)
    likelihood = Likelihood(problem, problem.start(None if fit.study.partners else fit.estimate.posterior.beta))
    # A deviance needs far less accuracy than an estimate.
    maximum = partial(estimate, likelihood, runner.control.max_iterations, accuracy=0.01, log=runner.log)
    start = known_optimum(
        likelihood,
        np.log([fit.estimate.searched[name] for name in problem.bounds]),
        Linearisation.from_facts(fit.facts),
    )
    if spec.priors is not None:
        start = replace(maximum(phi=spec.phi, start=start), box=start.box)
    return maximum, start


def _maximise_nodes(
    maximum: Callable[..., Optimum], start: Optimum, top: float, grid: Any, best_phi: float, log_error: float
) -> dict[float, float]:
    nodes = {}
    if grid is not None:
        grid = np.atleast_1d(grid).tolist()
        nodes = dict(zip(grid, over_grid(maximum, grid, start), strict=True))
    else:
        step = min(np.nan_to_num(log_error, nan=1.0) * 0.6, 0.7)
        low, high = np.exp([start.box.low, start.box.high])[:, start.box.names.index(PHI)]
        nodes[best_phi] = start
        for direction in (-1, 1):
            optimum = start
            value = best_phi
            for count in range(1, 3 * _NODES_A_SIDE):
                value *= np.exp(direction * step * (1 if count <= _NODES_A_SIDE else 2))
                closed = count > _NODES_A_SIDE and 2 * (top - optimum.at.loglik) > 1.2 * Z95**2
                if closed or not min(low, best_phi / 10) <= value <= max(high, best_phi * 10):
                    break
                nodes[value] = optimum = maximum(phi=value, start=optimum)
    if failed := sum(not optimum.converged for optimum in nodes.values()):
        Notes().add(f"The profile did not converge at {failed} values of phi, where it may lie too low.")
    return {value: top if optimum is start else optimum.at.loglik for value, optimum in nodes.items()}
