"""Counts out of a number of trials: what such a model cannot take, and the counts checked against the trials."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress

import numpy as np

from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.formula.factors import Factor
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.strata import label_text

_ROUNDING = 1e-6
_USE_POISSON = 'For a rare outcome, family="poisson" with an offset is nearly the same model.'


def trials_as_offset(formula: Formula, trials: str) -> Formula:
    """The trials are read and stored as the exposure."""
    return replace(formula, offsets=(Factor(f"trials={trials!r}", "offset", ("log", ("name", trials))),))


def with_trials(formula: Formula, trials: str, layers: Mapping[str, str]) -> Formula:
    """``layers`` says what each raster, kriged covariate or population raster is."""
    if formula.offsets:
        raise InputError(f"A binomial's exposure is its trials, so it takes no offset. Remove {formula.offset_label}.")
    if trials == formula.response:
        raise InputError(f"{trials!r} cannot be both the counts and the trials.")
    for name, origin in layers.items():
        if name in (*formula.variables, trials) or name == "population":
            raise InputError(
                f"A binomial fit cannot use {name!r}, which is {origin}: intensities add up inside a region, but log "
                f"odds do not. Give it as a column, with one value for each region. {_USE_POISSON}"
            )
    return trials_as_offset(formula, trials)


def within_trials(data: ModelData, name: str, notes: Notes) -> ModelData:
    """With each suppressed count's interval ending at its trials."""
    cells = data.by_stratum()
    trials = cells.columns[name]
    response = data.formula.response
    with np.errstate(invalid="ignore"):
        uneven = (trials < 0) | np.isinf(trials) | (np.abs(trials - np.round(trials)) > _ROUNDING)
    for wrong, fault in (
        (uneven, f"The trials {name!r} must be whole numbers from 0, but are not"),
        (cells.low % 1 > 0, f"A binomial needs whole counts, not proportions, but {response!r} is fractional"),
        (cells.low > np.round(trials), f"There are more cases ({response!r}) than trials ({name!r})"),
    ):
        if wrong.any():
            raise InputError(f"{fault} in {wrong.sum():,} rows: {data.named(wrong)}.")
    high = np.minimum(cells.high, np.round(trials))
    if (high > 0).any() and not (cells.low < np.round(trials)).any():
        raise InputError(f"Every one of the trials {name!r} is a case: there are no odds to estimate.")
    if data.strata is not None:
        certain = (cells.low > 0).any(axis=(0, 1)) & ~(high < np.round(trials)).any(axis=(0, 1))
        if names := list(map(label_text, compress(data.strata.labels, certain))):
            notes.add(
                f"Every trial is a case, or may be, in {len(names):,} strata: {first_few(names)}. Their odds are "
                "infinite, so the Intercept and fit.baselines mean nothing. Leave them out to compare the other strata."
            )
    return data.with_counts(cells.low, high)
