"""A stored fit, with the labels that put its arrays back in the user's order."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask import __version__
from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.errors import Notes, first_few
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inputs.vectors import Frame
from sdalgcp_dask.model.descriptions import restore
from sdalgcp_dask.model.posterior import Estimate
from sdalgcp_dask.model.vagueness import WIDEST_VARIANCE
from sdalgcp_dask.results.geodata import geometry_coordinate
from sdalgcp_dask.results.variables import describe_variables
from sdalgcp_dask.stages.polygons import read_outlines
from sdalgcp_dask.store.labels import as_labels
from sdalgcp_dask.store.records import Record


class FitData:
    def __init__(self, runner: Runner, name: str, record: Record) -> None:
        self.runner = runner
        self.name = name
        self.record = record
        self.facts = record.attrs
        self.estimate: Estimate = restore(record.attrs["estimate"], runner.store)
        self.study = self.estimate.study
        self.space = self.study.polygons.space
        self.places: Ints = np.argsort(record["input_row"])
        kind = self.facts["time_type"]
        self.times = None if kind is None else as_labels(record["time"], kind)

    @cached_property
    def frame(self) -> Frame:
        return Frame(self.space, self.study.polygons.extent())

    @cached_property
    def region_coordinates(self) -> dict[str, Any]:
        outlines = read_outlines(self.estimate.outlines)[self.places]
        coords = {
            "region": as_labels(self.record["region"], self.facts["id_type"])[self.places],
            "geometry": geometry_coordinate("region", outlines, self.space.wkt),
        }
        return coords | ({"name": ("region", self.record["name"][self.places])} if "name" in self.record.arrays else {})

    @property
    def aic(self) -> float:
        return 2 * (self.facts["n_parameters"] - self.facts["loglik"])

    @property
    def exposure(self) -> Floats:
        return np.exp(self.study.data.shared()["log_exposure"])

    @cached_property
    def warnings(self) -> list[str]:
        """The stored ones, and any that a fit stored by an earlier version lacks."""
        varies = len(self.study.design.varying) > 0
        return list(
            dict.fromkeys([*self.facts["warnings"], *(self.estimate.inner_effects().warnings if varies else ())])
        )

    def warn_of_inner_effects(self) -> None:
        for message in self.estimate.inner_effects().warnings:
            if message not in self.facts["warnings"]:
                Notes().add(message)

    def warn_of_extrapolation(self) -> None:
        vague = self.estimate.extrapolated(adjusted=False) & ~self.estimate.empty_levels().sites
        if vague.any():
            labels = as_labels(self.record["region"], self.facts["id_type"])[vague.any(axis=1)]
            Notes().add(
                f"The data say almost nothing of the rate behind {vague.sum():,} missing counts, in "
                f"{first_few(labels)}. The SD of its logarithm is cut to {WIDEST_VARIANCE**0.5:g} there, so do not "
                "rely on these rates. Look for covariates far outside the range of the other regions."
            )

    @property
    def stamp(self) -> dict[str, str]:
        """The attributes by which a result can be traced to its fit, and to the code that made the result."""
        return {"sdalgcp_fingerprint": self.facts["fingerprint"], "sdalgcp_version": __version__}

    def dataset(self, variables: Mapping[str, Any], coords: Mapping[str, Any]) -> xr.Dataset:
        """Variables always come with a time axis, which a spatial fit then loses."""
        attrs = {"formula": self.facts["formula"], "overall_rate": self.estimate.overall_rate} | self.stamp
        dataset = xr.Dataset(variables, coords, attrs)
        if self.times is not None:
            dataset = dataset.assign_coords(time=self.times)
        elif "time" in dataset.dims:
            dataset = dataset.isel(time=0)
        return describe_variables(dataset, self.space)

    def over_regions(self, arrays: Mapping[str, Floats], thresholds: Floats | None = None) -> xr.Dataset:
        """From arrays (n, T) or (n, T, thresholds) in canonical order."""
        dims = ("region", "time", "threshold")
        variables = {name: (dims[: array.ndim], array[self.places]) for name, array in arrays.items()}
        extra = {"threshold": thresholds} if thresholds is not None and len(thresholds) else {}
        return self.dataset(variables, self.region_coordinates | extra)
