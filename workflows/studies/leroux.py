"""A Leroux field that is autoregressive in time, at given parameters, by Laplace's method. It is dense and small."""

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.linalg import block_diag, cho_factor, cho_solve
from scipy.special import logsumexp
from scipy.stats import norm, poisson

_SCORES = np.linspace(-7, 7, 281)


def leroux_precision(regions: gpd.GeoDataFrame, times: int, tau2: float, in_space: float, in_time: float) -> np.ndarray:
    """Over regions, and times within each. Regions that touch are neighbours."""
    touching = np.zeros((len(regions), len(regions)))
    touching[*regions.sindex.query(regions.geometry, "intersects")] = 1
    space = in_space * (np.diag(touching.sum(axis=1)) - touching) + (1 - in_space) * np.eye(len(regions))
    innovations = np.eye(times) - in_time * np.eye(times, k=-1)
    return np.kron(space, innovations.T @ innovations) / tau2


def fit_leroux(
    counts: pd.Series, exposure: pd.Series, columns: pd.DataFrame, precision: np.ndarray, held: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """The coefficients, and the log scores of the counts that are ``held`` out."""
    design = columns.to_numpy()
    width = design.shape[1]
    cases = counts.to_numpy()
    prior = block_diag(np.zeros((width, width)), precision)
    mode = np.zeros(len(prior))
    step = np.ones(1)
    while np.abs(step).max() > 1e-6:
        means = exposure.to_numpy() * np.exp(design @ mode[:width] + mode[width:])
        weights = means * ~held
        across = design.T * weights
        factor = cho_factor(prior + np.block([[across @ design, across], [across.T, np.diag(weights)]]))
        residuals = (cases - means) * ~held
        step = cho_solve(factor, np.append(residuals @ design, residuals) - prior @ mode)
        mode += step
    errors = 1.96 * np.sqrt(np.diag(cho_solve(factor, np.eye(len(prior), width))))
    beta = mode[:width]
    rows = np.hstack([design, np.eye(len(design))])[held]
    spread = np.sqrt((rows.T * cho_solve(factor, rows.T)).sum(axis=0))
    logs = poisson.logpmf(cases[held, None], means[held, None] * np.exp(np.outer(spread, _SCORES)))
    scores = logsumexp(logs, axis=1, b=norm.pdf(_SCORES) / norm.pdf(_SCORES).sum())
    return pd.DataFrame({"estimate": beta, "lower": beta - errors, "upper": beta + errors}, columns.columns), scores
