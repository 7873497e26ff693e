"""Bias, coverage and convergence when counts come from the point-level model."""

import os
import tempfile
import warnings
from typing import Any

import numpy as np
import pandas as pd
from fine_field import arguments, exponential_field, make_map, print_table, repeat
from scipy.special import expit

import sdalgcp_dask as sda

TRUTH = {"Intercept": -6.0, "x": 0.3, "sigma2": 0.4}
PIXELS = {100: 256, 3000: 640}
CHECKED_PIXELS = 200
THETA = 5.0
BINOMIAL_INTERCEPT = -1.5
STRATUM_RATES = np.array([0.1, 0.4, 1.5, 6.0])
STRATUM_SHARES = np.array([8.0, 6.0, 4.0, 2.0])
MODELS = ("strata", "negative_binomial", "binomial")
KEYS = ["model", "regions", "cases", "range"]


def draw_counts(
    model: str, rate: np.ndarray, pop: np.ndarray, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, and each region's true rate over all its people."""
    ids = np.arange(len(rate))
    if model == "strata":
        shares = rng.dirichlet(STRATUM_SHARES, len(rate))
        rates = rate[:, None] * STRATUM_RATES / np.average(STRATUM_RATES, weights=STRATUM_SHARES)
        people = pop[:, None] * shares
        columns = {"id": ids[:, None], "age": np.arange(len(STRATUM_RATES)), "pop": people}
        columns["cases"] = rng.poisson(people * rates)
        table = pd.DataFrame({name: np.broadcast_to(values, rates.shape).ravel() for name, values in columns.items()})
        return table, (shares * rates).sum(axis=1)
    if model == "binomial":
        pop = np.ceil(pop).astype(int)
        cases = rng.binomial(pop, rate)
    else:
        cases = rng.poisson(
            pop * rate * (rng.gamma(THETA, 1 / THETA, len(rate)) if model == "negative_binomial" else 1)
        )
    return pd.DataFrame({"id": ids, "pop": pop, "cases": cases}), rate


def one_data_set(seed: int, model: str, regions: int, cases: float, reach: str, folder: str) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", sda.FitWarning)
    rng = np.random.default_rng([seed, regions, int(2 * cases), len(reach)])
    area = make_map(regions, PIXELS[regions])
    truth = TRUTH | {"phi": 1 / np.sqrt(regions) if reach == "short" else 1 / 3}
    truth |= {"Intercept": BINOMIAL_INTERCEPT} if model == "binomial" else {}
    field = np.sqrt(truth["sigma2"]) * exponential_field(PIXELS[regions], truth["phi"], rng)
    x = rng.normal(size=regions)
    intensity = (expit if model == "binomial" else np.exp)(truth["Intercept"] + truth["x"] * x[area.owner] + field)
    pop = cases * np.exp(-truth["Intercept"] - (truth["x"] ** 2 + truth["sigma2"]) / 2) * rng.gamma(10, 0.1, regions)
    table, rate = draw_counts(model, area.means(intensity), pop, rng)
    options = {
        "priors": {"priors": True, "tilt_spatial": True},
        "strata": {"strata": "age"},
        "negative_binomial": {"family": model},
        "binomial": {"family": model, "trials": "pop"},
    }
    fit = sda.fit(
        "cases ~ x" if model == "binomial" else "cases ~ x + offset(log(pop))",
        area.frame(id=np.arange(regions), x=x),
        table,
        "id",
        control=sda.Control(threads=1, seed=seed),
        # One store for each worker and map, so that the pairs are integrated once.
        store=os.path.join(folder, f"{regions}-{os.getpid()}.zarr"),
        overwrite=True,
        **options.get(model, {}),
    )

    row = {"model": model, "regions": regions, "cases": cases, "range": reach, "converged": fit.converged}
    for name, value in (truth | ({"theta": THETA} if model == "negative_binomial" else {})).items():
        estimate, se, lower, upper = fit.params.loc[name]
        row[f"{name} error"] = estimate - value if name in ("Intercept", "x") else estimate / value - 1
        row[name] = np.nan if np.isnan(se) else float(lower <= value <= upper)
    row["regional risks"] = coverage(fit.predict(), rate)
    if model in ("plain", "priors"):
        # Pixels come from one patch, whose neighbouring regions are soon integrated.
        side = PIXELS[regions] // (1 if regions <= 100 else 6)
        rows, cols = rng.integers(0, side, (2, CHECKED_PIXELS)) + rng.integers(0, PIXELS[regions] - side + 1, (2, 1))
        places = np.column_stack([area.centres[cols], area.centres[rows]])
        row["pixels"] = coverage(fit.predict_at(places), intensity[rows, cols])
    row["at zero"] = fit.params.loc["sigma2", "estimate"] == 0
    row["false alarm"] = fit.check().attrs["morans_p"] <= 0.05
    return [row]


def coverage(found: Any, true: np.ndarray) -> float:
    return float(((found["rate_lower"] <= true) & (true <= found["rate_upper"])).mean())


def percentages(table: pd.DataFrame, digits: int = 1) -> pd.DataFrame:
    return table.map(lambda share: "" if np.isnan(share) else f"{100 * share:.{digits}f}")


if __name__ == "__main__":
    given = arguments(
        __doc__,
        300,
        priors="fit with priors=True and tilt_spatial=True",
        models="strata and each family, on 3,000 regions",
        small="only the maps of 100 regions",
        large="only the maps of 3,000 regions",
    )
    sizes = [100] if given.small else [3000] if given.large else list(PIXELS)
    mode = "priors" if given.priors else "plain"
    cells = [(mode, size, cases, reach) for size in sizes for cases in (0.5, 20) for reach in ("short", "long")]
    cells = [(model, 3000, 20, "short") for model in MODELS] if given.models else cells
    with tempfile.TemporaryDirectory() as scratch:
        results = repeat(one_data_set, [(*cell, scratch) for cell in cells], given)
    groups = results.groupby(KEYS, sort=False)
    covered = [
        name for name in ("x", "regional risks", "pixels", "Intercept", "sigma2", "phi", "theta") if name in results
    ]
    print("Coverage of 95% intervals, where there is one (%)")
    print_table(percentages(groups[covered].mean()).assign(sets=groups.size()).reset_index())
    print("Mean error of the coefficients, median relative error of the rest, and shares of the fits (%)")
    errors = groups[["x error", "Intercept error"]].mean().round(3)
    shares = percentages(groups[["converged", "at zero", "false alarm"]].mean())
    print_table(errors.join(percentages(groups[["sigma2 error", "phi error"]].median(), 0)).join(shares).reset_index())
