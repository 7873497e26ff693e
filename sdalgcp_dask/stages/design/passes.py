"""The columns that vary inside polygons, in a pass over the cells, and at the events of a point pattern.

A pass gives each polygon's log-sum-exp with its derivatives, and the driver never holds the cells. A task takes one
tile of cells over one stretch of times, and reads the earlier steps that its lags need.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from sdalgcp_dask.core.arrays import Bools, Floats, Ints
from sdalgcp_dask.covariates.log_sum_exp import Sums, Totals, log_sum_exp
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.formula.coding import Coding
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.formula.expressions import Tree, evaluate, lagged, names_in
from sdalgcp_dask.inference.predictor import Expansion
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.stages.layers.cells import CellTile, people_per_area
from sdalgcp_dask.stages.layers.values import Covariates, Readings
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

_PIECES_AT_ONCE = 2**15  # so that their design rows stay in the processor's cache
EVENTS_IN_TASK = 100_000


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
        if not len(self.design.varying):
            return np.zeros((0, len(region))), []
        values, errors = readings
        rows = self._evaluate(self.inputs(values, region, time))
        moved = ({**values, name: values[name] + error} for name, error in errors.items() if self.berkson)
        return rows, [self._evaluate(self.inputs(each, region, time)) - rows for each in moved]

    def _evaluate(self, inputs: dict[str, Floats]) -> Floats:
        if None in self._bare_inputs:
            return self.design.evaluate(inputs, self.design.varying).T
        return np.stack([inputs[str(key)] for key in self._bare_inputs], dtype=float)

    @cached_property
    def _bare_inputs(self) -> list[str | None]:
        """For each varying column that is just one layer at one lag, the key of that."""
        design = self.design
        products = (design.products[column] for column in design.varying)
        return [_bare_input(design.codings[each[0][0]], each[0][1]) if len(each) == 1 else None for each in products]


def _bare_input(coding: Coding, part: int) -> str | None:
    if coding.tree[0] != "name":
        return None
    if coding.kind == "plain":
        return lagged(*min(coding.inputs))
    if coding.kind == "lags" and coding.state["exposure"] is None:
        weights = coding.state["weights"]
        return lagged(*sorted(coding.inputs)[part]) if np.array_equal(weights, np.eye(len(coding.inputs))) else None
    return None


@dataclass(frozen=True)
class Pass:
    """The expansion is of the log of a weighted mean, and is NaN where a polygon has no known piece."""

    expansion: Expansion
    weights: Floats  # (n, U): of all pieces
    known: Floats  # (n, U): of those where no layer is missing
    ranges: dict[str, tuple[float, float]]  # of each layer's values in those, if they were asked for

    def filled(self, donor: Ints) -> Expansion:
        """The expansion itself, not a copy, with each polygon's values taken from its donor, and 0 for NaN."""
        found = self.expansion
        borrows = np.flatnonzero(donor != np.arange(len(donor)))
        unknown = np.isnan(found.value[donor])
        for part in (found.value, found.gradient, found.hessian):
            part[borrows] = part[donor[borrows]]
            part[unknown] = 0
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


@dataclass(frozen=True)
class _Order:
    """What a pass is asked for."""

    beta: Floats
    power: float
    with_ranges: bool
    length: int  # of a task's stretch of times


class _TileSums:
    """One tile's sums at each time of a stretch."""

    def __init__(self, terms: Terms, tile: CellTile, times: range, order: _Order) -> None:
        self.terms = terms
        self.tile = tile
        self.times = times
        self.order = order
        self.ranges = {name: [np.inf, -np.inf] for name in terms.design.layers if order.with_ranges}
        size = len(order.beta)
        shape = len(times), len(tile.regions)
        self.weight = np.zeros(shape)
        self.known = np.zeros(shape)
        self.sums = Sums(np.full(shape, -np.inf), np.zeros((*shape, size)), np.zeros((*shape, size * (size + 1) // 2)))

    def add(self, time: int, polygons: slice, pieces: slice, readings: Readings, weight: Floats) -> None:
        row = time - self.times.start
        starts = self.tile.offsets[polygons] - pieces.start
        region = self.tile.owners[pieces]
        summed: slice | Ints = polygons
        known = self.weight[row, polygons]
        # A sum is NaN if any value is, and is the quickest way to tell.
        if np.isnan(sum(values.sum() for values in readings[0].values())) or not weight.min() > 0:
            usable = _usable(readings, weight)
            counts = np.add.reduceat(usable, starts, dtype=np.int64)
            if not counts.any():
                return
            summed = polygons.start + np.flatnonzero(counts)
            known = np.add.reduceat(weight * usable, starts)[counts > 0]
            starts = (np.cumsum(counts) - counts)[counts > 0]
            readings = select(readings, usable)
            region = region[usable]
            weight = weight[usable]
        rows, errors = self.terms.rows(readings, region, time)
        _require_finite(self.terms, rows, readings, region, time)
        if (power := self.order.power) != 1:
            rows = power * rows
            errors = [np.sqrt(power) * error for error in errors]
        found = log_sum_exp(self.order.beta, np.append(starts, len(weight)), weight, rows, errors)
        self.known[row, summed] = known
        for name, array in vars(self.sums).items():
            array[row, summed] = getattr(found, name)
        if self.ranges:
            self._widen_ranges(self.terms.inputs(readings[0], region, time))

    def _widen_ranges(self, inputs: dict[str, Floats]) -> None:
        for name, lag in self.terms.design.inputs_of():
            if (ends := self.ranges.get(name)) is not None:
                ends[0] = float(np.fmin.reduce(inputs[lagged(name, lag)], initial=ends[0]))
                ends[1] = float(np.fmax.reduce(inputs[lagged(name, lag)], initial=ends[1]))


def _sum_tile(number: int, terms: Terms, order: _Order) -> Record:
    covariates = terms.covariates
    stretch, index = divmod(number, covariates.cells.stage.n_tiles)
    tile = covariates.cells.tile(index)
    reader = covariates.reader(index, tile)
    found = _TileSums(terms, tile, range(terms.times)[stretch * order.length :][: order.length], order)
    batches = list(_batches(tile))
    for row, time in enumerate(found.times):
        if row == 0 or covariates.sources.people is not None:
            weight = covariates.weight(tile, order.power, time)
            total = tile.totals(weight)
        found.weight[row] = total
        readings = reader.at(time)
        for polygons, pieces in batches:
            found.add(time, polygons, pieces, select(readings, pieces), weight[pieces])
    arrays = {"regions": tile.regions, "weight": found.weight, "known": found.known}
    return Record(arrays | vars(found.sums), {"ranges": found.ranges})


def make_pass(runner: Runner, terms: Terms, beta: Floats, power: float = 1.0, with_ranges: bool = False) -> Pass:
    """The weighted mean of ``exp(power z' beta)``, with the population's density to the same power as weight."""
    cells = terms.covariates.cells
    tiles = cells.stage.n_tiles
    size = len(beta)
    shape = cells.polygons.count, terms.times
    order = _Order(beta, power, with_ranges, terms.covariates.stretch(terms.times, (size + 2) * (size + 3) // 2))
    key = fingerprint(terms.key, cells.stage.key, order)
    stage = runner.stage("sums", key, tiles * -(-terms.times // order.length), _sum_tile, terms, order)
    totals = Totals(shape, size)
    weights = np.zeros(shape)
    known = np.zeros(shape)
    ranges: dict[str, tuple[float, float]] = {}
    for number, record in enumerate(stage.read_each()):
        first = number // tiles * order.length
        sites = record["regions"], slice(first, first + order.length)
        weights[sites] += record["weight"].T
        known[sites] += record["known"].T
        totals.add(Sums(record["value"], record["gradient"], record["triangle"]), record["regions"], first)
        for name, (low, high) in record.attrs["ranges"].items():
            before = ranges.get(name, (low, high))
            ranges[name] = min(before[0], low), max(before[1], high)
    empty = known == 0
    totals.value -= np.log(np.where(empty, np.nan, known))
    totals.gradient[empty] = np.nan
    totals.hessian[empty] = np.nan
    return Pass(Expansion(beta, totals.value, totals.gradient, totals.hessian), weights, known, ranges)


def store_events(runner: Runner, request: Request, log_exposure: Floats, terms: Terms | None, donor: Ints) -> Stage:
    """An event where a layer is missing has NaN for its row, and stands for its cell's average."""
    assert request.pattern is not None
    x, y = request.pattern.places.T
    cell = request.pattern.cell
    arrays = {"x": x, "y": y, "cell": cell}
    parts: list[tuple[Floats, Floats, Floats]] = [(np.zeros((len(x), 0)), np.zeros((0, len(x), 0)), np.ones(len(x)))]
    if terms is not None:
        starts = range(0, len(x), EVENTS_IN_TASK)
        parts = runner.map("events", _read_layers, starts, runner.keep("places", Record(arrays)), terms)
    row_parts, error_parts, density_parts = zip(*parts, strict=True)
    rows = np.concatenate(row_parts)
    errors = np.concatenate(error_parts, axis=1)
    density = np.concatenate(density_parts)
    counts = np.bincount(cell, minlength=len(donor))
    if nobody := int(((density <= 0) | np.isinf(log_exposure[cell, 0])).sum()):
        raise InputError(f"{nobody:,} events lie where the population is zero, so no rate can explain them.")
    if np.isinf(rows).any():
        raise InputError(f"A term is infinite at {np.isinf(rows).any(axis=1).sum():,} events.")
    known = ~np.isnan(rows).any(axis=1)
    if not known.all():
        request.notes.add(f"{(~known).sum():,} events lie on missing cells of a raster, and take the mean around them.")
    arrays |= {
        "rows": rows,
        "errors": errors,
        "log_density": np.log(density),
        "counts": np.bincount(cell[known], minlength=len(donor)).astype(float)[:, None],
        "total": rows[known].sum(axis=0),
        "spread": np.einsum("jka,jkb->ab", errors[:, known], errors[:, known]),
    }
    constant = gammaln(counts + 1).sum() - log_exposure[cell, 0].sum() + np.log(density).sum()
    return runner.keep("events", Record(arrays, {"constant": float(constant)}))


def _read_layers(start: int, places: Stage, terms: Terms) -> tuple[Floats, Floats, Floats]:
    x, y, cell = (places.shared()[name][start : start + EVENTS_IN_TASK] for name in ("x", "y", "cell"))
    sources = terms.covariates.sources
    rows, errors = terms.rows(sources.reader(x, y).at(0), cell, 0)
    density = np.ones(len(x)) if sources.population is None else people_per_area(sources.population, x, y)
    return rows.T, np.reshape([error.T for error in errors], (len(errors), *rows.T.shape)), density
