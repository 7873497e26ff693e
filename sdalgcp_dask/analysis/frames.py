"""Results as tables and with their shapes: tidy DataFrames, GeoDataFrames and vector data cubes.

Results have their own ``to_dataframe``, since xarray's copies each outline into all of its region's rows, and repeats
every row for each threshold. Geometry is a coordinate of hexadecimal well-known binary, so it follows selection.
"""

from collections.abc import Collection, Hashable, Sequence
from itertools import product
from typing import Any, TypeVar

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from sdalgcp_dask.core.internals import after_arithmetic
from sdalgcp_dask.errors import InputError

# The dimensions that only some variables have.
_ACROSS = frozenset({"threshold", "count_threshold", "quantile", "kind", "term", "bin"})

# The attributes that say what made a result.
FINGERPRINT = "sdalgcp_fingerprint"
VERSION = "sdalgcp_version"
_ORIGIN = (FINGERPRINT, VERSION, "reference", "reference_rate", "standard")

SPLITS = {"splits": "the counts"}  # marks a dimension of outcomes or levels, which each have their own rows
NO_SHAPE = shapely.Polygon().wkb.hex()  # of an id at a time when it does not exist

_Result = TypeVar("_Result", xr.Dataset, xr.DataArray)


class ResultDataset(xr.Dataset):
    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        return as_result(super().__getitem__(key))

    def where(self, *args: Any, **kwargs: Any) -> Any:
        return as_result(super().where(*args, **kwargs))

    def to_dataframe(self, dim_order: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """A row for each place and time, with no outlines. Thresholds become columns, as ``exceedance_1.2``."""
        return _tidy(self, dim_order)


class ResultArray(xr.DataArray):
    __slots__ = ()

    def where(self, *args: Any, **kwargs: Any) -> Any:
        return as_result(super().where(*args, **kwargs))

    def to_dataframe(self, name: Hashable | None = None, dim_order: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """As for the whole result."""
        if (name := self.name if name is None else name) is None or name in self.coords:
            return super().to_dataframe(name, dim_order)
        rows = [dim for dim in self.dims if dim not in _ACROSS] or self.dims
        return _tidy(self.to_dataset(name=name), dim_order or rows)


def as_result(found: Any) -> Any:
    """The same object, which stays a plain one if xarray's own table of it is tidy."""
    is_untidy = "geometry" in found.coords or "threshold" in found.dims
    if is_untidy and "geometry" not in found.dims:
        found.__class__ = ResultDataset if isinstance(found, xr.Dataset) else ResultArray
    return found


after_arithmetic(ResultDataset, as_result)


def _tidy(dataset: xr.Dataset, rows: Sequence[Hashable] | None) -> pd.DataFrame:
    # The outlines are the index of a vector data cube, and xvec makes its own tables from xarray's.
    if "geometry" not in dataset.dims:
        across = (_ACROSS & set(dataset.dims)) - set(rows or ())
        dataset = dataset.drop_vars("geometry", errors="ignore")
        dataset = _widened(dataset, across) if len(across) < len(dataset.dims) else dataset
    return xr.Dataset.to_dataframe(dataset.compute(), rows)


def _widened(dataset: xr.Dataset, dims: Collection[Hashable]) -> xr.Dataset:
    """With a variable for each label, or combination of labels, along these dimensions."""
    variables = {}
    for name, array in dataset.data_vars.items():
        own = [dim for dim in array.dims if dim in dims]
        for places in product(*(range(array.sizes[dim]) for dim in own)):
            chosen = dict(zip(own, places, strict=True))
            labels = [_label(array[dim].to_numpy()[place]) for dim, place in chosen.items()]
            variables["_".join([str(name), *labels])] = array.variable.isel(chosen)
    return dataset.drop_vars(list(dataset.data_vars)).drop_dims(dims, errors="ignore").assign(variables)


def _label(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def origin_of(result: xr.Dataset | xr.DataArray) -> dict[str, str | float]:
    """What a file records of a result: the fit, the package's version, and what its relative risks are against."""
    return {name: result.attrs[name] for name in _ORIGIN if name in result.attrs}


def geometry_coordinate(dim: str | tuple[str, ...], geometry: np.ndarray, wkt: str | None) -> xr.Variable:
    """From shapely geometries, or from their text."""
    texts = geometry
    if len(geometry) and not isinstance(geometry.flat[0], str):
        # GEOS's own conversion of binary to text, and back, is several times slower than Python's.
        texts = np.array([shape.hex() for shape in shapely.to_wkb(geometry)], dtype=object)
    # Otherwise xarray passes the array through pandas, which copies a polygon's text for each of its times.
    return xr.Variable(dim, texts, {"encoding": "hexadecimal WKB", "crs_wkt": wkt or ""}, fastpath=True)


def shapes_of(coordinate: xr.DataArray) -> np.ndarray:
    texts = coordinate.to_numpy().astype(object).ravel()
    # Each shape is made once, however many times share it.
    numbers = {text: number for number, text in enumerate(dict.fromkeys(texts))}
    shapes = shapely.from_wkb(np.array([bytes.fromhex(text) for text in numbers], dtype=object))
    return shapes[[numbers[text] for text in texts]].reshape(coordinate.shape)


def to_geodataframe(dataset: xr.Dataset | xr.DataArray) -> gpd.GeoDataFrame:
    """A result as a GeoDataFrame, ready for ``to_file``.

    Parameters
    ----------
    dataset : Dataset or DataArray
        A result over regions, cells or points, with its ``geometry`` coordinate.

    Returns
    -------
    geopandas.GeoDataFrame
        A row for each region, time and draw. Thresholds and kinds of residual become columns, as ``exceedance_1.2``.
        Where boundaries change, a row has the polygon of its time, which is empty while its id does not exist.
        Its ``attrs`` hold the result's ``sdalgcp_fingerprint``, ``sdalgcp_version`` and ``reference``.

    Examples
    --------
    >>> import sdalgcp_dask as sda
    >>> fit = sda.fit(**sda.simulate(40).arguments)
    >>> frame = sda.to_geodataframe(fit.predict([1.2])[["relative_risk", "exceedance"]])
    >>> list(frame.columns)
    ['region', 'relative_risk', 'exceedance_1.2', 'geometry']
    >>> frame.to_file("risk.gpkg")
    """
    dataset = _over_places(dataset, "to_geodataframe").compute()
    dim = next(str(name) for name in dataset["geometry"].dims if name != "time")
    splits = [str(name) for name in dataset.dims if SPLITS.items() <= dataset[name].attrs.items()]
    row_sizes = {name: dataset.sizes[name] for name in (*splits, dim, "time", "draw") if name in dataset.dims}
    columns = {name: _column(dataset[name].variable, row_sizes) for name in row_sizes}
    dataset = _widened(dataset, set(dataset.dims) - set(row_sizes))
    for name, array in {**dataset.coords, **dataset.data_vars}.items():
        if dim in array.dims and name not in (dim, "geometry"):
            columns[str(name)] = _column(array.variable, row_sizes)
    shapes = xr.Variable(dataset["geometry"].dims, shapes_of(dataset["geometry"]))
    frame = gpd.GeoDataFrame(pd.DataFrame(columns), geometry=_column(shapes, row_sizes), crs=_crs_of(dataset))
    frame.attrs.update(origin_of(dataset))
    return frame


def to_xvec(dataset: _Result) -> _Result:
    """A result as a vector data cube. It needs the package xvec, which the extra ``xvec`` installs.

    Parameters
    ----------
    dataset : Dataset or DataArray
        A result over regions, cells or points, with its ``geometry`` coordinate.

    Returns
    -------
    Dataset or DataArray
        The same values over the dimension ``geometry``, whose index holds the shapes and their CRS. The labels of the
        regions, cells or points stay as a coordinate.

    Examples
    --------
    >>> import sdalgcp_dask as sda
    >>> fit = sda.fit(**sda.simulate(40).arguments)
    >>> cube = sda.to_xvec(fit.predict())
    >>> cube["relative_risk"].dims
    ('geometry',)
    >>> cube.xindexes["geometry"].crs.to_epsg()
    3035
    """
    try:
        import xvec  # noqa: F401
    except ImportError as error:
        raise ImportError("to_xvec needs the package xvec. Install it with: pip install xvec") from error

    placed = _over_places(dataset, "to_xvec")
    if "time" in placed["geometry"].dims:
        raise InputError(
            "A vector data cube has one set of polygons, but these boundaries change. Select a time, or use "
            "fit.aggregate to put the whole series on one set."
        )
    dim = placed["geometry"].dims[0]
    shapes = xr.Variable(dim, shapes_of(placed["geometry"]), {"long_name": f"shape of the {dim}"})
    cube = placed.assign_coords(geometry=shapes).swap_dims({dim: "geometry"})
    cube = cube.xvec.set_geom_indexes("geometry", crs=_crs_of(placed))
    if isinstance(dataset, xr.DataArray):
        (values,) = cube.data_vars.values()
        return values.rename(dataset.name)
    return cube


def _over_places(result: xr.Dataset | xr.DataArray, caller: str) -> xr.Dataset:
    """The result as a Dataset whose ``geometry`` has a dimension, even if one region was selected."""
    if not isinstance(result, xr.Dataset | xr.DataArray) or "geometry" not in result.coords:
        raise InputError(f"{caller} needs a Dataset with a 'geometry' coordinate, such as fit.predict() gives.")
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "value").assign_attrs(origin_of(result))
    if set(result["geometry"].dims) - {"time"}:
        return result
    dim = next((name for name in ("region", "cell", "point") if name in result.coords), "region")
    names = [name for name in ("geometry", "name", "in_force") if name in result]
    own = {name: result[name].variable.set_dims((dim, *result[name].dims)) for name in names}
    return result.expand_dims(dim).assign_coords(own)


def _crs_of(dataset: xr.Dataset) -> str | None:
    return dataset["geometry"].attrs.get("crs_wkt") or None


def _column(variable: xr.Variable, row_sizes: dict[str, int]) -> np.ndarray:
    return variable.set_dims(row_sizes).transpose(*row_sizes).to_numpy().flatten()
