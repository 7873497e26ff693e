"""The priors that a user chooses."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field

from sdalgcp_dask.core.settings import Positive, Settings, checked, keys_of, takes
from sdalgcp_dask.errors import InputError

_ByName = Annotated[
    Mapping[str, Positive],
    AfterValidator(lambda given: dict(sorted(given.items()))),
    takes('a positive, finite number for each name, as in {"tau2": 0.5}'),
]


@dataclass(frozen=True)
class Priors(Settings):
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

    _where = "priors"

    sigma: Positive = 1.5
    phi: Positive | None = None
    nu: Positive | None = None
    sd: _ByName = field(default_factory=dict)
    coefficients: Positive = 5.0
    probability: Annotated[Positive, Field(lt=1), takes("a positive number below 1")] = 0.05


def check_priors(priors: Any) -> Priors | Literal[False] | None:
    """A mapping holds the arguments of ``Priors``, as in a workflow file."""
    if priors is None or isinstance(priors, Priors):
        return priors
    if isinstance(priors, bool | np.bool_):
        return Priors() if priors else False
    if not isinstance(priors, Mapping):
        raise InputError(f"priors must be True or an sda.Priors, not {priors!r}.")
    return Priors(**checked(dict(priors), keys_of(Priors), "priors"))
