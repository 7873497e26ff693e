"""The default model: what the package chooses for each option that a call leaves at None."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.families.family import FAMILIES
from sdalgcp_dask.spec.components import FURTHER_FIELDS
from sdalgcp_dask.spec.model import ModelArguments, ModelSpec
from sdalgcp_dask.spec.priors import Priors


class Data(Protocol):
    """What the defaults depend on."""

    @property
    def areas(self) -> Floats: ...

    @property
    def positions(self) -> Floats:
        """Of the times."""

    @property
    def stratum_count(self) -> int: ...

    @property
    def has_penalised_terms(self) -> bool: ...

    def has_group_of_sites(self, layers: Collection[str]) -> bool:
        """Whether a group has one level for each region and time."""


def resolve(given: ModelArguments, data: Data, layers: Collection[str]) -> ModelSpec:
    """``layers`` names the variables that are no column."""
    family = FAMILIES[given.family]
    is_lasting = given.spatial and given.persistent is None and len(data.positions) > 1
    chosen: dict[str, Any] = {
        "persistent": is_lasting or bool(given.persistent),
        "region_effects": is_lasting,
        "tilt_spatial": bool(given.tilt_spatial),
        "lift": given.spatial and given.tilt_spatial is not False,
    }
    if given.nugget is None:
        # Another term may already give each region and time an independent effect.
        is_noise = family.is_noise and data.stratum_count == 1
        chosen["nugget"] = given.spatial and not is_noise and not data.has_group_of_sites(layers)
    spec = ModelSpec(**vars(given) | chosen)
    for name in FURTHER_FIELDS:
        if getattr(spec, name) and len(data.positions) == 1:
            raise InputError(f"{name}=True needs more than one time, to tell that field from the one that changes.")
    has_variance = bool(spec.components or family.dispersion_label) or data.has_penalised_terms
    # A grid of phi asks for the profile likelihood.
    is_implied = given.priors is None and has_variance and not isinstance(spec.phi, tuple)
    priors = Priors() if is_implied else given.priors
    return replace(spec, priors=_with_ranges(priors, spec, data) if priors else None)


def _with_ranges(priors: Priors, spec: ModelSpec, data: Data) -> Priors:
    if spec.spatial and spec.phi is None:
        # A city shows ranges that an outback hides.
        priors = replace(priors, phi=priors.phi or float(np.sqrt(np.quantile(data.areas, 0.1))) / 2)
    elif priors.phi is not None:
        raise InputError("The priors give a value for phi, which this fit does not estimate. Leave one of them out.")
    if spec.spatial and len(data.positions) > 1:
        priors = replace(priors, nu=priors.nu or float(np.median(np.diff(data.positions))) / 2)
    elif priors.nu is not None:
        raise InputError("The priors give a value for nu, which only a field over several times has. Leave it out.")
    return priors
