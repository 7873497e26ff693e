"""The weighted interval score, and the naive forecast that a model has to beat."""

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints

# The median, and the ends of the 50, 80, 90 and 95% intervals.
USUAL_QUANTILES = (0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975)


def weighted_interval_score(observed: Floats, quantiles: Floats, levels: Floats) -> Floats:
    """Twice the mean pinball loss of the ``quantiles`` (..., levels), which for central intervals is the same."""
    error = observed[..., None] - quantiles
    return 2 * np.mean(error * (levels - (error < 0)), axis=-1)


def naive_quantiles(seen: Floats, steps: Ints, source: int, target: int, levels: Floats) -> Floats:
    """(n, levels), of repeating at ``target`` the count at ``source``. Both are places among the times' ``steps``.

    The spread is that of the region's own changes over as many steps in the counts ``seen``, each with both signs.
    """
    known = steps[: seen.shape[1]]
    _, later, earlier = np.intersect1d(known - (steps[target] - steps[source]), known, return_indices=True)
    changes = seen[:, later] - seen[:, earlier]
    errors = np.zeros((len(seen), len(levels)))
    if (has_changes := ~np.isnan(changes).all(axis=1)).any():
        errors[has_changes] = np.nanquantile(np.hstack([changes, -changes])[has_changes], levels, axis=1).T
    return np.maximum(seen[:, [source]] + errors, 0)
