"""An atlas of several fits."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import TypeVar

import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.answers.groups import GroupChoice
from sdalgcp_dask.analysis.protection import HIDE_BELOW, protected
from sdalgcp_dask.analysis.references import ReferenceChoice
from sdalgcp_dask.api.fitted.fit import Fit
from sdalgcp_dask.core.sources import OneTable
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.inputs.strata.values import Standard
from sdalgcp_dask.outputs.atlas.groups import group_of_each
from sdalgcp_dask.outputs.atlas.options import AtlasOptions
from sdalgcp_dask.outputs.atlas.page import write_atlas

Label = TypeVar("Label", bound=Hashable)
_Value = TypeVar("_Value")


def atlas(
    fits: Fit | Mapping[Label, Fit],
    path: str | os.PathLike[str],
    title: str | None = None,
    *,
    period: str | None = None,
    source: str | None = None,
    outcome: str = "cases",
    unit: str | None = None,
    per: float | None = None,
    hide_below: int | None = HIDE_BELOW,
    reference: ReferenceChoice = "overall",
    standard: Standard | None = None,
    forecast: xr.Dataset | Mapping[Label, xr.Dataset] | None = None,
    groups: GroupChoice | None = None,
    places: OneTable | Mapping[str, object] | None = None,
    notes: str | Sequence[str] | None = None,
    labels: dict[str, str] | None = None,
    results: Sequence[str] | None = None,
) -> Path:
    """Write one interactive HTML file for several fits, with a chooser.

    Parameters
    ----------
    fits : mapping or Fit
        Fits under the labels that the chooser shows, as ``fit_each`` returns them. They must share a CRS.
    path : str or path
        The file to write, which ends in ``.html``.
    title, period, source, outcome, unit, per, hide_below, reference, standard, groups, places, notes, labels, results
        As in ``Fit.atlas``. They apply to every fit, and ``"overall"`` is each fit's own rate. Where one fit
        is the total of others, its counts are hidden too wherever a difference would give a small one away.
    forecast : mapping or Dataset, optional
        Results of ``forecast``, under the labels of their fits.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> import sdalgcp_dask as sda
    >>> fits = {"Mild": sda.fit(**sda.simulate(30).arguments)}
    >>> fits["Severe"] = sda.fit(**sda.simulate(30, mean_cases=5).arguments)
    >>> sda.atlas(fits, "atlas.html", "Admissions by severity").name
    'atlas.html'
    """
    options = AtlasOptions(
        title, period, source, outcome, unit, per, hide_below, notes, labels, results, groups, places
    )
    labelled = _by_label(fits, "fits") if isinstance(fits, Mapping) else {"": fits}
    if not labelled or not all(isinstance(fit, Fit) for fit in labelled.values()):
        raise InputError("fits must be a Fit, or a dict of them such as fit_each returns.")
    if isinstance(forecast, Mapping) and not isinstance(forecast, xr.Dataset):
        forecasts = _by_label(forecast, "forecast")
    else:
        forecasts = {} if forecast is None else {"": forecast}
    if forecasts.keys() - labelled.keys():
        if not isinstance(fits, Mapping):
            raise InputError("forecast must be the Dataset that fit.forecast() returns.")
        raise InputError(f"forecast must be a dict whose keys are among those of the fits: {first_few(labelled)}.")
    data = {label: fit._data for label, fit in labelled.items()}
    return write_atlas(data, path, options, reference, standard, forecasts)


def protected_fits(fits: Mapping[Label, Fit], hide_below: int | None, beside: Iterable[Fit] = ()) -> dict[Label, Fit]:
    """Fits whose every result may be published, beside those of the others."""
    twins = {label: copy(fit) for label, fit in fits.items()}
    made = protected([fit._data for fit in fits.values()], hide_below, (fit._data for fit in beside))
    for twin, data in zip(twins.values(), made, strict=True):
        twin._data = data
    return twins


def groups_by_id(fits: Iterable[Fit], column: str) -> pd.Series:
    """Read before the fits are protected, since a protected one does not know the files of its inputs."""
    return pd.concat(group_of_each(fit._data, column) for fit in fits).rename(column)


def _by_label(given: Mapping[Label, _Value], name: str) -> dict[str, _Value]:
    labelled = {", ".join(map(str, key)) if isinstance(key, tuple) else str(key): value for key, value in given.items()}
    if len(labelled) < len(given):
        raise InputError(f"Two keys of {name} read the same as text, so a reader could not tell them apart.")
    return labelled
