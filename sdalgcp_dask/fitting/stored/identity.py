"""What makes two fits the same one, which is all that their estimates depend on, and how two fits differ."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sdalgcp_dask.errors import StoreError, first_few
from sdalgcp_dask.fitting.plan import Plan
from sdalgcp_dask.fitting.stored.descriptions import describe
from sdalgcp_dask.formula.language import tokens_of
from sdalgcp_dask.inputs.request import POPULATION, Request
from sdalgcp_dask.spec.control import Control
from sdalgcp_dask.stages.layers.kriging import kriging_settings
from sdalgcp_dask.stages.regions.polygons import polygons_key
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
        own, *others = (replace(self, request=each)._own_key for each in self.request.together)
        return fingerprint(own, others, [str(each.outcome) for each in self.request.together]) if others else own

    @property
    def _own_key(self) -> str:
        request = self.request
        data = request.data
        regions = data.regions
        sites = *data.site_counts, data.has_row.any(axis=2), data.columns
        return fingerprint(
            (METHOD, tokens_of(data.formula.text), data.formula.level_order, request.spec, self.settings),
            (polygons_key(regions.rings, regions.space), storable(regions.ids), regions.order, regions.names),
            (data.times, *sites, data.exists, self._by_stratum, request.pattern),
            (self.raster_keys, request.layers.monitors),
        )

    @property
    def _by_stratum(self) -> dict[str, Any] | None:
        """What the strata add to the sites' totals."""
        data = self.request.data
        arrays = {"low": data.low, "high": data.high, "has_row": data.has_row, "columns": data.stratum_columns}
        return vars(data.strata) | arrays if data.strata.names else None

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
            table |= {"times": fingerprint(data.times), "rows": fingerprint(data.has_row.any(axis=2), data.exists)}
            table["order of levels"] = fingerprint(data.formula.level_order)
            for name, values in {str(data.formula.response): data.site_counts, **data.columns}.items():
                home = parts["regions"] if name in data.from_regions else table
                home[f"column {name!r}"] = fingerprint(values)
            for other in request.together[1:]:
                table[f"rows for {other.outcome!r}"] = fingerprint(
                    other.data.low, other.data.high, other.data.cell_columns
                )
            if self._by_stratum:
                table["strata"] = fingerprint(data.strata.labels, data.has_row)
                for name, values in {str(data.formula.response): (data.low, data.high), **data.stratum_columns}.items():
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


def name_taken(location: str, name: str, facts: Mapping[str, Any], identity: FitIdentity) -> StoreError:
    changes = "; ".join([*_changed_settings(facts, identity), *_changed_inputs(facts["inputs"], identity)])
    return StoreError(
        f"The store {location} already holds a fit named {name!r}, made from other inputs or settings. "
        f"{changes and f'What changed: {changes}. '}Choose another name, or set overwrite=True (--overwrite)."
    )


def _changed_settings(facts: Mapping[str, Any], identity: FitIdentity) -> Iterator[str]:
    formula = identity.request.data.formula.text
    if tokens_of(facts["formula"]) != tokens_of(formula):
        yield f"the formula was {facts['formula']!r}, and is {formula!r}"
    before = _flat(facts["estimate"]["study"]["spec"]) | facts["settings"]
    before["the method's version"] = facts["method"]
    now = _flat(describe(identity.request.spec)) | identity.settings | {"the method's version": METHOD}
    # A setting that only one of them has comes from a change to the model.
    for name, value in now.items():
        if before.get(name, value) != value:
            yield f"{name} was {before[name]!r}, and is {value!r}"


def _flat(options: dict[str, Any]) -> dict[str, Any]:
    priors = {f"the priors' {name}": value for name, value in (options["priors"] or {}).items()}
    return options | {"priors": bool(priors)} | priors


def _changed_inputs(inputs: list[dict[str, Any]], identity: FitIdentity) -> Iterator[str]:
    before = {each["name"]: each["parts"] for each in inputs}
    for name, now in identity.parts.items():
        if name not in before:
            yield f"{name} is new"
        # A part that only one of them has comes from a change to the formula or to the other inputs.
        elif parts := [part for part in now if before[name].get(part, now[part]) != now[part]]:
            yield f"{name}, in its {first_few(parts)}"
    for name in before:
        if name not in identity.parts:
            yield f"{name} is no longer used"
