"""A raster of people: whether its cells hold counts or a density, and whether it reaches over all the regions."""

import re
from typing import Any

import numpy as np
import shapely

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariates.grid import Grid
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.inputs.rasters import Raster, open_raster
from sdalgcp_dask.inputs.regions import Regions
from sdalgcp_dask.inputs.step_matching import Wanted
from sdalgcp_dask.inputs.vectors import Frame

_SQUARE_METRES = {
    r"km|kilomet(?:er|re)s?": 1e6,
    r"mi|miles?": 2_589_988.110336,
    r"m|met(?:er|re)s?": 1.0,
}
_OTHER_AREAS = {r"ha|hectares?": 1e4, r"acres?": 4046.8564224}
_PER = r"(?:/|\bper\b)\s*"
_CELL = _PER + r"(?:grid\s*)?(?:cell|pixel|px)|\b(?:cell|pixel)s?\s*-1"
_LEAST_SHARE = 1e-3  # of a region's area, beyond the raster


def open_population(
    source: Any, frame: Frame, notes: Notes, totalled: bool = True, wanted: Wanted | None = None
) -> Raster:
    """A mapping may state ``units``. Unless it is ``totalled`` over regions, the raster only gives weights."""
    stated = None
    if isinstance(source, dict) and "units" in source:
        stated = str(source["units"])
        source = {key: value for key, value in source.items() if key != "units"}
    raster = open_raster("population", source, frame, notes, wanted)
    if raster.schedule is not None and raster.schedule.timing.resample == "sum":
        notes.add("The population is summed over each period's steps, so rates are per person and step.")
    raster.is_population = True
    raster.units = stated or raster.units
    if totalled and not raster.units and "densit" in raster.title.lower():
        notes.add(
            f"The population raster is called {raster.title!r} but states no units, so its cells are summed as "
            "people. If it is a density, set its units, such as 'people/km2'; and else 'people'."
        )
    text = (raster.units or "").lower().translate(str.maketrans("\u00b2\u207b_", "2- ", "^*{}().")).strip()
    if re.search(_CELL, text):
        return raster
    area = _square_metres(text)
    if area is None or frame.space.crs is None:
        if area is not None or re.search(rf"{_PER}|densit|-2\b", text):
            problem = f"The population raster is in {raster.units!r}, a density that cannot be turned into people here"
            if stated is not None:
                raise InputError(f"{problem}. Give 'people' or such as 'people/km2', and a CRS.")
            notes.add(f"{problem}: its cells are summed as people. Multiply it by the area of its cells.")
        return raster
    per_area = frame.space.metres_per_unit**2 / area
    # People in a cell whose value is 1, at the corners and the middle of the map.
    west, south, east, north = frame.bounds
    x = np.array([west, west, east, east, (west + east) / 2])
    y = np.array([south, north, south, north, (south + north) / 2])
    people = per_area * raster.grid.cell_area(*raster.grid.locate(x, y))
    if np.abs(people - 1).max() < 1e-6 or (not totalled and np.ptp(people) <= 1e-6 * people.max()):
        return raster
    raster.per_area = per_area
    if stated is None:
        notes.add(
            f"The population raster's units are {raster.units!r}, a density, so each cell is multiplied by its area. "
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
    """Warn of regions that the raster ends in, or before."""
    share = _share_beyond(population.grid, regions)
    short = np.flatnonzero(share > _LEAST_SHARE)
    if len(short) and (share < 1).any():
        short = short[np.argsort(-share[short], kind="stable")]
        shown = first_few(f"{regions.ids[region]} ({100 * share[region]:.3g}%)" for region in short)
        notes.add(
            f"The population raster does not cover {len(short):,} regions, which lie partly or wholly outside it: "
            f"{shown}. Nobody is counted beyond its edge, so their population is too low if people live there. "
            "Extend the raster, or leave those regions out."
        )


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
