"""How much flatter a binomial's log odds are for a region than at a place, about the level of the whole map.

Averaging a probability ``p`` over a variance ``v`` inside the region divides each effect by ``1 + p (1 - p) v``.
The posterior is of the regions' own log odds. The parameters that users see are those of a place.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.inference.propagation import Solution
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.spec.components import variances_among


@dataclass(frozen=True)
class Flattening:
    factor: float = 1.0
    level: tuple[float, ...] = (0.0,)  # the coefficients that give every region the whole map's log odds

    @classmethod
    def of(cls, study: Study, solution: Solution) -> "Flattening":
        if np.isinf(study.family.link.highest) or not study.spec.lift:
            return cls()
        data = study.data
        seen = data.seen
        assert solution.moments.weights is not None
        inside = solution.moments.weights.sum(axis=2) * solution.sweep.model.prior.variance_inside
        inside = inside.reshape(len(seen), 1 + len(study.partners), -1, seen.shape[1])[:, study.place].sum(axis=1)
        seen = seen & (data.log_exposure > -np.inf)
        level = np.zeros(len(study.design.names))
        plain = np.setdiff1d(np.arange(len(level)), study.design.penalised)
        columns = data.columns[seen][:, plain]
        level[plain] = np.linalg.lstsq(
            columns, np.full(len(columns), study.family.link.of(np.array(study.crude_rate)))
        )[0]
        return cls(float(1 + np.mean(inside[seen] / np.exp(data.log_exposure[seen]))), tuple(level.tolist()))

    def at_place(self, coefficients: Floats) -> Floats:
        """From the regions' coefficients, along the last axis."""
        return coefficients + (self.factor - 1) * (coefficients - self.level)

    def table_at_place(self, study: Study, table: dict[str, Floats]) -> dict[str, Floats]:
        size = len(study.design.names)
        is_variance = np.isin(study.parameter_names, variances_among(study.parameter_names))
        scale = np.append(np.full(size, self.factor), np.where(is_variance, self.factor**2, 1))
        moved = {
            name: np.append(self.at_place(table[name][:size]), (scale * table[name])[size:])
            for name in ("estimate", "lower", "upper")
        }
        return table | moved | {"se": table["se"] * scale, "covariance": table["covariance"] * scale * scale[:, None]}

    def curves_at_place(self, curves: dict[str, Any]) -> dict[str, Any]:
        """The posterior densities of the parameters' logarithms."""
        return curves | {
            name: curves[name] | {"logs": np.add(curves[name]["logs"], 2 * np.log(self.factor)).tolist()}
            for name in variances_among(list(curves))
        }
