"""One fit's figures, as the atlas's ``layer.js`` reads them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from sdalgcp_dask.analysis.answers.hotspots import hotspots
from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.references import ReferenceChoice
from sdalgcp_dask.analysis.regional import predict_regions
from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.inputs.times.reading import positions_of
from sdalgcp_dask.outputs import words
from sdalgcp_dask.outputs.atlas.packing import COUNT_DIGITS, ESTIMATE_DIGITS, WITH_INTERVAL, for_json, ranges_for_json
from sdalgcp_dask.outputs.atlas.wording import Wording
from sdalgcp_dask.outputs.periods import Period, counted_times, follows_gap, periods_of
from sdalgcp_dask.posterior.strata import partly_seen

Values = Callable[[str], Floats]  # from the name of a variable to its array


@dataclass(frozen=True)
class Layer:
    """Arrays are (areas, times), with the forecast's times among the fit's."""

    label: str
    fit: FitData
    predicted: xr.Dataset
    forecast: xr.Dataset | None
    wording: Wording

    @cached_property
    def _times(self) -> np.ndarray:
        """The fit's, and then the forecast's."""
        own = np.zeros(1) if self.fit.times is None else self.fit.times
        return own if self.forecast is None else np.concatenate([own, self.forecast["time"].to_numpy()])

    @cached_property
    def _order(self) -> Ints:
        return np.argsort(self._times)

    @cached_property
    def periods(self) -> list[Period]:
        return periods_of(self.fit, self._times[self._order]) or [Period("", "", "")]

    @cached_property
    def is_forecast(self) -> Bools:
        return self._order >= self.fit.n_times

    @cached_property
    def regions(self) -> Ints:
        """The fit's polygon for each area and time, or -1. A forecast is on the last boundaries."""
        regions = np.broadcast_to(self.fit.versions, (len(self.fit.versions), self.fit.n_times))
        if "in_force" in self.predicted.coords:
            regions = np.where(self.predicted["in_force"], regions, -1)
        return regions[:, np.minimum(self._order, self.fit.n_times - 1)]

    def at_all_times(self, fitted: xr.DataArray | None, later: xr.DataArray | None = None) -> Floats:
        """From the values at the fit's times and those at the forecast's, of areas or of groups. Either may lack."""
        size = len(self.regions) if fitted is None else fitted.sizes["region"]
        values = np.full((size, len(self._times)), np.nan)
        for own, given in zip(np.hsplit(values, [self.fit.n_times]), (fitted, later), strict=True):
            if given is not None:
                own[:] = given.transpose("region", ...).to_numpy().reshape(own.shape)
        return values[:, self._order]

    def values_of(self, fitted: xr.Dataset | None, later: xr.Dataset | None) -> Values:
        def values(name: str) -> Floats:
            parts = (None if part is None else part.get(name) for part in (fitted, later))
            return np.where(self.regions >= 0, self.at_all_times(*parts), np.nan)

        return values

    @property
    def values(self) -> Values:
        return self.values_of(self.predicted, self.forecast)

    @cached_property
    def counts(self) -> Floats:
        """What may be known of each count: its bounds (2, areas, times), of which the upper may be infinite."""
        known = self.fit.hiding or self.fit.study.data
        high = np.where(partly_seen(self.fit.estimate), np.inf, known.high)
        counts = np.array([self.values("observed")] * 2)
        for own, bound in zip(counts, (known.low, high), strict=True):
            own[:, ~self.is_forecast] = self.fit.by_id(bound)
        return np.where((self.regions >= 0) & ~np.isnan(counts[0]), counts, np.nan)

    @property
    def has_same_time(self) -> bool:
        """Whether the reader can choose to compare each time with the whole map then."""
        return self.fit.n_times > 1 and not words.is_named(self.wording.reference, "time")

    def figures(self, values: Values, counts: Floats) -> dict[str, object]:
        """Of areas or of groups."""
        low, high = counts
        found = risks(values) | {"observed": for_json(np.where(low == high, low, np.nan), COUNT_DIGITS)}
        for name in (rate + suffix for rate in self.wording.rates for suffix in WITH_INTERVAL):
            found[name] = for_json(values(name) * self.wording.per)
        return {"values": found, "ranges": ranges_for_json(np.where(low < high, low, np.nan), high)}

    def data(self, first_shape: int) -> dict[str, object]:
        """``first_shape`` is the place of the fit's polygons among the atlas's outlines."""
        times = self._times[self._order]
        positions = positions_of(times) - positions_of(times)[0]
        return {
            "label": self.label,
            "noun": "areas",
            **self._names(first_shape),
            "times": [period.label for period in self.periods],
            "timeNames": [period.name for period in self.periods],
            "timePhrases": [period.phrase for period in self.periods],
            "positions": np.round(positions / (positions[-1] or 1), 5).tolist(),
            "followsGap": follows_gap(times).tolist(),
            "isForecast": self.is_forecast.tolist(),
            "isCounted": np.isin(self._order, np.flatnonzero(counted_times(self.fit))).tolist(),
            **boundaries(np.where(self.regions >= 0, self.regions + first_shape, -1)),
            **self.figures(self.values, self.counts),
            **self._against(self.predicted, self.forecast, self.wording.reference),
            "sameTime": self._same_time() if self.has_same_time else None,
            **self.wording.data(),
        }

    def _names(self, first_shape: int) -> dict[str, object]:
        codes = [str(code) for code in self.predicted["region"].to_numpy()]
        if "name" not in self.predicted.coords:
            return {"codes": codes, "names": codes, "formerNames": {}}
        latest, own = self.predicted["name"].to_numpy(), self.fit.record["name"]
        versions = self.fit.versions
        former = np.unique(versions[(versions >= 0) & (own[versions] != latest[:, None])]).tolist()
        return {
            "codes": codes,
            "names": [str(name) or code for name, code in zip(latest, codes, strict=True)],
            "formerNames": {region + first_shape: str(own[region]) for region in former if own[region]},
        }

    def _same_time(self) -> dict[str, object]:
        predicted = predict_regions(self.fit, reference="time")
        forecast = self.forecast
        if forecast is not None:
            whole = xr.DataArray(self._ratio_of_totals(self.values, "expected")[self.is_forecast], dims="time")
            scaled = {name: forecast[name] / whole for name in (f"relative_risk{each}" for each in WITH_INTERVAL)}
            forecast = forecast.assign(scaled | {"expected": forecast["expected"] * whole})
        return {"values": risks(self.values_of(predicted, forecast)), **self._against(predicted, forecast, "time")}

    def _against(self, fitted: xr.Dataset, later: xr.Dataset | None, reference: ReferenceChoice) -> dict[str, object]:
        """What depends on the reference, beside the areas' risks."""
        values = self.values_of(fitted, later)
        alarms = iter(words.false_alarms(fitted, hotspots(self.fit, reference=reference)))
        low, high = self.counts
        return {
            **self.wording.against(reference, fitted.attrs["reference_rate"]),
            "falseAlarms": ["" if is_forecast else next(alarms) for is_forecast in self.is_forecast],
            "whole": {
                "risk": for_json(self._ratio_of_totals(values, "expected")),
                "rate": for_json(self._ratio_of_totals(values, "exposure") * self.wording.per),
                # Of the counts and lower bounds that are shown, so it tells nothing of the others.
                "observed": for_json(np.where(np.isnan(low).all(axis=0), np.nan, np.nansum(low, axis=0)), COUNT_DIGITS),
                "isComplete": ((low == high) | (self.regions < 0)).all(axis=0).tolist(),
            },
        }

    def _ratio_of_totals(self, values: Values, divisor: str) -> Floats:
        """The whole map's fitted cases over its total of another variable, at each time.

        There is none for a forecast that lacks some of the areas which had the last counts.
        """
        fitted, other = values("fitted"), values(divisor)
        known = np.isfinite(fitted + other)
        last = np.flatnonzero(~self.is_forecast)[counted_times(self.fit)][-1]
        needed = ~np.isnan(self.counts[0][:, [last]]) & (self.regions >= 0) & self.is_forecast
        with np.errstate(invalid="ignore"):
            ratio = fitted.sum(axis=0, where=known) / other.sum(axis=0, where=known)
        return np.where((needed & ~known).any(axis=0), np.nan, ratio)


def risks(values: Values) -> dict[str, object]:
    found = {name: values(name) for name in (f"relative_risk{suffix}" for suffix in WITH_INTERVAL)}
    _, lower, upper = found.values()
    return {name: for_json(each) for name, each in found.items()} | {
        "expected": for_json(values("expected"), ESTIMATE_DIGITS + 2),
        "verdict": for_json(np.where(np.isnan(lower), np.nan, (lower > 1) * 1.0 - (upper < 1)), 1),
    }


def boundaries(shapes: Ints) -> dict[str, object]:
    """Each distinct map once, from the outline of each area at each time."""
    distinct, at = np.unique(shapes.T, axis=0, return_inverse=True)
    return {"boundaries": distinct.tolist(), "boundariesAt": at.ravel().tolist()}
