"""The model that a simulation draws from, how to ask ``fit`` for the same one, and its counts by family and stratum."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from sdalgcp_dask.core import limits
from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.limits import positive_number, whole_number
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.families.family import FAMILIES, Family
from sdalgcp_dask.spec.components import NU, PERSISTENT, PHI, SIGMA2, TAU2
from sdalgcp_dask.spec.model import ModelArguments, check_family

STRATUM = "stratum"
_MOST_BANDS = 18  # to 85+
_LOG_RISE = 0.25  # from one age band to the next
_EVENNESS = 8.0  # the shape of the gamma variables that share a region's people among its strata
_DISPERSION = 0.2
_MOST_EXPECTED = 1e15


@dataclass(frozen=True)
class Sample:
    people: Floats  # (n, S)
    cases: Ints  # (n, T, S)
    log_rate: Floats  # (n, T): over all strata
    baselines: pd.Series | None


@dataclass(frozen=True)
class TrueModel:
    """The arguments of ``simulate`` that describe the model, checked and with their defaults filled in."""

    intercept: float
    slopes: dict[str, float]  # of the columns x1, x2, ..., then of the raster z
    sigma2: float
    phi: float
    kappa: float
    tau2: float
    times: pd.Index
    has_time: bool  # if not, `times` holds one label, which the results leave out
    nu: float
    kappa_t: float
    sigma2_persistent: float
    family_name: str
    theta: float | None
    strata: pd.Series | None  # their relative rates

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name]

    @property
    def formula(self) -> str:
        offset = [] if self.family.has_trials else ["offset(log(pop))"]
        return "cases ~ " + " + ".join([*self.slopes, *offset] or ["1"])

    @property
    def variance(self) -> float:
        """Of the log rate at a point."""
        return self.sigma2 + self.sigma2_persistent + self.tau2 + sum(slope**2 for slope in self.slopes.values())

    @property
    def field_moves(self) -> bool:
        return bool(self.sigma2) and len(self.times) > 1

    def params(self) -> pd.Series:
        field = {SIGMA2: self.sigma2, PHI: self.phi} if self.sigma2 else {}
        others = {TAU2: self.tau2, NU: self.nu * self.field_moves, PERSISTENT: self.sigma2_persistent}
        others[str(self.family.dispersion_label)] = self.theta or 0.0
        present = field | {name: value for name, value in others.items() if value}
        return pd.Series({"Intercept": self.intercept, **self.slopes, **present}, name="truth", dtype=float)

    def fit_options(self) -> dict[str, Any]:
        choices = [
            ("kappa", self.kappa, self.sigma2),
            ("spatial", False, not self.sigma2),
            ("nugget", True, self.tau2),
            ("kappa_t", self.kappa_t, self.field_moves),
            ("time", "time", self.has_time),
            ("family", self.family_name, self.family_name != ModelArguments.family),
            ("trials", "pop", self.family.has_trials),
            ("strata", STRATUM, self.strata is not None),
        ]
        return {"id": "id"} | {name: value for name, value, is_needed in choices if is_needed}

    def draw(self, pop: Floats, latent: Floats, rng: np.random.Generator) -> Sample:
        """``latent`` (n, T) is the log rate, or the log odds, at a baseline of 1."""
        people = pop[:, None]
        if self.strata is not None:
            shares = rng.gamma(_EVENNESS, size=(len(pop), len(self.strata)))
            people = people * shares / shares.sum(axis=1, keepdims=True)
        if self.family.has_trials:
            people = np.maximum(people.round(), 1)
        baselines = None
        log_rates = latent[..., None]
        if self.strata is not None:
            baselines = self.strata / np.average(self.strata, weights=people.sum(axis=0))
            log_rates = log_rates + np.log(baselines.to_numpy())
        log_rates = self.family.link.log_rate(log_rates)
        cases = self._counts(people[:, None], np.exp(log_rates), rng)
        if self.strata is None:
            return Sample(people, cases, log_rates[..., 0], None)
        crude = logsumexp(log_rates, axis=2, b=(people / people.sum(axis=1, keepdims=True))[:, None])
        return Sample(people, cases, crude, baselines)

    def _counts(self, people: Floats, rates: Floats, rng: np.random.Generator) -> Ints:
        if not (people * np.maximum(rates, self.family.has_trials) < _MOST_EXPECTED).all():
            raise InputError("The expected counts overflow. Lower mean_cases, beta, sigma2 or tau2.")
        dispersion = self.theta ** (1 / self.family.dispersion_power) if self.theta else 0.0
        return self.family.draw(people, rates, dispersion, rng)


def checked_theta(family: Any, theta: Any) -> float | None:
    if (law := check_family(family)).dispersion_label:
        return _DISPERSION**law.dispersion_power if theta is None else positive_number(theta, "theta")
    if theta is not None:
        raise InputError('theta belongs to family="negative_binomial".')
    return None


def relative_rates(strata: Any) -> pd.Series:
    if not isinstance(strata, Mapping):
        count = whole_number("strata, unless it maps labels to relative rates,", strata, 1, _MOST_BANDS)
        bands = [f"{5 * band}-{5 * band + 4}" for band in range(count - 1)] + [f"{5 * (count - 1)}+"]
        strata = dict(zip(bands, np.exp(_LOG_RISE * np.arange(count)), strict=True))
    whole_number("The number of strata", len(strata), 1, limits.DESIGN_COLUMNS)
    rates = [positive_number(rate, f"The relative rate of {label!r}") for label, rate in strata.items()]
    return pd.Series(rates, pd.Index(list(map(str, strata)), name=STRATUM), name="truth")
