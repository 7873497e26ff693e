"""The random terms of a joint model: one with several outcomes, a map for each level, local slopes or large groups.

A region has a cell for each outcome, level and time, in that order. A term has a few channels in each region, or in
each team of regions, which the cells load on. Their covariance is a product of one over the levels and one within a
level.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Literal

import numpy as np
from scipy.linalg import block_diag

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.covariance.matern import matern
from sdalgcp_dask.spec.components import (
    FIELD,
    NU,
    NUGGET,
    PERSISTENT_FIELD,
    PHI,
    REGION_EFFECTS,
    TAU2,
    Component,
    Parameters,
    Shown,
    named,
)

Root = Callable[[Parameters], Floats]  # lower triangular
Role = Literal["changing", "noise", "persistent", "lasting"]
Space = Literal["field", "own", "team"]  # correlated by R(phi), independent, or shared by a team of regions

# The correlations of the fields, and of what is each region's own.
TIES = {"field": "correlation", "own": "nugget_correlation"}
_JITTER = 1e-7
_AGE_KAPPA = 1.5


def correlation_matrix(logs: Floats, size: int) -> Floats:
    """From the entries above the diagonal of a matrix logarithm, which may be any numbers in any order of the rows.

    For two rows the correlation is the entry's hyperbolic tangent.
    """
    logarithm = np.zeros((size, size))
    logarithm[np.triu_indices(size, 1)] = logs
    values, vectors = np.linalg.eigh(logarithm + logarithm.T)
    covariance = vectors * np.exp(values) @ vectors.T
    scale = np.sqrt(np.diag(covariance))
    return (1 - _JITTER) * covariance / scale / scale[:, None] + _JITTER * np.eye(size)


@dataclass(frozen=True)
class Correlations:
    """Those of every pair of some outcomes or levels."""

    stem: str
    labels: tuple[str, ...]

    @property
    def parameters(self) -> dict[str, Shown]:
        return dict(
            named("correlation", f"{self.stem}[{a}, {b}]", correlated=len(self.labels))
            for a, b in combinations(self.labels, 2)
        )

    def matrix(self, parameters: Parameters) -> Floats:
        return correlation_matrix(np.log([parameters[name] for name in self.parameters]), len(self.labels))

    def root(self, parameters: Parameters) -> Floats:
        return np.linalg.cholesky(self.matrix(parameters))


@dataclass(frozen=True)
class Levels:
    """Those of ``vary_by``. A model without it has one."""

    column: str = ""
    labels: tuple[str, ...] = ("",)
    ages: tuple[float, ...] = ()  # the middle of each band, if the map changes smoothly from one to the next
    members: tuple[tuple[str, ...], ...] = ()  # of each, if narrow bands share their maps

    def __len__(self) -> int:
        return len(self.labels)

    def place_of(self, label: str) -> int:
        members = self.members or [(each,) for each in self.labels]
        return next(place for place, own in enumerate(members) if label in own)


@dataclass(frozen=True)
class Slope:
    """A design column whose slope differs between regions. It loads as ``(column - centre) / scale``."""

    column: str
    centre: float
    scale: float
    is_timed: (
        bool  # whether it changes inside some region, so that a region's own slope can be told from its own effect
    )


@dataclass(frozen=True)
class Group:
    """``(1 | name)`` or ``(slope | name)``. Its variances are those of the effect at the centres, and of the slopes."""

    name: str
    slopes: tuple[Slope, ...] = ()
    coding: int | None = None  # the design's; None if each region is a level

    @property
    def variance(self) -> str:
        return f"sigma2[{self.name}]"

    def variance_of(self, slope: Slope) -> str:
        return f"sigma2[{slope.column} | {self.name}]"

    def correlation_of(self, slope: Slope) -> tuple[str, Shown]:
        return named("correlation", f"correlation[{slope.column} | {self.name}]", correlated=2)


@dataclass(frozen=True)
class Term:
    space: Space
    role: Role
    parameters: dict[str, Shown]
    root: Root
    by_level: bool = False  # whether each level has channels of its own
    columns: tuple[Slope | None, ...] = (None,)  # that a level's channels load by, if they are not one for each time
    is_tied: bool = False  # whether outcomes are correlated in it
    correlations: tuple[Correlations, ...] = ()
    group: int | None = None  # its place among the groups with teams


@dataclass(frozen=True)
class Block:
    """A term as the solvers take it: for all outcomes, with the data that it loads by."""

    space: Space
    role: Role
    loading: Floats  # (n or 1, cells, k)
    root: Root
    names: Sequence[str]
    reading: Floats = field(repr=False)  # (outcomes, entries, levels, k): its part in each entry of a region's series
    team: Ints | None = None  # (n,)

    @property
    def is_kriged(self) -> bool:
        """Whether it is a field at every place, and not only a value for each region."""
        return self.role in ("changing", "persistent")


def terms_of(
    components: Mapping[Component, str],
    positions: Floats,
    kappa_t: float,
    levels: Levels,
    slopes: Sequence[Slope],
    groups: Sequence[Group],
    is_alone: bool,
) -> list[Term]:
    """Of one outcome. ``components`` gives their labels. The nugget of a lone outcome and level needs no term."""

    def in_time(parameters: Parameters) -> Floats:
        gaps = np.abs(positions - positions[:, None])
        return _root_of(matern(gaps, parameters[NU], kappa_t)[0]) if len(positions) > 1 else np.ones((1, 1))

    ranges = {name: Shown(name) for name in (PHI, NU)[: 1 + (len(positions) > 1)]}
    terms = []
    if FIELD in components:
        terms.append(_by_level("field", "changing", components[FIELD], levels, in_time, ranges))
    if PERSISTENT_FIELD in components:
        terms.append(_by_level("field", "persistent", components[PERSISTENT_FIELD], levels, _one, {}))
    if NUGGET in components and (len(levels) > 1 or not is_alone):
        terms.append(_noise(components[NUGGET], levels, len(positions)))
    if REGION_EFFECTS in components and all(group.coding is not None for group in groups):
        terms.append(_by_level("own", "lasting", components[REGION_EFFECTS], levels, _one, {}))
    terms += [term for slope in slopes for term in _local_slope(slope)]
    with_teams = [group for group in groups if group.coding is not None]
    return terms + [_of_group(group, with_teams.index(group) if group in with_teams else None) for group in groups]


def cell_nugget(components: Mapping[Component, str], levels: Levels, is_alone: bool) -> dict[str, Shown]:
    """The variance that is independent from cell to cell, which the sweeps take themselves."""
    if NUGGET not in components or not (levels.ages or (is_alone and len(levels) == 1)):
        return {}
    return {TAU2: Shown(components[NUGGET] + f"[{levels.column}]" * bool(levels.ages))}


def _one(parameters: Parameters) -> Floats:
    return np.ones((1, 1))


def _root_of(correlation: Floats) -> Floats:
    return np.linalg.cholesky(correlation + _JITTER * np.eye(len(correlation)))


def _by_level(space: Space, role: Role, label: str, levels: Levels, within: Root, ranges: dict[str, Shown]) -> Term:
    """Over ages, a constant plus a smooth field or independent effects. Other levels have any covariance."""
    correlations: tuple[Correlations, ...] = ()
    if levels.ages:
        variances = dict([named("variance", label), named("variance", f"{label}[{levels.column}]")])
        span = float(np.ptp(levels.ages))
        gaps = np.abs(np.subtract.outer(levels.ages, levels.ages)) / span
        reach, shown = named("age", f"range[{levels.column}]", span)
        others = {reach: shown} if space == "field" else {}

        def between(parameters: Parameters) -> Floats:
            shared, own = (parameters[name] for name in variances)
            kernel = matern(gaps, parameters[reach], _AGE_KAPPA)[0] if others else np.eye(len(gaps))
            return np.sqrt(shared + own) * _root_of((shared + own * kernel) / (shared + own))
    else:
        variances = dict(named("variance", label + f"[{each}]" * (len(levels) > 1)) for each in levels.labels)
        correlations = (Correlations(TIES[space], levels.labels),)
        others = correlations[0].parameters

        def between(parameters: Parameters) -> Floats:
            return np.sqrt([parameters[name] for name in variances])[:, None] * correlations[0].root(parameters)

    def root(parameters: Parameters) -> Floats:
        return np.kron(between(parameters), within(parameters))

    return Term(space, role, variances | ranges | others, root, True, is_tied=True, correlations=correlations)


def _noise(label: str, levels: Levels, times: int) -> Term:
    """Over ages it is the part that they share. Each age's own part is the ``cell_nugget``."""
    if not levels.ages:
        return _by_level("own", "noise", label, levels, lambda parameters: np.eye(times), {})
    name, shown = named("variance", label)
    return Term("own", "noise", {name: shown}, lambda given: np.sqrt(given[name]) * np.eye(times), is_tied=True)


def _local_slope(slope: Slope) -> Iterator[Term]:
    def term(space: Space, stem: str) -> Term:
        name, shown = named("variance", f"{stem}[{slope.column}]", slope.scale**-2)
        return Term(space, "lasting", {name: shown}, lambda given: np.sqrt([[given[name]]]), columns=(slope,))

    yield term("field", "sigma2")
    if slope.is_timed:
        yield term("own", "tau2")


def _of_group(group: Group, place: int | None) -> Term:
    variances = dict([named("variance", group.variance)])
    variances |= dict(named("variance", group.variance_of(slope), slope.scale**-2) for slope in group.slopes)
    correlations = dict(map(group.correlation_of, group.slopes))

    def root(parameters: Parameters) -> Floats:
        scales = np.sqrt([parameters[name] for name in variances])
        return scales[:, None] * slopes_root([parameters[name] for name in correlations])

    space: Space = "own" if place is None else "team"
    return Term(space, "lasting", variances | correlations, root, columns=(None, *group.slopes), group=place)


def slopes_root(correlations: Sequence[float]) -> Floats:
    """Of a level's effect and slopes, at unit variances. The slopes are independent given the effect."""
    logs = np.log(correlations)
    root = block_diag(1.0, np.diag(1 / np.cosh(logs)))
    root[1:, 0] = np.tanh(logs)
    return root
