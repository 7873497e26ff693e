"""What a report is made of: the results that its sections share, the blocks that they give, and numbers as text.

The template draws each kind of block by its class's name.
"""

import base64
import io
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from sdalgcp_dask.analysis.answers.hotspots import hotspots
from sdalgcp_dask.analysis.checking.checks import check_fit
from sdalgcp_dask.analysis.effects.ratios import main_effects
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.joint import slopes_of, varying_slopes
from sdalgcp_dask.analysis.references import ReferenceChoice, has_covariates
from sdalgcp_dask.errors import InputError, number
from sdalgcp_dask.outputs.periods import Period, periods_of
from sdalgcp_dask.outputs.plots.ticks import thin_ticks
from sdalgcp_dask.outputs.words import Labelling, decimals_beside_one, labelled, names_of, risk_word, rounded, verdicts

_HIGHEST = 15
_WIDEST_PAIRED = 7.0  # inches: a wider figure takes a row, so that its text stays readable


@dataclass(frozen=True)
class Results:
    fit: FitData
    predicted: xr.Dataset
    reference: ReferenceChoice
    labels: Labelling = None
    notes: Sequence[str] = ()
    forecast: xr.Dataset | None = None

    @property
    def risk(self) -> str:
        return risk_word([self.fit])

    @cached_property
    def hotspots(self) -> xr.Dataset:
        return hotspots(self.fit, reference=self.reference)

    @cached_property
    def checked(self) -> xr.Dataset:
        return check_fit(self.fit)

    @cached_property
    def effects(self) -> pd.DataFrame:
        rows = main_effects(self.fit)
        return rows.assign(variable=[labelled(name, self.labels) for name in rows["variable"]])

    @cached_property
    def slopes(self) -> dict[str, xr.Dataset]:
        found = {}
        for column in varying_slopes(self.fit):
            # A region that is in several levels of a group has no one slope to map.
            with suppress(InputError):
                found[column] = slopes_of(self.fit, column)
        return found

    @cached_property
    def verdicts(self) -> xr.DataArray:
        about = {"long_name": "risk", "reference": self.predicted.attrs["reference"]}
        return verdicts(self.predicted).compute().rename("verdict").assign_attrs(about)

    @cached_property
    def periods(self) -> list[Period]:
        return periods_of(self.fit)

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
        """The areas that are likely higher, by the lower bound of their risk. ``time`` is a position."""
        bound = self.predicted["relative_risk_lower"].where(self.verdicts == 1)
        bounds = bound.fillna(0).to_numpy().reshape(bound.sizes["region"], -1)
        # Risk changes slowly, so a few regions' times would otherwise fill the table.
        best = bounds.max(axis=1)
        regions = np.argsort(-best, kind="stable")[: min(_HIGHEST, np.count_nonzero(best))]
        if not len(regions):
            return pd.DataFrame()
        cells = {"region": np.arange(len(regions)), "time": bounds[regions].argmax(axis=1)}
        known = self.fit.hiding or self.fit.study.data
        ranges = self.fit.over_regions({"least": known.low, "most": known.high})
        shown = self.predicted.assign(least=ranges["least"].variable, most=ranges["most"].variable)
        shown = shown.drop_vars("geometry").isel(threshold=0, drop=True).isel(region=regions).compute()
        rows = shown.isel({dim: xr.Variable("row", cells[str(dim)]) for dim in bound.dims}).to_dataframe()
        versions = self.fit.versions[regions, np.minimum(cells["time"], self.fit.versions.shape[1] - 1)]
        rows = rows.assign(name=names_of(self.fit, versions)) if "name" in rows else rows
        return rows.assign(time=cells["time"]) if self.periods else rows


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Text:
    text: str
    is_warning: bool = False


@dataclass(frozen=True)
class Bullets:
    lines: Sequence[str]


@dataclass(frozen=True)
class Facts:
    lines: Mapping[str, str]


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame


@dataclass(frozen=True)
class Image:
    data: str
    caption: str
    is_wide: bool

    @classmethod
    def around(cls, axes: Axes | np.ndarray, caption: str) -> "Image":
        """The whole figure of the axes that a plot returns."""
        figure = np.array(axes).flat[0].figure
        thin_ticks(figure)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
        return cls(base64.b64encode(buffer.getvalue()).decode(), caption, figure.get_figwidth() > _WIDEST_PAIRED)


Block = Heading | Text | Bullets | Facts | Table | Image


def probability_text(value: float) -> str:
    """No model is certain, so none is printed as 0 or 1."""
    if value != value:
        return "-"
    return ">0.999" if value > 0.999 else "<0.001" if value < 0.001 else f"{value:.3f}"


def bound_text(bound: float) -> str:
    """For a table, where a bound that is only near 1 must not read as 1."""
    text = number(bound)
    return f"{bound:.{decimals_beside_one(bound)}f}" if text == "1" else text


def ratio_text(value: float, lower: float, upper: float) -> str:
    """With enough decimals to tell the bounds from each other, and from 1."""
    for decimals in range(2, 9):
        if upper - lower >= 5 * 10.0**-decimals and lower >= 10.0**-decimals:
            break
    else:
        decimals = 2
    decimals = max(decimals, decimals_beside_one(lower), decimals_beside_one(upper))
    shown = [f"{each:,.{decimals}f}" if each < 1e6 else f"{each:.2g}" for each in (value, lower, upper)]
    return f"{shown[0]} (95% interval {shown[1]} to {shown[2]})"
