"""Placing a raster's grid among the regions, without reading its cells."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sdalgcp_dask.arrays import Bools
from sdalgcp_dask.covariates.grid import Grid, reproject
from sdalgcp_dask.errors import InputError, Notes, suggestion
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.inputs.crs import require_plausible, resolve_crs
from sdalgcp_dask.inputs.raster_files import Band, RasterFile, describe_band, has_unapplied_mask, one_layer, read_window
from sdalgcp_dask.inputs.raster_values import CellCoding, declared_coding, plain_coding
from sdalgcp_dask.inputs.tables import existing_path
from sdalgcp_dask.inputs.vectors import Frame

_KEYS = ("path", "band", "variable", "crs")


@dataclass
class Raster:
    """Whether what a raster declares changes any cell is known only after a pass over it.

    The pass that makes its key therefore sets ``coding``, ``corrections`` and ``remarks``.
    """

    name: str
    source: RasterFile | xr.DataArray
    grid: Grid
    plain: CellCoding
    declared: CellCoding
    band: Band | None = None  # of a file that GDAL reads
    units: str | None = None
    title: str = ""
    is_population: bool = False
    per_area: float | None = None  # of a density: the people in a unit of area where its value is 1
    coding: CellCoding | None = None
    corrections: tuple[str, ...] = ()  # how the reading differs from the one in stores of format 1
    remarks: tuple[str, ...] = ()  # the warnings of that pass

    @contextmanager
    def open(self) -> Iterator[xr.DataArray]:
        if isinstance(self.source, RasterFile):
            with self.source.open() as array:
                yield array
        else:
            yield self.source

    def read(self, rows: slice, cols: slice) -> tuple[np.ndarray, Bools | None]:
        """The stored numbers of a window, and the cells that a mask hides."""
        if self.band is not None:
            return self.band.read(rows, cols)
        with self.open() as array:
            return read_window(array, rows, cols), None


def _affine(array: xr.DataArray, what: str) -> tuple[float, ...]:
    """From the coordinates, which follow slicing and sorting; from the transform if they cannot place the cells."""
    mapping = array.coords.get(array.rio.grid_mapping)
    text = None if mapping is None else mapping.attrs.get("GeoTransform")
    stored = None
    if text is not None:
        c, a, b, f, d, e = map(float, text.split())
        stored = (a, b, c, d, e, f)
    if stored is not None and (stored[1] or stored[3] or any(dim not in array.coords for dim in array.dims)):
        return _follow_corner(array, stored)
    sides = []
    for dim, known in zip(array.dims[::-1], (stored[0], stored[4]) if stored else (None, None), strict=True):
        if dim not in array.coords or (array.sizes[dim] == 1 and known is None):
            raise InputError(f"{what} has no coordinates that place its cells along {dim!r}.")
        centres = array[dim].to_numpy().astype(float)
        step = known if len(centres) == 1 else (centres[-1] - centres[0]) / (len(centres) - 1)
        if not step or not np.abs(centres - centres[0] - step * np.arange(len(centres))).max() <= 0.02 * abs(step):
            raise InputError(f"{what} is not evenly spaced along {dim!r}. Sort it, or resample it to a regular grid.")
        sides.append((float(step), float(centres[0] - step / 2)))
    return sides[0][0], 0.0, sides[0][1], 0.0, *sides[1]


def _follow_corner(array: xr.DataArray, stored: tuple[float, ...]) -> tuple[float, ...]:
    """A rotated raster's 2-D coordinates, where it has them, show whether it has been sliced."""
    if not all(name in array.coords and array[name].ndim == 2 for name in ("xc", "yc")) or min(array.shape) < 2:
        return stored
    rows = []
    for name in ("xc", "yc"):
        corner = array[name].transpose(*array.dims)[:2, :2].to_numpy()
        across = corner[0, 1] - corner[0, 0]
        down = corner[1, 0] - corner[0, 0]
        rows += [float(across), float(down), float(corner[0, 0] - (across + down) / 2)]
    return stored if np.allclose(rows, stored, rtol=1e-7, atol=1e-7 * abs(stored[0])) else tuple(rows)


def open_raster(name: str, source: Any, frame: Frame, notes: Notes) -> Raster:
    """``source`` is a DataArray, a path, or a mapping of ``path`` with ``band``, ``variable`` or ``crs``."""
    what = f"the raster {name!r}"
    given = dict(source) if isinstance(source, dict) else {"path": source}
    for key in given.keys() - set(_KEYS):
        raise InputError(f"{what}: unknown key {key!r}.{suggestion(key, _KEYS)}")
    if isinstance(source, xr.Dataset) and len(source.data_vars) == 1:
        source = source[next(iter(source.data_vars))]
    if isinstance(source, xr.DataArray):
        array = one_layer(source, f"The raster {name!r}")
        grid = _grid(array, None, frame, what, notes)
        if has_unapplied_mask(source):
            notes.add(
                f"The file of {what} has a mask or an alpha band, which the array lacks, so masked cells are read as "
                "data. Give the file's path, or open it with masked=True."
            )
        return Raster(
            name, array, grid, plain_coding(array), declared_coding(array), None, _units(array), _title(array)
        )
    path = given.get("path")
    if not (isinstance(path, str) and ("://" in path or path.startswith("/vsi"))):
        path = str(existing_path(path, what).absolute())
    file = RasterFile(path, name, given.get("band"), given.get("variable"))
    with file.open() as array:
        grid = _grid(array, given.get("crs"), frame, f"{what} ({Path(path).name})", notes)
        band, described = (None, array) if file.is_dataset else describe_band(array)
    masked = band is not None and (band.has_mask or band.alpha is not None)
    declared = declared_coding(described, masked)
    return Raster(name, file, grid, plain_coding(array), declared, band, _units(array), _title(array))


def _units(array: xr.DataArray) -> str | None:
    stated = [value for key, value in array.attrs.items() if str(key).lower() in ("units", "unit")]
    return next((value for value in stated if isinstance(value, str)), None)


def _title(array: xr.DataArray) -> str:
    names = (array.attrs.get(key) for key in ("long_name", "standard_name"))
    return next((name for name in names if isinstance(name, str)), "")


def _grid(array: xr.DataArray, stated: Any, frame: Frame, what: str, notes: Notes) -> Grid:
    a, b, c, d, e, f = affine = _affine(array, what[0].upper() + what[1:])
    rows, cols = array.shape
    x = [c, c + a * cols, c + b * rows, c + a * cols + b * rows]
    y = [f, f + d * cols, f + e * rows, f + d * cols + e * rows]
    bounds = (min(x), min(y), max(x), max(y))
    crs = array.rio.crs
    if stated is not None and crs is not None and crs != stated:
        raise InputError(f"{what} has the CRS {crs}, not {stated}. Leave 'crs' out.")
    crs = stated or (crs.to_wkt() if crs else None)
    if crs is None and str(array.dims[1]).lower() in ("lon", "longitude") and frame.space.crs is not None:
        crs = "EPSG:4326"
        notes.add(f"There is no CRS on {what}: assumed WGS 84, since its axes are longitude and latitude.")
    crs = resolve_crs(crs, bounds, frame.space, frame.bounds, what, notes)
    inset = (abs(a) + abs(b), abs(d) + abs(e))
    require_plausible(
        crs, (bounds[0] + inset[0], bounds[1] + inset[1], bounds[2] - inset[0], bounds[3] - inset[1]), what
    )
    same = crs is None or crs.equals(frame.space.crs, ignore_axis_order=True)
    own = frame.space if crs is None or same else Space(crs.to_wkt())
    if own.wraps:
        # Longitudes are counted about the regions' middle, and the raster is moved by whole turns to meet them.
        centre = np.reshape(frame.bounds, (2, 2)).mean(axis=0)
        middle = float(reproject(centre[:1], centre[1:], frame.space, own)[0][0])
        own = own if same or not np.isfinite(middle) else Space(own.wkt, middle)
        affine = (a, b, c - own.turn * round(((bounds[0] + bounds[2]) / 2 - own.centre) / own.turn), d, e, f)
    return Grid(affine, (rows, cols), own, frame.space)


def named_sources(sources: Any, what: str) -> dict[str, Any]:
    """The entries of ``rasters`` or ``covariates``."""
    if isinstance(sources, xr.Dataset):
        mappings = {name: sources[name] for name in ("spatial_ref", "crs") if name in sources.data_vars}
        sources = {name: array.assign_coords(mappings) for name, array in sources.data_vars.items() if array.ndim >= 2}
    if sources is not None and not (isinstance(sources, Mapping) and all(isinstance(key, str) for key in sources)):
        raise InputError(f"{what} must map each name in the formula to its layer, as in {{'no2': 'no2.tif'}}.")
    return dict(sources or {})
