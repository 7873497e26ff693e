"""A joint model's sites, with each region's own channels integrated out.

A matrix is a stack with one for each region, or a single one that all regions share.
"""

from copy import copy

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints


def turned(matrices: Floats) -> Floats:
    return np.swapaxes(matrices, -1, -2)


def of_rows(matrices: Floats, rows: slice | Ints) -> Floats:
    return matrices if len(matrices) == 1 else matrices[rows]


def times(matrices: Floats, columns: Floats) -> Floats:
    """``matrices @ columns`` for columns (n, j, k), as one product where NumPy would make one for each region."""
    if len(matrices) == 1 and columns.shape[2] == 1:
        return (columns[..., 0] @ matrices[0].T)[..., None]
    return matrices * columns if columns.shape[1] == 1 else matrices @ columns


class JointSites:
    """The nodes see a region's cells through ``F = (W^-1 + U U')^-1 = W - W U G U' W``, with ``G`` the ``gain``."""

    def __init__(self, loading: Floats, own_loading: Floats, precision: Floats) -> None:
        self.loading = loading
        self.own_loading = own_loading
        self.precision = precision
        strength = np.eye(own_loading.shape[2]) + turned(own_loading) * precision[:, None] @ own_loading
        self.gain: Floats = np.linalg.inv(strength)
        self.logdet = float(np.linalg.slogdet(strength)[1].sum())

    def rotated(self, rotation: Floats) -> "JointSites":
        """As other channels of the nodes see them."""
        other = copy(self)
        other.loading = self.loading @ rotation
        return other

    def own_mean(self, residuals: Floats) -> Floats:
        """Of the own channels, given what the nodes leave of the data (n, cells, k)."""
        return self.gain @ times(turned(self.own_loading), self.precision[..., None] * residuals)

    def folded(self, columns: Floats) -> Floats:
        """``F columns``."""
        return self.precision[..., None] * (columns - times(self.own_loading, self.own_mean(columns)))

    def observe(self, channels: Floats) -> Floats:
        """``H' F H channels``."""
        return times(turned(self.loading), self.folded(times(self.loading, channels)))

    def of_regions(self, rows: slice | Ints) -> tuple[Floats, Floats, Floats]:
        """How far the own channels give way to the nodes'; how much of those reaches the cells; and ``H' F H``."""
        loading, own = of_rows(self.loading, rows), of_rows(self.own_loading, rows)
        weighted = self.precision[rows, :, None] * loading
        pulled = self.gain[rows] @ (turned(own) @ weighted)
        passed = loading - own @ pulled
        return pulled, passed, turned(weighted) @ passed

    def observed_diagonal(self, rows: slice | Ints) -> Floats:
        """That of ``H' F H``, at a small share of its cost."""
        loading, own = of_rows(self.loading, rows), of_rows(self.own_loading, rows)
        precision = self.precision[rows, None]
        shared = turned(own) * precision @ loading
        return (precision @ loading**2)[:, 0] - (self.gain[rows] @ shared * shared).sum(axis=1)
