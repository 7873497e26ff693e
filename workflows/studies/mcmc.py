"""Fits with priors beside a long run of NumPyro's NUTS on the field alone. It needs numpyro, and SDALGCP_DATA.

The sampler takes the regions' correlation from ``sda.correlation`` on a fine grid of phi, and interpolates its Cholesky
factor. It shares nothing else with the fit.
"""

import argparse
import os
import warnings
from pathlib import Path
from typing import Any

import geopandas as gpd
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from fine_field import PUBLISHED, print_table
from numpyro.diagnostics import effective_sample_size

import sdalgcp_dask as sda

SURPRISE = -np.log(0.05)
STEP = 0.2  # of the grid of log phi
STUDIES = {
    "liver": {"terms": ["IMD"], "counts": "cases", "exposure": "pop", "priors": sda.Priors(phi=300)},
    "glasgow": {
        "terms": ["pm10", "jsa", "price"],
        "counts": "observed",
        "exposure": "expected",
        "priors": sda.Priors(phi=500, nu=0.5),
    },
}


def interpolated(factors: Any, first: float, log_phi: Any, values: Any) -> tuple[Any, Any]:
    """The cubic through the four nearest factors, times ``values``, and the log of its determinant."""
    place = jnp.clip((log_phi - first) / STEP, 1, len(factors) - 2.001)
    node = jnp.floor(place).astype(int)
    t = place - node
    weights = jnp.array([-t * (1 - t) ** 2, 2 - 5 * t**2 + 3 * t**3, t * (1 + 4 * t - 3 * t**2), t**2 * (t - 1)]) / 2
    near = jax.lax.dynamic_slice_in_dim(factors, node - 1, 4)
    product = jnp.tensordot(weights, (near.reshape(-1, len(values)) @ values).reshape(4, *values.shape), 1)
    return product, jnp.log(weights @ jnp.diagonal(near, axis1=1, axis2=2)).sum()


def model(factors: Any, first: float, design: Any, counts: Any, log_exposure: Any, priors: sda.Priors) -> None:
    """``design`` (n, T, p) is centred and whitened. Few counts suit standard scores, and many the log rates."""
    sigma = numpyro.sample("sigma", dist.Exponential(SURPRISE / priors.sigma))
    log_phi = -jnp.log(numpyro.sample("decay", dist.Exponential(SURPRISE))) + np.log(priors.phi)
    numpyro.factor("bounds", -100 * jnp.maximum(log_phi - first - STEP * (len(factors) - 2), 0) ** 2)
    level = numpyro.sample("level", dist.Normal(jnp.log(counts.sum() / jnp.exp(log_exposure).sum()), 100))
    trend = level + design @ numpyro.sample("slopes", dist.Normal(0, priors.coefficients).expand(design.shape[2:]))
    numpyro.deterministic("sigma2", sigma**2)
    numpyro.deterministic("phi", jnp.exp(log_phi))
    if counts.shape[1] == 1:
        scores = numpyro.sample("scores", dist.Normal().expand(counts.shape))
        eta = trend + sigma * interpolated(factors, first, log_phi, scores)[0]
    else:
        nu = numpyro.deterministic("nu", priors.nu / numpyro.sample("turnover", dist.Exponential(SURPRISE)) ** 2)
        kept = jnp.exp(-1 / nu)
        free = numpyro.sample("free", dist.ImproperUniform(dist.constraints.real, (), counts.shape))
        eta = jnp.log(counts + 0.5) - log_exposure + free / jnp.sqrt(counts + 0.5)
        field = (eta - trend) / sigma
        fresh = jnp.hstack([field[:, :1], (field[:, 1:] - kept * field[:, :-1]) / jnp.sqrt(1 - kept**2)])
        scores, log_determinant = interpolated(factors, first, log_phi, fresh)
        regions, times = counts.shape
        volume = (
            times * log_determinant - counts.size * jnp.log(sigma) - regions * (times - 1) * jnp.log1p(-(kept**2)) / 2
        )
        numpyro.factor("field", volume - (scores**2).sum() / 2)
    numpyro.deterministic("rate", jnp.exp(eta))
    numpyro.factor("counts", (counts * eta - jnp.exp(eta + log_exposure)).sum())


def read(name: str) -> tuple[gpd.GeoDataFrame, pd.DataFrame]:
    folder = Path(os.environ["SDALGCP_DATA"]) / name
    if name == "liver":
        regions = gpd.read_file(folder / "regions.gpkg").rename(columns={"lsoa": "id"})
        return regions[["id", "geometry"]], pd.DataFrame(regions.drop(columns="geometry"))
    return gpd.read_parquet(folder / "regions.parquet")[["id", "geometry"]], pd.read_csv(folder / "admissions.csv")


def shown(value: str | float) -> str:
    if isinstance(value, str):
        return value
    return "" if np.isnan(value) else f"{value:.4g}"


def compare(name: str, draws: int) -> pd.DataFrame:
    study = STUDIES[name]
    regions, table = read(name)
    time = "year" if "year" in table else None
    formula = f"{study['counts']} ~ {' + '.join(study['terms'])} + offset(log({study['exposure']}))"
    fit = sda.fit(formula, regions, table, "id", time, **PUBLISHED | {"priors": study["priors"]})

    table = table.assign(place=pd.Index(regions["id"]).get_indexer(table["id"])).sort_values(["place", time or "id"])
    shape = (len(regions), len(table) // len(regions))
    columns = table[study["terms"]].to_numpy(float)
    whitening = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(columns.T, ddof=0)))).T
    design = ((columns - columns.mean(axis=0)) @ whitening).reshape(*shape, -1)
    lower, upper = np.log(fit.params.loc["phi", ["lower", "upper"]].to_numpy(float))
    logs = np.arange(lower - (upper - lower) / 2 - 2 * STEP, upper + (upper - lower) + 2 * STEP, STEP)
    factors = np.linalg.cholesky(np.stack([np.asarray(sda.correlation(regions, np.exp(each))) for each in logs]))
    factors = factors if time is None else np.linalg.inv(factors)
    counts, exposure = (table[study[column]].to_numpy(float).reshape(shape) for column in ("counts", "exposure"))
    start = {"sigma": 0.5, "decay": study["priors"].phi / np.exp(logs.mean()), "turnover": 0.3, "level": 0.0}
    kernel = numpyro.infer.NUTS(model, target_accept_prob=0.85, init_strategy=numpyro.infer.init_to_value(values=start))
    sampler = numpyro.infer.MCMC(kernel, num_warmup=600, num_samples=draws, progress_bar=False)
    sampler.run(jax.random.PRNGKey(0), jnp.asarray(factors), logs[0], design, counts, np.log(exposure), study["priors"])

    found = {key: np.asarray(values, float) for key, values in sampler.get_samples().items()}
    slopes = found["slopes"] @ whitening.T
    found |= {"Intercept": found["level"] - slopes @ columns.mean(axis=0)} | dict(
        zip(study["terms"], slopes.T, strict=True)
    )
    rows = []
    for label, (median, sd, lower, upper) in fit.params.iterrows():
        chain = found[str(label)]
        gap = (median - np.median(chain)) / chain.std()
        inside = 100 * np.mean((lower <= chain) & (chain <= upper))
        rows.append(
            [label, median, np.median(chain), gap, sd / chain.std(), inside, effective_sample_size(chain[None])]
        )
    predicted = fit.predict()
    rates = found["rate"].reshape(draws, -1)
    gaps = (predicted["rate"].to_numpy().ravel() - rates.mean(axis=0)) / rates.std(axis=0)
    ratios = predicted["rate_se"].to_numpy().ravel() / rates.std(axis=0)
    size = np.median(effective_sample_size(rates[None]))
    for label, level in (("rates, 1st centile", 0.01), ("rates, median", 0.5), ("rates, 99th centile", 0.99)):
        rows.append([label, np.nan, np.nan, np.quantile(gaps, level), np.quantile(ratios, level), np.nan, size])
    headings = [
        "quantity",
        "our median",
        "sampler's median",
        "gap in SDs",
        "ratio of SDs",
        "% in our interval",
        "effective draws",
    ]
    return pd.DataFrame(rows, columns=headings).map(shown)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(STUDIES))
    parser.add_argument("--draws", type=int, default=3000)
    given = parser.parse_args()
    warnings.simplefilter("ignore", sda.FitWarning)
    for each in given.names:
        print(each)
        print_table(compare(each, given.draws))
