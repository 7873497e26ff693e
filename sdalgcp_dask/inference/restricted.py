"""Restricted spatial regression (Hanks, Schliep, Hooten and Hoeting 2015)."""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.inference.propagation import Sweep


@dataclass(frozen=True)
class Restriction:
    """Beta gains ``A S``, with ``A = (D'D)^-1 D'`` over the observed counts.

    The field is its mean, less ``H`` times beta's error, plus a part that is independent of beta.
    """

    shift: Floats  # A times the mean
    absorbed: Floats  # A H
    own: Floats  # the covariance of A times the independent part

    @classmethod
    def of(cls, sweep: Sweep) -> "Restriction":
        seen = sweep.precision > 0
        strata = sweep.model.strata
        # The baselines of strata take nothing from the field.
        count = sweep.model.basis.shape[1] - (0 if strata is None else strata.quick)
        basis = sweep.model.basis[:, :count]
        projection = np.linalg.pinv(sweep.jacobian[seen][:, :count])
        scaled = np.zeros((*seen.shape, count))
        scaled[seen] = projection.T / sweep.precision[seen][:, None]
        own = projection @ sweep.conditioned.smooth(scaled)[0][seen]
        absorbed = basis @ projection @ sweep.loadings[seen] @ np.linalg.inv(sweep.model.basis)
        return cls(basis @ projection @ sweep.field[seen], absorbed, basis @ (own + own.T) / 2 @ basis.T)

    def covariance(self, unrestricted: Floats) -> Floats:
        size = len(self.shift)
        carry = np.eye(len(unrestricted))
        carry[:size, :size] -= self.absorbed
        moved = carry @ np.nan_to_num(unrestricted) @ carry.T
        moved[:size, :size] += self.own
        return np.where(np.isnan(unrestricted), np.nan, moved)
