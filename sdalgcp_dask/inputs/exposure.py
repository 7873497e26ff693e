"""The exposures that the offset gives, checked against the counts."""

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.special import logsumexp, xlogy

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.errors import InputError, Notes, first_few
from sdalgcp_dask.formula.expressions import evaluate, walk
from sdalgcp_dask.formula.factors import Factor
from sdalgcp_dask.inputs.model_data import ModelData
from sdalgcp_dask.inputs.strata import label_text
from sdalgcp_dask.inputs.tables import Table

_SAME_TOTAL = 0.1  # Expected counts add up to about the observed ones.
_FEWEST_RATES = 10
_FAR_WORSE = 1.5  # a ratio of deviances


def with_exposure(data: ModelData, notes: Notes) -> tuple[ModelData, Floats]:
    """The log exposures, and the data without the counts that zero exposure makes void.

    With strata, the exposures are (n, T, S).
    """
    cells, log_exposure = _with_exposure(data.by_stratum(), notes)
    data = data.with_counts(cells.low, cells.high)
    if (strata := data.strata) is None or (seen := ~np.all(np.isnan(strata.low), axis=(0, 1))).all():
        return data, log_exposure
    if (peopled := ~seen & np.any(log_exposure > -np.inf, axis=(0, 1))).any():
        notes.add(
            f"{peopled.sum():,} strata have no count anywhere, so their rates cannot be estimated, and all results "
            f"leave them out: {first_few(map(label_text, compress(strata.labels, peopled)))}."
        )
    return replace(data, strata=strata.take(seen)), log_exposure[..., seen]


def _with_exposure(data: ModelData, notes: Notes) -> tuple[ModelData, Floats]:
    formula = data.formula
    log_exposure = np.broadcast_to(formula.offset(data.columns), data.low.shape).astype(float)
    seen = ~np.isnan(data.low)
    zero = log_exposure == -np.inf
    given = ~np.any([np.isnan(data.columns[name]) for name in formula.offset_variables], axis=0)
    if (wrong := given & ~(log_exposure < 700)).any():
        raise InputError(
            f"The exposure in {formula.offset_label} is negative, infinite or too large in {wrong.sum():,} rows: "
            f"{data.named(wrong)}. An offset is the log of the exposure, as in {_with_log(formula.offsets[0])}."
        )
    if (wrong := zero & (data.low > 0)).any():
        raise InputError(
            f"{wrong.sum():,} rows have cases but zero exposure in {formula.offset_label}: {data.named(wrong)}."
        )
    if (void := zero & seen).any():
        notes.add(f"{void.sum():,} rows have zero exposure and no cases, and count as missing: {data.named(void)}.")
    if (missing := data.has_row & ~seen).any():
        notes.add(f"{missing.sum():,} counts are missing, and are predicted but not fitted: {data.named(missing)}.")
    data = replace(data, low=np.where(zero, np.nan, data.low), high=np.where(zero, np.nan, data.high))
    require_cases(data)
    for offset in formula.offsets:
        _require_logarithm(offset, data, log_exposure)
    return data, log_exposure


def _functions_of(offset: Factor) -> set[str]:
    return {node[0] for node in walk(offset.tree)}


def _with_log(offset: Factor) -> str:
    if _functions_of(offset) & {"log", "log1p", "log2", "log10"}:
        return "offset(log(pop))"
    return f"offset(log{offset.label.removeprefix('offset')})"


def _require_logarithm(offset: Factor, data: ModelData, log_exposure: Floats) -> None:
    """A column may hold a logarithm already, so the counts decide which reading is the likely one."""
    functions = _functions_of(offset)
    if offset.tree[0] in ("log2", "log10"):
        raise InputError(f"{offset.label} is not a natural logarithm, so rates would not be per person. Write log().")
    if functions & {"log", "log1p", "log2", "log10"} or "name" not in functions:
        return
    seen = ~np.isnan(data.low) & np.isfinite(log_exposure)
    values = np.broadcast_to(evaluate(offset.tree, data.columns), seen.shape)[seen]
    counts = (data.low[seen] + data.high[seen]) / 2
    if (values < 0).any() or (counts[values == 0] > 0).any() or not values.any():
        return
    with np.errstate(divide="ignore"):
        as_exposure = _deviance(counts, log_exposure[seen] - values + np.log(values))
    as_given = _deviance(counts, log_exposure[seen])
    adds_up = abs(values.sum() / counts.sum() - 1) < _SAME_TOTAL
    if as_given > as_exposure * (1 if adds_up else _FAR_WORSE):
        raise InputError(
            f"{offset.label} takes the log of the exposure, but its values, from {values.min():.4g} to "
            f"{values.max():.4g}, match the counts better as the exposure itself. If they are that, write "
            f"{_with_log(offset)}. If they are logarithms, write offset(log(exp{offset.label.removeprefix('offset')}))."
        )


def doubt_rates(data: ModelData, table: Table) -> None:
    """Fractional counts may be estimates or means. If they do not grow with the exposure, they are rates."""
    cells = data.by_stratum()
    if np.count_nonzero(cells.low % 1 > 0) < max(np.count_nonzero(cells.low > 0) / 2, _FEWEST_RATES):
        return
    exposure = cells.exposure()
    seen = (cells.low >= 0) & (exposure > 0) & np.isfinite(exposure)
    counts = cells.low[seen]
    if counts.any() and _deviance(counts, np.log(exposure[seen])) > _FAR_WORSE * _deviance(counts, 0 * counts):
        response = str(data.formula.response)
        table.doubt(
            response,
            f"The counts {response!r} in {table.what} are fractional, and do not grow with the exposure in "
            f"{data.formula.offset_label}. If they are rates, give the numbers of cases.",
        )


def _deviance(counts: Floats, log_exposure: Floats) -> float:
    """Of one Poisson rate for all rows."""
    log_means = log_exposure - logsumexp(log_exposure) + np.log(counts.sum())
    some = counts > 0
    return float(2 * (xlogy(counts, counts).sum() - counts[some] @ log_means[some]))


def require_cases(data: ModelData) -> None:
    if not (data.low > 0).any():
        fault = "missing" if np.isnan(data.low).all() else "zero, or may be"
        raise InputError(f"The counts {data.formula.response!r} are all {fault}: there is no rate to estimate.")
