"""Times ahead in a model with past counts as terms, where each draw makes its own history.

The log rates are first found with stand-ins for the counts that are not known. The draws then say how far their own
histories move them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.families.new_counts import CountDistribution
from sdalgcp_dask.formula.expressions import lagged
from sdalgcp_dask.formula.language import Formula
from sdalgcp_dask.inputs.times.past_counts import PastCounts
from sdalgcp_dask.posterior.study import Study

_ROWS_AT_ONCE = 200_000
_LONGEST_SHIFT = 30.0  # a slope above 1 on a logarithm grows without end


def past_counts_of(study: Study, formula: Formula) -> PastCounts:
    return PastCounts(formula, study.polygons.space.box_centres(study.polygons.bounds()))


def stand_in(last: Floats) -> Floats:
    """For the values that are not known, from those of the last time seen."""
    return np.nan_to_num(last, nan=1.0)


@dataclass(frozen=True)
class Feedback:
    study: Study  # that was fitted
    past: PastCounts
    inputs: Mapping[str, Floats]  # (n, H) under the design's keys, with the stand-ins
    steps: Ints  # (H,): the number of each time's step

    @cached_property
    def _columns(self) -> Ints:
        return self.study.design.columns_using(self.past.formula.past_counts)

    @cached_property
    def _limits(self) -> tuple[Floats, Floats]:
        """The fitted range of each column that grows faster than the logarithm of a count, and none for the others.

        Beyond it, such a column would feed on itself and reach any number within a few steps.
        """
        design, columns, data = self.study.design, self._columns, self.study.data
        last = {lagged(*each): self.inputs[lagged(*each)][:, -1] for each in design.inputs_of(columns)}
        keys = [lagged(name, lag) for name, lag in design.inputs_of(columns) if name in self.past.formula.past_counts]
        most = np.nanmax([last[key] for key in keys], initial=1)
        is_steep = np.zeros(len(columns), bool)
        for key in keys:
            far = [last | {key: np.full(len(last[key]), most * factor)} for factor in (1e2, 1e3, 1e4)]
            first, second = np.abs(np.diff([design.evaluate(each, columns) for each in far], axis=0))
            is_steep |= (second > 1.1 * first + 1e-9).any(axis=0)
        fitted = data.columns[..., columns][data.seen]
        return np.where(is_steep, fitted.min(axis=0), -np.inf), np.where(is_steep, fitted.max(axis=0), np.inf)

    def simulate(self, latent: Floats, beta: Floats, counts: CountDistribution, rng: np.random.Generator) -> Floats:
        """Counts (n, H, draws). It moves the ``latent`` draws in place, each by its own ``beta`` (p, draws)."""
        drawn = np.empty(latent.shape)
        size = max(_ROWS_AT_ONCE // len(latent), 1)
        for start in range(0, latent.shape[2], size):
            run = slice(start, start + size)
            history: dict[int, dict[str, Floats]] = {}
            for place, step in enumerate(self.steps.tolist()):
                latent[:, place, run] += self._shift(place, history, beta[:, run])
                drawn[:, place, run] = counts[:, place].draw(latent[:, place, run].astype(float), rng)
                history[step] = self.past.variables(drawn[:, place, run])
        return drawn

    def _shift(self, place: int, history: Mapping[int, Mapping[str, Floats]], beta: Floats) -> Floats | float:
        design, columns = self.study.design, self._columns
        usual = {lagged(*each): self.inputs[lagged(*each)][:, place] for each in design.inputs_of(columns)}
        own = {
            lagged(name, lag): values
            for name, lag in design.inputs_of(columns)
            if (values := history.get(self.steps[place] - lag, {}).get(name)) is not None
        }
        if not own:
            return 0.0
        rows = {key: own[key].ravel() if key in own else each.repeat(beta.shape[1]) for key, each in usual.items()}
        simulated = design.evaluate(rows, columns).reshape(-1, beta.shape[1], len(columns))
        given = design.evaluate(usual, columns)[:, None]
        low, high = self._limits
        change = np.clip(simulated - given, np.minimum(low - given, 0), np.maximum(high - given, 0))
        return np.clip(np.einsum("ndc,cd->nd", change, beta[columns]), -_LONGEST_SHIFT, _LONGEST_SHIFT)

    def moments(
        self,
        given: tuple[Floats, Floats],
        latent: Floats,
        beta: Floats,
        counts: CountDistribution,
        rng: np.random.Generator,
    ) -> tuple[Floats, Floats]:
        """The mean and variance (n, H) over the histories, from those ``given`` the stand-ins and draws of the same.

        Only the change comes from the draws, so a step that needs no simulated count stays exact.
        """
        mean, variance = latent.mean(axis=2, dtype=float), latent.var(axis=2, dtype=float)
        self.simulate(latent, beta, counts, rng)
        widening = (latent.var(axis=2, dtype=float) + 1e-300) / (variance + 1e-300)
        return given[0] + (latent.mean(axis=2, dtype=float) - mean), given[1] * widening
