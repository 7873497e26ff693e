"""The errors of the engine of long series: against the dense engine, and on influenza against an exact smoother.

The influenza rows need SDALGCP_DATA.
"""

import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from exact_smoother import ExactEngine
from fine_field import PUBLISHED, print_table

import sdalgcp_dask as sda
from sdalgcp_dask.core.tuning import TUNING, tuned
from sdalgcp_dask.execution.blas import one_blas_thread
from sdalgcp_dask.inference.derivatives import gradient_and_information
from sdalgcp_dask.inference.likelihood import Likelihood, Linearisation
from sdalgcp_dask.solvers.engine import ONE_TIME
from sdalgcp_dask.stages.regions.pairs import make_layout, make_pairs

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
from series import influenza

SIMULATED = {
    "a cancer": {"mean_cases": 10, "sigma2": 0.1, "sigma2_persistent": 0.1},
    "sparse counts": {"mean_cases": 0.3},
    "epidemics, with a nugget": {"mean_cases": 20, "sigma2": 3.0, "tau2": 0.2},
    "epidemics, without": {"mean_cases": 20, "sigma2": 3.0},
}


def errors(fit: sda.Fit, gaps: np.ndarray, loglik: float, found: np.ndarray, exact: np.ndarray) -> dict[str, str]:
    """``found`` and ``exact`` each hold the rates above their SDs."""
    return {
        "estimates": f"{np.nanmax(np.abs(gaps)):.2f} SE",
        "log-likelihood": f"{fit.loglik - loglik:+.2f} ({fit.loglik_se:.2f})",
        "rates": f"{np.quantile(np.abs(found[0] - exact[0]) / exact[1], 0.99):.3f} SD",
        "their SDs": f"{np.quantile(np.abs(found[1] / exact[1] - 1), 0.99):.1%}",
    }


def against_dense(fit: sda.Fit, dense: sda.Fit) -> dict[str, str]:
    gaps = (fit.params["estimate"] - dense.params["estimate"]) / dense.params["se"]
    rates = (each.predict()[["rate", "rate_se"]].to_dataarray().to_numpy() for each in (fit, dense))
    return errors(fit, gaps.to_numpy(), dense.loglik, *rates)


def against_smoother(fit: sda.Fit) -> dict[str, str]:
    """Exact expectation propagation, taken by one Newton step from the fit's estimates to its own."""
    stored = fit._data
    study = stored.study
    regions = study.polygons.count
    all_pairs = make_pairs(stored.runner, study.points, make_layout(stored.runner, study.points, None))
    dense = all_pairs.engine(0.5, ONE_TIME, 1)
    engine = ExactEngine(lambda phi: dense.prior({"sigma2": 1.0, "phi": phi}).space, study.time.positions)
    likelihood = Likelihood(replace(study.problem(stored.runner), engine=lambda tilt: engine, refiner=None))
    size = len(study.design.names)
    estimates = fit.params["estimate"].to_numpy()
    theta = np.log(estimates[size:])
    covariance = fit.cov.to_numpy()[size:, size:] / np.outer(estimates[size:], estimates[size:])
    solution = likelihood.solve(theta, Linearisation(), 0.02)
    likelihood.state = solution.state
    step = covariance @ gradient_and_information(solution)[0]
    solution = likelihood.solve(theta + step, Linearisation(), 0.02)
    gaps = (estimates - np.append(solution.sweep.beta, np.exp(theta + step))) / fit.params["se"].to_numpy()
    exact = study.counts().marginals(
        *solution.sweep.cavity_over_beta(), np.zeros(0), np.zeros((regions, len(stored.times), 0))
    )
    found = np.array([stored.record["rate"], stored.record["rate_se"]])
    return errors(fit, gaps, solution.loglik, found, np.array([exact.mean, exact.sd]))


def both_ways(arguments: dict[str, Any], control: sda.Control | None) -> Iterator[tuple[str, sda.Fit]]:
    for calibration, work in (("smoother", TUNING.most_chain_work), ("probes", 0)):
        with tuned(most_chain_work=work, most_block_work=0):
            fit = sda.fit(**PUBLISHED | arguments, control=control)
        yield calibration, fit


def rows() -> Iterator[dict[str, str]]:
    for name, settings in SIMULATED.items():
        arguments = sda.simulate(60, times=30, phi=4000, seed=3, **settings).arguments
        dense = sda.fit(**PUBLISHED | arguments, control=sda.Control(engine="dense", points_per_region=25))
        for calibration, fit in both_ways(arguments, sda.Control(engine="sparse", points_per_region=25)):
            yield {"counts": name, "calibrated by": calibration} | against_dense(fit, dense)
    if "SDALGCP_DATA" in os.environ:
        with tempfile.TemporaryDirectory() as folder:
            for calibration, fit in both_ways(influenza(Path(folder)), None):
                with one_blas_thread():
                    yield {"counts": "influenza", "calibrated by": calibration} | against_smoother(fit)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sda.FitWarning)
    print_table(pd.DataFrame(rows()))
