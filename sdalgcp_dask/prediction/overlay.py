"""The integral of the intensity's shape over each piece that other polygons cut from a region."""

from dataclasses import dataclass, replace

import numpy as np

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inference.predictor import Expansion
from sdalgcp_dask.model.posterior import Estimate
from sdalgcp_dask.model.vagueness import InnerEffects
from sdalgcp_dask.prediction.cutting import Cuts
from sdalgcp_dask.stages.layer_values import lay_covariates
from sdalgcp_dask.stages.passes import Terms, keep_columns, make_pass
from sdalgcp_dask.stages.polygons import store_polygons
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_PARTS = ("value", "gradient", "hessian")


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
    from scipy.sparse import csr_array

    present, row = np.unique(target, return_inverse=True)
    matrix = csr_array((np.ones(len(row), values.dtype), (row, np.arange(len(row)))), (len(present), len(row)))
    flat = values.reshape(len(row), int(np.prod(values.shape[1:])))
    return present, (matrix @ flat).reshape(len(present), *values.shape[1:])
