"""The pieces that other polygons cut from the regions, and the integral of the intensity's shape over each."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy.sparse import csr_array

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.geometry.intersections import shared_moments
from sdalgcp_dask.geometry.rings import Rings, box_around, polygon_parts
from sdalgcp_dask.inference.predictor import Expansion
from sdalgcp_dask.posterior.estimate import Estimate
from sdalgcp_dask.posterior.vagueness import InnerEffects
from sdalgcp_dask.stages.design.passes import Terms, keep_columns, make_pass
from sdalgcp_dask.stages.layers.values import lay_covariates
from sdalgcp_dask.stages.regions.polygons import Polygons, store_polygons
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_SLIVER = 1e-6  # of a region's area
_MISMATCH = 1e-3
_FEW_VERTICES = 100
_PARTS = ("value", "gradient", "hessian")


@dataclass(frozen=True)
class Cuts:
    """Sorted by region. The pieces of a ``tiled`` region make up all of it, once."""

    region: Ints
    target: Ints
    area: Floats  # on the ground
    is_cut: Bools
    tiled: Bools
    cut: Rings | None = None  # the outlines of the pieces that are cut, if they were asked for

    @classmethod
    def uncut(cls, count: int) -> "Cuts":
        """Every region as one piece of target 0, with no area measured."""
        everywhere = np.ones(count, bool)
        return cls(np.arange(count), np.zeros(count, int), np.full(count, np.nan), ~everywhere, everywhere)


def cut_regions(runner: Runner, regions: Polygons, targets: Polygons, outlines: bool) -> Cuts:
    tiles = runner.map("overlay", _cut_tile, range(regions.stage.n_tiles), regions, targets, outlines)
    cut = [tile.cut for tile in tiles if tile.cut is not None]
    arrays = {name: np.concatenate([getattr(tile, name) for tile in tiles]) for name in vars(tiles[0]) if name != "cut"}
    return Cuts(**arrays, cut=Rings.concatenate(cut) if cut else None)


def _cut_tile(tile: int, regions: Polygons, targets: Polygons, outlines: bool) -> Cuts:
    rings = regions.rings(tile)
    near = targets.touching(box_around(rings.bounds))
    shapes = rings.to_shapely()
    others = targets.select(near)
    own, other = shapely.STRtree(shapely.box(*others.bounds.T)).query(shapes)
    order = np.lexsort((other, own))
    own = own[order]
    other = other[order]
    area, moments = shared_moments(rings, others, own, other)
    share = area / rings.signed_areas[own]
    own, other, area, moments, share = (array[share > _SLIVER] for array in (own, other, area, moments, share))
    is_cut = share < 1 - _SLIVER
    centroid = moments / area[:, None] + rings.bounds[own, :2]
    # Equal area alone could come from overlapping targets. Equal centroids too, it hardly can.
    offset = centroid - shapely.get_coordinates(shapely.centroid(shapes))[own]
    drift = np.hypot(*(np.bincount(own, share * axis, len(shapes)) for axis in offset.T))
    tiled = (np.abs(np.bincount(own, share, len(shapes)) - 1) < 1e-5) & (drift < 1e-5 * shapely.length(shapes))
    cut = None
    if outlines and is_cut.any():
        cut = _outlines(shapes[own[is_cut]], others.to_shapely()[other[is_cut]], area[is_cut], centroid[is_cut])
    ground = area * regions.space.area_scale(centroid[:, 1], centroid[:, 0])
    return Cuts(own + regions.span(tile).start, near[other], ground, is_cut, tiled[own], cut)


def _outlines(regions: np.ndarray, targets: np.ndarray, area: Floats, centroid: Floats) -> Rings:
    """The pieces, which are checked against their known areas."""
    pieces = shapely.intersection(regions, _nearby_part(targets, regions), grid_size=_snapping_grid(regions))
    mixed = ~np.isin(shapely.get_type_id(pieces), (3, 6))
    pieces[mixed] = [polygon_parts(piece) for piece in pieces[mixed]]
    if (wrong := np.abs(shapely.area(pieces) - area) > _MISMATCH * shapely.area(regions)).any():
        x, y = centroid[wrong][0]
        raise InputError(
            f"The polygons cannot be cut near x {x:.7g}, y {y:.7g}. Simplify or snap their outlines there."
        )
    # A square of the same area stands for a sliver that the snapping removed.
    lost = shapely.is_empty(pieces)
    half = np.sqrt(area)[:, None] / 2
    pieces[lost] = shapely.box(*np.hstack([centroid - half, centroid + half])[lost].T)
    return Rings.from_shapely(pieces)


def _snapping_grid(shapes: np.ndarray) -> float:
    """Without snapping, GEOS can return nothing for polygons whose edges nearly coincide, as a district's do."""
    thinnest = (shapely.area(shapes) / shapely.length(shapes)).min()
    return float(2 ** np.floor(np.log2(max(1e-7 * thinnest, 1e-13 * np.abs(shapely.bounds(shapes)).max()))))


def _nearby_part(targets: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """An intersection costs all of a coastline's vertices. Clipping it to the region's box first costs little."""
    bounds = shapely.bounds(regions)
    boxes = bounds + (bounds[:, 2:] - bounds[:, :2]).max(axis=1, keepdims=True) * np.array([-1, -1, 1, 1]) / 97
    clipped = targets.copy()
    changed = np.flatnonzero(shapely.get_num_coordinates(targets) > _FEW_VERTICES)
    for index in changed:
        with suppress(shapely.errors.GEOSException):
            clipped[index] = shapely.clip_by_rect(targets[index], *boxes[index])
    # Clipping is not promised to give a valid polygon.
    spoilt = changed[~shapely.is_valid(clipped[changed])]
    clipped[spoilt] = targets[spoilt]
    return clipped


@dataclass(frozen=True)
class Overlay:
    """The pieces in the store.

    For each power p, and each piece and whole region, it holds the log integral of ``(density exp(z' beta))^p`` with
    its derivatives in beta.
    """

    stage: Stage
    powers: tuple[float, ...]
    inner: InnerEffects  # the derivatives are taken at its beta

    def whole(self, power: float, regions: Ints | slice, shifts: Floats, curved: bool = True) -> Floats:
        """Each region's log integral (k, U, draws), with beta's varying part moved by ``shifts`` (q, draws)."""
        return self._log_integral(f"whole_{self.powers.index(power)}", regions, shifts, curved)

    def shares(self, power: float, pieces: Ints, shifts: Floats) -> Floats:
        """Each of these pieces' share of its region's integral, (pieces, U, draws)."""
        record = self.stage.shared()
        cut = record["is_cut"][pieces]
        share = self._share_apart(power, pieces[cut], shifts)
        # Pieces and wholes are integrated apart, and must not make or lose cases between them.
        tiled = record["tiled"][pieces[cut]]
        regions, owner = np.unique(record["region"][pieces[cut][tiled]], return_inverse=True)
        siblings = np.flatnonzero(record["is_cut"] & np.isin(record["region"], regions))
        totals = np.zeros((len(regions), *share.shape[1:]))
        step = max(len(pieces), 1)
        for start in range(0, len(siblings), step):
            some = siblings[start : start + step]
            present, sums = sum_by_target(record["region"][some], self._share_apart(power, some, shifts))
            totals[np.searchsorted(regions, present)] += sums
        share[tiled] /= np.maximum(totals[owner], 1e-300)
        shares = np.ones((len(pieces), *share.shape[1:]))
        shares[cut] = share
        return shares

    def _share_apart(self, power: float, pieces: Ints, shifts: Floats) -> Floats:
        own = self._log_integral(f"piece_{self.powers.index(power)}", pieces, shifts, True)
        return np.exp(np.clip(own - self.whole(power, self.stage.shared()["region"][pieces], shifts), -600, 0))

    def _log_integral(self, name: str, rows: Ints | slice, shifts: Floats, curved: bool) -> Floats:
        value, gradient, hessian = (self.stage.shared()[f"{name}_{part}"][rows] for part in _PARTS)
        total = value[..., None] + gradient @ shifts
        if curved and len(shifts):
            total += np.tensordot(hessian, shifts[:, None] * shifts / 2, 2)
        return total


def make_overlay(runner: Runner, estimate: Estimate, pieces: Cuts, powers: tuple[float, ...]) -> Overlay:
    study = estimate.study
    cut = np.flatnonzero(pieces.is_cut)
    beta = estimate.inner_effects().beta
    donor = study.data.donor
    arrays = {name: getattr(pieces, name) for name in ("region", "target", "is_cut", "tiled")}
    terms = _terms_on(runner, study.terms, pieces, study.points_per_region) if study.terms and len(cut) else None
    for index, power in enumerate(powers):
        weight, mean = _integrate(runner, study.terms, study.data.weight, beta, power)
        whole = [np.nan_to_num(getattr(mean, part)[donor]) for part in _PARTS]
        own = [part[pieces.region] for part in whole]
        own_weight = weight[pieces.region]
        own_weight[cut], mean = _integrate(runner, terms, pieces.area[cut], beta, power)
        if terms is not None:
            for part, name in zip(own, _PARTS, strict=True):
                # A piece that holds only missing cells takes its region's mean.
                part[cut] = np.where(np.isnan(getattr(mean, name)), part[cut], getattr(mean, name))
        for prefix, parts, size in (("whole", whole, weight), ("piece", own, own_weight)):
            with np.errstate(divide="ignore"):
                parts[0] = parts[0] + np.log(size)
            arrays |= {f"{prefix}_{index}_{name}": part for name, part in zip(_PARTS, parts, strict=True)}
        if power == 1:
            arrays["exposure_share"] = _normalised(own_weight / weight[pieces.region], pieces)
    return Overlay(runner.keep("overlay", Record(arrays)), powers, estimate.inner_effects())


def _normalised(share: Floats, pieces: Cuts) -> Floats:
    regions, totals = sum_by_target(pieces.region, share)
    own = totals[np.searchsorted(regions, pieces.region)]
    return share / np.where(pieces.tiled[:, None], np.maximum(own, 1e-300), 1)


def _integrate(
    runner: Runner, terms: Terms | None, area: Floats, beta: Floats, power: float
) -> tuple[Floats, Expansion]:
    """Each polygon's weight (n, U), and the expansion of the log of its weighted mean."""
    if terms is not None:
        found = make_pass(runner, terms, beta, power)
        return found.weights, found.expansion
    count = len(area)
    return area[:, None], Expansion(beta, np.zeros((count, 1)), np.zeros((count, 1, 0)), np.zeros((count, 1, 0, 0)))


def _terms_on(runner: Runner, terms: Terms, pieces: Cuts, points: int) -> Terms:
    assert pieces.cut is not None
    covariates = terms.covariates
    parent = pieces.region[pieces.is_cut]
    own = terms.columns.shared()
    by_area = None if covariates.by_area is None else covariates.by_area.shared()["by_area"][parent]
    polygons = store_polygons(runner, pieces.cut, covariates.cells.polygons.space)
    return replace(
        terms,
        covariates=lay_covariates(runner, polygons, covariates.sources, by_area, points),
        columns=keep_columns(runner, own.attrs["variables"], own["values"][parent]),
    )


def sum_by_target(target: Ints, values: Floats) -> tuple[Ints, Floats]:
    """The targets that occur, and the sum of ``values`` along the first axis for each."""
    present, row = np.unique(target, return_inverse=True)
    matrix = csr_array((np.ones(len(row), values.dtype), (row, np.arange(len(row)))), (len(present), len(row)))
    flat = values.reshape(len(row), int(np.prod(values.shape[1:])))
    return present, (matrix @ flat).reshape(len(present), *values.shape[1:])
