"""The levels of a term ``(1 | a:b)``: the combinations of its variables' values that occur."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sdalgcp_dask.arrays import Floats, Ints

UNSEEN = -1  # the code of a level that the fit has not seen


def find_levels(variables: Sequence[Floats]) -> Floats:
    """The sorted combinations (levels, variables) in the rows that have every variable."""
    rows = pd.DataFrame(dict(enumerate(map(np.ravel, variables))))
    rows = rows[np.isfinite(rows).all(axis=1)].drop_duplicates()
    return np.unique(rows.to_numpy(), axis=0)


def level_codes(levels: Sequence[Sequence[float]] | Floats, variables: Sequence[Floats]) -> Ints:
    """The position of each row's combination among the levels, or ``UNSEEN``."""
    variables = np.broadcast_arrays(*variables)
    known = pd.MultiIndex.from_arrays(list(np.array(levels).T))
    codes = known.get_indexer(pd.MultiIndex.from_arrays([np.ravel(values) for values in variables]))
    return codes.reshape(variables[0].shape)


def names_regions(codes: Ints) -> bool:
    """Whether codes (n, ...) give each region one level, which no other region has."""
    codes = codes.reshape(len(codes), -1)
    own = codes.max(axis=1)
    is_steady = ((codes == own[:, None]) | (codes == UNSEEN)).all()
    own = own[own != UNSEEN]
    return bool(is_steady) and len(np.unique(own)) == len(own)
