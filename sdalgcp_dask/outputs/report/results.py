"""The results that the sections of a report share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask.analysis.checking.checks import check_fit
from sdalgcp_dask.analysis.effects.ratios import main_effects
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.references import ReferenceChoice, has_covariates
from sdalgcp_dask.outputs.words import rounded, time_labels, verdicts

_HIGHEST = 15


@dataclass(frozen=True)
class Results:
    fit: FitData
    predicted: xr.Dataset
    reference: ReferenceChoice

    @cached_property
    def checked(self) -> xr.Dataset:
        return check_fit(self.fit)

    @cached_property
    def effects(self) -> pd.DataFrame:
        return main_effects(self.fit)

    @cached_property
    def verdicts(self) -> xr.DataArray:
        about = {"long_name": "risk", "reference": self.predicted.attrs["reference"]}
        return verdicts(self.predicted).compute().rename("verdict").assign_attrs(about)

    @cached_property
    def time_labels(self) -> list[str]:
        return [] if self.fit.times is None else time_labels(self.fit.times)

    @property
    def per(self) -> int:
        """The exposure for which rates are given."""
        return 100 if self.predicted.attrs["reference_rate"] >= 0.01 else 100_000

    @property
    def rate_words(self) -> str:
        """The reference rate."""
        unit = self.fit.study.family.exposure_unit
        return f"{rounded(self.predicted.attrs['reference_rate'] * self.per)} cases per {self.per:,} {unit}"

    @property
    def leaves_unexplained(self) -> bool:
        """Otherwise the adjusted risk is the relative risk again, or 1 everywhere."""
        return has_covariates(self.fit) and bool(self.fit.study.components)

    @cached_property
    def highest(self) -> pd.DataFrame:
        """The areas that are likely higher, by the lower bound of their risk. ``time`` is a label."""
        bound = self.predicted["relative_risk_lower"].where(self.verdicts == 1)
        bounds = bound.fillna(0).to_numpy().reshape(bound.sizes["region"], -1)
        # Risk changes slowly, so a few regions' times would otherwise fill the table.
        best = bounds.max(axis=1)
        regions = np.argsort(-best, kind="stable")[: min(_HIGHEST, np.count_nonzero(best))]
        if not len(regions):
            return pd.DataFrame()
        cells = {"region": np.arange(len(regions)), "time": bounds[regions].argmax(axis=1)}
        known = self.fit.hiding or self.fit.study.totals()
        ranges = self.fit.over_regions({"least": known.low, "most": known.high})
        shown = self.predicted.assign(least=ranges["least"].variable, most=ranges["most"].variable)
        shown = shown.drop_vars("geometry").isel(threshold=0, drop=True).isel(region=regions).compute()
        rows = shown.isel({dim: xr.Variable("row", cells[str(dim)]) for dim in bound.dims}).to_dataframe()
        return rows.assign(time=[self.time_labels[time] for time in cells["time"]]) if self.time_labels else rows
