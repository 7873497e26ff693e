"""The counts as variables of their own model: a region's own, and the weighted mean of those nearby."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.formula.expressions import names_in
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.inputs.model_data import ModelData

_NEARBY = 30
_EQUALLY_NEAR = 3  # so that a town inside a district does not take all the weight


@dataclass(frozen=True)
class PastCounts:
    formula: Formula
    centres: Floats  # (n, 3): of the regions' boxes

    def variables(self, counts: Floats) -> dict[str, Floats]:
        """Those that the formula uses, from the counts (n, k). A missing count is left out of the means nearby."""
        own = self.formula.response
        return {name: counts if name == own else self._nearby(counts) for name in self.formula.past_counts}

    def _nearby(self, counts: Floats) -> Floats:
        total = self._weights @ ~np.isnan(counts)
        return self._weights @ np.nan_to_num(counts) / np.where(total > 0, total, np.nan)

    @cached_property
    def _weights(self) -> csr_array:
        """The inverse squares of the distances to the nearest other regions."""
        count = len(self.centres)
        distance, other = KDTree(self.centres).query(self.centres, range(1, min(_NEARBY + 1, count) + 1))
        distance = np.maximum(distance, distance[:, : _EQUALLY_NEAR + 1].max(axis=1, keepdims=True))
        region = np.broadcast_to(np.arange(count)[:, None], other.shape)
        weights = (other != region) / np.where(distance > 0, distance, 1) ** 2
        return csr_array((weights.ravel(), (region.ravel(), other.ravel())), shape=(count, count))


def with_past_counts(data: ModelData, layers: Collection[str]) -> ModelData:
    """With those columns. A count is its region's total over the strata, and the middle of any interval."""
    formula = data.formula
    if not formula.past_counts:
        return data
    for term in formula.terms:
        names = set(names_in(*(factor.tree for factor in term)))
        if names & set(formula.past_counts) and (inner := sorted(names & {*layers, *data.stratum_columns})):
            raise InputError(
                f"{':'.join(factor.label for factor in term)}: past counts cannot share a term with "
                f"{first_few(inner)}, which varies inside a region or between its strata."
            )
    past = PastCounts(formula, data.regions.space.box_centres(data.regions.rings.bounds))
    return replace(data, columns=data.columns | past.variables(np.mean(data.site_counts, axis=0)))
