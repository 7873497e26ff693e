"""A pass over the cells: each polygon's log-sum-exp with its derivatives. The driver never holds the cells."""

from dataclasses import dataclass

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats, Ints
from sdalgcp_dask.covariates.log_sum_exp import Sums, log_sum_exp, pool
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.geometry.rings import offsets_of
from sdalgcp_dask.inference.predictor import Expansion
from sdalgcp_dask.stages.cells import CellTile
from sdalgcp_dask.stages.layer_values import Covariates, Readings, design_rows
from sdalgcp_dask.store.keys import fingerprint
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage


@dataclass(frozen=True)
class Terms:
    """The varying columns over a set of polygons.

    ``columns`` holds the polygons' own ``variables`` (n, U, variables) that enter them, as in an interaction.
    """

    covariates: Covariates
    design: Design
    berkson: bool
    columns: Stage

    @property
    def key(self) -> str:
        return fingerprint(self.covariates.key, self.design, self.berkson, self.columns.key)

    @property
    def times(self) -> int:
        return self.columns.shared()["values"].shape[1]

    def rows(self, readings: Readings, region: Ints, time: int) -> tuple[Floats, list[Floats]]:
        """``design_rows`` for readings in these polygons."""
        own = self.columns.shared()
        values, errors = readings
        values = values | {name: own["values"][region, time, j] for j, name in enumerate(own.attrs["variables"])}
        if not len(self.design.varying):
            return np.zeros((0, len(region))), []
        return design_rows(self.design, values, errors if self.berkson else {})


@dataclass(frozen=True)
class Pass:
    """The expansion is of the log of a weighted mean, and is NaN for a polygon with no known piece."""

    expansion: Expansion
    weight: Floats  # (n,): of all pieces
    known: Floats  # (n,): of those where no layer is missing


def keep_columns(runner: Runner, variables: list[str], values: Floats) -> Stage:
    return runner.keep("columns", Record({"values": values}, {"variables": variables}))


def usable_pieces(terms: Terms, index: int, tile: CellTile, weight: Floats) -> tuple[Bools, Ints, Readings]:
    """The pieces with weight and no missing layer, the polygon of each, and the layers there."""
    values, errors = terms.covariates.read(index, tile)
    usable = weight > 0
    region = np.repeat(tile.regions, np.diff(tile.offsets))
    for array in values.values():
        usable &= ~np.isnan(array)
    if usable.all():
        return usable, region, (values, errors)
    values = {name: array[usable] for name, array in values.items()}
    errors = {name: array[usable] for name, array in errors.items()}
    return usable, region[usable], (values, errors)


def _require_finite(terms: Terms, rows: Floats, readings: Readings, region: Ints, time: int) -> None:
    if np.isfinite(rows.sum()):
        return
    wrong = ~np.isfinite(rows) & ~np.isnan(terms.columns.shared()["values"][region, time]).any(axis=1)
    if wrong.any():
        column, piece = np.argwhere(wrong)[0]
        name = terms.design.names[terms.design.varying[column]]
        where = first_few(f"{layer} = {values[piece]:g}" for layer, values in readings[0].items())
        raise InputError(f"The term {name} is not finite where {where}. Transform it so that every cell has a value.")


def _sum_tile(index: int, terms: Terms, beta: Floats, power: float) -> Record:
    tile = terms.covariates.cells.tile(index)
    weight = terms.covariates.weight(tile, power)
    usable, region, readings = usable_pieces(terms, index, tile, weight)
    complete = len(region) == len(weight)
    counts = np.diff(tile.offsets) if complete else tile.totals(usable.astype(np.int64)).astype(np.int64)
    kept = weight if complete else weight[usable]
    sums = []
    for time in range(terms.times):
        rows, errors = terms.rows(readings, region, time)
        _require_finite(terms, rows, readings, region, time)
        if power != 1:
            rows = power * rows
            errors = [np.sqrt(power) * error for error in errors]
        sums.append(log_sum_exp(beta, offsets_of(counts[counts > 0]), kept, rows, errors))
    total = tile.totals(weight)
    arrays = {"regions": tile.regions, "weight": total, "known": total if complete else tile.totals(weight * usable)}
    arrays |= {name: np.stack([getattr(each, name) for each in sums]) for name in ("value", "gradient", "hessian")}
    return Record(arrays | {"summed": tile.regions[counts > 0]})


def make_pass(runner: Runner, terms: Terms, beta: Floats, power: float = 1.0) -> Pass:
    """The weighted mean of ``exp(power z' beta)``, with the population's density to the same power as weight."""
    cells = terms.covariates.cells
    key = fingerprint(terms.key, cells.stage.key, beta, power)
    count = cells.polygons.count
    stage = runner.stage("sums", key, cells.stage.n_tiles, _sum_tile, terms, beta, power)
    records = [stage.read(index) for index in range(stage.n_tiles)]

    def joined(name: str) -> np.ndarray:
        return np.concatenate([record[name] for record in records])

    regions = joined("regions")
    summed = joined("summed")
    weight = np.bincount(regions, joined("weight"), count).astype(float)
    known = np.bincount(regions, joined("known"), count).astype(float)
    pooled = []
    for time in range(terms.times):
        parts = [Sums(record["value"][time], record["gradient"][time], record["hessian"][time]) for record in records]
        pooled.append(pool(parts, summed, count))
    value = np.stack([sums.value for sums in pooled], axis=1)
    gradient = np.stack([sums.gradient for sums in pooled], axis=1)
    hessian = np.stack([sums.hessian for sums in pooled], axis=1)
    with np.errstate(divide="ignore"):
        return Pass(Expansion(beta, value - np.log(known)[:, None], gradient, hessian), weight, known)
