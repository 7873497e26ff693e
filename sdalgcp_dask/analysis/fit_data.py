"""A stored fit, with the labels that put its arrays back in the user's order, and make Datasets of them."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdalgcp_dask import __version__
from sdalgcp_dask.analysis.frames import FINGERPRINT, NO_SHAPE, VERSION, geometry_coordinate
from sdalgcp_dask.analysis.variables import Meaning, describe_variables
from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import Notes, first_few
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.families.observations import INTERVAL
from sdalgcp_dask.fitting.stored.descriptions import restore
from sdalgcp_dask.fitting.stored.record import each_outcome, stored_summaries
from sdalgcp_dask.inputs.vectors.reading import Frame
from sdalgcp_dask.posterior.estimate import Estimate, summaries_of
from sdalgcp_dask.posterior.quantities import SUFFIXES
from sdalgcp_dask.posterior.targets.succession import infer_in_force
from sdalgcp_dask.posterior.vagueness import WIDEST_VARIANCE
from sdalgcp_dask.stages.regions.polygons import read_outlines
from sdalgcp_dask.store.records import Record, as_labels

NO_THRESHOLDS: Floats = np.zeros(0)
_TABLE = ("estimate", "se", "lower", "upper", "covariance", "parameter")


@dataclass(frozen=True)
class Hiding:
    """What a protected fit tells of its counts, which lie from ``low`` to ``high`` (n, T)."""

    top: int  # the counts from 1 to this are hidden
    low: Floats
    high: Floats
    is_tied: bool  # whether they are a part, or the total, of another fit's that is published with it
    original: str | None  # the fingerprint of the fit that it stands in for, which must never be published

    def shown(self, counts: Floats) -> Floats:
        """Further counts, such as a forecast's, with NaN for those that may not be shown."""
        return np.where(self.is_tied | ((counts > 0) & (counts < self.top + 1)), np.nan, counts)


class FitData:
    hiding: Hiding | None = None

    def __init__(self, runner: Runner, name: str, record: Record, arguments: Mapping[str, Any] | None = None) -> None:
        self.runner = runner
        self.name = name
        self.stored = record  # of all outcomes
        first, *others = each_outcome(record)
        self.record = record = first
        self.facts = record.attrs
        self.fingerprint: str = self.facts["fingerprint"]
        self.given = arguments or {}
        self.estimate: Estimate = restore(record.attrs["estimate"], runner.store)
        self.study = self.estimate.study
        self.space = self.study.polygons.space
        self.places: Ints = np.argsort(record["input_row"])
        kind = self.facts["time_type"]
        self.times = None if kind is None else as_labels(record["time"], kind)
        self.n_times = len(record["time"])
        self._whole: FitData | None = None
        # With ``outcomes`` this is the whole, and stands for the first only in what they share.
        self.outcomes: dict[str | int, FitData] = {}
        for own in [first, *others] if others else []:
            part = FitData(runner, name, own)
            assert part.study.outcome is not None
            part.fingerprint = f"{self.fingerprint}-{part.study.place}"
            part._whole = self
            self.outcomes[part.study.outcome] = part

    @property
    def whole(self) -> "FitData":
        return self._whole or self

    @property
    def arguments(self) -> Mapping[str, Any]:
        """The inputs as they were given, unless the fit was opened from a store. ``each`` chooses its own rows."""
        given = self.whole.given
        if self._whole is None:
            return given
        return {**given, "each": {**given.get("each", {}), self.study.spec.outcomes: self.study.outcome}}

    @property
    def parts(self) -> "list[FitData]":
        """Each outcome's fit, or this one alone."""
        return list(self.outcomes.values()) or [self]

    @cached_property
    def table(self) -> dict[str, np.ndarray]:
        """The estimates, their SEs, bounds and covariance, and the name of each ``parameter``."""
        if not self.outcomes:
            # The columns of a group's slopes are scaled, but they are reported for one unit.
            units = np.ones(len(self.record["estimate"]))
            for group in self.study.design.sloped_groups:
                for slope in group.slopes:
                    units[self.study.penalties.columns[group.variance_of(slope)]] = 1 / slope.scale
            scaled = {name: self.record[name] * units for name in _TABLE[:4]}
            scaled["covariance"] = self.record["covariance"] * units * units[:, None]
            return scaled | {"parameter": self.record["parameter"]}
        assert self.estimate.joint is not None
        table = {name: self.estimate.joint.shared()[name].copy() for name in _TABLE}
        errors = table["se"].copy()
        # An outcome's own rows have been moved to a place, or have had a fixed phi stated.
        for part, name in product(self.parts, _TABLE[:4]):
            table[name][part.facts["rows"]] = part.table[name]
        scale = np.divide(table["se"], errors, out=np.ones(len(errors)), where=errors > 0)
        return table | {"covariance": table["covariance"] * scale * scale[:, None]}

    def among(self, chosen: Bools) -> "FitData":
        """As if the fit had only these strata (S,), of which some have cases."""
        view = copy(self)
        view.estimate = self.estimate.among(chosen)
        view.study = view.estimate.study
        view.record = replace(
            self.record, arrays={**self.record.arrays, **stored_summaries(self.runner, view.estimate)}
        )
        vars(view)["in_force"] = self.in_force
        return view

    @property
    def ids(self) -> np.ndarray:
        """In canonical order."""
        return as_labels(self.record["region"], self.facts["id_type"])

    @property
    def sources(self) -> list[str]:
        """Where its inputs were, and its store."""
        return [self.runner.store.location, *(each["source"] for each in self.facts["inputs"])]

    def summaries(self, adjusted: bool) -> list[Floats]:
        """Of the rate or the adjusted risk, each (n, T), in the order of ``SUFFIXES``. They must not be changed."""
        summaries = [self.record[("adjusted_rr" if adjusted else "rate") + suffix] for suffix in SUFFIXES]
        # A stored fit holds these as the plain Gaussian posterior gives them.
        if len(rows := np.flatnonzero(self.estimate.restrained(adjusted).any(axis=1))):
            summaries = [stored.copy() for stored in summaries]
            found = self.estimate.marginals(rows, adjusted, INTERVAL, np.zeros(0), self.runner.threads)
            for stored, values in zip(summaries, summaries_of(found), strict=True):
                stored[rows] = values
        return summaries

    @cached_property
    def frame(self) -> Frame:
        return Frame(self.space, self.study.polygons.extent())

    @cached_property
    def exists(self) -> Bools | None:
        """When the layer has each region, (n, T), if its boundaries change."""
        return self.record["exists"].astype(bool) if "exists" in self.record.arrays else None

    @cached_property
    def in_force(self) -> Bools | None:
        """The regions (n, T) that make up the map at each time, unless all of them always do."""
        if self.exists is not None or self.times is None:
            return self.exists
        counted = self.study.data.seen
        has_row = self.record.arrays.get("has_row", counted).astype(bool)
        return infer_in_force(self.study.polygons, counted, has_row, self.study.time.positions)

    @cached_property
    def versions(self) -> Ints:
        """The canonical region of each id at each time, or -1. There is one column if boundaries do not change."""
        if self.exists is None:
            return self.places[:, None]
        codes = pd.factorize(self.record["region"][self.places])[0]
        versions = np.full((codes.max() + 1, self.exists.shape[1]), -1)
        row, time = np.nonzero(self.exists[self.places])
        versions[codes[row], time] = self.places[row]
        return versions

    def regions_at(self, time: int) -> Ints:
        return self.places if self.exists is None else self.versions[:, time]

    @cached_property
    def _latest(self) -> Ints:
        """The last region of each id."""
        if self.exists is None:
            return self.places
        first = np.unique(pd.factorize(self.record["region"][self.places])[0], return_index=True)[1]
        last_time = np.where(self.versions >= 0, np.arange(self.versions.shape[1]), -1).argmax(axis=1)
        latest = self.versions[np.arange(len(first)), last_time]
        return np.where(latest >= 0, latest, self.places[first])

    def by_id(self, array: Floats, time: int | None = None) -> Floats:
        """An array (n, T, ...) in canonical order, with a row for each id in the user's order. It may be lazy.

        An id has NaN while it does not exist, so an array (n,) gains a time axis where boundaries change. With
        ``time``, the boundaries of that one time serve for the whole array.
        """
        if self.exists is None:
            return array[self.places]
        versions = self.versions if time is None else self.versions[:, [time]]
        if array.ndim == 1:
            folded = self.by_id(array[:, None], time)
            return folded if time is None else folded[:, 0]
        pending = versions.copy()
        folded = np.full((), np.nan, np.result_type(array.dtype, np.float32))
        # One turn for each polygon of the id that has the most.
        while (regions := pending.max(axis=1)).max() >= 0:
            taken = (pending == regions[:, None]) & (pending >= 0)
            folded = np.where(taken.reshape(taken.shape + (1,) * (array.ndim - 2)), array[regions], folded)
            pending[taken] = -1
        return folded

    @cached_property
    def region_coordinates(self) -> dict[str, Any]:
        return self.coordinates_at(None)

    def coordinates_at(self, time: int | None) -> dict[str, Any]:
        """Those of ``by_id``, for all times or for the boundaries of one."""
        outlines = np.append(read_outlines(self.estimate.outlines), NO_SHAPE)
        if self.exists is not None and time is None:
            geometry = geometry_coordinate(("region", "time"), outlines[self.versions], self.space.wkt)
        else:
            geometry = geometry_coordinate("region", outlines[self.regions_at(time or 0)], self.space.wkt)
        labels = self.labels_at(time)
        return {"region": labels["region"], "geometry": geometry} | labels

    def labels_at(self, time: int | None) -> dict[str, Any]:
        """The coordinates without the geometry, which takes time to read."""
        dims = ("region", "time") if time is None else ("region",)
        when = slice(None) if time is None else time
        coords: dict[str, Any] = {"region": self.ids[self._latest]}
        if "name" in self.record.arrays:
            coords["name"] = ("region", self.record["name"][self._latest])
        if self.in_force is not None:
            in_force = self.in_force[self.places] if self.exists is None else self.versions >= 0
            about = {"long_name": "whether the region is part of the map at this time", "units": "1"}
            coords["in_force"] = (dims, in_force[:, when], about)
        return coords

    @property
    def aic(self) -> float:
        return 2 * (self.facts["n_parameters"] - self.facts["loglik"])

    @property
    def exposure(self) -> Floats:
        return np.exp(self.study.data.log_exposure)

    @property
    def warnings(self) -> list[str]:
        return self.facts["warnings"]

    def warn_of_extrapolation(self) -> None:
        vague = self.estimate.extrapolated(adjusted=False) & ~self.estimate.empty_levels().sites
        if self.exists is not None:
            vague &= self.exists
        if vague.any():
            labels = self.ids[vague.any(axis=1)]
            Notes().add(
                f"The data say almost nothing of the rate behind {vague.sum():,} missing counts, in "
                f"{first_few(labels)}. The SD of its logarithm is cut to {WIDEST_VARIANCE**0.5:g} there, so do not "
                "rely on these rates. Look for covariates far outside the range of the other regions."
            )

    @property
    def stamp(self) -> dict[str, str]:
        """The attributes by which a result can be traced to its fit, and to the code that made the result."""
        return {FINGERPRINT: self.fingerprint, VERSION: __version__}

    @property
    def attrs(self) -> dict[str, Any]:
        return {"formula": self.facts["formula"], "overall_rate": self.estimate.overall_rate} | self.stamp

    def dataset(
        self, variables: Mapping[str, Any], coords: Mapping[str, Any], meanings: Mapping[str, Meaning] | None = None
    ) -> xr.Dataset:
        """Variables always come with a time axis, which a spatial fit then loses. By default it has the fit's times."""
        dataset = xr.Dataset(variables, coords, self.attrs)
        if self.times is None:
            dataset = dataset.isel(time=0, missing_dims="ignore")
        elif "time" not in coords:
            dataset = dataset.assign_coords(time=self.times)
        return describe_variables(dataset, self.space, self.study.family.link.measure, meanings)

    def over_polygons(self, arrays: Mapping[str, Floats], coords: dict[str, Any], thresholds: Floats) -> xr.Dataset:
        """From arrays (k,), (k, T) or (k, T, thresholds), in the order of ``coords``."""
        variables = {name: (("region", "time", "threshold")[: array.ndim], array) for name, array in arrays.items()}
        return self.dataset(variables, coords | ({"threshold": thresholds} if len(thresholds) else {}))

    def over_regions(self, arrays: Mapping[str, Floats], thresholds: Floats = NO_THRESHOLDS) -> xr.Dataset:
        """The same for the fit's own regions, from arrays in canonical order."""
        folded = {name: self.by_id(array) for name, array in arrays.items()}
        return self.over_polygons(folded, self.region_coordinates, thresholds)
