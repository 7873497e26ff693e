"""Which counts a published page must not show."""

import numpy as np
from scipy.linalg import null_space
from scipy.sparse.csgraph import connected_components

from sdalgcp_dask.arrays import Bools, Floats, Ints

_EXACT = 1e-9


def hidden_counts(observed: Floats, expected: Floats, limit: int) -> Bools:
    """Of counts (fits, n, T), those below the limit, and one more wherever a total would give them away.

    A reader can work a time's total out from the overall rate, or find it published elsewhere. One fit may also be
    the total of others, as all people are of men and women.
    """
    hidden = observed < limit
    groups = _tied_fits(observed)
    while True:
        before = hidden.sum()
        hidden |= _partners(hidden, observed, expected, limit, axis=1)
        for fits, sums in groups:
            if sums == 1:
                hidden[fits] |= _partners(hidden[fits], observed[fits], expected[fits], limit, axis=0)
            else:
                hidden[fits] |= hidden[fits].any(axis=0) & np.isfinite(observed[fits])
        if hidden.sum() == before:
            return hidden


def _partners(hidden: Bools, observed: Floats, expected: Floats, limit: int, axis: int) -> Bools:
    """One more count in each line along the axis whose total settles those that are hidden."""
    is_pinned = hidden.sum(axis, keepdims=True) == 1
    for extreme in (0, limit - 1):
        is_pinned |= (observed == extreme).all(axis, keepdims=True, where=hidden)
    is_shown = np.isfinite(observed) & ~hidden
    # Were it the smallest count that is chosen, the counts that stay would bound it.
    places = np.where(is_shown, expected, np.inf).argmin(axis, keepdims=True)
    chosen = np.zeros_like(hidden)
    np.put_along_axis(chosen, places, is_pinned & hidden.any(axis, keepdims=True), axis)
    return chosen & is_shown


def _tied_fits(observed: Floats) -> list[tuple[Ints, int]]:
    """Each group of fits whose counts are exact sums of each other, with the number of those sums."""
    cells = observed.reshape(len(observed), -1).T
    cells = cells[np.isfinite(cells).all(axis=1)]
    if len(cells) <= len(observed):
        return []
    sums = null_space(np.linalg.qr(cells, mode="r"), rcond=_EXACT)
    ties = sums @ sums.T
    count, labels = connected_components(np.abs(ties) > _EXACT)
    groups = [np.flatnonzero(labels == label) for label in range(count)]
    return [(fits, round(ties[fits, fits].sum())) for fits in groups if len(fits) > 1]
