"""A raster of people: whether its cells hold counts or a density, and whether it reaches over all the regions."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.covariates.grid import Grid
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.inputs.layers.features import is_distance
from sdalgcp_dask.inputs.layers.rasters import Raster, open_raster
from sdalgcp_dask.inputs.steps.matching import Wanted
from sdalgcp_dask.inputs.vectors.reading import Frame
from sdalgcp_dask.inputs.vectors.regions import Regions

_SQUARE_METRES = {
    r"km|kilomet(?:er|re)s?": 1e6,
    r"mi|miles?": 2_589_988.110336,
    r"m|met(?:er|re)s?": 1.0,
}
_OTHER_AREAS = {r"ha|hectares?": 1e4, r"acres?": 4046.8564224}
_PER = r"(?:/|\bper\b)\s*"
_CELL = _PER + r"(?:grid\s*)?(?:cell|pixel|px)|\b(?:cell|pixel)s?\s*-1"
_DENSITY = r"densit|densid|dichte|(?<![a-z])(pop.?dens?|pd|dens)(?![a-z])"  # WorldPop's files have "pd"
_SAY = 'State its units, as in {"path": ..., "units": "people/km2"}, or "people" if each cell holds a count.'
_LEAST_SHARE = 1e-3  # of a region's area, beyond the raster
_MOST_SHARE = 0.01  # more than is lost by cropping a raster to the regions


def open_population(
    source: Any, frame: Frame, notes: Notes, totalled: bool = True, wanted: Wanted | None = None
) -> Raster:
    """A mapping may state ``units`` and ``fill``. Unless it is ``totalled`` over regions, it only gives weights."""
    if is_distance(source):
        raise InputError("The population must be a raster of people. A distance goes in rasters=.")
    given = dict(source) if isinstance(source, dict) else {"path": source}
    stated, fill = given.pop("units", None), given.pop("fill", None)
    if fill not in (None, "zero"):
        raise InputError(f"'fill' of the population can only be 'zero', for nobody beyond its edge, not {fill!r}.")
    raster = open_raster("population", given, frame, notes, wanted)
    if raster.schedule is not None and raster.schedule.timing.resample == "sum":
        notes.add("The population is summed over each period's steps, so rates are per person and step.")
    raster = replace(raster, is_population=True, fill=fill)
    units = str(stated or raster.units or "")
    called = next((title for title in raster.titles if re.search(_DENSITY, title, re.IGNORECASE)), None)
    if totalled and called and not stated and not re.search(rf"{_PER}|-\s*[12]", units):
        raise InputError(f"The population raster is called {called!r}, but its units do not say per what area. {_SAY}")
    text = units.lower().translate(str.maketrans("\u00b2\u207b_", "2- ", "^*{}().")).strip()
    if re.search(_CELL, text):
        return raster
    area = _square_metres(text)
    if area is None or frame.space.crs is None:
        if (totalled or stated) and (area is not None or re.search(rf"{_PER}|densit|-2\b", text)):
            lack = "that is not known" if area is None else "that needs a CRS"
            raise InputError(f"The population raster is in {units!r}, a density over an area {lack}. {_SAY}")
        return raster
    per_area = frame.space.metres_per_unit**2 / area
    # People in a cell whose value is 1, at the corners and the middle of the map.
    west, south, east, north = frame.bounds
    x = np.array([west, west, east, east, (west + east) / 2])
    y = np.array([south, north, south, north, (south + north) / 2])
    people = per_area * raster.grid.cell_area(*raster.grid.locate(x, y))
    if np.abs(people - 1).max() < 1e-6 or (not totalled and np.ptp(people) <= 1e-6 * people.max()):
        return raster
    raster = replace(raster, per_area=per_area).saying(f"values: a density in {units}, times each cell's area")
    if stated is None:
        notes.add(
            f"The population raster's units are {units!r}, a density, so each cell is multiplied by its area. "
            "If it holds people per cell, set its units to 'people'."
        )
    return raster


def _square_metres(units: str) -> float | None:
    """The area that a density is stated for: 1e6 for "people/km2", "persons km-2" or "per square kilometre"."""
    number = r"(?P<count>\d+\s*)?"
    forms = {
        rf"{_PER}{number}(?:(?:sq|square)\s*(?:{name})\b|(?:{name})\s*(?:2|sq|squared)\b)|\b(?:{name})\s*-2": area
        for name, area in _SQUARE_METRES.items()
    }
    forms |= {rf"{_PER}{number}(?:{name})\b|\b(?:{name})\s*-1": area for name, area in _OTHER_AREAS.items()}
    for form, area in forms.items():
        # "Per 100 m2" is often meant as a cell with sides of 100 m, so a multiple is not trusted.
        if (found := re.search(form, units)) and not found["count"]:
            return area
    return None


def check_reach(population: Raster, regions: Regions, notes: Notes) -> None:
    """Refuse regions that the raster ends in, or before, unless its mapping says that nobody lives there."""
    share = _share_beyond(population.grid, regions)
    short = np.flatnonzero(share > _LEAST_SHARE)
    if len(short) and (share < 1).any() and population.fill is None:
        short = short[np.argsort(-share[short], kind="stable")]
        shown = first_few(f"{regions.ids[region]} ({100 * share[region]:.3g}%)" for region in short)
        found = f"The population raster does not cover {len(short):,} regions, which reach outside it: {shown}."
        if share.max() > _MOST_SHARE:
            raise InputError(
                f"{found} Extend the raster, or leave those regions out. If nobody lives beyond its edge, say so: "
                '{"path": ..., "fill": "zero"}.'
            )
        notes.add(f"{found} Nobody is counted beyond its edge.")


def _share_beyond(grid: Grid, regions: Regions) -> Floats:
    """Of each region's area."""
    height, width = grid.shape
    boxes = grid.boxes(regions.rings.bounds)
    inside = (boxes[:, :2] >= 0).all(axis=1) & (boxes[:, 2:] <= [width, height]).all(axis=1)
    crossing = np.flatnonzero(~inside & np.isfinite(boxes).all(axis=1))
    share = np.zeros(len(regions))
    if len(crossing):
        rings = grid.locate_rings(regions.rings.take(crossing))
        if not np.isfinite(rings.x).all():
            return share  # The stage that cuts the cells refuses this.
        shapes = rings.to_shapely()
        turns = [-grid.period, 0, grid.period] if grid.period else [0]
        width = min(width, grid.period or width)
        covered = sum(shapely.area(shapely.clip_by_rect(shapes, turn, 0, turn + width, height)) for turn in turns)
        share[crossing] = 1 - covered / shapely.area(shapes)
    return share
