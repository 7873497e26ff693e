"""Bias, coverage and convergence when counts come from the point-level model."""

import os
import tempfile
import warnings
from typing import Any

import numpy as np
import pandas as pd
from fine_field import arguments, exponential_field, make_map, print_table, repeat

import sdalgcp_dask as sda

TRUTH = {"Intercept": -6.0, "x": 0.3, "sigma2": 0.4}
PIXELS = {100: 256, 3000: 640}
CHECKED_PIXELS = 200


def one_data_set(seed: int, regions: int, cases: float, reach: str, folder: str, tilted: bool) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", sda.FitWarning)
    rng = np.random.default_rng([seed, regions, int(2 * cases), len(reach)])
    area = make_map(regions, PIXELS[regions])
    truth = TRUTH | {"phi": 1 / np.sqrt(regions) if reach == "short" else 1 / 3}
    field = np.sqrt(truth["sigma2"]) * exponential_field(PIXELS[regions], truth["phi"], rng)
    x = rng.normal(size=regions)
    intensity = np.exp(truth["Intercept"] + truth["x"] * x[area.owner] + field)
    pop = cases * np.exp(-truth["Intercept"] - (truth["x"] ** 2 + truth["sigma2"]) / 2) * rng.gamma(10, 0.1, regions)
    rate = area.means(intensity)
    # One store for each worker and map, so that the pairs are integrated once.
    store = os.path.join(folder, f"{regions}-{os.getpid()}.zarr")
    frame = area.frame(cases=rng.poisson(pop * rate), pop=pop, x=x)
    fit = sda.fit(
        "cases ~ x + offset(log(pop))",
        frame,
        control=sda.Control(threads=1, seed=seed),
        store=store,
        overwrite=True,
        tilt_spatial=tilted,
    )

    row = {"regions": regions, "cases": cases, "range": reach, "converged": fit.converged}
    for name, value in truth.items():
        estimate, se, lower, upper = fit.params.loc[name]
        row[f"{name} error"] = estimate - value if name in ("Intercept", "x") else estimate / value - 1
        row[name] = np.nan if np.isnan(se) else float(lower <= value <= upper)
    # Pixels come from one patch, whose neighbouring regions are soon integrated.
    side = PIXELS[regions] // (1 if regions <= 100 else 6)
    rows, cols = rng.integers(0, side, (2, CHECKED_PIXELS)) + rng.integers(0, PIXELS[regions] - side + 1, (2, 1))
    places = np.column_stack([area.centres[cols], area.centres[rows]])
    for name, found, true in (
        ("regional risks", fit.predict(), rate),
        ("pixels", fit.predict_at(places), intensity[rows, cols]),
    ):
        row[name] = float(((found["rate_lower"] <= true) & (true <= found["rate_upper"])).mean())
    return [
        row
        | {"at zero": fit.params.loc["sigma2", "estimate"] == 0, "false alarm": fit.check().attrs["morans_p"] <= 0.05}
    ]


def percentages(table: pd.DataFrame, digits: int = 1) -> pd.DataFrame:
    return table.map(lambda share: f"{100 * share:.{digits}f}")


if __name__ == "__main__":
    given = arguments(__doc__, 300, tilted="fit the tilted model, to 100 regions of 20 cases, at short range")
    with tempfile.TemporaryDirectory() as scratch:
        cells = [
            (n, cases, reach, scratch, given.tilted)
            for n in PIXELS
            for cases in (0.5, 20)
            for reach in ("short", "long")
        ]
        cells = [cell for cell in cells if cell[:3] == (100, 20, "short") or not given.tilted]
        groups = repeat(one_data_set, cells, given).groupby(["regions", "cases", "range"], sort=False)
    print("Coverage of 95% intervals, where there is one (%)")
    print_table(
        percentages(groups[["x", "regional risks", "pixels", "Intercept", "sigma2", "phi"]].mean()).reset_index()
    )
    print("Mean error of the coefficients, median relative error of the rest, and shares of the fits (%)")
    errors = groups[["x error", "Intercept error"]].mean().round(3)
    shares = percentages(groups[["converged", "at zero", "false alarm"]].mean())
    print_table(errors.join(percentages(groups[["sigma2 error", "phi error"]].median(), 0)).join(shares).reset_index())
