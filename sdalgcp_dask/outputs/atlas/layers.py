"""One fit's results, as the atlas's ``layer.js`` reads them."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.frames import FINGERPRINT
from sdalgcp_dask.analysis.references import ReferenceChoice, choose_reference
from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import InputError, Notes
from sdalgcp_dask.families.family import Family
from sdalgcp_dask.inputs.times.reading import positions_of
from sdalgcp_dask.outputs import words
from sdalgcp_dask.outputs.atlas.options import AtlasOptions
from sdalgcp_dask.posterior.strata import partly_seen

_WITH_INTERVAL = ("", "_lower", "_upper")
_NEEDED = ("observed", "expected", "fitted", *(f"relative_risk{suffix}" for suffix in _WITH_INTERVAL))
_ESTIMATE_DIGITS = 4
_COUNT_DIGITS = 12
_TIME_UNITS = "hour|day|week|month|year|time|expected"  # with these, a rate is not for one step of a series
_NEAR_ONE = 1.25  # an overall rate within this factor of 1 suggests an offset of expected counts


@dataclass(frozen=True)
class Layer:
    """Arrays are (areas, times), with the forecast's times among the fit's."""

    label: str
    fit: FitData
    predicted: xr.Dataset
    forecast: xr.Dataset | None
    reference: ReferenceChoice
    options: AtlasOptions

    def __post_init__(self) -> None:
        if not self.fit.facts["converged"]:
            Notes().add(f"The fit {self.fit.name!r} did not converge, and its atlas says so. Do not publish it.")
        if doubt := self._doubt_of_unit():
            Notes().add(
                f"The atlas gives rates {self._denominator}, but {doubt}. Leave unit out, unless the offset "
                f"of {self.fit.name!r} does count {self.options.unit}."
            )

    @property
    def _unit_of_offset(self) -> str:
        """Trials are no offset, so any unit suits them."""
        return "" if self._family.has_trials else (self.options.unit or "").lower()

    def _doubt_of_unit(self) -> str | None:
        if not self._unit_of_offset or "expected" in self._unit_of_offset:
            return None
        if not self.fit.study.data.log_exposure.any():
            return "the formula has no offset"
        is_expected = isinstance(self.reference, str) and self.reference == "expected"
        if is_expected or 1 / _NEAR_ONE < self.fit.estimate.overall_rate < _NEAR_ONE:
            return "the offset seems to be an expected count"
        return None

    @cached_property
    def _parts(self) -> list[xr.Dataset]:
        if self.fit.times is None:
            return [self.predicted.expand_dims("time")]
        if self.forecast is None:
            return [self.predicted]
        return [self.predicted, self.forecast.sel(region=self.predicted["region"].to_numpy())]

    @cached_property
    def _times(self) -> np.ndarray:
        return np.concatenate([part["time"].to_numpy() for part in self._parts])

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self._times)

    @cached_property
    def labels(self) -> list[str]:
        return [""] if self.fit.times is None else words.time_labels(self._times[self._order])

    @cached_property
    def codes(self) -> list[str]:
        return [str(code) for code in self.predicted["region"].to_numpy()]

    @cached_property
    def is_forecast(self) -> Bools:
        return self._order >= self._parts[0].sizes["time"]

    @cached_property
    def _regions(self) -> Ints:
        """The fit's polygon for each area and time, or -1. A forecast is on the last boundaries."""
        fitted_times = self._parts[0].sizes["time"]
        regions = np.broadcast_to(self.fit.versions, (len(self.fit.versions), fitted_times))
        if "in_force" in self.predicted.coords:
            regions = np.where(self.predicted["in_force"], regions, -1)
        return regions[:, np.minimum(self._order, fitted_times - 1)]

    def _joined(self, arrays: list[xr.DataArray]) -> Floats:
        values = np.hstack([array.transpose("region", "time").to_numpy() for array in arrays])
        return np.where(self._regions >= 0, values[:, self._order], np.nan)

    def values(self, name: str) -> Floats:
        return self._joined([part.get(name, part["fitted"] * np.nan) for part in self._parts])

    def _ranges(self) -> Floats:
        """The bounds (2, areas, times) of counts that are hidden or lack a stratum, and NaN for the others."""
        known = self.fit.hiding or self.fit.study.data
        high = np.where(partly_seen(self.fit.estimate), np.inf, known.high)
        ranges = np.full((2, *self._regions.shape), np.nan)
        for own, bound in zip(ranges, (known.low, high), strict=True):
            own[:, ~self.is_forecast] = self.fit.by_id(np.where(known.low < high, bound, np.nan))
        return np.where(self._regions >= 0, ranges, np.nan)

    @property
    def _family(self) -> Family:
        return self.fit.study.family

    @property
    def _per(self) -> float:
        return float(self.options.per or self._family.per or 100_000)

    @property
    def _denominator(self) -> str:
        unit = self.options.unit or self._family.exposure_unit
        return f"per {words.rounded(self._per, _COUNT_DIGITS)} {unit}"

    @cached_property
    def _rates(self) -> dict[str, str]:
        """The label of each rate that is shown. With no unit, the exposure may well be an expected count."""
        rates = {}
        if self.options.unit or self.options.per or self._family.per:
            rates["rate"] = f"{self._family.rate_heading} {self._denominator}"
        if "standardised_rate" in self.predicted:
            rates["standardised_rate"] = f"Standardised rate {self._denominator}"
        return rates

    def _reference_words(self) -> str:
        rate = self.predicted.attrs["reference_rate"]
        is_stated = "rate" in self._rates or not isinstance(self.reference, str)
        text = f"{words.rounded(rate * self._per)} {self.options.outcome} {self._denominator}"
        if self._unit_of_offset and not re.search(_TIME_UNITS, self._unit_of_offset):
            text += words.step_words(self.fit.times)
        return words.reference_words(self.fit, self.reference, text if is_stated else None)

    def _model_words(self) -> str:
        kind = "spatially smoothed " * self.fit.study.spec.spatial + self._family.title
        text = f"The estimates come from a {kind} model: {self.fit.facts['formula']}."
        if "standardised_rate" in self.predicted:
            text += f" Rates are standardised to {self.predicted['standardised_rate'].attrs['standard']}."
        return text

    def data(self, first_shape: int) -> dict[str, object]:
        """``first_shape`` is the place of the fit's polygons among the atlas's outlines."""
        expected = self.values("expected")
        low, high = self._ranges()
        shown = np.where(np.isnan(low), self.values("observed"), np.nan)
        values = {
            "observed": _for_json(shown, _COUNT_DIGITS),
            "expected": _for_json(expected, _ESTIMATE_DIGITS + 2),
            "verdict": _for_json(self._joined([words.verdicts(part) for part in self._parts]), 1),
        }
        for name, scale in ({"relative_risk": 1.0} | dict.fromkeys(self._rates, self._per)).items():
            for suffix in _WITH_INTERVAL:
                values[name + suffix] = _for_json(self.values(name + suffix) * scale, _ESTIMATE_DIGITS)
        names = self.predicted["name"].to_numpy() if "name" in self.predicted.coords else self.codes
        shapes = np.where(self._regions >= 0, self._regions + first_shape, -1).T
        boundaries, boundaries_at = np.unique(shapes, axis=0, return_inverse=True)
        return {
            "label": self.label,
            "codes": self.codes,
            "names": [str(name) or code for name, code in zip(names, self.codes, strict=True)],
            "times": self.labels,
            "timeNames": [words.time_name(label) for label in self.labels],
            "timePhrases": [words.at_time(label) for label in self.labels],
            "positions": self._positions(),
            "isForecast": self.is_forecast.tolist(),
            "isCounted": np.isin(self._order, np.flatnonzero(words.counted_times(self.fit))).tolist(),
            "boundaries": boundaries.tolist(),
            "boundariesAt": boundaries_at.ravel().tolist(),
            "values": values,
            "ranges": _ranges_for_json(low.T.ravel(), high.T.ravel()),
            "whole": self._whole_map(shown, low, expected),
            "rates": [{"name": name, "label": text, "heading": _heading(text)} for name, text in self._rates.items()],
            "reference": self._reference_words(),
            "model": self._model_words(),
            "isConverged": bool(self.fit.facts["converged"]),
        }

    def _positions(self) -> list[float]:
        """Of the times, from 0 to 1."""
        if len(self._times) == 1:
            return [0.0]
        positions = positions_of(self._times[self._order])
        return np.round((positions - positions[0]) / np.ptp(positions), 5).tolist()

    def _whole_map(self, shown: Floats, low: Floats, expected: Floats) -> dict[str, object]:
        """The observed total is of the counts and lower bounds that are shown, and so tells nothing of the others."""
        fitted = self.values("fitted")
        known = np.isfinite(fitted + expected)
        with np.errstate(invalid="ignore"):
            risk = fitted.sum(axis=0, where=known) / expected.sum(axis=0, where=known)
        least = np.fmin(shown, low)
        total = np.where(np.isnan(least).all(axis=0), np.nan, np.nansum(least, axis=0))
        return {
            "risk": _for_json(risk, _ESTIMATE_DIGITS),
            "observed": _for_json(total, _COUNT_DIGITS),
            "isComplete": (np.isfinite(shown) | (self._regions < 0)).all(axis=0).tolist(),
        }


def check_forecast(forecast: Any, fit: FitData, reference: ReferenceChoice) -> None:
    is_whole = isinstance(forecast, xr.Dataset) and {"region", "time"} <= {*forecast.dims} and {*_NEEDED} <= {*forecast}
    if not is_whole:
        raise InputError("forecast must be the whole Dataset that fit.forecast() returns.")
    if forecast.attrs.get(FINGERPRINT) != fit.fingerprint:
        raise InputError("The forecast was made from another fit. Make it with this fit's forecast().")
    against = choose_reference(fit, reference)
    if (forecast.attrs["reference"], forecast.attrs["reference_rate"]) != (against.description, against.rate):
        raise InputError(
            f"The forecast is against {forecast.attrs['reference']}, and the atlas against "
            f"{against.description}. Give both the same reference."
        )
    if forecast.sizes["region"] != len(fit.versions) or np.isin(forecast["time"], np.asarray(fit.times)).any():
        raise InputError("forecast must have all the fit's regions, and only new times, as fit.forecast() gives.")


def _heading(label: str) -> str:
    return "_".join(re.findall(r"[\w.]+", label.lower().replace(",", "")))


def _for_json(values: Floats, digits: int) -> list[float | None]:
    """Time after time, to some significant figures, with None for what is not finite."""
    return [_shortened(value, digits) if math.isfinite(value) else None for value in values.T.ravel().tolist()]


def _ranges_for_json(low: Floats, high: Floats) -> dict[int, list[float | None]]:
    cells = np.flatnonzero(np.isfinite(low)).tolist()
    return {cell: _for_json(np.array([low[cell], high[cell]]), _COUNT_DIGITS) for cell in cells}


def _shortened(value: float, digits: int) -> float:
    if value >= 10 ** (digits - 2):
        digits = len(str(int(value))) + 2  # the page shows every whole digit, and a count's first decimal
    text = f"{value:.{digits}g}"
    # The page rounds again, and could round a final 5 the wrong way.
    short = float(f"{value:.{digits + 3}g}" if text.endswith("5") else text)
    if short == 1:
        short = round(value, words.decimals_beside_one(value) + 1)
    return int(short) if short.is_integer() and abs(short) < 1e15 else short
