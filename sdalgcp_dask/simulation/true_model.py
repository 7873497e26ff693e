"""The model that a simulation draws from, and how to ask ``fit`` for the same one."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from sdalgcp_dask.simulation.sampling import Sampling
from sdalgcp_dask.spec.components import NU, PERSISTENT, PHI, SIGMA2, TAU2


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
    sampling: Sampling

    @property
    def formula(self) -> str:
        offset = [] if self.sampling.family.has_trials else ["offset(log(pop))"]
        return "cases ~ " + " + ".join([*self.slopes, *offset] or ["1"])

    @property
    def variance(self) -> float:
        """Of the log rate at a point."""
        return self.sigma2 + self.sigma2_persistent + self.tau2 + sum(slope**2 for slope in self.slopes.values())

    @property
    def field_moves(self) -> bool:
        return bool(self.sigma2) and len(self.times) > 1

    def params(self) -> pd.Series:
        params = {"Intercept": self.intercept, **self.slopes}
        if self.sigma2:
            params[SIGMA2] = self.sigma2
            params[PHI] = self.phi
        if self.tau2:
            params[TAU2] = self.tau2
        if self.field_moves:
            params[NU] = self.nu
        if self.sigma2_persistent:
            params[PERSISTENT] = self.sigma2_persistent
        if self.sampling.theta is not None:
            params[str(self.sampling.family.dispersion_label)] = self.sampling.theta
        return pd.Series(params, name="truth", dtype=float)

    def fit_options(self) -> dict[str, Any]:
        options: dict[str, Any] = {"id": "id"}
        if self.sigma2:
            options["kappa"] = self.kappa
        else:
            options["spatial"] = False
        if self.tau2:
            options["nugget"] = True
        if self.field_moves:
            options["kappa_t"] = self.kappa_t
        if self.has_time:
            options["time"] = "time"
        return options | self.sampling.fit_options()
