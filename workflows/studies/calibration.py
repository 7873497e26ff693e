"""Bias, coverage and convergence of the default call, when counts come from the point-level model."""

import os
import tempfile
import warnings
from dataclasses import asdict, dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from fine_field import PUBLISHED, arguments, exponential_field, make_map, print_table, repeat
from scipy.special import expit

import sdalgcp_dask as sda

TRUTH = {"Intercept": -6.0, "x": 0.3, "sigma2": 0.4}
THETA = 5.0
BINOMIAL_INTERCEPT = -1.5
NOISE = 0.1  # the variance of each region's own effect, where the truth has one
STRATUM_RATES = np.array([0.1, 0.4, 1.5, 6.0])
STRATUM_SHARES = np.array([8.0, 6.0, 4.0, 2.0])
OPTIONS = {
    "strata": {"strata": "age"},
    "negative binomial": {"family": "negative_binomial"},
    "binomial": {"family": "binomial", "trials": "pop"},
}


@dataclass(frozen=True)
class Case:
    truth: str
    regions: int
    cases: float
    range: str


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
        noise = rng.gamma(THETA, 1 / THETA, len(rate)) if model == "negative binomial" else 1
        cases = rng.poisson(pop * rate * noise)
    return pd.DataFrame({"id": ids, "pop": pop, "cases": cases}), rate


def kept(folder: str, name: object) -> dict[str, Any]:
    """One store for each worker and map, so that the pairs are integrated once."""
    store = os.path.join(folder, f"{name}-{os.getpid()}.zarr")
    return {"store": store, "overwrite": True, "control": sda.Control(threads=1)}


def one_data_set(seed: int, case: Case, options: dict[str, Any], folder: str) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", sda.FitWarning)
    if case.truth == "city":
        return city_and_outback(seed, case, options, folder)
    regions = case.regions
    rng = np.random.default_rng([seed, regions, int(2 * case.cases), len(case.range), len(case.truth)])
    pixels = 640 if regions > 100 else 256
    area = make_map(regions, pixels)
    truth = TRUTH | {"phi": 1 / np.sqrt(regions) if case.range == "short" else 1 / 3}
    truth |= {"binomial": {"Intercept": BINOMIAL_INTERCEPT}, "negative binomial": {"theta": THETA}}.get(case.truth, {})
    field = np.sqrt(truth["sigma2"]) * exponential_field(pixels, truth["phi"], rng)
    x = rng.normal(size=regions)
    own = truth["x"] * x + (case.truth == "noise") * rng.normal(0, np.sqrt(NOISE), regions)
    intensity = (expit if case.truth == "binomial" else np.exp)(truth["Intercept"] + own[area.owner] + field)
    pop = case.cases * np.exp(-truth["Intercept"] - (truth["x"] ** 2 + truth["sigma2"]) / 2)
    table, rate = draw_counts(case.truth, area.means(intensity), pop * rng.gamma(10, 0.1, regions), rng)
    formula = "cases ~ x" if case.truth == "binomial" else "cases ~ x + offset(log(pop))"
    options = options | OPTIONS.get(case.truth, {}) | kept(folder, regions)
    fit = sda.fit(formula, area.frame(id=np.arange(regions), x=x), table, "id", **options)
    row = asdict(case) | {"converged": fit.converged, "risks": covered(fit.predict(), rate).mean()}
    for name, value in truth.items():
        estimate, se, lower, upper = fit.params.loc[name]
        row[f"{name} error"] = (estimate - value) / se
        row[name] = np.nan if np.isnan(se) else float(lower <= value <= upper)
    return [row]


def city_and_outback(seed: int, case: Case, options: dict[str, Any], folder: str) -> list[dict[str, Any]]:
    """50 cells of 1 km beside 64 of 100 km. The field has the range of the case in km, or is the sum of two."""
    rng = np.random.default_rng([seed, len(case.range)])
    corners = [(-1.0 - k % 10, 400.0 + k // 10, 1.0) for k in range(50)]
    west, south, side = np.transpose(corners + [(100.0 * (k % 8), 100.0 * (k // 8), 100.0) for k in range(64)])
    steps = (np.arange(5) + 0.5) / 5
    inside = np.stack(np.meshgrid(steps, steps), axis=2).reshape(-1, 2)
    places = (np.column_stack([west, south])[:, None] + side[:, None, None] * inside).reshape(-1, 2)
    ranges = [float(text) for text in case.range.split(" and ")]
    variance = TRUTH["sigma2"] / len(ranges)
    log_risk = np.zeros((len(side), len(inside)))
    for phi in ranges:
        # Where a cell holds thousands of ranges, the field's exponential averages to its mean.
        resolved = side < 10 * phi
        chosen = places[np.repeat(resolved, len(inside))]
        root = np.linalg.cholesky(np.exp(-np.linalg.norm(chosen[:, None] - chosen, axis=2) / phi))
        log_risk[resolved] += np.sqrt(variance) * (root @ rng.normal(size=len(root))).reshape(-1, len(inside))
        spread = np.sqrt(2 * np.pi * variance) * phi / side[~resolved]
        log_risk[~resolved] += variance / 2 + rng.normal(0, spread)[:, None]
    x = rng.normal(size=len(side))
    rate = np.exp(TRUTH["x"] * x) * np.exp(log_risk).mean(axis=1)
    pop = case.cases * rng.gamma(10, 0.1, len(side))
    cells = shapely.box(west, south, west + side, south + side)
    regions = gpd.GeoDataFrame({"x": x, "pop": pop, "cases": rng.poisson(pop * rate)}, geometry=cells)
    fit = sda.fit("cases ~ x + offset(log(pop))", regions, **options, **kept(folder, "city"))
    inside_interval = covered(fit.predict(), rate)
    row = asdict(case) | {"converged": fit.converged}
    return [row | {"truth": name, "risks": inside_interval[side == own].mean()} for name, own in GROUPS.items()]


def covered(found: Any, true: np.ndarray) -> np.ndarray:
    return ((found["rate_lower"] <= true) & (true <= found["rate_upper"])).to_numpy()


def percentages(table: pd.DataFrame) -> pd.DataFrame:
    return table.map(lambda share: "" if np.isnan(share) else f"{100 * share:.1f}")


GROUPS = {"city": 1.0, "outback": 100.0}
RANGES = ("short", "long")
PARTS = {
    "tiny": [Case("field", size, 20, "long") for size in (5, 12)],
    "small": [Case("field", 100, cases, reach) for cases in (0.5, 20) for reach in RANGES]
    + [Case("noise", 100, 20, reach) for reach in RANGES],
    "city": [Case("city", 114, 10, reach) for reach in ("2", "200", "2 and 200")],
    "large": [Case("field", 3000, cases, reach) for cases in (0.5, 20) for reach in RANGES]
    + [Case("noise", 3000, 20, reach) for reach in RANGES],
    "families": [Case(model, 3000, 20, "short") for model in OPTIONS],
}

if __name__ == "__main__":
    flags = {name: f"only the {name} cases, with any others that are named" for name in PARTS}
    given = arguments(__doc__, 200, published="fit the published model by maximum likelihood", **flags)
    cases = [case for name in [name for name in PARTS if getattr(given, name)] or PARTS for case in PARTS[name]]
    with tempfile.TemporaryDirectory() as scratch:
        results = repeat(one_data_set, [(case, PUBLISHED if given.published else {}, scratch) for case in cases], given)
    groups = results.groupby(list(asdict(cases[0])), sort=False)
    shown = [name for name in ("x", "risks", "Intercept", "sigma2", "phi", "theta", "converged") if name in results]
    table = percentages(groups[shown].mean()).assign(sets=groups.size())
    if "x" in results:
        errors = groups["x error"].agg(["mean", "std"]).round(2)
        table["x error in SEs: mean"], table["SD"] = errors["mean"], errors["std"]
    print("Coverage of 95% intervals where there is one, and the fits that converged (%)")
    print_table(table.reset_index())
