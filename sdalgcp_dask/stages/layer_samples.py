"""A sample of each layer's values inside the regions, from which the formula takes its knots, centres and levels."""

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.formula.coding import LayerSummary
from sdalgcp_dask.formula.expressions import lagged
from sdalgcp_dask.stages.cells import CellTile
from sdalgcp_dask.stages.layer_values import Covariates
from sdalgcp_dask.stages.sources_in_time import Sources
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record

_SAMPLE = 200_000
_SAMPLE_OVER_TIME = 1_000_000
_MOST_LEVELS = 1000
_ODD = (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93)  # multipliers that scatter a number's bits


def summarise_layers(runner: Runner, covariates: Covariates, categorical: list[str]) -> dict[str, LayerSummary]:
    """A sample of each layer where it has weight, and all the values of the categorical ones.

    A layer that varies in time is sampled at every step that is used, and its sample has its two extremes.
    """
    cells = covariates.cells
    sources = covariates.sources
    size = cells.polygons.count * 40.0 if cells.grid is None else float(np.prod(cells.grid.shape, dtype=float))
    key = fingerprint(covariates.key, cells.stage.key, categorical)
    length = covariates.stretch(sources.times, 1)
    tiles = cells.stage.n_tiles * -(-sources.times // length)
    stage = runner.stage("samples", key, tiles, _sample, covariates, categorical, size, length)
    records = [stage.read(index) for index in range(stage.n_tiles)]
    summaries = {}
    for number, name in enumerate(sources.names):
        sample = np.concatenate([record[f"sample_{number}"] for record in records])
        if name in sources.over_time and len(ends := np.concatenate([each[f"ends_{number}"] for each in records])):
            sample = np.append(sample, np.setdiff1d([ends.min(), ends.max()], sample))
        levels = np.unique(np.concatenate([record[f"levels_{number}"] for record in records]))
        has_levels = name in categorical and len(levels) <= _MOST_LEVELS
        summaries[name] = LayerSummary(sample, levels if has_levels else None)
    return summaries


def _first_uses(sources: Sources, name: str, size: float) -> tuple[dict[int, dict[str, int]], float]:
    """For each time, the key and number of each step that it is the first to read; and the share to sample."""
    if name not in sources.over_time:
        return {0: {name: 0}}, _SAMPLE / size
    timing = sources.over_time[name].timing
    uses: dict[int, dict[str, int]] = {}
    steps, first = np.unique(np.transpose(timing.chosen), return_index=True)
    for step, (time, lag) in zip(steps.tolist(), zip(*np.divmod(first, len(timing.lags)), strict=True), strict=True):
        if step >= 0:
            uses.setdefault(int(time), {})[lagged(name, timing.lags[lag])] = step
    return uses, _SAMPLE_OVER_TIME / (size * len(steps))


def _sample(number: int, covariates: Covariates, categorical: list[str], size: float, length: int) -> Record:
    stretch, index = divmod(number, covariates.cells.stage.n_tiles)
    sources = covariates.sources
    tile = covariates.cells.tile(index)
    reader = covariates.reader(index, tile)
    weighted = covariates.weight(tile) > 0
    uses = {name: _first_uses(sources, name, size) for name in sources.names}
    draws = _draws(tile) if any(share < 1 for _, share in uses.values()) else None
    found: dict[str, list[Floats]] = {}
    for layer, name in enumerate(sources.names):
        kinds = ("sample", "levels", "ends")[: 3 if name in sources.over_time else 2]
        found |= {f"{kind}_{layer}": [np.zeros(0)] for kind in kinds}
    for time in range(stretch * length, min((stretch + 1) * length, sources.times)):
        readings = reader.at(time)[0]
        for layer, (name, (first, share)) in enumerate(uses.items()):
            for key, step in first.get(time, {}).items():
                known = weighted & ~np.isnan(readings[key])
                values = readings[key][known]
                chosen = values if draws is None else readings[key][known & _chosen(draws, step, share)]
                found[f"sample_{layer}"].append(chosen)
                found[f"levels_{layer}"].append(np.unique(values if name in categorical else [])[: _MOST_LEVELS + 1])
                if name in sources.over_time and len(values):
                    found[f"ends_{layer}"].append(np.array([values.min(), values.max()]))
    return Record({name: np.concatenate(parts) for name, parts in found.items()})


def _draws(tile: CellTile) -> np.ndarray:
    """A number for each piece that depends on its place alone, so that the sample does not depend on the tiles."""
    x, y = (axis.astype(np.float32).view(np.uint32).astype(np.uint64) for axis in tile.places)
    return (x * np.uint64(_ODD[0]) ^ y) * np.uint64(_ODD[1])


def _chosen(draws: np.ndarray, step: int, share: float) -> Bools:
    return (draws + np.uint64(step * _ODD[0] % 2**64)) >> np.uint64(32) < share * 2**32
