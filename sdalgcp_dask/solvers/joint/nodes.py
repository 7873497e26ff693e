"""A joint model's nodes, and their covariance ``S``: ``R(phi)`` among the regions, and the identity among teams."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.threads import cached_property
from sdalgcp_dask.solvers.dense import DenseEngine
from sdalgcp_dask.solvers.engine import ONE_TIME
from sdalgcp_dask.solvers.joint.factors import DenseFactor, Factor, LinkedFactor, ModalFactor
from sdalgcp_dask.solvers.joint.sites import JointSites
from sdalgcp_dask.solvers.joint.teams import Linking, members_of
from sdalgcp_dask.solvers.vecchia.engine import SparseCovariance, SparseEngine
from sdalgcp_dask.spec.components import PHI, SIGMA2
from sdalgcp_dask.spec.terms import Block


@dataclass(frozen=True)
class Nodes:
    """``space`` is the engine of one time, or None if there is no field."""

    links: Ints  # (n, links): each region's own node, and then those of its teams
    width: int  # channels in a node
    space: DenseEngine | SparseEngine | None
    is_modal: bool
    typical_phi: float
    threads: int

    @classmethod
    def of(
        cls,
        blocks: Sequence[Block],
        regions: int,
        space: DenseEngine | SparseEngine | None,
        is_modal: bool,
        typical_phi: float,
        threads: int,
    ) -> "Nodes":
        links: list[Ints] = [np.arange(regions)]
        widths = [1, sum(block.loading.shape[2] for block in blocks if block.space == "field")]
        for block in blocks:
            if block.team is not None:
                links.append(block.team + links[-1].max() + 1)
                widths.append(block.loading.shape[2])
        return cls(np.column_stack(links), max(widths), space, is_modal, typical_phi, threads)

    @cached_property
    def count(self) -> int:
        return int(self.links.max()) + 1

    @cached_property
    def _members(self) -> csr_array:
        return members_of(self.links)

    @cached_property
    def linking(self) -> Linking:
        assert not isinstance(self.space, DenseEngine)
        return Linking.of(self.links, self.space, self.typical_phi)

    def gather(self, values: Floats) -> Floats:
        """From the nodes' (nodes, width, k) to each region's links' (n, links * width, k)."""
        return values if self.links.shape[1] == 1 else values[self.links].reshape(len(self.links), -1, values.shape[2])

    def scatter(self, values: Floats) -> Floats:
        """The transpose of ``gather``."""
        if self.links.shape[1] == 1:
            return values
        return (self._members @ values.reshape(self.links.size, -1)).reshape(self.count, self.width, -1)

    def at(self, phi: float) -> "NodeSpace":
        if isinstance(self.space, DenseEngine):
            return _DenseSpace(self, self.space, phi)
        return _SparseSpace(self, phi)


class NodeSpace(ABC):
    of_regions: tuple[Floats, Floats]  # R_ii and its slope in log phi, each (n, 1)
    last: Floats | None = None  # the latest solves at these parameters

    @abstractmethod
    def times(self, values: Floats) -> tuple[Floats, Floats]:
        """``S values`` for (nodes, width, k), and its derivative in log phi."""

    @abstractmethod
    def colour(self, normals: Floats) -> Floats: ...

    @abstractmethod
    def factorise(self, sites: JointSites) -> Factor: ...


class _DenseSpace(NodeSpace):
    def __init__(self, nodes: Nodes, engine: DenseEngine, phi: float) -> None:
        self._links = nodes.links
        self._prior = prior = engine.prior({SIGMA2: 1.0, PHI: phi})
        teams = np.eye(nodes.count - len(nodes.links))
        self._matrix, self._slope = block_diag(prior.space, teams), block_diag(prior.derivatives[PHI][0], 0 * teams)
        self.of_regions = prior.spatial_variance, prior.variance_slope

    def times(self, values: Floats) -> tuple[Floats, Floats]:
        return np.tensordot(self._matrix, values, 1), np.tensordot(self._slope, values, 1)

    def colour(self, normals: Floats) -> Floats:
        count = len(self._links)
        field = self._prior.colour(normals[:count].reshape(count, 1, -1))
        return np.concatenate([field.reshape(count, *normals.shape[1:]), normals[count:]])

    def factorise(self, sites: JointSites) -> Factor:
        return DenseFactor(sites, self._links, self._matrix, self._slope)


class _SparseSpace(NodeSpace):
    def __init__(self, nodes: Nodes, phi: float) -> None:
        self._nodes = nodes
        linking = nodes.linking
        self._prior = SparseCovariance(
            linking.sparsity, linking.regressions(phi), ONE_TIME, {SIGMA2: 1.0}, nodes.threads
        )
        count = len(nodes.links)
        self.of_regions = self._prior.spatial_variance[:count], self._prior.variance_slope[:count]
        self._rotation: Floats | None = None

    def times(self, values: Floats) -> tuple[Floats, Floats]:
        value, slope = self._prior.in_space_times(values.reshape(len(values), -1))
        return value.reshape(values.shape), slope.reshape(values.shape)

    def colour(self, normals: Floats) -> Floats:
        return self._prior.colour(normals)

    def factorise(self, sites: JointSites) -> Factor:
        if not self._nodes.is_modal:
            return LinkedFactor(sites, self._prior, self._nodes.linking)
        # The modes stay the same from sweep to sweep, so that the sweeps have a fixed point.
        factor = ModalFactor(sites, self._prior, self._rotation)
        self._rotation = factor.rotation
        return factor
