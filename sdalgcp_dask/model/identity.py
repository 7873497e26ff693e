"""What makes two fits the same one: all that the estimates depend on, and nothing else."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sdalgcp_dask.control import Control
from sdalgcp_dask.formula.language import tokens_of
from sdalgcp_dask.inputs.request import POPULATION, Request
from sdalgcp_dask.model.budget import Plan
from sdalgcp_dask.stages.monitor_models import kriging_settings
from sdalgcp_dask.stages.polygons import polygons_key
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import storable

METHOD = 2  # raised by a release whose estimates differ from the last one's, for the same inputs, model and settings
_RASTER = "cells, grid or file"  # A local GeoTIFF is hashed as a file.


@dataclass(frozen=True)
class FitIdentity:
    request: Request
    control: Control
    plan: Plan
    raster_keys: dict[str, str]
    has_table: bool = False

    @cached_property
    def key(self) -> str:
        request = self.request
        data = request.data
        regions = data.regions
        return fingerprint(
            (METHOD, tokens_of(data.formula.text), data.formula.level_order, request.spec, self.settings),
            (polygons_key(regions.rings, regions.space), storable(regions.ids), regions.order, regions.names),
            (data.times, data.low, data.high, data.has_row, data.columns, data.exists, data.strata, request.pattern),
            (self.raster_keys, request.layers.monitors),
        )

    @cached_property
    def settings(self) -> dict[str, Any]:
        """Those of the control that can change this fit's estimates, as the plan has resolved them."""
        layers = self.request.layers
        spatial = self.request.spec.spatial
        neighbours = self.plan.neighbours
        settings: dict[str, Any] = {"max_iterations": self.control.max_iterations}
        if spatial:
            settings |= {"engine": "dense" if neighbours is None else "sparse", "neighbours": neighbours}
        if spatial or layers.all_rasters or layers.monitors:
            settings["points_per_region"] = self.plan.points_per_region
        for name, monitors in layers.monitors.items():
            counts = [len(monitors.values)] if monitors.steps is None else np.unique(np.bincount(monitors.steps))
            each = [list(kriging_settings(self.control, int(count), monitors.zones is not None)) for count in counts]
            settings[f"the neighbours and points for kriging {name}"] = each
        return settings

    @cached_property
    def parts(self) -> dict[str, dict[str, str]]:
        """For each input, by the name of its argument, a hash of each thing that was read from it."""
        request = self.request
        data = request.data
        regions = data.regions
        outlines = {"geometry": fingerprint(regions.rings.digest), "CRS": fingerprint(regions.space.wkt)}
        if request.pattern is not None:
            parts = {"window": outlines, "points": {"places": fingerprint(request.pattern.places)}}
        else:
            ids = fingerprint(storable(regions.ids), regions.order)
            parts = {"regions": outlines | {"ids or their order": ids, "names": fingerprint(regions.names)}}
            table = parts.setdefault("table" if self.has_table else "regions", {})
            table |= {"times": fingerprint(data.times), "rows": fingerprint(data.has_row, data.exists)}
            table["order of levels"] = fingerprint(data.formula.level_order)
            for name, values in {str(data.formula.response): (data.low, data.high), **data.columns}.items():
                home = parts["regions"] if name in data.from_regions else table
                home[f"column {name!r}"] = fingerprint(values)
            if (strata := data.strata) is not None:
                table["strata"] = fingerprint(strata.labels, strata.has_row)
                for name, values in {str(data.formula.response): (strata.low, strata.high), **strata.columns}.items():
                    table[f"column {name!r}"] = fingerprint(values)
        for name in request.layers.rasters:
            parts[f"rasters.{name}"] = {_RASTER: self.raster_keys[name]}
        for name, monitors in request.layers.monitors.items():
            places = fingerprint(monitors.places, monitors.zones)
            parts[f"covariates.{name}"] = {"places": places, "values": fingerprint(monitors.values)}
            if monitors.timing is not None:
                parts[f"covariates.{name}"]["times"] = fingerprint(monitors.timing, monitors.steps)
        if request.layers.population is not None:
            parts[POPULATION] = {_RASTER: self.raster_keys[POPULATION]}
        return parts
