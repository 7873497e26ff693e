"""What a surface needs to keep each region's own effect inside that region."""

from functools import partial

import numpy as np

from sdalgcp_dask.arrays import Floats, Ints
from sdalgcp_dask.covariance.local import OwnEffects
from sdalgcp_dask.covariance.parameters import REGIONAL
from sdalgcp_dask.prediction.draws import Draws
from sdalgcp_dask.store.cache import cached


def own_effects(draws: Draws | None) -> OwnEffects | None:
    if draws is None or REGIONAL not in draws.estimate.parameters:
        return None
    posterior = draws.estimate.posterior
    return OwnEffects(posterior.effect_mean, posterior.effect_loadings, draws.count, partial(_products, draws))


def _products(draws: Draws, regions: Ints) -> Floats:
    def build() -> Floats:
        block, within = np.divmod(regions, draws.block_size)
        members = {each: within[block == each] for each in np.unique(block).tolist()}
        effects = np.concatenate([draws.effects(each)[rows] for each, rows in members.items()])
        with_field = np.concatenate([draws.deviations(each)[rows] @ effects.T for each, rows in members.items()])
        return np.concatenate([with_field.transpose(1, 0, 2), (effects @ effects.T)[None]])

    return cached(("effect products", draws.stage, draws.count, regions.tobytes()), build)
