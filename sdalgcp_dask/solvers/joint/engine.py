"""The covariance of a joint model, ``K = H (S kron I) H' + U U'``, and its posterior.

Channels are whitened. Those of the fields and of teams belong to nodes, whose covariance is ``S``: a node for each
region, and one for each team. A region's cells load by ``H`` on the nodes that it links to. They load by ``U`` on the
region's own channels, which are folded into its sites exactly, so a factor need only deal with the nodes.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from sdalgcp_dask.core.arrays import Floats
from sdalgcp_dask.core.threads import cached_property, thread_map
from sdalgcp_dask.solvers.engine import Breakdown, Conditioned
from sdalgcp_dask.solvers.joint.nodes import Nodes, NodeSpace
from sdalgcp_dask.solvers.joint.sites import JointSites, of_rows, times, turned
from sdalgcp_dask.spec.components import PHI, Parameters
from sdalgcp_dask.spec.terms import Block

_STEP = 1e-4  # of the differences of a block's root
_VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class JointEngine:
    blocks: Sequence[Block]
    nodes: Nodes

    @cached_property
    def places(self) -> list[slice]:
        """Of each block's channels among a region's: those of its links, each as wide as a node, and then its own."""
        width = self.nodes.width
        ends = {"field": 0, "team": width, "own": self.nodes.links.shape[1] * width}
        places = []
        for block in self.blocks:
            size = block.loading.shape[2]
            places.append(slice(ends[block.space], ends[block.space] + size))
            ends[block.space] += width if block.space == "team" else size
        return places

    def prior(self, parameters: Parameters) -> "JointCovariance":
        return JointCovariance(self, parameters)


class JointCovariance:
    """``slopes`` holds, for each parameter and block, the derivative of the channels' covariance, whitened."""

    regional = 0.0

    def __init__(self, engine: JointEngine, parameters: Parameters) -> None:
        self.engine = engine
        self.space: NodeSpace = engine.nodes.at(parameters.get(PHI, np.nan))
        self.roots = [block.root(parameters) for block in engine.blocks]
        self.linked = engine.nodes.links.shape[1] * engine.nodes.width
        self.size = max([self.linked, *(place.stop for place in engine.places)])
        self.loading = self._joined(slice(0, self.linked))
        self.own_loading = self._joined(slice(self.linked, self.size))
        self.slopes: dict[str, list[tuple[slice, Floats]]] = {}
        self._has_range = PHI in parameters
        kriged = np.zeros(self.loading.shape[1])
        of_kriged: dict[str, Floats] = {}
        for block, root, place in zip(engine.blocks, self.roots, engine.places, strict=True):
            whitened = block.loading[0] @ root * block.is_kriged
            kriged += (whitened**2).sum(axis=1)
            for name in block.names:
                up, down = (block.root({**parameters, name: parameters[name] * np.exp(h)}) for h in (_STEP, -_STEP))
                half = solve_triangular(root, (up - down) / (2 * _STEP), lower=True)
                self.slopes.setdefault(name, []).append((place, half + half.T))
                of_kriged[name] = of_kriged.get(name, 0.0) + 2 * (whitened @ half * whitened).sum(axis=1)
        mean, slope = self.space.of_regions
        self.variance_inside: Floats = (1 - mean) * kriged
        self.inside_slopes: dict[str, Floats] = {
            name: (1 - mean) * each for name, each in of_kriged.items() if each.any()
        }
        self.inside_slopes |= {PHI: -slope * kriged} if self._has_range else {}
        squares = self.loading**2
        in_field = squares[..., : engine.nodes.width].sum(axis=2)
        self.spatial_variance: Floats = mean * in_field
        self.variance: Floats = (
            self.spatial_variance + squares.sum(axis=2) - in_field + (self.own_loading**2).sum(axis=2)
        )

    def _joined(self, wanted: slice) -> Floats:
        """The whitened loadings (n or 1, cells, channels) of a run of the channels."""
        blocks = self.engine.blocks
        chosen = [k for k, place in enumerate(self.engine.places) if wanted.start <= place.start < wanted.stop]
        count = max([1, *(len(blocks[k].loading) for k in chosen)])
        joined = np.zeros((count, blocks[0].loading.shape[1], wanted.stop - wanted.start))
        for k in chosen:
            place = self.engine.places[k]
            joined[..., place.start - wanted.start : place.stop - wanted.start] = blocks[k].loading @ self.roots[k]
        return joined

    def reading(self) -> Floats:
        """From a region's channels to its series, (outcomes, entries, levels, channels)."""
        reading = np.zeros((*self.engine.blocks[0].reading.shape[:3], self.size))
        for block, root, place in zip(self.engine.blocks, self.roots, self.engine.places, strict=True):
            reading[..., place] = block.reading @ root
        return reading

    def whole_loading(self) -> Floats:
        """From a region's channels to its cells, (n or 1, cells, channels)."""
        return self._joined(slice(0, self.size))

    def condition(self, precision: Floats) -> "JointConditioned":
        return JointConditioned(self, precision)

    def in_cells(self, channels: Floats) -> Floats:
        """(n, cells, k) from all the regions' channels (n, channels, k)."""
        return times(self.loading, channels[:, : self.linked]) + times(self.own_loading, channels[:, self.linked :])

    def _spread(self, columns: Floats) -> tuple[Floats, Floats, Floats]:
        """What columns (n, cells, k) give each channel; that times its covariance in space; and its slope in phi."""
        nodes = self.engine.nodes
        linked, own = (times(turned(each), columns) for each in (self.loading, self.own_loading))
        value, slope = map(nodes.gather, self.space.times(nodes.scatter(linked)))
        return np.concatenate([linked, own], axis=1), np.concatenate([value, own], axis=1), slope

    def derivative_products(self, alpha: Floats) -> dict[str, Floats]:
        _, spread, by_range = self._spread(alpha[..., None])
        products = {PHI: times(self.loading, by_range)[..., 0]} if self._has_range else {}
        for name, slopes in self.slopes.items():
            moved = np.zeros(spread.shape)
            for place, slope in slopes:
                moved[:, place] = times(slope[None], spread[:, place])
            products[name] = self.in_cells(moved)[..., 0]
        return products

    def derivative_traces(self, columns: Floats) -> dict[str, float]:
        given, spread, by_range = self._spread(columns)
        return self.traces(np.tensordot(given, spread, ((0, 2), (0, 2))), np.vdot(given[:, : self.linked], by_range))

    def traces(self, products: Floats, by_range: Any) -> dict[str, float]:
        """Each parameter's, from a sum over the map of products of the channels."""
        traces = {
            name: sum(float(np.vdot(products[place, place], slope)) for place, slope in slopes)
            for name, slopes in self.slopes.items()
        }
        return traces | ({PHI: float(by_range)} if self._has_range else {})


class JointConditioned(Conditioned):
    prior: JointCovariance

    def __init__(self, prior: JointCovariance, precision: Floats) -> None:
        super().__init__(prior, precision)
        self._sites = JointSites(prior.loading, prior.own_loading, precision)
        self._factor = prior.space.factorise(self._sites)
        self._variance = np.empty(precision.shape)
        self._products = np.zeros((prior.size, prior.size))
        corrections = []
        for linked, own, correction in self._over_rows(self._summarise):
            self._products[: prior.linked, : prior.linked] += self._factor.unturned(linked)
            self._products[prior.linked :, prior.linked :] += own
            corrections.append(correction)
        self.logdet = self._sites.logdet + self._factor.logdet + sum(corrections)
        self._error = self._factor.error_share * abs(sum(corrections))
        if not np.isfinite(self.logdet + self._variance.sum()):
            raise Breakdown("the incomplete factor is not positive definite")

    @property
    def logdet_se(self) -> float:
        return self._error

    @property
    def variance(self) -> Floats:
        return self._variance

    def logdet_gradient(self) -> dict[str, float]:
        return self.prior.traces(self._products, self._factor.by_range())

    def _over_rows(self, function: Callable[[slice], tuple]) -> Iterator[tuple]:
        """A few runs of regions at a time, so that their matrices need not all be held."""
        count, cells = self.precision.shape
        step = max(_VALUES_AT_ONCE // max(cells, self.prior.size) ** 2, 1)
        runs = [slice(start, start + step) for start in range(0, count, step)]
        threads = self.prior.engine.nodes.threads
        for first in range(0, len(runs), 4 * threads):
            yield from thread_map(function, runs[first : first + 4 * threads], threads)

    def _summarise(self, rows: slice) -> tuple[Floats, Floats, float]:
        """Fill in the variances. Returns these regions' sums for the gradient, and their correction."""
        pulled, passed, observed = self._factor.sites.of_regions(rows)
        covariance, correction = self._factor.covariance(rows, observed)
        gain = self._sites.gain[rows]
        own = of_rows(self._sites.own_loading, rows)
        variance = np.einsum("imc,imc->im", passed @ covariance, passed) + (own @ gain * own).sum(axis=2)
        self._variance[rows] = np.maximum(variance, 0)
        of_own = (np.eye(gain.shape[1]) - gain).sum(axis=0) - np.tensordot(
            pulled @ covariance, pulled, ((0, 2), (0, 2))
        )
        return self._factor.absorbed(rows, covariance, observed), of_own, correction

    def covariances(self, reading: Floats) -> Floats:
        """Each region's posterior covariance between levels, (n, entries, levels, levels).

        ``reading`` (n or 1, entries, levels, channels) gives those from its channels.
        """

        def between_levels(rows: slice) -> tuple[Floats]:
            pulled, _, observed = self._factor.sites.of_regions(rows)
            maps = of_rows(reading, rows)
            flat = maps.reshape(len(maps), -1, maps.shape[3])
            linked, own = self._factor.turned(flat[..., : self.prior.linked]), flat[..., self.prior.linked :]
            linked = linked - own @ pulled
            total: Any = 0.0
            for part, covariance in (
                (linked, self._factor.covariance(rows, observed)[0]),
                (own, self._sites.gain[rows]),
            ):
                shape = len(covariance), *maps.shape[1:3], part.shape[2]
                spread = (part @ covariance).reshape(shape)
                total += spread @ turned(np.broadcast_to(part, (shape[0], *part.shape[1:])).reshape(shape))
            return (total,)

        return np.concatenate([each for (each,) in self._over_rows(between_levels)])

    def channels(self, data: Floats, tolerance: float, resumes: bool = False) -> Floats:
        """The posterior mean (n, channels, k) for columns (n, cells, k). ``resumes`` starts from the prior's last."""
        nodes = self.prior.engine.nodes
        target = nodes.scatter(times(turned(self.prior.loading), self._sites.folded(data)))
        space = self.prior.space
        guess = space.last if resumes and space.last is not None and space.last.shape == target.shape else None
        solved = self._factor.mean(target, guess, tolerance)
        if resumes:
            space.last = solved
        linked = nodes.gather(solved)
        return np.concatenate([linked, self._sites.own_mean(data - times(self.prior.loading, linked))], axis=1)

    def smooth(self, data: Floats, start: Floats | None = None, tolerance: float = 1e-10) -> tuple[Floats, Floats]:
        mean = self.prior.in_cells(self.channels(data, tolerance, start is not None))
        return mean, self.precision[..., None] * (data - mean)

    def draw_channels(self, rng: np.random.Generator, count: int) -> Floats:
        """Draws (n, channels, count), less their mean."""
        prior = self.prior
        nodes = prior.engine.nodes
        linked = nodes.gather(prior.space.colour(rng.standard_normal((nodes.count, nodes.width, count))))
        own = rng.standard_normal((len(linked), prior.size - prior.linked, count))
        drawn = np.concatenate([linked, own], axis=1)
        spread = np.divide(1, np.sqrt(self.precision), out=np.zeros_like(self.precision), where=self.precision > 0)
        noise = spread[..., None] * rng.standard_normal((*spread.shape, count))
        return drawn - self.channels(prior.in_cells(drawn) + noise, 1e-5)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self.prior.in_cells(self.draw_channels(rng, count))
