"""Joint posterior draws, made in seeded batches and read back in blocks of regions."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.special import ndtr

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.posterior.estimate import BETA_STREAM, FIELD_STREAM, NUGGET_STREAM, Estimate
from sdalgcp_dask.posterior.joint import JointModel
from sdalgcp_dask.posterior.schema import JointPosterior
from sdalgcp_dask.solvers.engine import Breakdown, Conditioned, Separable
from sdalgcp_dask.solvers.field_effects import EffectsGivenField
from sdalgcp_dask.solvers.joint.engine import JointConditioned
from sdalgcp_dask.spec.components import TAU2
from sdalgcp_dask.stages.capacity import require_room
from sdalgcp_dask.store.cache import cached
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_SITES_IN_BLOCK = 2048
_FEWEST_REGIONS = 16  # in a block, unless their series are so long that a task would hold too many draws
_MOST_SITES = 16_384
_SCORE_STEP = 0.5
_SCORE_REACH = 4.0
_SCORES = np.arange(-_SCORE_REACH, _SCORE_REACH + 0.1, _SCORE_STEP)


@dataclass(frozen=True)
class Draws:
    """A tile of ``stage`` is a batch of draws of the field less its mean, given beta, with an array for each block."""

    estimate: Estimate
    stage: Stage | None
    count: int
    block_size: int

    @property
    def blocks(self) -> range:
        return range(-(-self.estimate.study.polygons.count // self.block_size))

    def span(self, block: int) -> slice:
        return slice(block * self.block_size, min((block + 1) * self.block_size, self.estimate.study.polygons.count))

    def directions(self) -> Floats:
        """Beta's standard normal coordinates, (directions, draws)."""
        rng = np.random.default_rng([self.estimate.seed, BETA_STREAM])
        return rng.standard_normal((self.count, self.estimate.posterior.directions)).T

    def deviations(self, block: int) -> Floats:
        """(regions, T, draws)."""
        if self.stage is None:
            shape = self.estimate.posterior.field[self.span(block)].shape
            return np.zeros((*shape, self.count), np.float32)
        return self._read(f"block_{block}")

    def series(self, block: int) -> Floats:
        """The deviations of ``Posterior.series``."""
        if not self.estimate.posterior.has_effects:
            return self.deviations(block)
        return np.concatenate([self.deviations(block), self._read(f"effects_{block}")[:, None]], axis=1)

    def departures(self, rows: Ints, given_beta: bool = False) -> Floats | None:
        """If each level has a map: its field less that of all, (regions, T, levels, draws), about the mean of that."""
        return None

    def _read(self, name: str) -> Floats:
        stage = self.stage
        assert stage is not None

        def read() -> Floats:
            batches = [batch[name] for batch in stage.read_each([name])]
            return np.concatenate(batches, axis=-1)[..., : self.count]

        return cached((stage.key, name, self.count), read)

    def deviations_of(self, regions: Ints) -> Floats:
        """For regions in ascending order."""
        block, within = np.divmod(regions, self.block_size)
        return np.concatenate([self.deviations(each)[within[block == each]] for each in np.unique(block).tolist()])

    def log_risk(self, block: int, adjusted: bool) -> Floats:
        """The log rate, or the log adjusted relative risk, (regions, T, draws).

        Each Gaussian draw is moved to the same quantile of its region's skewed marginal.
        """
        estimate = self.estimate
        rows = self.span(block)
        posterior = estimate.posterior
        passed = posterior.passed(rows)
        values = self.deviations(block) * passed[..., None].astype(np.float32)
        variance = passed**2 * posterior.field_variance[rows] + estimate.posterior.tau2 * passed
        if estimate.posterior.tau2:
            rng = np.random.default_rng([estimate.seed, NUGGET_STREAM, block])
            noise = np.moveaxis(rng.standard_normal((self.count, *passed.shape), np.float32), 0, 2)
            values += noise * np.sqrt(estimate.posterior.tau2 * passed[..., None]).astype(np.float32)
        if not adjusted:
            slopes = estimate.posterior.latent_slopes(rows) @ estimate.empty_levels().narrowing
            values += slopes.astype(np.float32) @ self.directions().astype(np.float32)
            variance = variance + (slopes**2).sum(axis=2)
        values /= np.sqrt(variance[..., None] + 1e-60).astype(np.float32)
        return _through_quantiles(values, estimate.marginals(rows, adjusted, ndtr(_SCORES), np.zeros(0)).log_quantiles)


class JointDraws(Draws):
    """A tile has an array (regions, entries, levels, draws) for each block and outcome."""

    def _levels(self, block: int) -> Floats:
        return self._read(f"block_{block}_{self.estimate.study.place}")

    @property
    def _posterior(self) -> JointPosterior:
        return cast(JointPosterior, self.estimate.posterior)

    def deviations(self, block: int) -> Floats:
        weights = self._posterior.level_weights[self.span(block)].astype(np.float32)
        return np.einsum("itl,itlk->itk", weights, self._levels(block)[:, : weights.shape[1]])

    def series(self, block: int) -> Floats:
        weights = self._posterior.later_weights[self.span(block), 0].astype(np.float32)
        return np.einsum("il,ielk->iek", weights, self._levels(block)[:, self._posterior.field.shape[1] :])

    def departures(self, rows: Ints, given_beta: bool = False) -> Floats | None:
        posterior = self._posterior
        weights = posterior.level_weights[rows]
        if weights.shape[2] == 1:
            return None
        now = slice(weights.shape[1])
        block, within = np.divmod(rows, self.block_size)
        drawn = np.empty((*weights.shape, self.count), np.float32)
        for each in np.unique(block).tolist():
            drawn[block == each] = self._levels(each)[within[block == each], now]
        if not given_beta:
            drawn -= posterior.level_loadings[rows, now] @ self.directions().astype(np.float32)
        return drawn - np.einsum("itl,itlk->itk", weights, drawn)[:, :, None]


def _through_quantiles(scores: Floats, quantiles: Floats) -> Floats:
    place = (scores + np.float32(_SCORE_REACH)) / np.float32(_SCORE_STEP)
    node = np.clip(place, 0, len(_SCORES) - 2).astype(np.int32)
    place -= node
    node += (len(_SCORES) * np.arange(quantiles[..., 0].size, dtype=np.int32)).reshape(*quantiles.shape[:2], 1)
    return quantiles.take(node) + place * np.diff(quantiles, append=0).take(node)


def make_draws(runner: Runner, estimate: Estimate, count: int) -> Draws:
    """More draws extend the stored ones, and change none of them."""
    regions, times = estimate.posterior.field.shape
    cells = times * len(estimate.study.levels)
    block_size = max(_SITES_IN_BLOCK // cells, min(_FEWEST_REGIONS, _MOST_SITES // cells), 1)
    if estimate.pairs is None and not estimate.posterior.has_effects:
        return Draws(estimate, None, count, block_size)
    size = estimate.study.engine_size
    batch = size.draws_in_batch
    demand = size.to_draw(count)
    key = fingerprint(estimate.field_key, estimate.seed, batch, block_size)
    tiles = demand.tasks
    path = Stage(runner.store, "draws", key, tiles).path
    if is_new := len(runner.store.children(path)) < tiles:
        here = demand.on(runner.threads) if runner.client is None else 0
        disk = 4 * regions * size.times * count * (1 if estimate.joint is None else 2 + 2 / times)
        what = f"Making {count:,} draws"
        require_room(runner, here, demand, disk, path, what, "Lower draws or threads.")
    kind, task = (Draws, _draw_batch) if estimate.joint is None else (JointDraws, _draw_joint_batch)
    stage = runner.stage("draws", key, tiles, task, estimate, batch, block_size)
    if is_new:
        runner.clear_own_cache()
        runner.clear_workers()
    return kind(estimate, stage, count, block_size)


def _draw_batch(index: int, estimate: Estimate, batch: int, block_size: int) -> Record:
    precision = estimate.posterior.precision

    def condition() -> Conditioned:
        prior = estimate.study.engine(estimate.pairs, 1, one_phi=True).prior(estimate.parameters)
        return prior.condition(precision)

    rng = np.random.default_rng([estimate.seed, FIELD_STREAM, index])
    with _refusing_breakdowns():
        posterior = cached(("conditioned", estimate.field_key), condition)
        parts = {"block": posterior.draw(rng, batch)}
        if posterior.prior.regional:
            given = EffectsGivenField(cast(Separable, posterior.prior))
            parts["effects"] = given.mean(parts["block"]) + given.deviations(rng, batch)
    arrays = {}
    for name, values in parts.items():
        for block, start in enumerate(range(0, len(values), block_size)):
            arrays[f"{name}_{block}"] = values[start : start + block_size].astype(np.float32)
    return Record(arrays)


def _draw_joint_batch(index: int, estimate: Estimate, batch: int, block_size: int) -> Record:
    assert estimate.joint is not None
    record = estimate.joint.shared()
    model = JointModel.of(estimate.study)
    parameters = record.attrs["parameters"]

    def condition() -> JointConditioned:
        return model.engine(estimate.pairs, 1, one_phi=True).prior(parameters).condition(record["precision"])

    rng = np.random.default_rng([estimate.seed, FIELD_STREAM, index])
    with _refusing_breakdowns():
        posterior = cached(("conditioned", estimate.field_key), condition)
        channels = posterior.draw_channels(rng, batch)
    whole = posterior.prior.in_cells(channels)
    if model.shape[1] > 1 and (tau2 := parameters.get(TAU2)):
        passed = 1 - tau2 * record["precision"][..., None]
        whole = passed * whole + np.sqrt(tau2 * passed) * rng.standard_normal(whole.shape)
    reading = posterior.prior.reading()
    series = (reading.reshape(-1, reading.shape[3]) @ channels).reshape(len(whole), *reading.shape[:3], batch)
    entries = np.concatenate([model.by_time(whole), series], axis=2, dtype=np.float32)
    starts = enumerate(range(0, len(whole), block_size))
    return Record(
        {f"block_{b}_{k}": entries[at : at + block_size, k] for b, at in starts for k in range(model.shape[0])}
    )


@contextmanager
def _refusing_breakdowns() -> Iterator[None]:
    try:
        yield
    except Breakdown as error:
        raise InputError(
            f"The field cannot be drawn at these estimates: {error}. Fit with a nugget, a lower kappa or a fixed phi."
        ) from None
