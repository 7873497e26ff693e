"""The priors that a user chooses."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from sdalgcp_dask.errors import InputError, suggestion
from sdalgcp_dask.limits import positive_number


@dataclass(frozen=True)
class Priors:
    """Penalised-complexity priors, each stated by a value that would surprise you.

    Parameters
    ----------
    sigma : float
        A standard deviation of the log rate that is unlikely to be exceeded. It holds for the field, the nugget, groups
        and smooth terms, and for ``1 / sqrt(theta)``.
    phi : float, optional
        A distance, in the unit of the fit's ``phi``, that the range is unlikely to be below. By default, half the side
        that a tenth of the regions are below.
    nu : float, optional
        The same for the range in time, in the unit of the fit's ``nu``. By default, half the median gap between times.
    sd : mapping, optional
        A value in place of ``sigma`` for single variances, by their names in ``params``, as in ``{"tau2": 0.5}``.
    coefficients : float
        The prior SD of the change in the log rate over one SD of a term. The intercept's prior is flat.
    probability : float
        How unlikely ``sigma``, ``phi``, ``nu`` and ``sd`` are to be passed.

    Examples
    --------
    >>> import sdalgcp_dask as sda
    >>> priors = sda.Priors(sigma=1.0, phi=500)
    >>> fit = sda.fit(**sda.simulate(30).arguments, priors=priors)
    >>> bool(fit.params.loc["sigma2", "lower"] > 0)
    True
    """

    sigma: float = 1.5
    phi: float | None = None
    nu: float | None = None
    sd: Mapping[str, float] = field(default_factory=dict)
    coefficients: float = 5.0
    probability: float = 0.05

    def __post_init__(self) -> None:
        for name in ("sigma", "phi", "nu", "coefficients", "probability"):
            if (value := getattr(self, name)) is not None or name not in ("phi", "nu"):
                object.__setattr__(self, name, positive_number(value, f"The priors' {name}"))
        if self.probability >= 1:
            raise InputError(f"The priors' probability must be below 1, not {self.probability:g}.")
        if not isinstance(self.sd, Mapping) or not all(isinstance(name, str) for name in self.sd):
            raise InputError(f'The priors\' sd must map names to numbers, as in {{"tau2": 0.5}}, not {self.sd!r}.')
        checked = {name: positive_number(self.sd[name], f"The priors' sd for {name}") for name in sorted(self.sd)}
        object.__setattr__(self, "sd", checked)


def check_priors(priors: Any) -> Priors | None:
    """A mapping holds the arguments of ``Priors``, as in a workflow file."""
    if priors is None or isinstance(priors, Priors):
        return priors
    if isinstance(priors, bool | np.bool_):
        return Priors() if priors else None
    if not isinstance(priors, Mapping):
        raise InputError(f"priors must be True or an sda.Priors, not {priors!r}.")
    known = [entry.name for entry in fields(Priors)]
    for name in priors.keys() - known:
        raise InputError(f"priors has no setting {name!r}. It takes {', '.join(known)}.{suggestion(str(name), known)}")
    return Priors(**priors)
