"""The Gaussian prior of the penalised coefficients: those of smooth terms, and of groups with few levels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.spec.components import Parameters

_STEP = 1e-5


@dataclass(frozen=True)
class Penalties:
    columns: Mapping[str, Ints] = field(default_factory=dict)  # that each variance governs
    # For each correlation, the variances of a group's effects and of its slopes. Their columns pair off in order.
    correlations: Mapping[str, tuple[str, str]] = field(default_factory=dict)

    def __iter__(self) -> Iterator[str]:
        """The parameters."""
        return iter((*self.columns, *self.correlations))

    @property
    def places(self) -> Ints:
        return np.unique(np.concatenate([[], *self.columns.values()])).astype(int)

    def covariance(self, parameters: Parameters) -> Floats:
        """Among the ``places``. A level's slopes are independent given its effect."""
        places = self.places
        at = {name: np.searchsorted(places, columns) for name, columns in self.columns.items()}
        scales = np.zeros(len(places))
        for name, own in at.items():
            scales[own] = np.sqrt(parameters[name])
        correlation = np.eye(len(places))
        for name, (effects, slopes) in self.correlations.items():
            correlation[at[slopes]] = np.tanh(np.log(parameters[name])) * correlation[at[effects]]
            correlation[:, at[slopes]] = correlation[at[slopes]].T
            correlation[at[slopes], at[slopes]] = 1
        return correlation * scales * scales[:, None]

    def slope(self, parameters: Parameters, name: str) -> Floats:
        """The derivative of the covariance in the log of one parameter."""
        up, down = (self.covariance({**parameters, name: parameters[name] * np.exp(h)}) for h in (_STEP, -_STEP))
        return (up - down) / (2 * _STEP)
