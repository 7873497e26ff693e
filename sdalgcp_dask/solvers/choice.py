"""Which engine suits a study, and the memory that it takes. The constants are bytes, fitted to measured peaks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sdalgcp_dask.core import limits
from sdalgcp_dask.core.machine import require_memory
from sdalgcp_dask.core.tuning import TUNING
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.solvers.engine import Engine, Refiner, TimeAxis
from sdalgcp_dask.solvers.series.calibration import Calibrator
from sdalgcp_dask.solvers.series.chain import MarkovEngine, beats_the_modes, is_affordable
from sdalgcp_dask.solvers.series.engine import TIME_JITTER, SeriesEngine
from sdalgcp_dask.solvers.series.modes import MODES_AT_ONCE
from sdalgcp_dask.solvers.series.site_space import padded_width
from sdalgcp_dask.solvers.vecchia.engine import SparseEngine
from sdalgcp_dask.solvers.vecchia.small_block_kernels import WIDEST
from sdalgcp_dask.spec.terms import Term

_PAIR = 58  # a pair's weights on the distance grid
DESIGN_VALUE = 130  # one column at one count, with its copies in the sweeps
_MOST_BLOCK_TIMES = 8
_SITE_IN_SERIES = 200
_SITE_IN_CALIBRATION = 300
_SITE_IN_THREAD = 150
_SITE_IN_PROBE = 300
MOST_SERIES_THREADS = 8  # each holds a solve's arrays, and more would only wait for memory
_TIME_PAIR = 160
_VALUE_IN_SOLVE = 100
_VALUES_IN_BATCH = 2_200_000
_MOST_INTEGRATED_SITES = 100_000  # beyond which a vague parameter changes no region's risk
_SITE_IN_POINT = 40
_VALUES_IN_RUNS = 1.5e8  # of the regions whose matrices one thread holds
_TEAM_NEIGHBOURS = 12
_FEWEST_PATCHES = 6
_WITH_HALO = 1.7  # times a patch's own regions
_COUNT_IN_TASK = 100  # of the whole map, which a patch is cut from
_MOST_TEAM_WORK = 2e7  # n T^3


def posterior_points(parameters: int) -> int:
    """The values of so many parameters at which a model with priors is solved."""
    return 12 * max(parameters, 3)


@dataclass(frozen=True)
class Demand:
    """The memory of a process that runs tasks."""

    shared: float  # by its threads
    each: float  # running task
    tasks: int
    afterwards: float = 0.0  # that the driver takes only once the workers have dropped what they share

    def on(self, threads: int) -> float:
        return self.shared + min(threads, self.tasks) * self.each


@dataclass(frozen=True)
class EngineSize:
    regions: int
    times: int
    neighbours: int | None
    is_markov: bool = True
    threads: int = 1
    spatial: bool = True  # whether there is a field

    @property
    def is_long_series(self) -> bool:
        """The sparse engine's T x T blocks need no probes, but cost ``n T^3``: they win on few times or small maps."""
        if self.neighbours is None or self.times <= _MOST_BLOCK_TIMES:
            return False
        return self.regions * self.times**3 > TUNING.most_block_work

    @property
    def is_probed(self) -> bool:
        """Whether a long series needs the temporal modes, and so probes."""
        return self.is_long_series and not beats_the_modes(self.regions, self.times, self.is_markov)

    @property
    def is_modal(self) -> bool:
        return False

    @property
    def words(self) -> str:
        kind = "dense" if self.neighbours is None else f"sparse, {self.neighbours} neighbours"
        return kind + ", for long series" * self.is_long_series

    def invertible(self, time: TimeAxis) -> TimeAxis:
        """With the jitter that inverting a correlation over so many times needs."""
        return replace(time, jitter=TIME_JITTER) if self.is_long_series else time

    @property
    def refiner(self) -> Refiner | None:
        return Calibrator() if self.is_probed else None

    @property
    def pairs(self) -> float:
        if self.neighbours is None:
            return self.regions * (self.regions + 1) / 2
        return self.regions * 2.1 * min(self.neighbours, self.regions)

    @property
    def table(self) -> float:
        return _PAIR * self.pairs

    @property
    def factors(self) -> float:
        """The sparsity, the pairs' correlations, and the factors of the prior and the posterior."""
        if self.neighbours is None:
            return 8 * (6.0 * self.times**2 + 5.0) * self.regions**2
        most = min(self.neighbours, self.regions)
        in_space = self.regions * (most**2 + 40 * most) + 20 * self.pairs
        if self.is_long_series:
            return in_space + self._modes(most)
        blocks = (3 * most + 12) * self.times**2 if self.times > 1 else 3 * most
        return in_space + 8 * self.regions * blocks

    def _modes(self, neighbours: int) -> float:
        """Their factor, each thread's work on it, the solver's arrays, and the matrices over time."""
        sites = self.regions * padded_width(self.times)
        each_thread = max(8 * self.regions * neighbours * MODES_AT_ONCE, _SITE_IN_THREAD * sites)
        working = min(self.threads, MOST_SERIES_THREADS) * each_thread
        return sites * (4 * neighbours + _SITE_IN_SERIES) + working + _TIME_PAIR * self.times**2

    @property
    def calibration(self) -> float:
        """The probes' sums for a long series, and the exact smoother's matrices where it may stand in for them."""
        exact = self.is_long_series and is_affordable(self.regions, self.times, self.is_markov)
        probes = _SITE_IN_CALIBRATION * self.regions * self.times * self.is_probed
        return probes + 32.0 * self.times * self.regions**2 * exact

    def sweeps(self, columns: int) -> float:
        """The arrays of expectation propagation, for a design of so many columns."""
        return self.regions * self.times * (400 + DESIGN_VALUE * columns)

    def to_optimise(self, columns: int) -> float:
        return (self.table + self.factors + self.calibration) * self.spatial + self.sweeps(columns)

    def require_room_for(self, columns: int) -> None:
        if self.is_long_series:
            what = f"A long series with {columns} design columns"
            require_memory(self.to_optimise(columns), what, "Use fewer terms or levels.")

    @property
    def patches(self) -> int:
        """There are none unless the map is large."""
        count = self.regions // max(TUNING.sites_in_patch // self.times, TUNING.regions_in_patch)
        return count if count >= _FEWEST_PATCHES and self.neighbours is not None else 0

    def to_fit_part(self, regions: int, columns: int, counts: int) -> float:
        """A task's memory for a run of so many regions. ``counts`` are the whole map's, by stratum."""
        whole = replace(self, threads=1).to_optimise(columns) - self.calibration
        return whole * _WITH_HALO * regions / self.regions + _COUNT_IN_TASK * counts

    @property
    def probes_in_tasks(self) -> bool:
        return self.is_probed and self.regions * self.times >= TUNING.probed_in_tasks

    def to_probe(self, probes: int) -> Demand:
        """Each process factorises the modes for itself."""
        return Demand(self.factors, _SITE_IN_PROBE * self.regions * self.times, probes)

    @property
    def may_integrate(self) -> bool:
        return self.regions * self.times <= _MOST_INTEGRATED_SITES and not self.is_probed

    def to_integrate(self, parameters: int) -> float:
        """What the driver keeps of the posterior at each value of the parameters."""
        return _SITE_IN_POINT * self.regions * self.times * posterior_points(parameters) * self.may_integrate

    @property
    def draws_in_batch(self) -> int:
        return min(max(_VALUES_IN_BATCH // (self.regions * self.times), 8), 250)

    def to_draw(self, count: int) -> Demand:
        """Each process factorises the posterior for itself, and each task solves for one batch."""
        batch = self.draws_in_batch
        shared = self.factors + (0 if self.is_probed else self.calibration) if self.spatial else 0
        return Demand(shared, _VALUE_IN_SOLVE * self.regions * self.times * batch, -(-count // batch))


@dataclass(frozen=True)
class JointSize(EngineSize):
    """Of a joint model, whose ``times`` are a region's cells."""

    width: int = 1  # channels in a node
    own: int = 0  # channels that are a region's own
    groups: int = 0  # that have teams
    is_shared: bool = True  # whether all regions have the same loadings

    @classmethod
    def of(
        cls,
        regions: int,
        shape: tuple[int, int, int],
        neighbours: int | None,
        terms: Sequence[Term],
        teams: Sequence[int],
    ) -> "JointSize":
        """``shape`` is that of a region's cells, and ``teams`` holds the most levels in a team of each large group."""
        outcomes, levels, times = shape

        def channels(term: Term) -> int:
            own = times if term.role in ("changing", "noise") else len(term.columns)
            return outcomes * own * levels**term.by_level * (1 if term.group is None else teams[term.group])

        in_field, own = (sum(channels(term) for term in terms if term.space == space) for space in ("field", "own"))
        width = max([1, in_field, *(channels(term) for term in terms if term.group is not None)])
        is_shared = all(term.columns == (None,) and term.group is None for term in terms)
        size = cls(regions, outcomes * levels * times, neighbours, spatial=bool(in_field))
        return replace(size, width=width, own=own, groups=len(teams), is_shared=is_shared)

    @property
    def is_long_series(self) -> bool:
        return False

    @property
    def is_modal(self) -> bool:
        """Modes need no probes here, so they take over from blocks sooner than for a plain series."""
        is_large = self.width > WIDEST and 10 * self.regions * self.width**3 > TUNING.most_block_work
        return is_large and self.neighbours is not None and not self.groups

    @property
    def may_integrate(self) -> bool:
        return False

    @property
    def words(self) -> str:
        return super().words + ", in modes" * self.is_modal

    @property
    def factors(self) -> float:
        linked = self.width * (1 + self.groups)
        sites = 8 * self.regions * (3 * self.own**2 + 4 * self.times * (linked + self.own) * (not self.is_shared))
        if self.is_modal:
            in_space = EngineSize(self.regions, 1, self.neighbours).factors
            return sites + in_space + self._modes(self.neighbours or 0) + _VALUES_IN_RUNS * self.threads
        nodes = self.regions + self.regions // 2 * bool(self.groups)
        neighbours = self.neighbours and self.neighbours + _TEAM_NEIGHBOURS * bool(self.groups)
        blocks = EngineSize(nodes, self.width, neighbours if self.spatial else _TEAM_NEIGHBOURS).factors
        return sites + blocks + 32 * self.regions * linked * (linked + self.times)

    def to_optimise(self, columns: int) -> float:
        return self.table * self.spatial + self.factors + self.sweeps(columns)

    def require_room_for(self, columns: int) -> None:
        if self.groups and self.width > _MOST_BLOCK_TIMES and self.regions * self.width**3 > _MOST_TEAM_WORK:
            raise InputError(
                f"A group with more levels than the design has columns for is solved with all of a region's times at "
                f"once, and {self.regions:,} regions with {self.width} values each are too many for that. Use a "
                f"group of at most {limits.DESIGN_COLUMNS} levels, (1 | id), or fewer times."
            )
        require_memory(self.to_optimise(columns), "This joint model", "Use fewer outcomes, levels, times or terms.")


def engine_for_size(sparse: SparseEngine, size: EngineSize) -> Engine:
    """The engine that suits a series of this length, on the prior of ``sparse``."""
    if not size.is_long_series:
        return sparse
    if not size.is_probed:
        return MarkovEngine(sparse)
    time = size.invertible(sparse.time)
    return SeriesEngine(replace(sparse, time=time, threads=min(sparse.threads, MOST_SERIES_THREADS)))
