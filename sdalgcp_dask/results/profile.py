"""The profile likelihood of phi."""

from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.covariance.parameters import PHI
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.execution.blas import one_blas_thread
from sdalgcp_dask.inference.likelihood import Likelihood, Linearisation
from sdalgcp_dask.inference.search import Optimum, Search
from sdalgcp_dask.inference.uncertainty import Z95, profile_interval
from sdalgcp_dask.inputs.options import check_phi
from sdalgcp_dask.machine import require_memory
from sdalgcp_dask.results.fit_data import FitData
from sdalgcp_dask.results.variables import describe_variables

_NODES_A_SIDE = 5


def profile_phi(fit: FitData, phi: Any) -> xr.Dataset:
    if not fit.study.options.spatial:
        raise InputError("A fit with spatial=False has no phi to profile.")
    row = list(fit.record["parameter"]).index(PHI)
    estimate = float(fit.record["estimate"][row])
    top = fit.facts["loglik"]
    if phi is None and fit.facts["profile"] is not None:
        nodes = dict(zip(np.atleast_1d(fit.study.options.phi or []), fit.facts["profile"], strict=True))
    else:
        with one_blas_thread():
            search, start = _maximum(fit)
            if fit.study.options.priors is not None:
                top = start.at.loglik
                estimate = float(np.exp(start.at.theta[search.box.names.index(PHI)]))
            error = float(fit.record["se"][row] / fit.record["estimate"][row])
            nodes = _maximise_nodes(search, start, top, check_phi(phi), estimate, error)
    grid, loglik = np.array(sorted(nodes.items())).T
    best = max(top, loglik.max())
    known, values = np.array(sorted((nodes | {estimate: top}).items())).T
    lower, upper = profile_interval(known, 2 * (best - values)) if len(known) > 1 else (0.0, np.inf)
    variables = {"loglik": ("phi", loglik), "deviance": ("phi", 2 * (best - loglik))}
    ends = {"estimate": estimate, "lower": lower, "upper": upper}
    return describe_variables(xr.Dataset({**variables, **ends}, {"phi": grid}, ends | fit.stamp), fit.space)


def _maximum(fit: FitData) -> tuple[Search, Optimum]:
    """Of the likelihood alone, whether or not the fit has priors."""
    runner = fit.runner
    options = fit.study.options
    memory = fit.study.engine_size.to_optimise(len(fit.study.design.names))
    require_memory(memory, "The profile", "It needs as much as the fit did.")
    problem = fit.study.problem(runner)
    likelihood = Likelihood(problem, problem.start(fit.estimate.posterior.shared()["beta"]))
    search = Search(likelihood, fit.study.guesses(), runner.control.max_iterations, runner.log, fit.study.label_of)
    # A deviance needs far less accuracy than an estimate.
    search.tolerance = 0.01
    start = search.resume(np.log(list(fit.estimate.parameters.values())), Linearisation.from_facts(fit.facts))
    if options.priors is not None:
        box = search.box if options.phi is None else search.box.fixing(PHI, np.log(fit.estimate.parameters[PHI]))
        start = search.run(box, start)
    return search, start


def _maximise_nodes(
    search: Search, start: Optimum, top: float, grid: Any, estimate: float, log_error: float
) -> dict[float, float]:
    nodes = {}
    if grid is not None:
        grid = np.atleast_1d(grid).tolist()
        nodes = dict(zip(grid, search.over_grid(grid, start), strict=True))
    else:
        step = min(np.nan_to_num(log_error, nan=1.0) * 0.6, 0.7)
        low, high = search.problem.bounds[PHI]
        nodes[estimate] = start
        for direction in (-1, 1):
            optimum = start
            value = estimate
            for count in range(1, 3 * _NODES_A_SIDE):
                value *= np.exp(direction * step * (1 if count <= _NODES_A_SIDE else 2))
                closed = count > _NODES_A_SIDE and 2 * (top - optimum.at.loglik) > 1.2 * Z95**2
                if closed or not min(low, estimate / 10) <= value <= max(high, estimate * 10):
                    break
                nodes[value] = optimum = search.run(search.box.fixing(PHI, np.log(value)), optimum)
    if failed := sum(not optimum.converged for optimum in nodes.values()):
        Notes().add(f"The profile did not converge at {failed} values of phi, where it may lie too low.")
    return {value: top if optimum is start else optimum.at.loglik for value, optimum in nodes.items()}
