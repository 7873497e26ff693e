"""A pass over the cells: each polygon's log-sum-exp with its derivatives. The driver never holds the cells.

A task takes one tile of cells over one stretch of times, and reads the earlier steps that its lags need.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats, Ints
from sdalgcp_dask.covariates.log_sum_exp import Sums, log_sum_exp, pool
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.formula.expressions import Tree, evaluate, lagged, names_in
from sdalgcp_dask.inference.predictor import Expansion
from sdalgcp_dask.stages.cells import CellTile
from sdalgcp_dask.stages.layer_values import Covariates
from sdalgcp_dask.stages.sources_in_time import Readings
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_PIECES_AT_ONCE = 2**15  # so that their design rows stay in the processor's cache


@dataclass(frozen=True)
class Terms:
    """The varying columns over a set of polygons.

    ``columns`` holds the polygons' own ``variables`` (n, 1 or T, variables) that enter them, as in an interaction.
    In a scenario, each layer in ``changes`` gives way to an expression of the layers and those variables.
    """

    covariates: Covariates
    design: Design
    berkson: bool
    columns: Stage
    changes: dict[str, Tree] = field(default_factory=dict)

    @property
    def key(self) -> str:
        changes = [self.changes] if self.changes else []
        return fingerprint(self.covariates.key, self.design, self.berkson, self.columns.key, *changes)

    @property
    def times(self) -> int:
        """1 if the columns are the same at all times."""
        return max(self.columns.shared()["values"].shape[1], self.covariates.sources.times)

    def own_values(self, region: Ints, time: int) -> Floats:
        values = self.columns.shared()["values"]
        return values[region, min(time, values.shape[1] - 1)]

    def inputs(self, layers: dict[str, Floats], region: Ints, time: int) -> dict[str, Floats]:
        """All that the design reads, after any changes."""
        variables = self.columns.shared().attrs["variables"]
        values = layers | dict(zip(variables, self.own_values(region, time).T, strict=True) if variables else ())
        changed = {}
        for name, lag in self.design.inputs_of(self.design.varying) if self.changes else ():
            if (tree := self.changes.get(name)) is not None:
                # What does not vary in time has no earlier values.
                then = {
                    each: values[lagged(each, lag) if lagged(each, lag) in values else each] for each in names_in(tree)
                }
                changed[lagged(name, lag)] = np.broadcast_to(evaluate(tree, then), region.shape)
        return values | changed

    def rows(self, readings: Readings, region: Ints, time: int) -> tuple[Floats, list[Floats]]:
        """The varying columns (q, k), and their change for one standard deviation of each kriged value."""
        varying = self.design.varying
        if not len(varying):
            return np.zeros((0, len(region))), []
        values, errors = readings
        rows = self.design.evaluate(self.inputs(values, region, time), varying).T
        moved = ({**values, name: values[name] + error} for name, error in errors.items() if self.berkson)
        return rows, [self.design.evaluate(self.inputs(each, region, time), varying).T - rows for each in moved]


@dataclass(frozen=True)
class Pass:
    """The expansion is of the log of a weighted mean, and is NaN where a polygon has no known piece."""

    expansion: Expansion
    weights: Floats  # (n, U): of all pieces
    known: Floats  # (n, U): of those where no layer is missing
    ranges: dict[str, tuple[float, float]]  # of each layer's values in those

    @property
    def weight(self) -> Floats:
        return self.weights.mean(axis=1)

    def filled(self, donor: Ints) -> Expansion:
        """The expansion itself, not a copy, with each polygon's values taken from its donor, and 0 for NaN."""
        found = self.expansion
        borrows = np.flatnonzero(donor != np.arange(len(donor)))
        for part in (found.value, found.gradient, found.hessian):
            part[borrows] = part[donor[borrows]]
            for time in range(part.shape[1]):
                np.nan_to_num(part[:, time], copy=False)
        return found


def keep_columns(runner: Runner, variables: list[str], values: Floats) -> Stage:
    return runner.keep("columns", Record({"values": values}, {"variables": variables}))


def usable_pieces(
    terms: Terms, index: int, tile: CellTile, weight: Floats, time: int = 0
) -> tuple[Bools, Ints, Readings]:
    """The pieces with weight and no missing layer, the polygon of each, and the layers there."""
    readings = terms.covariates.reader(index, tile).at(time)
    usable = _usable(readings, weight)
    return usable, tile.owners[usable], select(readings, usable)


def _usable(readings: Readings, weight: Floats) -> Bools:
    usable = weight > 0
    for array in readings[0].values():
        usable &= ~np.isnan(array)
    return usable


def select(readings: Readings, pieces: Bools | slice) -> Readings:
    values, errors = ({name: array[pieces] for name, array in part.items()} for part in readings)
    return values, errors


def _require_finite(terms: Terms, rows: Floats, readings: Readings, region: Ints, time: int) -> None:
    if np.isfinite(rows.sum()):
        return
    wrong = ~np.isfinite(rows) & ~np.isnan(terms.own_values(region, time)).any(axis=1)
    if wrong.any():
        column, piece = np.argwhere(wrong)[0]
        name = terms.design.names[terms.design.varying[column]]
        inputs = terms.inputs(readings[0], region, time)
        where = first_few(f"{layer} = {inputs[layer][piece]:g}" for layer in readings[0])
        raise InputError(f"The term {name} is not finite where {where}. Transform it so that every cell has a value.")


def _batches(tile: CellTile) -> Iterator[tuple[slice, slice]]:
    """Runs of a tile's polygons, and their pieces."""
    starts = np.unique(tile.offsets[:-1] // _PIECES_AT_ONCE, return_index=True)[1]
    for first, stop in zip(starts, np.append(starts[1:], len(tile.regions))[: len(starts)], strict=True):
        yield slice(first, stop), slice(tile.offsets[first], tile.offsets[stop])


class _TileSums:
    """One tile's sums at each time of a stretch. A Hessian is kept as its lower triangle."""

    def __init__(self, terms: Terms, tile: CellTile, times: range, beta: Floats, power: float) -> None:
        self.terms = terms
        self.tile = tile
        self.times = times
        self.beta = beta
        self.power = power
        self.triangle = np.tril_indices(len(beta))
        self.layer_inputs = [each for each in terms.design.inputs_of() if each[0] in terms.design.layers]
        self.ranges = {name: [np.inf, -np.inf] for name in terms.design.layers}
        shape = len(times), len(tile.regions)
        self.arrays = {name: np.zeros(shape) for name in ("weight", "known", "value")}
        self.arrays["gradient"] = np.zeros((*shape, len(beta)))
        self.arrays["hessian"] = np.zeros((*shape, len(self.triangle[0])))

    def add(self, time: int, polygons: slice, pieces: slice, readings: Readings, weight: Floats) -> None:
        row = time - self.times.start
        starts = self.tile.offsets[polygons] - pieces.start
        region = self.tile.owners[pieces]
        summed = np.r_[polygons]
        if not (usable := _usable(readings, weight)).all():
            counts = np.add.reduceat(usable, starts, dtype=np.int64)
            summed = summed[counts > 0]
            starts = (np.cumsum(counts) - counts)[counts > 0]
            readings = select(readings, usable)
            region = region[usable]
            weight = weight[usable]
        if not len(summed):
            return
        rows, errors = self.terms.rows(readings, region, time)
        _require_finite(self.terms, rows, readings, region, time)
        if self.power != 1:
            rows = self.power * rows
            errors = [np.sqrt(self.power) * error for error in errors]
        sums = log_sum_exp(self.beta, np.append(starts, len(weight)), weight, rows, errors)
        self.arrays["known"][row, summed] = np.add.reduceat(weight, starts)
        self.arrays["value"][row, summed] = sums.value
        self.arrays["gradient"][row, summed] = sums.gradient
        self.arrays["hessian"][row, summed] = sums.hessian[:, *self.triangle]
        inputs = self.terms.inputs(readings[0], region, time) if self.terms.changes else readings[0]
        for name, lag in self.layer_inputs:
            ends = self.ranges[name]
            ends[0] = float(np.fmin.reduce(inputs[lagged(name, lag)], initial=ends[0]))
            ends[1] = float(np.fmax.reduce(inputs[lagged(name, lag)], initial=ends[1]))


def _sum_tile(number: int, terms: Terms, beta: Floats, power: float, length: int) -> Record:
    covariates = terms.covariates
    stretch, index = divmod(number, covariates.cells.stage.n_tiles)
    tile = covariates.cells.tile(index)
    reader = covariates.reader(index, tile)
    sums = _TileSums(terms, tile, range(terms.times)[stretch * length :][:length], beta, power)
    for row, time in enumerate(sums.times):
        if row == 0 or covariates.sources.people is not None:
            weight = covariates.weight(tile, power, time)
            total = tile.totals(weight)
        sums.arrays["weight"][row] = total
        readings = reader.at(time)
        for polygons, pieces in _batches(tile):
            sums.add(time, polygons, pieces, select(readings, pieces), weight[pieces])
    return Record(sums.arrays | {"regions": tile.regions}, {"ranges": sums.ranges})


def make_pass(runner: Runner, terms: Terms, beta: Floats, power: float = 1.0) -> Pass:
    """The weighted mean of ``exp(power z' beta)``, with the population's density to the same power as weight."""
    cells = terms.covariates.cells
    tiles = cells.stage.n_tiles
    size = len(beta)
    shape = cells.polygons.count, terms.times
    length = terms.covariates.stretch(terms.times, (size + 2) * (size + 3) // 2)
    firsts = range(0, terms.times, length)
    key = fingerprint(terms.key, cells.stage.key, beta, power, length)
    stage = runner.stage("sums", key, tiles * len(firsts), _sum_tile, terms, beta, power, length)
    expansion = Expansion(beta, np.empty(shape), np.empty((*shape, size)), np.empty((*shape, size, size)))
    found = Pass(expansion, np.empty(shape), np.empty(shape), dict.fromkeys(terms.design.layers, (np.inf, -np.inf)))
    for stretch, first in enumerate(firsts):
        _pool_stretch([stage.read(stretch * tiles + index) for index in range(tiles)], first, found)
    return found


def _pool_stretch(records: list[Record], first: int, found: Pass) -> None:
    """Join the tiles' sums into the times of ``found`` from ``first`` on."""
    expansion = found.expansion
    count = len(found.weights)
    regions = np.concatenate([record["regions"] for record in records])
    row, col = np.tril_indices(len(expansion.beta))
    square = np.empty(2 * expansion.beta.shape, int)
    square[row, col] = square[col, row] = np.arange(len(row))
    for step in range(len(records[0]["value"])):
        time = first + step
        weight, known, value, gradient, triangle = (
            np.concatenate([record[name][step] for record in records])
            for name in ("weight", "known", "value", "gradient", "hessian")
        )
        found.weights[:, time] = np.bincount(regions, weight, count)
        found.known[:, time] = np.bincount(regions, known, count)
        some = known > 0
        sums = pool([Sums(value[some], gradient[some], triangle[some][:, square])], regions[some], count)
        with np.errstate(divide="ignore"):
            expansion.value[:, time] = sums.value - np.log(found.known[:, time])
        expansion.gradient[:, time] = sums.gradient
        expansion.hessian[:, time] = sums.hessian
    for record in records:
        for name, (low, high) in record.attrs["ranges"].items():
            found.ranges[name] = min(found.ranges[name][0], low), max(found.ranges[name][1], high)
