"""The memory that an engine takes. The constants are bytes, fitted to measured peaks: see the benchmarks."""

from dataclasses import dataclass

_PAIR = 58  # a pair's weights on the distance grid
DESIGN_VALUE = 130  # one column at one count, with its copies in the sweeps
_VALUE_IN_SOLVE = 100
_VALUES_IN_BATCH = 2_200_000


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
        """The pattern, the pairs' correlations, and the factors of the prior and the posterior."""
        if self.neighbours is None:
            return 8 * (6.0 * self.times**2 + 5.0) * self.regions**2
        most = min(self.neighbours, self.regions)
        blocks = (3 * most + 12) * self.times**2 if self.times > 1 else 3 * most
        return self.regions * (most**2 + 8 * blocks + 40 * most) + 20 * self.pairs

    def sweeps(self, columns: int) -> float:
        """The arrays of expectation propagation, for a design of so many columns."""
        return self.regions * self.times * (400 + DESIGN_VALUE * columns)

    def to_optimise(self, columns: int) -> float:
        return self.table + self.factors + self.sweeps(columns)

    @property
    def draws_in_batch(self) -> int:
        return min(max(_VALUES_IN_BATCH // (self.regions * self.times), 8), 250)

    def to_draw(self, count: int) -> Demand:
        """Each process factorises the posterior for itself, and each task solves for one batch."""
        batch = self.draws_in_batch
        return Demand(self.factors, _VALUE_IN_SOLVE * self.regions * self.times * batch, -(-count // batch))
