"""A study as JSON, and back. Only the classes listed here can be made, so opening a store runs no code.

Their names and fields are part of the store's format: a new field needs a line in ``migration``.
"""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from sdalgcp_dask.covariates.grid import Grid
from sdalgcp_dask.formula.coding import Coding
from sdalgcp_dask.formula.design import Design, Penalty
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.inputs.steps.axes import StepAxis
from sdalgcp_dask.inputs.steps.matching import Timing
from sdalgcp_dask.posterior.estimate import Estimate
from sdalgcp_dask.posterior.flattening import Flattening
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.spec.model import ModelSpec
from sdalgcp_dask.spec.priors import Priors
from sdalgcp_dask.spec.terms import Group, Levels, Slope
from sdalgcp_dask.stages.design.passes import Terms
from sdalgcp_dask.stages.layers.cells import Cells
from sdalgcp_dask.stages.layers.cubes import Cube
from sdalgcp_dask.stages.layers.distances import Distance
from sdalgcp_dask.stages.layers.kriging import Kriged, KrigedSteps
from sdalgcp_dask.stages.layers.rasters import Layer
from sdalgcp_dask.stages.layers.values import Covariates, Sources
from sdalgcp_dask.stages.regions.pairs import Layout, Pairs
from sdalgcp_dask.stages.regions.points import Points
from sdalgcp_dask.stages.regions.polygons import Polygons
from sdalgcp_dask.store.stage import Stage
from sdalgcp_dask.store.store import Store

_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for group in (
        (Space, Grid, ModelSpec, Priors, Coding, Design, Penalty, Slope, Group, Levels),
        (Stage, Polygons, Points, Layout, Pairs, Layer, Cells, Kriged, Sources, Covariates, Terms, Study, Estimate),
        (StepAxis, Timing, Cube, KrigedSteps, Flattening, Distance),
    )
    for kind in group
}


def describe(value: Any) -> Any:
    if is_dataclass(value):
        own = {field.name: describe(getattr(value, field.name)) for field in fields(value) if field.name != "store"}
        return {"$class": type(value).__name__, **own}
    if isinstance(value, Mapping):
        return {key: describe(item) for key, item in value.items()}
    return [describe(item) for item in value] if isinstance(value, list | tuple) else value


def restore(value: Any, store: Store) -> Any:
    if isinstance(value, dict):
        own = {key: restore(item, store) for key, item in value.items() if key != "$class"}
        if "$class" not in value:
            return own
        return _CLASSES[value["$class"]](**own, **({"store": store} if value["$class"] == "Stage" else {}))
    return tuple(restore(item, store) for item in value) if isinstance(value, list) else value


def stages_in(value: Any) -> Iterator[Stage]:
    if isinstance(value, Stage):
        yield value
    elif is_dataclass(value):
        for field in fields(value):
            yield from stages_in(getattr(value, field.name))
    elif isinstance(value, Mapping | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from stages_in(item)
