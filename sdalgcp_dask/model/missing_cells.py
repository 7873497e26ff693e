"""What becomes of the cells in which a raster has no value."""

import numpy as np
from scipy.spatial import KDTree

from sdalgcp_dask.arrays import Ints
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.stages.passes import Pass
from sdalgcp_dask.stages.rows import Rows
from sdalgcp_dask.stages.sources_in_time import Sources

_ADVICE = 'Extend the raster, leave them out, or take the nearest cell within 256: {"path": ..., "fill": "nearest"}.'
_MOST_BORROWED = 0.05  # of a window, in cells that take their covariates from the nearest cell


def check_coverage(request: Request, first: Pass, sources: Sources, rows: Rows) -> Ints:
    """Report the missing cells. Returns the region whose covariates each region takes: nearly always its own."""
    data = rows.data
    regions = data.regions
    donor = np.arange(len(regions))
    names = first_few(map(repr, [*sources.rasters, *sources.cubes]))
    rasters = f"{'all of ' if ',' in names else ''}the raster {names}"
    used = ~np.isnan(data.low) if sources.over_time else np.ones((len(regions), 1), bool)
    weight = first.weights[:, : used.shape[1]] * used
    known = first.known[:, : used.shape[1]] * used
    lost = (known == 0) & used
    if sources.over_time and lost.any():
        raise InputError(
            f"{lost.sum():,} counts have no cell with a value in {rasters}, at their time or one of its lags: "
            f"{data.named(lost)}. {_ADVICE}"
        )
    if (empty := lost[:, 0]).any():
        # The cells of a point pattern are ours, not the user's, and one on the window's edge may be a sliver.
        if request.pattern is None or weight[empty].sum() > _MOST_BORROWED * weight.sum():
            kind = "regions" if request.pattern is None else "cells of the window"
            raise InputError(
                f"{empty.sum():,} {kind} have no cell with a value in {rasters}: {first_few(regions.ids[empty])}. "
                f"{_ADVICE}"
            )
        centres = regions.space.box_centres(regions.rings.bounds)
        donor[empty] = donor[~empty][KDTree(centres[~empty]).query(centres[empty])[1]]
    share = (1 - np.divide(known, weight, out=np.ones_like(known), where=used)).max(axis=1)
    if (gaps := share > 1e-7).any():
        request.notes.add(
            f"Missing cells of {names} were filled from the other cells of their region in {gaps.sum():,} regions: "
            f"{100 * (1 - known.sum() / weight.sum()):.2g}% of all weight, and at most "
            f"{100 * share.max():.3g}% of one region's ({regions.ids[int(share.argmax())]})."
        )
    return donor
