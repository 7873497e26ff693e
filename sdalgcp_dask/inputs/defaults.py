"""The default model: what the package chooses for each option that a call leaves at None."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sdalgcp_dask.errors import InputError
from sdalgcp_dask.formula.coding import FactorFitter, LayerSummary
from sdalgcp_dask.inference.family import FAMILIES
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.options import Options
from sdalgcp_dask.inputs.prior_choices import Priors
from sdalgcp_dask.inputs.times import positions_of


def with_defaults(options: Options, given: Mapping[str, Any], data: ModelData, layers: Collection[str]) -> Options:
    """``options`` is the checked form of the arguments ``given``. ``layers`` names the variables that are no column."""
    over_time = data.low.shape[1] > 1
    if options.spatial:
        if given.get("nugget") is None:
            options = replace(options, nugget=not _has_noise(options, data, layers))
        if given.get("persistent") is None:
            options = replace(options, persistent=over_time, region_effects=over_time)
        if given.get("tilt_spatial") is None:
            options = replace(options, lift=True)
    has_variance = bool(options.components or FAMILIES[options.family].dispersion_label)
    has_variance = has_variance or any(factor.is_penalised for factor in data.formula.factors)
    # A grid of phi asks for the profile likelihood.
    if given.get("priors") is None and has_variance and not isinstance(options.phi, tuple):
        options = replace(options, priors=Priors())
    return replace(options, priors=options.priors and _with_ranges(options.priors, options, data))


def _with_ranges(priors: Priors, options: Options, data: ModelData) -> Priors:
    if options.spatial and options.phi is None:
        # A city shows ranges that an outback hides.
        priors = replace(priors, phi=priors.phi or float(np.sqrt(np.quantile(data.regions.areas, 0.1))) / 2)
    elif priors.phi is not None:
        raise InputError("The priors give a value for phi, which this fit does not estimate. Leave one of them out.")
    if options.spatial and data.times is not None and len(data.times) > 1:
        priors = replace(priors, nu=priors.nu or float(np.median(np.diff(positions_of(data.times)))) / 2)
    elif priors.nu is not None:
        raise InputError("The priors give a value for nu, which only a field over several times has. Leave it out.")
    return priors


def _has_noise(options: Options, data: ModelData, layers: Collection[str]) -> bool:
    """Whether some other term already gives each region and time an independent effect."""
    if FAMILIES[options.family].dispersion_label and data.by_stratum().low.size == data.low.size:
        return True
    if not (groups := [factor for factor in data.formula.factors if factor.kind == "group"]):
        return False
    columns = data.by_stratum().columns
    fitter = FactorFitter(data.formula, columns, dict.fromkeys(layers, LayerSummary(np.zeros(0))), columns)
    return any(fitter.names_sites(factor, data.low.shape) for factor in groups)
