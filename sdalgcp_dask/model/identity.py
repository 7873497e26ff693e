"""What makes two fits the same one: all that the estimates depend on, and nothing else."""

from dataclasses import dataclass
from functools import cached_property

from sdalgcp_dask.control import Control
from sdalgcp_dask.formula.language import tokens_of
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.inputs.request import POPULATION, Request
from sdalgcp_dask.stages.polygons import polygons_key
from sdalgcp_dask.store.keys import fingerprint, hashed_fields
from sdalgcp_dask.store.labels import storable
from sdalgcp_dask.store.records import Record

NO_EFFECT = ("progress", "tile_size", "raster_tile", "threads")
_RASTER = "cells, grid or file"  # A local GeoTIFF is hashed as a file.


@dataclass(frozen=True)
class FitIdentity:
    request: Request
    control: Control
    raster_keys: dict[str, str]
    has_table: bool = False

    @cached_property
    def key(self) -> str:
        return self._key_with("".join(tokens_of(self.request.data.formula.text)), self.request.data.regions.space)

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

    def made(self, stored: Record) -> bool:
        """Whether a stored fit came from these inputs."""
        text = self.request.data.formula.text
        if tokens_of(stored.attrs["formula"]) != tokens_of(text):
            return False
        found = stored.attrs["fingerprint"]
        # The first release hashed a formula without the spaces inside its quotes.
        formulas = {"".join(tokens_of(text)), "".join(text.split())}
        return found == self.key or any(
            found == self._key_with(formula, space) for formula in formulas for space in self._equivalent_spaces()
        )

    def _equivalent_spaces(self) -> list[Space]:
        """The first release took every projection for a plane, which is all one to a fit that uses no distance."""
        request = self.request
        space = request.data.regions.space
        has_layers = request.layers.all_rasters or request.layers.monitors
        if not space.is_distorted or request.options.spatial or has_layers or request.pattern is not None:
            return [space]
        return [space, space.undistorted]

    def _key_with(self, formula: str, space: Space) -> str:
        request = self.request
        data = request.data
        regions = data.regions
        return fingerprint(
            (formula, data.formula.level_order, request.options),
            (polygons_key(regions.rings, space), storable(regions.ids), regions.order, regions.names),
            (data.times, data.low, data.high, data.has_row, data.columns, request.pattern),
            (self.raster_keys, request.layers.monitors),
            {name: value for name, value in hashed_fields(self.control).items() if name not in NO_EFFECT},
            *([] if data.exists is None else [data.exists]),
            *([] if data.strata is None else [data.strata]),
        )
