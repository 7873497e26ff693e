"""A joint model: the studies of its outcomes, with their terms and parameters put together."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.core.threads import cached_property
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inference.likelihood import Problem
from sdalgcp_dask.inference.stacking import stacked
from sdalgcp_dask.posterior.study import Study
from sdalgcp_dask.solvers.dense import DenseEngine
from sdalgcp_dask.solvers.engine import ONE_TIME
from sdalgcp_dask.solvers.joint.engine import JointEngine
from sdalgcp_dask.solvers.joint.nodes import Nodes
from sdalgcp_dask.solvers.vecchia.engine import SparseEngine
from sdalgcp_dask.spec.components import NU, PHI, TAU2, Parameters, Shown, bounds_of, declared, starts_of
from sdalgcp_dask.spec.terms import TIES, Block, Correlations, Slope, Term, correlation_matrix
from sdalgcp_dask.stages.regions.pairs import Pairs


@dataclass(frozen=True)
class JointModel:
    studies: tuple[Study, ...]

    def __post_init__(self) -> None:
        first = self.studies[0]
        for study in self.studies:
            if study.levels != first.levels:
                raise InputError(
                    f"With vary_by, outcomes need the same levels of {first.levels.column!r}. {first.outcome!r} has "
                    f"{first_few(first.levels.labels)}, and {study.outcome!r} has {first_few(study.levels.labels)}."
                )
            if [(term.space, term.role) for term in study.random_terms] != [
                (term.space, term.role) for term in first.random_terms
            ]:
                raise InputError(
                    f"The outcomes {first.outcome!r} and {study.outcome!r} would have different terms, as when a "
                    "group has far fewer levels in one of them. Give each a row for every region."
                )

    @classmethod
    def of(cls, study: Study) -> "JointModel":
        return cls(study.together)

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """Of a region's cells: outcomes, levels and times."""
        first = self.studies[0]
        return len(self.studies), len(first.levels), len(first.time.positions)

    def by_time(self, cells: Floats) -> Floats:
        """(n, outcomes, T, levels, ...) from (n, cells, ...)."""
        return np.swapaxes(cells.reshape(len(cells), *self.shape, *cells.shape[2:]), 2, 3)

    def suffix(self, outcome: int) -> str:
        return f"[{self.studies[outcome].outcome}]" * (len(self.studies) > 1)

    @cached_property
    def names(self) -> list[dict[str, str]]:
        """For each outcome, the joint model's name for each of its own parameters. They share the ranges."""

        def own(name: str, outcome: int) -> str:
            return name if name in (PHI, NU, TAU2) or declared(name).unit == "age" else name + self.suffix(outcome)

        return [{name: own(name, k) for name in study.parameters} for k, study in enumerate(self.studies)]

    @cached_property
    def ties(self) -> dict[str, Correlations]:
        """The outcomes' correlations in each kind of space."""
        labels = tuple(str(study.outcome) for study in self.studies)
        spaces = {term.space for term in self.studies[0].random_terms if term.is_tied}
        return {space: Correlations(stem, labels) for space, stem in TIES.items() if space in spaces}

    @cached_property
    def parameters(self) -> dict[str, Shown]:
        """Each kind's, for all outcomes in turn."""
        shown: dict[str, Shown] = {}
        for name in dict.fromkeys(name for own in self.names for name in own):
            for k, study in enumerate(self.studies):
                if (own := study.parameters.get(name)) is not None:
                    is_shared = self.names[k][name] == name
                    shown[self.names[k][name]] = own if is_shared else replace(own, label=own.label + self.suffix(k))
        return shown | {name: each for tie in self.ties.values() for name, each in tie.parameters.items()}

    def own_parameters(self, parameters: Parameters, outcome: int) -> dict[str, float]:
        """A patch has none of the penalties'."""
        return {name: parameters[joint] for name, joint in self.names[outcome].items() if joint in parameters}

    def as_reported(self, theta: Floats) -> Floats:
        """The logs of the parameters, with Fisher's z of each correlation in place of the entry that stands for it."""
        sets = [(list(tie.parameters), len(tie.labels)) for tie in self.ties.values()]
        for names, study in zip(self.names, self.studies, strict=True):
            among_levels = (each for term in study.random_terms for each in term.correlations)
            sets += [([names[name] for name in each.parameters], len(each.labels)) for each in among_levels]
        reported = theta.copy()
        for own, size in sets:
            places = [list(self.parameters).index(name) for name in own]
            reported[places] = np.arctanh(correlation_matrix(theta[places], size)[np.triu_indices(size, 1)])
        return reported

    @cached_property
    def blocks(self) -> list[Block]:
        return [self._block(terms) for terms in zip(*(study.random_terms for study in self.studies), strict=True)]

    def _block(self, terms: tuple[Term, ...]) -> Block:
        term = terms[0]
        outcomes, levels, times = self.shape
        spread = np.eye(levels) if term.by_level else np.ones((levels, 1))
        columns = [self._columns(study, own) for study, own in zip(self.studies, terms, strict=True)]
        entries = self._entries(term)
        team = None
        if term.group is not None:
            team, places = self.studies[0].teams(term.group)
            chosen = np.equal.outer(places, np.arange(places.max() + 1))
            columns = [
                (own[..., None] * each[:, :, None]).reshape(len(team), times, -1)
                for own, each in zip(chosen, columns, strict=True)
            ]
            entries = np.tile(entries, places.max() + 1) * (places.max() == 0)
        repeats = columns[0].shape[2] // len(term.columns) if term.group is not None else 1
        loading = np.zeros(
            (max(map(len, columns)), outcomes, levels, times, outcomes, spread.shape[1], entries.shape[1])
        )
        for outcome, own in enumerate(columns):
            loading[:, outcome, :, :, outcome] = np.einsum("lv,nte->nltve", spread, own)
        reading = np.einsum("op,lv,ge->oglpve", np.eye(outcomes), spread, entries)
        tie = self.ties[term.space] if term.is_tied else None

        def root(parameters: Parameters) -> Floats:
            own = [
                np.kron(np.eye(repeats), each.root(self.own_parameters(parameters, k))) for k, each in enumerate(terms)
            ]
            between = np.eye(outcomes) if tie is None else tie.root(parameters)
            return block_diag(*own) @ np.kron(between, np.eye(len(own[0])))

        names = [self.names[k][name] for k, each in enumerate(terms) for name in each.parameters if name != PHI]
        return Block(
            term.space,
            term.role,
            loading.reshape(len(loading), outcomes * levels * times, -1),
            root,
            list(dict.fromkeys([*names, *(tie.parameters if tie else ())])),
            reading.reshape(*reading.shape[:3], -1),
            team,
        )

    def _columns(self, study: Study, term: Term) -> Floats:
        """(n or 1, T, k): what one level's cells load by."""
        times = self.shape[2]
        if term.role in ("changing", "noise"):
            return np.eye(times)[None]
        found = [np.ones((1, times)) if slope is None else _standardised(study, slope) for slope in term.columns]
        return np.stack(np.broadcast_arrays(*found), axis=2)

    def _entries(self, term: Term) -> Floats:
        """(entries, k): the part of one level's channels in a region's series, as ``JointPosterior`` lays it out."""
        times = self.shape[2]
        slopes = [slope.column for slope in self.studies[0].design.local_slopes]
        units = np.eye(times + 2 + len(slopes))
        if term.role in ("changing", "noise"):
            return units[:, :times] * (term.role == "changing")
        constant = units[times] * (term.role == "persistent") + units[times + 1]
        return np.column_stack(
            [constant if slope is None else units[times + 2 + slopes.index(slope.column)] for slope in term.columns]
        )

    def engine(self, pairs: Pairs | None, threads: int, one_phi: bool = False) -> JointEngine:
        first = self.studies[0]
        space: Any = None if pairs is None else pairs.engine(first.spec.kappa, ONE_TIME, threads, one_phi)
        return self.engine_in(space, threads)

    def engine_in(self, space: DenseEngine | SparseEngine | None, threads: int) -> JointEngine:
        first = self.studies[0]
        # Only the sparsity of large groups depends on it, and it takes a pass over all the points.
        typical = 3 * first.scales.side if space is not None and first.design.large_groups else np.nan
        nodes = Nodes.of(self.blocks, len(first.data.low), space, first.engine_size.is_modal, typical, threads)
        return JointEngine(self.blocks, nodes)

    def stacked(self, own: list[Problem]) -> Problem:
        """Each outcome's counts and terms, side by side."""
        chosen = [[study.level_of_strata == level for level in range(self.shape[1])] for study in self.studies]
        return stacked(own, chosen, self.names)

    def problem(self, runner: Runner, own: list[Problem]) -> Problem:
        """From each outcome's ``own``, whose engine and covariance parameters are not used."""
        first = self.studies[0]
        return replace(
            self.stacked(own),
            bounds=bounds_of(self.parameters, first.scales),
            engine=lru_cache(1)(lambda tilt: self.engine(first.pairs_at(runner, tilt), runner.threads)),
            guesses=starts_of(self.parameters, first.scales),
            shown=self.parameters,
        )

    def tied_normals(
        self, parameters: Parameters, outcome: int, space: str, shape: tuple[int, ...], rng: np.random.Generator
    ) -> Floats:
        """One outcome's standard normals. From the same state of ``rng``, the outcomes' have their correlation."""
        root = self.ties[space].root(parameters)[outcome] if space in self.ties else np.eye(len(self.studies))[outcome]
        return np.asarray(sum(weight * rng.standard_normal(shape, np.float32) for weight in root))

    def cell_covariances(self, parameters: Parameters) -> Iterator[tuple[Block, Floats]]:
        """Of each tied block at one time, over all outcomes and levels."""
        for block, term in zip(self.blocks, self.studies[0].random_terms, strict=True):
            if term.is_tied:
                whitened = block.loading[0, :: self.shape[2]] @ block.root(parameters)
                yield block, whitened @ whitened.T


def _standardised(study: Study, slope: Slope) -> Floats:
    """(n, T), or one row if all regions share it. Where the covariates are not known, it does not matter."""
    data = study.data
    column: Floats | Ints = data.columns[..., study.design.names.index(slope.column)]
    values = np.where(data.known, (column - slope.centre) / slope.scale, np.nan)
    usual = np.fmax.reduce(values, axis=0, keepdims=True)
    return np.nan_to_num(usual if (np.isnan(values) | (values == usual)).all() else values)
