"""A stored fit, with the labels that put its arrays back in the user's order."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask import __version__
from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inputs.vectors import Frame
from sdalgcp_dask.model.descriptions import restore
from sdalgcp_dask.model.posterior import Estimate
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

    @property
    def stamp(self) -> dict[str, str]:
        """The attributes by which a result can be traced to its fit, and to the code that made the result."""
        return {"sdalgcp_fingerprint": self.facts["fingerprint"], "sdalgcp_version": __version__}

    def dataset(self, variables: Mapping[str, Any], coords: Mapping[str, Any]) -> xr.Dataset:
        """Variables always come with a time axis, which a spatial fit then loses."""
        attrs = {"formula": self.facts["formula"], "overall_rate": self.estimate.overall_rate} | self.stamp
        dataset = describe_variables(xr.Dataset(variables, coords, attrs))
        if self.times is None:
            return dataset.isel(time=0) if "time" in dataset.dims else dataset
        return dataset.assign_coords(time=self.times)

    def over_regions(self, arrays: Mapping[str, Floats], thresholds: Floats | None = None) -> xr.Dataset:
        """From arrays (n, T) or (n, T, thresholds) in canonical order."""
        dims = ("region", "time", "threshold")
        variables = {name: (dims[: array.ndim], array[self.places]) for name, array in arrays.items()}
        extra = {"threshold": thresholds} if thresholds is not None and len(thresholds) else {}
        return self.dataset(variables, self.region_coordinates | extra)
