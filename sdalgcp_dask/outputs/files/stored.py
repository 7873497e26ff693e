"""The group ``results/NAME``: a fit as one CF Dataset, which needs nothing of this package to be read."""

import json
from functools import cached_property
from typing import Any

import numpy as np
import shapely
import xarray as xr

from sdalgcp_dask.analysis.fit_data import FitData
from sdalgcp_dask.analysis.frames import FINGERPRINT
from sdalgcp_dask.analysis.joint import side_by_side
from sdalgcp_dask.analysis.regional import predict_regions
from sdalgcp_dask.analysis.strata import baseline_table, strata_of
from sdalgcp_dask.analysis.summary import parameter_units
from sdalgcp_dask.analysis.variables import describe_variables
from sdalgcp_dask.errors import InputError, Notes, StoreError, StoreOutageError
from sdalgcp_dask.fitting.stored.migration import read_fit
from sdalgcp_dask.geometry.rings import Rings, polygon_parts
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.inputs.strata.reading import label_text
from sdalgcp_dask.posterior.quantities import SUFFIXES
from sdalgcp_dask.posterior.strata import partly_seen
from sdalgcp_dask.spec.components import PARAMETERS
from sdalgcp_dask.stages.regions.polygons import read_shapes
from sdalgcp_dask.store.datasets import is_whole, write_dataset
from sdalgcp_dask.store.records import METADATA
from sdalgcp_dask.store.store import ASIDE

_CONTAINER = "geometry_container"
_ATTEMPTS = 4
_UNCERTAINTY = {"se": "standard error", "lower": "lower 95% bound", "upper": "upper 95% bound"}


class _Unattended(FitData):
    """A fit whose predictions nobody has asked for: they raise no warning, and have no coordinate of outlines."""

    @cached_property
    def region_coordinates(self) -> dict[str, Any]:
        return self.labels_at(None)

    def warn_of_extrapolation(self) -> None:
        pass


def keep_results(fit: FitData, *, only_own: bool = False) -> None:
    """Give this fit its results, and any other in the store that lacks them. A read-only store stays as it is."""
    store = fit.runner.store
    if not store.keeps_writes:
        return
    for name in [fit.name] if only_own and ASIDE not in fit.name else store.fit_names():
        try:
            _bring_up_to_date(fit, name)
        except StoreOutageError:
            raise
        except InputError as error:
            # The fit itself is stored, and must not be lost for want of room for this view of it.
            is_own_fault = name == fit.name and not isinstance(error, StoreError)
            (Notes().add if is_own_fault else fit.runner.log)(f"The group results/{name} was not written. {error}")


def _bring_up_to_date(own: FitData, name: str) -> None:
    store = own.runner.store
    path = f"results/{name}"
    if store.is_foreign(path):
        if name == own.name:
            raise InputError("Another program wrote a group there, which is left alone. Move it, and run again.")
        return
    # Looked at again after each write, since another run may replace the fit or write its results meanwhile.
    for attempt in range(_ATTEMPTS):
        current = store.attribute(f"fits/{name}", "fingerprint")
        found = store.attribute(path, FINGERPRINT)
        # In a folder a group appears whole. Elsewhere two writers can mix their files.
        is_trusted = store.is_local if attempt else name != own.name
        if found == current and (is_trusted or is_whole(store, path)):
            return
        is_own = name == own.name and current == own.facts["fingerprint"]
        if (record := own.whole.stored if is_own else read_fit(store, name)) is not None:
            dataset = _results_dataset(_Unattended(own.runner, name, record))
            # A user who adds a variable with xarray clears the group's attributes, and the variable must stay.
            is_added_to = found is None and METADATA in store.files.names(path)
            if found != current and not is_added_to:
                store.remove(path)
            write_dataset(store, path, dataset, "region")


def _results_dataset(fit: FitData) -> xr.Dataset:
    if fit.outcomes:
        parts = {label: _Unattended(fit.runner, fit.name, part.record) for label, part in fit.outcomes.items()}
        dataset = side_by_side({label: _of_outcome(part) for label, part in parts.items()}, "outcome")
    else:
        dataset = _of_outcome(fit)
    geometry = _cf_geometry(_outlines(fit), fit.space)
    if fit.exists is not None:
        geometry = _over_time(geometry, fit)
    for variable in dataset.data_vars.values():
        if "region" in variable.dims and fit.exists is None:
            variable.attrs |= {"geometry": _CONTAINER} | ({"grid_mapping": "crs"} if "crs" in geometry else {})
    dataset = xr.merge([dataset, _parameters(fit), geometry])
    return dataset.assign_attrs(_attributes(fit))


def _of_outcome(fit: FitData) -> xr.Dataset:
    return predict_regions(fit).assign(_count_bounds(fit)).merge(_baselines(fit))


def _count_bounds(fit: FitData) -> dict[str, xr.Variable]:
    data = fit.study.data
    if not (data.low < data.high).any():
        return {}
    greatest = np.where(partly_seen(fit.estimate), np.nan, data.high)
    bounds = fit.over_regions({"least": data.low, "greatest": greatest})
    return {
        f"{end}_count": xr.Variable(
            array.dims, array.data, {"long_name": f"{end} value of a count that may be suppressed", "units": "count"}
        )
        for end, array in bounds.data_vars.items()
    }


def _parameters(fit: FitData) -> xr.Dataset:
    names = fit.table["parameter"]
    units = parameter_units(fit)
    own_units = np.array([units.get(name, "1") if name in PARAMETERS else "1" for name in names], dtype=object)
    # CF allows a variable one unit, and the parameters have several.
    mixed = {"units": "1", "comment": "Each parameter's own unit is in parameter_units."}
    variables: dict[str, Any] = {
        name: ("parameter", fit.table[name], {"long_name": f"{meaning} of the parameter", **mixed})
        for name, meaning in ({"estimate": "estimate"} | _UNCERTAINTY).items()
    }
    about = {"long_name": "covariance of the estimates", **mixed}
    variables["covariance"] = (("parameter", "other_parameter"), fit.table["covariance"], about)
    coords = {
        "parameter": ("parameter", names, {"long_name": "term of the formula, or covariance parameter"}),
        "other_parameter": ("other_parameter", names, {"long_name": "second parameter of a covariance"}),
        "parameter_units": ("parameter", own_units, {"long_name": "unit of the parameter"}),
    }
    return xr.Dataset(variables, coords)


def _baselines(fit: FitData) -> xr.Dataset:
    if not fit.study.spec.strata:
        return xr.Dataset()
    names, labels = strata_of(fit, "The baselines")
    table = baseline_table(fit)
    meanings = ["stratum's rate relative to all", *(f"{each} of the baseline" for each in _UNCERTAINTY.values())]
    columns = [table[name].to_numpy() for name in ("estimate", *_UNCERTAINTY)]
    variables = {
        "baseline" + suffix: ("stratum", column, {"long_name": meaning, "units": "1"})
        for suffix, column, meaning in zip(SUFFIXES, columns, meanings, strict=True)
    }
    texts = np.array(list(map(label_text, labels)), dtype=object)
    return xr.Dataset(variables, {"stratum": ("stratum", texts, {"long_name": f"stratum, by {', '.join(names)}"})})


def _outlines(fit: FitData) -> Rings:
    """In the order of the input. The rings that tasks use are ready made, and serve unless they pass 180 degrees."""
    polygons = fit.study.polygons
    west, _, east, _ = polygons.extent()
    if not fit.space.wraps or max(-west, east) <= fit.space.turn / 2:
        return polygons.select(fit.places)
    shapes = read_shapes(fit.estimate.outlines)[fit.places]
    for index in np.flatnonzero(shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION):
        shapes[index] = polygon_parts(shapes[index])
    return Rings.from_shapely(shapes)


def _over_time(geometry: xr.Dataset, fit: FitData) -> xr.Dataset:
    """CF has no geometry that varies in time, so each polygon is stored once, and each region-time points to one."""
    index = np.where(fit.versions >= 0, fit.record["input_row"][fit.versions], -1).astype(np.int32)
    about = {"long_name": "position along boundary of the region's polygon, or -1 if it has none", "units": "1"}
    return geometry.rename_dims(region="boundary").assign(boundary_index=(("region", "time"), index, about))


def _cf_geometry(rings: Rings, space: Space) -> xr.Dataset:
    """Polygons as section 7.5 of the CF conventions lays them out."""
    described = describe_variables(xr.Dataset(coords={"x": 0.0, "y": 0.0}), space)
    axes = {name: described[name].attrs for name in ("x", "y")}
    container = {
        "long_name": "outlines of the regions",
        "geometry_type": "polygon",
        "node_coordinates": "x y",
        "node_count": "node_count",
        "part_node_count": "part_node_count",
        "interior_ring": "interior_ring",
        "variable_name": "geometry",  # what cf_xarray calls the decoded shapes
    }

    def counted(dim: str, values: np.ndarray, meaning: str) -> xr.Variable:
        return xr.Variable(dim, values.astype(np.int32), {"long_name": meaning, "units": "1"})

    variables = {
        "x": xr.Variable("node", rings.x, {"long_name": "x of a vertex", "units": "1", **axes["x"], "axis": "X"}),
        "y": xr.Variable("node", rings.y, {"long_name": "y of a vertex", "units": "1", **axes["y"], "axis": "Y"}),
        "node_count": counted("region", np.diff(rings.ring_offsets[rings.polygon_offsets]), "vertices of the region"),
        "part_node_count": counted("part", np.diff(rings.ring_offsets), "vertices of the ring"),
        "interior_ring": counted("part", rings.is_hole, "whether the ring is a hole"),
    }
    if space.crs is not None:
        container["grid_mapping"] = "crs"
        variables["crs"] = xr.Variable((), np.int32(0), {"long_name": "reference system", **space.crs.to_cf()})
    return xr.Dataset({**variables, _CONTAINER: xr.Variable((), np.int32(0), container)})


def _attributes(fit: FitData) -> dict[str, Any]:
    """Only text and numbers, which is all that NetCDF can hold."""
    facts = fit.facts
    return {
        "Conventions": "CF-1.11",
        "title": f"SDA-LGCP fit {fit.name!r}",
        "source": f"sdalgcp_dask {facts['versions']['sdalgcp_dask']}",
        "family": fit.study.spec.family,
        "loglik": facts["loglik"],
        "aic": fit.aic,
        "converged": int(facts["converged"]),
        "warnings": "\n".join(fit.warnings),
        "inputs": json.dumps(facts["inputs"]),
    }
