"""Where a raster's cells lie: its axes, their units and its CRS, as CF and GDAL state them."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from sdalgcp_dask.covariates.grid import Grid, reproject
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.geometry.space import Space
from sdalgcp_dask.inputs.vectors.crs import as_crs, crs_name, require_plausible, resolve_crs
from sdalgcp_dask.inputs.vectors.reading import Frame

# Each is matched to a coordinate's standard name, its units, its axis and its own name, in that order.
_KINDS = {
    "rotated x": r"grid_longitude|rlon",
    "rotated y": r"grid_latitude|rlat",
    "globe x": r"(nav_|x)?lon(g|gitude)?|degrees?_?e(ast)?",
    "globe y": r"(nav_|x)?lat(itude)?|degrees?_?n(orth)?",
    "x": r"x|eastings?|projection_x_.*coordinate",
    "y": r"y|northings?|projection_y_.*coordinate",
}
_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"ft|feet|foot|international.f(oo|ee)t": 0.3048,
    r"us.?(survey.)?f(oo|ee)?t|foot.us|ftus": 1200 / 3937,
    r"mi|miles?": 1609.344,
}
_BEYOND_EARTH = 1e8  # metres
_OFFSETS = ("false_easting", "false_northing")
_CONICS = ("lambert_conformal_conic", "albers_conical_equal_area")
_DATUM_SHIFT = 500  # metres, by which longitudes and latitudes on another datum may differ


def _kind(coordinate: xr.DataArray) -> str:
    """The first of ``_KINDS`` that says more than the direction, or else that direction; or "" for no axis of a map."""
    stated = [*(coordinate.attrs.get(key) for key in ("standard_name", "units", "axis")), coordinate.name]
    kinds = [kind for text in stated for kind, form in _KINDS.items() if re.fullmatch(form, str(text), re.IGNORECASE)]
    if "projection_" in str(stated[0]):
        return kinds[0]
    return next((kind for kind in kinds if " " in kind and kind[-1] == kinds[0][-1]), kinds[0] if kinds else "")


def is_position(coordinate: xr.DataArray) -> bool:
    return " " in _kind(coordinate)


def map_dims(array: xr.DataArray, what: str) -> tuple[Hashable, ...]:
    """The dimensions along y and x."""
    found: dict[str, tuple[Hashable, ...]] = {}
    for coordinate in (*map(array.__getitem__, array.dims), *array.coords.values()):
        if coordinate.ndim and (kind := _kind(coordinate)):
            found.setdefault(kind[-1], coordinate.dims)
    y, x = found.get("y", ()), found.get("x", ())
    dims = y if x == y else (*y, *x)
    if len(dims) != 2:
        raise InputError(
            f"{what} needs dimensions x and y, or lon and lat, not {first_few(array.dims)}. Rename them, or regrid it "
            "if its cells are not in rows and columns."
        )
    return dims


def is_mapping(variable: xr.DataArray) -> bool:
    return variable.size == 1 and not {"grid_mapping_name", "crs_wkt", "spatial_ref"}.isdisjoint(variable.attrs)


def mapping_of(array: xr.DataArray) -> dict[Any, Any]:
    """The attributes of the grid mapping that the array names, or else of its only one."""
    names = re.findall(r"[^\s:]+", str((array.encoding | array.attrs).get("grid_mapping", "spatial_ref")))
    only = [name for name, coordinate in array.coords.items() if is_mapping(coordinate)]
    name = next((name for name in (*names[:1], *only[: len(only) == 1]) if name in array.coords), None)
    return {} if name is None else array[name].attrs


def _own_crs(array: xr.DataArray, metres: float | None, what: str) -> pyproj.CRS | None:
    mapping = dict(mapping_of(array))
    if text := mapping.get("crs_wkt") or mapping.get("spatial_ref"):
        return as_crs(text, what)
    if "grid_mapping_name" not in mapping:
        return as_crs(array.attrs.get("crs"), what)
    # CF gives the false origin in the axes' unit, though some files keep it in metres.
    offsets = {key: float(np.ravel(mapping[key])[0]) * (metres or 1) for key in _OFFSETS if key in mapping}
    if all(abs(offset) < _BEYOND_EARTH for offset in offsets.values()):
        mapping |= offsets
    # pyproj knows each of these by one name for each projection, and takes a default in place of the other.
    for key in ("longitude_of_", "scale_factor_at_"):
        names = (f"{key}central_meridian", f"{key}projection_origin")
        mapping = {other: mapping[name] for name, other in (names, names[::-1]) if name in mapping} | mapping
    # Given one parallel, pyproj ignores Lambert's origin, and takes the equator for Albers's second.
    parallels = np.ravel(mapping.get("standard_parallel", []))
    if mapping["grid_mapping_name"] in _CONICS and len(parallels) == 1 and "," not in str(parallels[0]):
        mapping.setdefault("latitude_of_projection_origin", float(parallels[0]))
        mapping["standard_parallel"] = [float(parallels[0])] * 2
    try:
        return as_crs(pyproj.CRS.from_cf(mapping), what)
    except (KeyError, pyproj.exceptions.CRSError) as error:
        raise InputError(f"The grid mapping of {what} cannot be read ({error}). Give its 'crs'.") from None


def _metres_per_unit(array: xr.DataArray) -> float | None:
    """Of the axes, if they state a length."""
    axis = array[array.dims[1]]
    units = str(axis.attrs.get("units")).strip()
    if units.startswith("rad"):  # A satellite's scanning angles.
        return mapping_of(array).get("perspective_point_height")
    for form, metres in _METRES.items():
        if found := re.fullmatch(rf"(?P<count>\d+\.?\d*)?\s*({form})", units, re.IGNORECASE):
            metres *= float(found["count"] or 1)
            # Attributes outlive arithmetic, so the coordinates may be in metres by now.
            return metres if float(np.abs(axis).max()) * metres < _BEYOND_EARTH else 1.0
    return None


def _lon_lat_beside(array: xr.DataArray) -> dict[Hashable, xr.DataArray]:
    """The longitudes and the latitudes that it holds beside its dimensions, if it has both."""
    beside = {_kind(each): each for name, each in array.coords.items() if each.ndim and name not in array.dims}
    kinds = ("globe x", "globe y")
    return {kind: beside[kind] for kind in kinds} if beside.keys() >= set(kinds) else {}


def require_own_positions(array: xr.DataArray, grid: Grid, what: str) -> None:
    """The grid must put the cells within about a cell of any longitudes and latitudes that they have."""
    if grid.own.crs is None or not _lon_lat_beside(array):
        return
    rows, cols = (np.linspace(0, size - 1, 9).astype(int) for size in array.shape)
    sample = array.isel(dict(zip(array.dims, (rows, cols), strict=True)))
    lon, lat = (each.variable.set_dims(dict(sample.sizes)).values for each in _lon_lat_beside(sample).values())
    a, b, c, d, e, f = grid.affine
    to_globe = pyproj.Transformer.from_crs(grid.own.crs, 4326, always_xy=True).transform
    centres, corners = (
        to_globe(a * col + b * row + c, d * col + e * row + f)
        for col, row in (np.meshgrid(cols + part, rows + part) for part in (0.5, 0))
    )
    off, reach = (pyproj.Geod(ellps="WGS84").inv(*centres, *other)[2] for other in ((lon, lat), corners))
    is_off = off > np.maximum(1.5 * reach, _DATUM_SHIFT)
    if 2 * is_off.sum() > np.isfinite(off).sum():  # Some may be fill values.
        raise InputError(
            f"The CRS of {what}, {crs_name(grid.own.crs)}, puts its cells about {np.nanmedian(off) / 1000:,.1f} km "
            "from their own longitudes and latitudes. Correct its grid mapping, or give its true 'crs'. If it is the "
            'longitudes and latitudes that are wrong, give "as_is": true.'
        )


def _on_lon_lat(array: xr.DataArray, what: str) -> xr.DataArray:
    """With the longitudes and latitudes that it holds beside its dimensions as their coordinates."""
    if not (beside := _lon_lat_beside(array)):
        return array
    axes: dict[Hashable, Any] = {}
    for dim, other, kind in ((*array.dims, "globe y"), (*array.dims[::-1], "globe x")):
        lines = beside[kind].variable.set_dims(dict(array.sizes)).isel({other: [0, -1]}).transpose(other, dim).values
        if not np.abs(lines[0] - lines[1]).max() <= 0.02 * np.ptp(lines[0]) / len(lines[0]):
            raise InputError(
                f"The grid of {what} is curvilinear: longitudes and latitudes vary along both of its dimensions. If it "
                "has x and y in a projection, give that as 'crs'. Otherwise regrid it."
            )
        axes[dim] = (dim, lines[0], {"standard_name": "longitude" if kind == "globe x" else "latitude"})
    return array.assign_coords(axes)


def _affine(array: xr.DataArray, what: str) -> tuple[float, ...]:
    """From the coordinates, which follow slicing and sorting; from the transform if they cannot place the cells."""
    cell: tuple[float | None, ...] = None, None
    if (text := mapping_of(array).get("GeoTransform")) is not None:
        c, a, b, f, d, e = map(float, text.split())
        if b or d or any(dim not in array.coords for dim in array.dims):
            return _follow_corner(array, (a, b, c, d, e, f))
        cell = a, e
    sides = []
    for dim, known in zip(array.dims[::-1], cell, strict=True):
        if dim not in array.coords or (array.sizes[dim] == 1 and known is None):
            raise InputError(f"{what} has no coordinates that place its cells along {dim!r}.")
        centres = array[dim].to_numpy().astype(float)
        if _kind(array[dim]) in ("globe x", "rotated x") and np.abs(centres).max() <= 360:
            centres = np.unwrap(centres, period=360)  # A cut across the seam runs 358, 359, 0, 1.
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


def _settled_crs(array: xr.DataArray, stated: Any, frame: Frame, what: str, notes: Notes) -> pyproj.CRS | None:
    """The raster's own CRS or the one that is stated; or None, if the regions' may be assumed."""
    given = as_crs(stated, what)
    # A stated CRS overrules CF's parameters, which may be incomplete.
    is_exact = not {"crs_wkt", "spatial_ref"}.isdisjoint(mapping_of(array))
    own = _own_crs(array, _metres_per_unit(array), what) if is_exact or given is None else None
    if own is not None and given is not None and not own.equals(given, ignore_axis_order=True):
        raise InputError(f"{what} has the CRS {crs_name(own)}, not {stated}. Leave 'crs' out.")
    kind = _kind(array[array.dims[1]])
    if (crs := given or own) is not None or frame.space.crs is None:
        return crs
    if kind == "globe x":
        notes.add(f"There is no CRS on {what}: assumed WGS 84, since its axes are longitude and latitude.")
        return pyproj.CRS("EPSG:4326")
    is_lost = "grid_mapping" in array.attrs and not mapping_of(array)
    if is_lost or kind == "rotated x" or (_metres_per_unit(array) and frame.space.crs.is_geographic):
        raise InputError(
            f"The grid of {what} is projected or rotated, but it lacks the grid mapping that says how. Give the file "
            "or the Dataset that holds that, or give its 'crs'."
        )
    return None


def grid_of(array: xr.DataArray, stated: Any, frame: Frame, what: str, notes: Notes) -> Grid:
    """``array`` is over (y, x), and ``stated`` is the CRS that its mapping gives, if any."""
    mapping = mapping_of(array)
    is_on_globe = stated is None and mapping.get("grid_mapping_name") in (None, "latitude_longitude")
    if "GeoTransform" not in mapping and (is_on_globe or not all(dim in array.coords for dim in array.dims)):
        array = _on_lon_lat(array, what)
    crs = _settled_crs(array, stated, frame, what, notes)
    affine = _affine(array, what[0].upper() + what[1:])
    plane = crs or frame.space.crs
    if plane is not None and plane.is_projected and (metres := _metres_per_unit(array)):
        scale = metres / plane.axis_info[0].unit_conversion_factor
        affine = affine if abs(scale - 1) < 1e-5 else tuple(float(scale * each) for each in affine)
    a, b, c, d, e, f = affine
    rows, cols = array.shape
    x = [c, c + a * cols, c + b * rows, c + a * cols + b * rows]
    y = [f, f + d * cols, f + e * rows, f + d * cols + e * rows]
    bounds = (min(x), min(y), max(x), max(y))
    crs = resolve_crs(crs, bounds, frame.space, frame.bounds, what, notes)
    inset = (abs(a) + abs(b), abs(d) + abs(e))
    require_plausible(crs, np.r_[np.add(bounds[:2], inset), np.subtract(bounds[2:], inset)], what)
    same = crs is None or crs.equals(frame.space.crs, ignore_axis_order=True)
    own = frame.space if crs is None or same else Space(crs.to_wkt())
    if own.wraps:
        # Longitudes are counted about the regions' middle, and the raster is moved by whole turns to meet them.
        centre = np.reshape(frame.bounds, (2, 2)).mean(axis=0)
        middle = float(reproject(centre[:1], centre[1:], frame.space, own)[0][0])
        own = own if same or not np.isfinite(middle) else Space(own.wkt, middle)
        affine = (a, b, c - own.turn * round(((bounds[0] + bounds[2]) / 2 - own.centre) / own.turn), d, e, f)
    return Grid(affine, (rows, cols), own, frame.space)
