"""Which counts a published page must not show."""

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats


def hidden_counts(observed: Floats, expected: Floats, limit: int) -> Bools:
    """Of counts (n, T), those below the limit, and one more at each time whose total would give them away.

    A reader can work a total out from the overall rate, or find it published elsewhere.
    """
    hidden = observed < limit
    number = hidden.sum(axis=0)
    total = observed.sum(axis=0, where=hidden)
    is_pinned = (number == 1) | (total == 0) | (total == number * (limit - 1))
    is_shown = observed >= limit
    times = np.flatnonzero((number > 0) & is_pinned & is_shown.any(axis=0))
    # Were it the smallest count that is chosen, the counts that stay would bound it.
    partners = np.where(is_shown, expected, np.inf).argmin(axis=0)
    hidden[partners[times], times] = True
    return hidden
