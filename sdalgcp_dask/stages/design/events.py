"""The events of a point pattern in the store, with their covariates and their term of the likelihood."""

import numpy as np
from scipy.special import gammaln

from sdalgcp_dask.core.arrays import Floats, Ints
from sdalgcp_dask.errors import InputError
from sdalgcp_dask.execution.runner import Runner
from sdalgcp_dask.inputs.request import Request
from sdalgcp_dask.stages.design.passes import Terms
from sdalgcp_dask.stages.layers.cells import people_per_area
from sdalgcp_dask.store.records import Record
from sdalgcp_dask.store.stage import Stage

EVENTS_IN_TASK = 100_000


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
