"""The posterior of the two parts of a field: the persistent ``U``, and the changing ``S``.

Given their sum ``x``, a region's ``U`` is ``x h`` plus a part that no data can see, where ``h`` is the regression of
``U`` on the region's own series. Only the spread of ``x h`` needs draws.
"""

import numpy as np

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.covariance.parameters import PERSISTENT, field_variance
from sdalgcp_dask.inference.propagation import Sweep

_SEED = 20_190_918
_DRAWS_AT_ONCE = 8
_FEWEST_DRAWS = 64
_MOST_DRAWS = 1024
_VALUES = 1e7  # draws times sites


def split_field(sweep: Sweep) -> dict[str, Floats]:
    """Given beta: ``persistent_mean`` and ``persistent_variance`` (n,), and ``changing_variance`` (n, T)."""
    parameters = sweep.model.parameters
    share = parameters[PERSISTENT] / field_variance(parameters)
    correlation = sweep.model.prior.time
    regression = np.linalg.solve(correlation, np.full(len(correlation), share))
    unseen = sweep.model.prior.variance[:, 0] * max(share * (1 - regression.sum()), 0)
    count = int(np.clip(_VALUES / sweep.field.size, _FEWEST_DRAWS, _MOST_DRAWS)) // _DRAWS_AT_ONCE * _DRAWS_AT_ONCE
    rng = np.random.default_rng(_SEED)
    persistent = np.zeros(len(unseen))
    whole = np.zeros(sweep.field.shape)
    changing = np.zeros(sweep.field.shape)
    for _ in range(count // _DRAWS_AT_ONCE):
        draws = sweep.posterior.deviations(rng.standard_normal((2, *whole.shape, _DRAWS_AT_ONCE)))
        stays = regression @ draws
        persistent += (stays**2).sum(axis=1)
        whole += (draws**2).sum(axis=2)
        changing += ((draws - stays[:, None]) ** 2).sum(axis=2)
    # The variance of the sum is known, and takes most of the draws' error out of the changing part's.
    changing *= sweep.posterior.variance / np.maximum(whole, 1e-300)
    return {
        "persistent_mean": sweep.field @ regression,
        "persistent_variance": unseen + persistent / count,
        "changing_variance": unseen[:, None] + changing,
    }
