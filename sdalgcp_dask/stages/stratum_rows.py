"""The part of the design that differs between strata, and what the strata's baselines absorb."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sdalgcp_dask.arrays import Bools, Floats, Ints
from sdalgcp_dask.errors import InputError, first_few
from sdalgcp_dask.formula.design import Design
from sdalgcp_dask.formula.expressions import names_in
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.strata import Strata
from sdalgcp_dask.machine import require_memory
from sdalgcp_dask.stages.sizes import DESIGN_VALUE
from sdalgcp_dask.store.records import Record

CELL = ("region", "time", "stratum")


def values_by_stratum(data: ModelData, strata: Strata) -> dict[str, np.ndarray]:
    """At each row of the table: the variables that differ by stratum, and those that share a factor with one."""
    groups = [set(names_in(factor.tree)) for factor in data.formula.factors]
    names = set(strata.columns).intersection(data.formula.variables)
    while linked := [group for group in groups if group & names and group - names]:
        names = names.union(*linked)
    cells = data.by_stratum()
    names |= {key for key, name in data.formula.keys.items() if name in names}
    return {name: values[strata.has_row] for name, values in cells.columns.items() if name in names}


def without_baselines(design: Design, strata: Strata) -> Design:
    """Without the columns that depend on the stratum alone, since each stratum has a baseline of its own."""
    if "Intercept" not in design.names:
        raise InputError("The strata's baselines are relative to the intercept, so the formula needs one.")
    own = {name for name, values in strata.columns.items() if values.shape[:2] == (1, 1)}
    absorbed = {name for j, name in enumerate(design.names) if set() < design.variables_of([j]) <= own}
    for penalty in design.penalties:
        if absorbed.intersection(penalty.columns):
            raise InputError(
                f"Each stratum has a baseline of its own, which leaves nothing for {penalty.name} to describe. "
                "Remove that term."
            )
    kept = [j for j, name in enumerate(design.names) if name not in absorbed]
    return replace(design, names=tuple(design.names[j] for j in kept), products=tuple(design.products[j] for j in kept))


def stratum_terms(design: Design, strata: Strata) -> Ints:
    """The columns that differ between the strata of a region."""
    terms = np.flatnonzero([not design.variables_of([j]).isdisjoint(strata.columns) for j in range(len(design.names))])
    if (mixed := np.intersect1d(terms, design.varying)).size:
        raise InputError(
            f"The term {design.names[mixed[0]]} lets a raster or kriged covariate act differently in each stratum, "
            "but the strata share one intensity inside a region. Use the covariate's regional mean as a column, or "
            "fit each stratum apart with sda.fit_each."
        )
    return terms


def stratum_record(
    data: ModelData, strata: Strata, log_exposure: Floats, design: Design, encoded: Mapping[str, Floats]
) -> Record:
    """The strata's arrays for the study. ``encoded`` holds the terms' variables, each (n, T) or like a stratum's."""
    shape = strata.low.shape
    terms = stratum_terms(design, strata)
    columns: Floats = np.zeros((*shape, 0))
    if terms.size:
        what = f"A design of {terms.size} columns that differ by stratum"
        require_memory(DESIGN_VALUE * terms.size * strata.low.size, what, "Use fewer interactions or strata.")
        values = {key: np.broadcast_to(np.atleast_3d(array), shape) for key, array in encoded.items()}
        columns = design.evaluate({name: array.ravel() for name, array in values.items()}, terms).reshape(*shape, -1)
    known = np.all(np.isfinite(columns), axis=3)
    if (wrong := ~known & ~np.isnan(strata.low)).any():
        name = design.names[terms[np.argmin(np.isfinite(columns[wrong][0]))]]
        raise InputError(f"The term {name} is not finite in {wrong.sum():,} rows: {data.named(wrong)}.")
    arrays = {
        "stratum_low": strata.low,
        "stratum_high": strata.high,
        "stratum_log_exposure": np.where(known & ~np.isnan(log_exposure), log_exposure, -np.inf),
        "stratum_known": known,
    }
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(arrays, CELL)
    arrays |= {"stratum_columns": np.where(known[..., None], columns, 0), "stratum_terms": terms}
    dims |= {"stratum_columns": (*CELL, "stratum_term"), "stratum_terms": ("stratum_term",)}
    return Record(arrays, {"strata": list(strata.names), "stratum_labels": list(map(list, strata.labels))}, dims)


def triangle_with_baselines(strata: Record, jacobian: Floats, free: Ints) -> tuple[Floats, list[str]]:
    """``R`` of the QR factors of the baselines and then the ``free`` columns, and the baselines' names.

    A stratum with no cases says nothing of the terms, and is left out.
    """
    seen: Bools = ~np.isnan(strata["stratum_low"])
    informative = np.flatnonzero((strata["stratum_low"] > 0).any(axis=(0, 1)))
    width = len(informative) + len(free)
    blocks = [np.zeros((width, width))]
    for position, stratum in enumerate(informative):
        rows = jacobian[seen[..., stratum]]
        rows[:, strata["stratum_terms"]] = strata["stratum_columns"][:, :, stratum][seen[..., stratum]]
        own = np.asarray(np.linalg.qr(np.column_stack([np.ones(len(rows)), rows[:, free]]), mode="r"))
        blocks.append(np.column_stack([np.outer(own[:, 0], np.arange(len(informative)) == position), own[:, 1:]]))
    labels = strata.attrs["stratum_labels"]
    names = [f"the baseline of {first_few(labels[stratum])}" for stratum in informative]
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r")), names
