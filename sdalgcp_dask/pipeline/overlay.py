"""The regions cut by other polygons, and the integral of the intensity's shape over each piece."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import shapely

from sdalgcp_dask.arrays import Bools, Floats, Ints
from sdalgcp_dask.geometry.pieces import ground_areas
from sdalgcp_dask.geometry.rings import Rings, polygon_parts
from sdalgcp_dask.inference.predictor import Expansion
from sdalgcp_dask.pipeline.covariates import lay_covariates
from sdalgcp_dask.pipeline.passes import Terms, keep_columns, make_pass
from sdalgcp_dask.pipeline.polygons import Polygons, store_polygons
from sdalgcp_dask.pipeline.posterior import Estimate
from sdalgcp_dask.pipeline.records import Record
from sdalgcp_dask.pipeline.runner import Runner
from sdalgcp_dask.pipeline.store import Stage

_SLIVER = 1e-6  # of a region's area
_FEW_VERTICES = 100
_PARTS = ("value", "gradient", "hessian")


@dataclass(frozen=True)
class Pieces:
    """Sorted by region. The pieces of a ``tiled`` region make up all of it, once."""

    region: Ints
    target: Ints
    area: Floats
    is_cut: Bools
    tiled: Bools
    cut: Rings | None = None


@dataclass(frozen=True)
class Overlay:
    """The pieces in the store.

    For each power p, and each piece and whole region, it holds the log integral of ``(density exp(z' beta))^p`` with
    its derivatives in beta.
    """

    stage: Stage
    powers: tuple[float, ...]

    def rows(self, span: slice) -> slice:
        return slice(*np.searchsorted(self.stage.shared()["region"], [span.start, span.stop]))

    def whole(self, power: float, regions: Ints | slice, shifts: Floats, curved: bool = True) -> Floats:
        """Each region's log integral (k, U, draws), with beta's varying part moved by ``shifts`` (q, draws)."""
        return self._log_integral(f"whole_{self.powers.index(power)}", regions, shifts, curved)

    def shares(self, power: float, span: slice, shifts: Floats) -> Floats:
        """Each piece's share of its region's integral, (pieces, U, draws)."""
        record, rows = self.stage.shared(), self.rows(span)
        region, cut = record["region"][rows], record["is_cut"][rows]
        own = self._log_integral(f"piece_{self.powers.index(power)}", np.r_[rows][cut], shifts, True)
        share = np.exp(own - self.whole(power, region[cut], shifts))
        # Pieces and wholes are integrated apart, and must not make or lose cases between them.
        _, first, owner = np.unique(region[cut], return_index=True, return_inverse=True)
        tiled = record["tiled"][rows][cut]
        share[tiled] /= np.maximum(np.add.reduceat(share, first)[owner[tiled]], 1e-300)
        shares = np.ones((len(region), *share.shape[1:]))
        shares[cut] = share
        return shares

    def _log_integral(self, name: str, rows: Ints | slice, shifts: Floats, curved: bool) -> Floats:
        value, gradient, hessian = (self.stage.shared()[f"{name}_{part}"][rows] for part in _PARTS)
        total = value[..., None] + gradient @ shifts
        if curved and len(shifts):
            total += np.tensordot(hessian, shifts[:, None] * shifts / 2, 2)
        return total


def cut_regions(runner: Runner, regions: Polygons, targets: Polygons | None) -> Pieces:
    """Without targets, every region is one piece of target 0."""
    if targets is None:
        count = regions.count
        area = np.concatenate(runner.map("areas", _areas, range(regions.stage.n_tiles), regions))
        return Pieces(np.arange(count), np.zeros(count, int), area, np.zeros(count, bool), np.ones(count, bool))
    tiles = runner.map("overlay", _cut_tile, range(regions.stage.n_tiles), regions, targets)
    region, target, area, is_cut, tiled = (
        np.concatenate([getattr(tile, name) for tile in tiles])
        for name in ("region", "target", "area", "is_cut", "tiled")
    )
    cut = [tile.cut for tile in tiles if tile.cut is not None]
    return Pieces(region, target, area, is_cut, tiled, Rings.concatenate(cut) if cut else None)


def _areas(tile: int, regions: Polygons) -> Floats:
    return ground_areas(regions.rings(tile).to_shapely(), regions.space)


def _cut_tile(tile: int, regions: Polygons, targets: Polygons) -> Pieces:
    rings = regions.rings(tile)
    near = targets.touching(np.r_[rings.bounds[:, :2].min(axis=0), rings.bounds[:, 2:].max(axis=0)])
    shapes, others = rings.to_shapely(), targets.select(near).to_shapely() if len(near) else np.zeros(0, object)
    shapely.prepare(others)
    other, own = shapely.STRtree(shapes).query(others, predicate="intersects")
    order = np.lexsort((other, own))
    other, own = other[order], own[order]
    pieces, crossing = shapes[own], ~shapely.contains_properly(others[other], shapes[own])
    nearby = _nearby_part(others[other[crossing]], pieces[crossing])
    pieces[crossing] = shapely.intersection(pieces[crossing], nearby, grid_size=_snapping_grid(shapes))
    share = shapely.area(pieces) / shapely.area(shapes)[own]
    other, own, pieces, share = (array[share > _SLIVER] for array in (other, own, pieces, share))
    is_cut = share < 1 - _SLIVER
    mixed = ~np.isin(shapely.get_type_id(pieces), (3, 6))
    pieces[mixed] = [polygon_parts(piece) for piece in pieces[mixed]]
    # Equal area alone could come from overlapping targets. Equal centroids too, it hardly can.
    offset = shapely.get_coordinates(shapely.centroid(pieces)) - shapely.get_coordinates(shapely.centroid(shapes))[own]
    drift = np.hypot(*(np.bincount(own, share * axis, len(shapes)) for axis in offset.T))
    tiled = (np.abs(np.bincount(own, share, len(shapes)) - 1) < 1e-5) & (drift < 1e-5 * shapely.length(shapes))
    cut = Rings.from_shapely(pieces[is_cut]) if is_cut.any() else None
    return Pieces(
        own + regions.span(tile).start, near[other], ground_areas(pieces, regions.space), is_cut, tiled[own], cut
    )


def _snapping_grid(shapes: np.ndarray) -> float:
    """Without snapping, GEOS can return nothing for polygons whose edges nearly coincide, as a district's do."""
    thinnest = (shapely.area(shapes) / shapely.length(shapes)).min()
    return float(2 ** np.floor(np.log2(max(1e-7 * thinnest, 1e-13 * np.abs(shapely.bounds(shapes)).max()))))


def _nearby_part(targets: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """An intersection costs all of a coastline's vertices. Clipping it to the region's box first costs little."""
    bounds = shapely.bounds(regions)
    boxes = bounds + (bounds[:, 2:] - bounds[:, :2]).max(axis=1, keepdims=True) * np.array([-1, -1, 1, 1]) / 97
    clipped, changed = targets.copy(), np.flatnonzero(shapely.get_num_coordinates(targets) > _FEW_VERTICES)
    for index in changed:
        with suppress(shapely.errors.GEOSException):
            clipped[index] = shapely.clip_by_rect(targets[index], *boxes[index])
    # Clipping is not promised to give a valid polygon.
    spoilt = changed[~shapely.is_valid(clipped[changed])]
    clipped[spoilt] = targets[spoilt]
    return clipped


def make_overlay(runner: Runner, estimate: Estimate, pieces: Pieces, powers: tuple[float, ...]) -> Overlay:
    study, cut = estimate.study, np.flatnonzero(pieces.is_cut)
    beta, donor = estimate.posterior.shared()["beta"][study.design.varying], study.data.shared()["donor"]
    arrays = {name: getattr(pieces, name) for name in ("region", "target", "is_cut", "tiled")}
    terms = _terms_on(runner, study.terms, pieces, study.points_per_region) if study.terms and len(cut) else None
    for index, power in enumerate(powers):
        weight, mean = _integrate(runner, study.terms, study.data.shared()["weight"], beta, power)
        whole = [np.nan_to_num(getattr(mean, part)[donor]) for part in _PARTS]
        own, own_weight = [part[pieces.region] for part in whole], weight[pieces.region]
        own_weight[cut], mean = _integrate(runner, terms, pieces.area[cut], beta, power)
        if terms is not None:
            for part, name in zip(own, _PARTS, strict=True):
                # A piece that holds only missing cells takes its region's mean.
                part[cut] = np.where(np.isnan(getattr(mean, name)), part[cut], getattr(mean, name))
        for prefix, parts, size in (("whole", whole, weight), ("piece", own, own_weight)):
            with np.errstate(divide="ignore"):
                parts[0] = parts[0] + np.log(size)[:, None]
            arrays |= {f"{prefix}_{index}_{name}": part for name, part in zip(_PARTS, parts, strict=True)}
        if power == 1:
            arrays["exposure_share"] = _normalised(own_weight / weight[pieces.region], pieces)
    return Overlay(runner.keep("overlay", Record(arrays)), powers)


def _normalised(share: Floats, pieces: Pieces) -> Floats:
    return share / np.where(pieces.tiled, np.maximum(np.bincount(pieces.region, share), 1e-300)[pieces.region], 1)


def _integrate(
    runner: Runner, terms: Terms | None, area: Floats, beta: Floats, power: float
) -> tuple[Floats, Expansion]:
    """Each polygon's weight, and the expansion of the log of its weighted mean."""
    if terms is not None:
        found = make_pass(runner, terms, beta, power)
        return found.weight, found.expansion
    return area, Expansion(beta, np.zeros((len(area), 1)), np.zeros((len(area), 1, 0)), np.zeros((len(area), 1, 0, 0)))


def _terms_on(runner: Runner, terms: Terms, pieces: Pieces, points: int) -> Terms:
    assert pieces.cut is not None
    covariates, parent, own = terms.covariates, pieces.region[pieces.is_cut], terms.columns.shared()
    by_area = None if covariates.by_area is None else covariates.by_area.shared()["by_area"][parent]
    polygons = store_polygons(runner, pieces.cut, covariates.cells.polygons.space)
    return replace(
        terms,
        covariates=lay_covariates(runner, polygons, covariates.sources, by_area, points),
        columns=keep_columns(runner, own.attrs["variables"], own["values"][parent]),
    )


def sum_by_target(target: Ints, values: Floats) -> tuple[Ints, Floats]:
    """The targets that occur, and the sum of ``values`` along the first axis for each."""
    from scipy.sparse import csr_array

    present, row = np.unique(target, return_inverse=True)
    matrix = csr_array((np.ones(len(row), values.dtype), (row, np.arange(len(row)))), (len(present), len(row)))
    flat = values.reshape(len(row), int(np.prod(values.shape[1:])))
    return present, (matrix @ flat).reshape(len(present), *values.shape[1:])
